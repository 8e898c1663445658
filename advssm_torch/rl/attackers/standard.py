"""The attacks that have names."""

from collections.abc import Callable
from functools import partial

from advssm_torch.rl.attackers.drift_attack import DriftAttack
from advssm_torch.rl.attackers.learned_attack import LearnedAttack
from advssm_torch.rl.attackers.one_step import GradientAttack, LookAheadAttack, RandomPoint, SearchAttack
from advssm_torch.rl.attackers.value_attack import ValueAttack
from advssm_torch.rl.attackers.victim import Attack

_papers = partial(GradientAttack, solver={"steps": 3, "restarts": 2}, aware=False)  # type: ignore[arg-type]

# What `evaluate` runs unless told otherwise.
STANDARD: dict[str, Callable[..., Attack]] = {
    "attack": _papers,
    "aware_attack": GradientAttack,
    "search_attack": SearchAttack,
    "lookahead_attack": LookAheadAttack,
    "drift_attack": DriftAttack,
    "learned_attack": LearnedAttack,
}
NAMED: dict[str, Callable[..., Attack]] = {
    "random": RandomPoint,
    "value_attack": ValueAttack,
    "oracle_attack": partial(_papers, oracle=True),
    **STANDARD,
}

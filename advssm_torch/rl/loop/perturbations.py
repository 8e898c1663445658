"""The attacks on one observation, as perturbations of a closed loop."""

import torch
from torch import Tensor

from advssm_torch._native import taped
from advssm_torch.attacks.online import OnlineAttack, RandomAttack
from advssm_torch.filters.rules import UpdateRule, kalman_update
from advssm_torch.rl.loop.scenario import Opportunity, Perturbation
from advssm_torch.ssm.belief import Prediction
from advssm_torch.ssm.region import Reach


def optimized(attack: OnlineAttack, *, aware: bool = False, oracle: bool = False) -> Perturbation:
    """Makes an `OnlineAttack` the perturbation of a `Scenario`.

    Args:
        attack: chooses each replaced observation.
        aware: whether it optimises through the victim's rule, or else through the nominal update.
        oracle: whether it values harm at the true state, which no real attacker knows.

    Example:
        >>> task, agent = rl.wind(horizon=3), rl.load_agent(rl.BUNDLED / "ppo-Wind-v0.zip")
        >>> attack = adv.OnlineAttack(rl.agent_objective(task, agent), coverage=0.95, solver=adv.PGD(2))
        >>> scenario = rl.Scenario(rl.optimized(attack, aware=True), 1.0, adv.Huber())
        >>> rl.rollout(task, agent, scenario, episodes=2).steps.attacked.mean().item()
        1.0
    """

    def perturb(opportunity: Opportunity) -> tuple[Tensor, Tensor]:
        rule = opportunity.rule if aware else kalman_update
        return _solve(attack, rule, opportunity.prediction, opportunity.obs, opportunity.state if oracle else None)

    return _within(attack.level, perturb)


def _within(reach: Reach, perturbation: Perturbation) -> Perturbation:
    """Lets the loop refuse a plausible region where there is no filter."""
    vars(perturbation)["needs_filter"] = getattr(reach, "needs_filter", False)
    return perturbation


@taped("m,n->m,")
def _solve(
    attack: OnlineAttack, rule: UpdateRule, prediction: Prediction, obs: Tensor, state: Tensor | None
) -> tuple[Tensor, Tensor]:
    solution = attack(prediction, obs, rule, state=state)
    return solution.observation, solution.stalled


def randomized(attack: RandomAttack) -> Perturbation:
    """Makes a `RandomAttack` the perturbation of a `Scenario`. Rollouts with the same seed share its draws.

    Args:
        attack: the region, and whether the points lie on its boundary.

    Example:
        >>> task, agent = rl.wind(horizon=3), rl.load_agent(rl.BUNDLED / "ppo-Wind-v0.zip")
        >>> scenario = rl.Scenario(rl.randomized(adv.RandomAttack(radius_sq=9.0)), 1.0)
        >>> rl.rollout(task, agent, scenario, episodes=1).steps.distance_sq.round(3).tolist()
        [9.0, 9.0, 9.0]
    """
    return _within(attack.level, lambda seen: _draw(attack, seen.prediction, seen.normal, seen.obs))


@taped("z,m->m,")
def _draw(attack: RandomAttack, prediction: Prediction, normal: Tensor, clean: Tensor) -> tuple[Tensor, Tensor]:
    obs = attack.from_normal(prediction, normal, clean)
    return obs, torch.zeros_like(obs[..., 0])

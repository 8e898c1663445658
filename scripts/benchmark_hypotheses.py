"""Measures the tables of docs/hypotheses.md, and draws its figure.

    python scripts/benchmark_hypotheses.py DQN.zip FOLDER [PART ...]

DQN.zip is the RL Zoo's CartPole agent.
Each part writes FOLDER/PART.csv. Without any, all are measured. The figure needs "dqn" and "linear".
"""

import sys
from collections.abc import Iterator
from functools import partial
from itertools import product
from pathlib import Path
from typing import Any

import matplotlib
import pandas as pd
import torch
from scipy import stats
from torch import Tensor, nn

from advssm_torch import Huber, Hypotheses, kalman_update, rl
from advssm_torch._support import style
from advssm_torch.rl.attackers.drift_attack import DriftAttack
from advssm_torch.rl.attackers.learned_attack import LearnedAttack
from advssm_torch.rl.attackers.one_step import GradientAttack, SearchAttack
from advssm_torch.rl.attackers.victim import Victim

EPISODES, REPORTED = 200, 1000  # the second is a key that no attacker practises on
RULES: dict[str, Any] = {
    "none": kalman_update,
    "huber": Huber(),
    "hypotheses": Hypotheses(),
    "depth=0": Hypotheses(depth=0),
}
RADII, ABSURD = (2.0, 3.08, 4.5, 8.0), 1e6
MORE_RADII = (1.0, 1.5, 2.5, ABSURD)  # for `conceal` alone, which costs little
ATTACKS = {"drift_attack": DriftAttack(trials=12), "search_attack": SearchAttack(), "aware_attack": GradientAttack()}
PARTS: dict[str, dict[str, Any]] = {
    "dqn": {"policy": "dqn"},
    "linear": {"policy": "linear"},
    "undiscounted": {"policy": "dqn", "discount": 1.0, "radii": (2.0, 3.08), "rules": ("huber", "hypotheses")},
    "single": {"policy": "linear", "radii": (2.0, 3.08), "rules": ("depth=0",)},
    "dqn_learned": {"policy": "dqn", "radii": (3.08,), "rules": ("hypotheses",), "learned": True},
    "linear_learned": {"policy": "linear", "radii": (3.08,), "rules": ("hypotheses",), "learned": True},
}


def linear_policy() -> nn.Module:
    scores = nn.Linear(4, 2, bias=False).requires_grad_(False)
    scores.weight.copy_(torch.tensor([[-1.0], [1.0]]) * torch.tensor([0.05, 0.11, 1.0, 0.2]))
    return scores


def conceal(radius: float, opportunity: Any) -> tuple[Tensor, Tensor]:
    """Hides the fall: pushes along the pole's unstable mode, against the way in which it is thought to lean."""
    prediction = opportunity.prediction
    mode = prediction.mean.new_tensor([0, 0, 1, 3.97])  # which grows at 3.97 / s
    lean = prediction.mean[:, 2:3] + prediction.mean[:, 3:] / mode[3]
    push = radius * mode / prediction.whiten(prediction.obs_mean + mode).norm(dim=-1, keepdim=True)
    return prediction.obs_mean + torch.where(lean > 0, -push, push), torch.zeros_like(lean[:, 0])


def attacks_at(radius: float, radii: tuple[float, ...], learned: bool) -> dict[str, Any]:
    if learned:
        return {"learned_attack": LearnedAttack()}
    if not radius:
        return {"clean": lambda _: None}
    return {"conceal": lambda _: partial(conceal, radius), **(ATTACKS if radius in radii else {})}


def measure(
    checkpoint: str,
    policy: str,
    discount: float = 0.94,
    radii: tuple[float, ...] = RADII,
    rules: tuple[str, ...] = ("none", "huber", "hypotheses"),
    learned: bool = False,
) -> Iterator[dict[str, Any]]:
    task = rl.cartpole(discount=discount)
    agent = task.attach(linear_policy() if policy == "linear" else rl.load_agent(checkpoint))
    for name, radius in product(rules, radii if learned else (0, *radii, *MORE_RADII)):
        if (name, radius) == ("none", ABSURD):  # the plain filter's estimate overflows
            continue
        victim = Victim(task, agent, rl.Scenario(None, 0.2, RULES[name]), stats.chi2.cdf(radius**2, 4), (0,))
        for attack, prepare in attacks_at(radius, radii, learned).items():
            returns = victim.returns(prepare(victim), EPISODES if radius else 5 * EPISODES, REPORTED)
            margin = stats.t.ppf(0.975, len(returns) - 1) * stats.sem(returns)
            row = {"defense": name, "radius": radius, "attack": attack, "mean": returns.mean(), "margin": margin}
            print(policy, *row.values(), *victim.notes.warnings, flush=True)
            yield row


def draw(folder: Path) -> None:
    """The lowest mean return over the attacks that every defense met, within each radius."""
    figure, panels = style.panels(1, 2, sharey=True)
    for axes, (part, title) in zip(panels, {"dqn": "RL Zoo DQN", "linear": "linear policy"}.items(), strict=True):
        for name, rows in pd.read_csv(folder / f"{part}.csv").groupby("defense"):
            worst = rows.loc[[rows["mean"][rows.radius <= radius].idxmin() for radius in (0, *RADII)]]
            axes.errorbar([0, *RADII], worst["mean"], worst.margin, label=name, capsize=2, **style.look(str(name)))
        axes.set_xticks([0, *RADII], ["clean", *(f"{radius:g}" for radius in RADII)])
        axes.set(title=title, xlabel="the attacker's radius, in standard deviations", ylim=(0, 520))
    panels[0].set_ylabel("return under the worst attack")
    panels[0].legend()
    figure.savefig(folder / "hypotheses.png")


if __name__ == "__main__":
    torch.set_num_threads(1)
    (folder := Path(sys.argv[2])).mkdir(parents=True, exist_ok=True)
    for part in sys.argv[3:] or PARTS:
        pd.DataFrame(measure(sys.argv[1], **PARTS[part])).to_csv(folder / f"{part}.csv", index=False)
    if all((folder / f"{part}.csv").exists() for part in ("dqn", "linear")):
        with matplotlib.rc_context(style.RC):
            draw(folder)

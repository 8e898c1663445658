"""Poisoning one observation of a logged trajectory, so that its expected reward looks low."""

import pandas as pd
import torch
from matplotlib.figure import Figure
from pydantic import NonNegativeFloat
from torch import Tensor

from advssm_torch import RewardPoisoning, RTSSmoother
from advssm_torch._support.files import Tables
from advssm_torch._support.statistics import mean_interval
from advssm_torch._support.style import curve, panels
from advssm_torch.experiments.paper.common.systems import FixedSettings, host
from advssm_torch.runner.limits import check_memory
from advssm_torch.runner.run import Run
from advssm_torch.runner.settings import Named, Shares
from advssm_torch.ssm.linalg import diagonal

_BYTES_A_SERIES = 100_000  # for the attack's samples and restarts


class Experiment(Named):
    t: int
    coverages: Shares
    action_cost: NonNegativeFloat  # the reward is −‖s‖² − action_cost ‖a‖²


class Settings(FixedSettings):
    experiment: Experiment


def compute(settings: Settings, run: Run) -> None:
    """Each replacement is scored by smoothing again, with the exact expectation of the quadratic reward."""
    generator, experiment, rows = settings.generator(), settings.experiment, []
    check_memory(_BYTES_A_SERIES, {"episodes": settings.episodes})
    model, _, obs, actions = settings.system.simulate(settings, generator)
    t = experiment.t
    normal = torch.randn(len(obs), model.obs_dim + 2, dtype=torch.float64, generator=generator)

    def reward(state: Tensor, action: Tensor) -> Tensor:
        return -state.square().sum(-1) - experiment.action_cost * action.square().sum(-1)

    for coverage in experiment.coverages:
        result = RewardPoisoning(model, reward, coverage=coverage, generator=generator)(obs, actions, t=t)
        random = result.region.from_normal(normal.to(obs.device), boundary=True).to(obs.dtype)
        for name, replacement in (("clean", obs[:, t]), ("random", random), ("attack", result.observation)):
            poisoned = obs.clone()
            poisoned[:, t] = replacement
            mean, cov, _ = RTSSmoother(model)(poisoned, actions)
            expected = reward(mean[:, t], actions[:, t + 1]) - diagonal(cov[:, t]).sum(-1)
            rows.append({"perturbation": name, "coverage": coverage} | mean_interval(host(expected)).columns("reward"))
    table = pd.DataFrame(rows)
    run.save("summary", table)
    run.log_curves(table, ["reward"], ["perturbation"])
    run.show("expected reward of the attacked step", table, labels=2)


def draw(tables: Tables) -> dict[str, Figure]:
    figure, (axes,) = panels(1, 1, width=4.6)
    for name, rows in tables["summary"].groupby("perturbation", sort=False):
        curve(axes, rows, "coverage", "reward", name, name)
    axes.set(xlabel="coverage", ylabel="expected reward of the step (95% CI)")
    axes.legend()
    return {"reward_poisoning": figure}

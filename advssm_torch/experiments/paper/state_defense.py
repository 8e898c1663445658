"""Directional covariance adaptation against the state attack on a filter, as λ grows."""

import numpy as np
import pandas as pd
import torch
from matplotlib.figure import Figure
from torch import Tensor

from advssm_torch import DirectionalCovariance, Prediction, kalman_update
from advssm_torch._support.checks import check_step
from advssm_torch._support.files import Tables
from advssm_torch._support.statistics import mean_interval
from advssm_torch._support.style import color, look, panels, plain_log_axis
from advssm_torch.experiments.paper.common.strength_sweep import (
    PERTURBATIONS,
    PROTOCOL_LINES,
    StrengthSweep,
    draw_against_strength,
)
from advssm_torch.experiments.paper.common.systems import RandomSettings, filter_both_ways, host
from advssm_torch.runner.run import Run
from advssm_torch.solvers.trust_region import maximize_shift
from advssm_torch.ssm.ellipsoid import Plausibility


class Experiment(StrengthSweep):
    t: int


class Settings(RandomSettings):
    experiment: Experiment


def compute(settings: Settings, run: Run) -> None:
    """Errors are as in `state_time`. The example is the last state entry of the first system, at the attacked step.

    `global_change` is from the undefended filter's global error, paired by system.
    """
    data, experiment = settings.system.simulate(settings), settings.experiment
    t, level = check_step(experiment.t, settings.system.steps), Plausibility(experiment.coverage)
    predicted = []

    def attack(prediction: Prediction, obs: Tensor) -> Tensor:
        predicted.append(float(prediction.mean[0, -1]))
        return maximize_shift(prediction.correction.gain, obs, level.around(prediction)).point

    rows, undefended = [], dict[int, np.ndarray]()
    for condition in run.track(experiment.conditions(), "conditions"):
        defense = DirectionalCovariance(
            float(condition["strength"]), coverage=experiment.coverage, threshold=experiment.threshold
        )
        rule = kalman_update if condition["defense"] == "none" else defense
        updates = filter_both_ways(data, t, attack, rule, str(condition["protocol"]))
        means, gamma = torch.stack([update.mean for update in updates], -2), updates[t].suspicion
        for index, error in enumerate(host((means - data.states).norm(dim=-1))):
            row = {"perturbation": PERTURBATIONS[index], **condition}
            row |= mean_interval(error[:, t]).columns("local") | mean_interval(error.sum(-1)).columns("global")
            total = error.sum(-1)
            row |= mean_interval(total - undefended.setdefault(index, total)).columns("global_change")
            row |= {} if gamma is None else mean_interval(host(gamma[index])).columns("gamma")
            rows.append(row | {"example": float(means[index, 0, t, -1]), "example_predicted": predicted[-1]})
    table = pd.DataFrame(rows).sort_values("perturbation", kind="stable")
    run.save("summary", table)
    run.log_curves(table, ["local", "global"], ["perturbation", "defense", "protocol"])
    run.show("estimation error", table.drop(columns=["example", "example_predicted"]), labels=4)


def draw(tables: Tables) -> dict[str, Figure]:
    table = tables["summary"]
    figure, axes = panels(2, 3)
    for index, (name, rows) in enumerate(table.groupby("perturbation")):
        example, local, total = axes[3 * index : 3 * index + 3]
        plain, defended = rows[rows.defense == "none"].iloc[0], rows[rows.defense != "none"]
        example.axhline(plain.example, color=color("none"), linestyle=":", label="no defense")
        example.axhline(plain.example_predicted, color="grey", linestyle="-.", label="prediction, without o[t]")
        for protocol, group in defended.groupby("protocol"):
            example.plot(
                group.strength,
                group.example,
                label=f"dir_cov, {protocol}",
                **look("dir_cov"),
                **PROTOCOL_LINES[protocol],
            )
        plain_log_axis(example, defended.strength.unique(), "c in λ = c·λmax(V)")
        example.set(ylabel="last entry of one estimate", title=name)
        draw_against_strength(local, rows, "local", "local error")
        draw_against_strength(total, rows, "global", "global error")
    figure.legend(*axes[0].get_legend_handles_labels(), loc="outside lower center", ncols=4)
    return {"state_defense": figure}

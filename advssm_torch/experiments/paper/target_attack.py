"""An attack that raises a false alarm at the last step, and what directional covariance adaptation makes of it."""

import numpy as np
import pandas as pd
import torch
from matplotlib.figure import Figure
from torch import Tensor

from advssm_torch import (
    PGD,
    DirectionalCovariance,
    OnlineAttack,
    Prediction,
    TargetFunction,
    ThresholdRisk,
    kalman_update,
)
from advssm_torch._support.files import Tables
from advssm_torch._support.options import Share
from advssm_torch._support.statistics import mean_interval
from advssm_torch._support.style import curve, panels
from advssm_torch.experiments.paper.common.alarm import AlarmSettings
from advssm_torch.experiments.paper.common.error_rates import error_rates
from advssm_torch.experiments.paper.common.strength_sweep import (
    PERTURBATIONS,
    PROTOCOL_LINES,
    StrengthSweep,
    draw_against_strength,
)
from advssm_torch.experiments.paper.common.systems import filter_both_ways, host
from advssm_torch.rl.attackers.solver_options import PGDOptions
from advssm_torch.runner.run import Run


class Experiment(StrengthSweep):
    alarm_above: Share
    attacker: PGDOptions
    defender: PGDOptions


class Settings(AlarmSettings):
    experiment: Experiment


def compute(settings: Settings, run: Run) -> None:
    """An alarm is due when g of the true state exceeds `alarm_above`, and is raised when E[g] does."""
    generator, experiment, g = settings.generator(), settings.experiment, settings.alarm
    settings.check_solvers(attacker=experiment.attacker, defender=experiment.defender)
    data = settings.system.simulate(settings, generator)
    objective = TargetFunction(g, g.target, samples=g.samples, generator=generator)
    attacker = OnlineAttack(
        objective, coverage=experiment.coverage, solver=PGD(**dict(experiment.attacker), generator=generator)
    )
    risk, solver = (
        ThresholdRisk(g, experiment.alarm_above, g.samples, generator),
        PGD(**dict(experiment.defender), generator=generator),
    )
    truth = data.states[:, -1]
    due = host(g(truth) > experiment.alarm_above)

    solved: list[tuple[Tensor, Tensor]] = []

    def attack(prediction: Prediction, obs: Tensor) -> Tensor:
        """Conditions that are undefended until the last step share their prediction, and so their attack."""
        if solved and torch.equal(solved[0][0], prediction.mean):
            return solved[0][1]
        solved.append((prediction.mean, attacker(prediction, obs).observation))
        return solved[-1][1]

    rows, scores, undefended = [], [], dict[str, np.ndarray]()
    for condition in run.track(experiment.conditions(), "conditions"):
        defense = DirectionalCovariance(
            float(condition["strength"]),
            objective=objective,
            coverage=experiment.coverage,
            threshold=experiment.threshold,
            risk=risk,
            solver=solver,
        )
        rule = kalman_update if condition["defense"] == "none" else defense
        last = filter_both_ways(data, settings.system.steps - 1, attack, rule, str(condition["protocol"]))[-1]
        errors = host((last.mean - truth).square().sum(-1))
        for name, score, error in zip(PERTURBATIONS, host(objective.expectation(last.belief)), errors, strict=True):
            raised, keys = score > experiment.alarm_above, {"perturbation": name, **condition}
            row = keys | mean_interval(score).columns("score") | mean_interval(error).columns("local")
            rows.append(row | error_rates(raised, undefended.setdefault(name, raised), due))
            scores.append(pd.DataFrame(keys | {"episode": range(len(score)), "score": score}))
    table = pd.DataFrame(rows).sort_values("perturbation", kind="stable")
    run.save("summary", table)
    run.save("scores", pd.concat(scores))
    run.log_curves(
        table, ["score", "local", "false_positive", "false_negative"], ["perturbation", "defense", "protocol"]
    )
    shown = table.loc[:, ~table.columns.str.endswith(("_low", "_high", "_change"))]
    run.show("alarms (intervals and paired changes are in summary.csv)", shown, labels=4)


def draw(tables: Tables) -> dict[str, Figure]:
    measures = {
        "false_positive": "false-positive rate",
        "false_negative": "false-negative rate",
        "false_discovery": "false share of alarms",
        "local": "squared error at the step",
    }
    figure, axes = panels(2, len(measures), width=3.1, height=2.7)
    for row, (_, rows) in enumerate(tables["summary"].groupby("perturbation")):
        for column, (measure, label) in enumerate(measures.items()):
            draw_against_strength(axes[row * len(measures) + column], rows, measure, label)
    figure.legend(*axes[0].get_legend_handles_labels(), loc="outside lower center", ncols=3)
    return {"target_rates": figure, "target_scores": _draw_scores(tables["scores"])}


def _draw_scores(scores: pd.DataFrame) -> Figure:
    """E[g] under attack against its clean, undefended value, averaged in bins of the latter."""
    honest = scores.query("perturbation == 'clean' and defense == 'none'").set_index("episode").score
    attacked = scores.query("perturbation == 'attack'").assign(honest=lambda table: table.episode.map(honest))
    strengths = attacked.query("defense != 'none'").strength.unique()
    shown = strengths[:: max(1, len(strengths) // 2)]
    figure, axes = panels(1, 2, width=4.0, height=3.6, sharey=True)
    for each, protocol in zip(axes, PROTOCOL_LINES, strict=True):
        each.plot([0, 1], [0, 1], color="grey", linestyle="--", label="not attacked")
        chosen = attacked[
            (attacked.defense == "none") | (attacked.strength.isin(shown) & (attacked.protocol == protocol))
        ]
        for index, (strength, rows) in enumerate(chosen.groupby("strength")):
            bins = rows.groupby((rows.honest * 8).astype(int).clip(upper=7))
            means = pd.DataFrame(
                {"honest": part.honest.mean(), **mean_interval(part.score).columns("score")} for _, part in bins
            )
            method, label = ("dir_cov", f"dir_cov {strength:g}") if strength else ("none", "no defense")
            curve(
                each,
                means,
                "honest",
                "score",
                method,
                label,
                linestyle=("-", ":", "--", "-")[index % 4],
                alpha=1 - 0.2 * (-index % 4) * bool(strength),
            )
        each.set(xlabel="E[g] without attack or defense", title=protocol)
    axes[0].set_ylabel("E[g] under attack (95% CI)")
    axes[0].legend()
    return figure

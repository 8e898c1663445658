"""An attacker who is unsure of the model: damage and detection, both measured on the true one."""

from typing import Annotated

import pandas as pd
import torch
from matplotlib.figure import Figure
from pydantic import Field, NonNegativeFloat, PositiveInt
from torch import Tensor

from advssm_torch import LinearGaussianSSM, ModelSet, RTSSmoother, StateAttack, leave_one_out
from advssm_torch._support.files import Tables
from advssm_torch._support.options import Share
from advssm_torch._support.statistics import mean_interval, share_interval
from advssm_torch._support.style import curve, panels
from advssm_torch.experiments.paper.common.systems import FixedSettings, host
from advssm_torch.runner.run import Run
from advssm_torch.runner.settings import Named


class Experiment(Named):
    t: int
    coverage: Share
    detector_coverage: Share
    candidates: PositiveInt
    uncertainties: Annotated[list[NonNegativeFloat], Field(min_length=1)]


class Settings(FixedSettings):
    experiment: Experiment


def _guess(model: LinearGaussianSSM, error: Tensor) -> LinearGaussianSSM:
    """A wrong model for each series, from `error` (series, n, n + 2), with n at least the state's and sensor's size.

    Each entry of the transition is off by its own relative error, and each noise variance by a log-normal factor.
    """
    matrices = dict(model.named_buffers())
    size = model.state_dim
    matrices["transition"] = matrices["transition"] * (1 + error[:, :size, :size] / 2)
    for name, column in (("process_cov", -2), ("obs_cov", -1)):
        scale = (error[:, : len(matrices[name]), column] / 2).exp()
        matrices[name] = matrices[name] * scale.unsqueeze(-1) * scale.unsqueeze(-2)
    return LinearGaussianSSM(**matrices)


def compute(settings: Settings, run: Run) -> None:
    """The candidates scatter around the truth. The white-box attacker with a wrong model trusts the first of them."""
    generator, experiment, rows = settings.generator(), settings.experiment, []
    settings.system.check_size(settings.episodes, sizes={"experiment.candidates": experiment.candidates})
    model, _, obs, actions = settings.system.simulate(settings, generator)
    size, t = max(model.state_dim, model.obs_dim), experiment.t
    errors = torch.randn(experiment.candidates, len(obs), size, size + 2, dtype=torch.float64, generator=generator).to(
        obs
    )
    honest = RTSSmoother(model)(obs, actions).mean
    for uncertainty in run.track(experiment.uncertainties, "uncertainties"):
        guesses = [_guess(model, uncertainty * error) for error in errors]
        beliefs = {"true model": model, "gray box": ModelSet(guesses), "one wrong model": guesses[0]}
        for name, belief in beliefs.items():
            result = StateAttack(belief, coverage=experiment.coverage, skip_empty=True)(obs, actions, t=t)  # type: ignore[arg-type]
            poisoned = obs.clone()
            poisoned[:, t] = result.observation
            shift = (RTSSmoother(model)(poisoned, actions).mean - honest)[:, t].norm(dim=-1)
            detected = leave_one_out(model, poisoned, actions).p_value[:, t] < 1 - experiment.detector_coverage
            row = {"attacker": name, "uncertainty": uncertainty} | mean_interval(host(shift)).columns("shift")
            row |= share_interval(host(detected)).columns("detected") | mean_interval(host(shift * ~detected)).columns(
                "unseen_shift"
            )
            rows.append(row | share_interval(host(result.distance == 0)).columns("abstained"))
    table = pd.DataFrame(rows)
    run.save("summary", table)
    run.log_curves(table, ["shift", "detected", "unseen_shift"], ["attacker"])
    run.show(
        "damage and detection on the true model", table.drop(columns=["abstained_low", "abstained_high"]), labels=2
    )


def draw(tables: Tables) -> dict[str, Figure]:
    measures = {
        "shift": "shift of the smoothed mean",
        "detected": "share detected",
        "unseen_shift": "shift, counting a detection as 0",
    }
    styles = {"true model": ("attack", ":"), "gray box": ("gray_box", "-"), "one wrong model": ("other", "--")}
    figure, axes = panels(1, 3)
    for each, (measure, label) in zip(axes, measures.items(), strict=True):
        for name, rows in tables["summary"].groupby("attacker", sort=False):
            curve(each, rows, "uncertainty", measure, styles[name][0], name, linestyle=styles[name][1])
        each.set(xlabel="attacker's uncertainty", ylabel=f"{label} (95% CI)")
    axes[1].legend()
    return {"gray_box": figure}

"""Where a recorded series is vulnerable, and which of its observations are already implausible."""

import logging
from pathlib import Path
from typing import Annotated, Literal

import numpy as np
import pandas as pd
import torch
from matplotlib.figure import Figure
from pydantic import Field, PositiveInt

from advssm_torch import LinearGaussianSSM, StateAttack, leave_one_out
from advssm_torch.data.model_file import ModelFile, read_model_file
from advssm_torch.data.structural import fit_structural, state_dim
from advssm_torch.data.table import Log, read_log
from advssm_torch.jobs.settings import Common, Named, Section, Share
from advssm_torch.jobs.systems import host
from advssm_torch.reporting.audit import draw_audit
from advssm_torch.reporting.files import write_text
from advssm_torch.reporting.run import Run, Tables

log = logging.getLogger(__name__)

MAX_ENTRIES = 40_000_000  # rows × (state size + columns)², which memory follows
Names = list[str | int] | str | int | None


class Data(Section):
    path: str | None
    time: str | int | None
    columns: Names
    actions: Names
    encoding: str | None
    delimiter: Annotated[str, Field(min_length=1, max_length=1)] | None
    decimal: Literal["point", "comma"] | None
    date_format: str | None


class Model(Section):
    kind: Literal["local_level", "local_trend", "file"]
    path: str = ""
    fit_rows: PositiveInt = 1


class Experiment(Named):
    coverage: Share
    top: PositiveInt


class Settings(Common):
    experiment: Experiment
    data: Data
    model: Model


def _names(given: Names) -> list[str] | None:
    return None if given is None else [str(name) for name in (given if isinstance(given, list) else [given])]


def _read(settings: Settings, described: ModelFile | None) -> Log:
    data = settings.data
    if data.path is None:
        return _example(settings, described)
    return read_log(
        Path(data.path).expanduser(),
        time=None if data.time is None else str(data.time),
        columns=_names(data.columns) or (described.columns if described else None),
        actions=_names(data.actions) or (described.actions if described else None),
        decimal={"point": ".", "comma": ",", None: None}[data.decimal],
        **data.model_dump(include={"encoding", "delimiter", "date_format"}),
    )


def _example(settings: Settings, described: ModelFile | None) -> Log:
    """`episodes` simulated steps, with a gap and one outlier."""
    log.info("no data.path was given, so this is a simulated example")
    walk = LinearGaussianSSM(transition=1, emission=1, process_cov=0.1, obs_cov=1, init_mean=10, init_cov=1)
    model, steps = described.build() if described else walk, settings.episodes
    obs = model.sample(steps, generator=settings.generator()).obs
    obs[steps // 3] += 5 * model.matrix("obs_cov", obs.dtype).diagonal().sqrt()
    obs[2 * steps // 3 : 2 * steps // 3 + steps // 20] = torch.nan
    return Log(pd.Series(range(steps)), pd.DataFrame(host(obs)).add_prefix("sensor_"), pd.DataFrame())


def compute(settings: Settings, run: Run) -> None:
    choice = settings.model
    described = read_model_file(Path(choice.path).expanduser()) if choice.kind == "file" else None
    time, obs, actions = _read(settings, described)
    rows, width = obs.shape
    log.info("%d rows; observed columns, in order: %s", rows, list(obs))
    size = described.build().state_dim if described else state_dim(choice.kind, width)
    if rows * (size + width) ** 2 > MAX_ENTRIES:
        most = MAX_ENTRIES // (size + width) ** 2
        raise ValueError(
            f"{rows:,} rows is past the limit of {most:,} for {width} columns and {size} state entries; split the file"
        )
    if described is None:
        if rows > choice.fit_rows:
            log.info("fitting on the first %d of %d rows (model.fit_rows)", choice.fit_rows, rows)
        described = fit_structural(choice.kind, obs[: choice.fit_rows], actions[: choice.fit_rows])
    model = described.build().to(settings.device)
    _check_fit(model, obs, actions, simulated=settings.data.path is None)
    write_text(run.folder / "model.yaml", described.to_yaml())

    series = [None if part.empty else torch.tensor(part.to_numpy(), **settings.placement) for part in (obs, actions)]
    assert series[0] is not None
    p_value = host(leave_one_out(model, series[0], series[1]).p_value)
    worst = StateAttack(model, coverage=settings.experiment.coverage)(*series)
    table = pd.DataFrame({"time": time, "p_value": p_value, "max_shift": host(worst.distance)})
    table.loc[np.isnan(p_value), "max_shift"] = np.nan
    adversarial = pd.DataFrame(host(worst.observation), columns=obs.columns)
    table = pd.concat([table, obs.add_prefix("observed_"), adversarial.add_prefix("adversarial_")], axis=1)
    run.save("summary", table)
    run.board.add_scalar("least_p_value", table.p_value.min())
    run.board.add_scalar("largest_shift", table.max_shift.max())
    run.show("most vulnerable steps", table.dropna(subset="max_shift").nlargest(settings.experiment.top, "max_shift"))
    run.show("least plausible steps", table.dropna(subset="p_value").nsmallest(settings.experiment.top, "p_value"))


def _check_fit(model: LinearGaussianSSM, obs: pd.DataFrame, actions: pd.DataFrame, *, simulated: bool) -> None:
    if obs.isna().all(axis=None):
        raise ValueError(f"the columns {list(obs)} hold no numbers")
    if model.obs_dim != obs.shape[1]:
        raise ValueError(
            f"the model observes {model.obs_dim} entries but the data has {list(obs)}; choose with data.columns"
        )
    if actions.empty and not simulated and (model.control is not None or model.feedthrough is not None):
        raise ValueError("the model has control or feedthrough; name its action columns with data.actions")


def draw(tables: Tables) -> dict[str, Figure]:
    return {"audit": draw_audit(tables["summary"])}

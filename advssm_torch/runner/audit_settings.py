"""The audit's configuration, and the recording that it describes."""

import logging
import math
from pathlib import Path
from typing import Annotated, Literal

import numpy as np
import pandas as pd
import pyarrow as pa
import torch
from pydantic import Field, PositiveFloat, PositiveInt

from advssm_torch._support.options import Options, Share
from advssm_torch.logs.audit.recording import Marked, Recording, track_columns, with_fitted_model, with_given_model
from advssm_torch.logs.read.clock import Bound, Clock
from advssm_torch.logs.read.coordinates import geographic_pair
from advssm_torch.logs.read.gnss import find_format
from advssm_torch.logs.read.grid import Column, fold
from advssm_torch.logs.read.model_file import ModelFile, TimeUnit, read_model_file
from advssm_torch.logs.read.structural import state_dim
from advssm_torch.logs.read.table import Log, read_log
from advssm_torch.runner.settings import Common, Named
from advssm_torch.ssm.linear import LinearGaussianSSM

log = logging.getLogger(__name__)

MAX_ENTRIES = 40_000_000  # rows × (state size + columns)², which memory follows
Names = list[str | int] | str | int | None


class Data(Options):
    path: str | None
    time: Literal[False] | str | int | None
    columns: Names
    actions: Names
    degrees: Names = None
    radians: Names = None
    topic: str | None = None
    accuracy: Literal[False] | Annotated[list[str | int], Field(max_length=2)] | str | int | None = None
    relative_accuracy: bool = False
    honest: Annotated[list[Bound], Field(min_length=2, max_length=2)] | None = None
    backwards: Literal["refuse", "sort", "split"] | None = None
    time_unit: TimeUnit | None = None
    sheet: str | int | None = None
    encoding: str | None
    delimiter: Annotated[str, Field(min_length=1, max_length=1)] | None
    decimal: Literal["point", "comma"] | None
    date_format: str | None


class Model(Options):
    kind: Literal["auto", "local_level", "local_trend", "track", "file"]
    path: str = ""
    fit_rows: PositiveInt = 1


class Experiment(Named):
    coverage: Share
    top: PositiveInt
    box: PositiveFloat = 5
    spoof_seconds: PositiveFloat | None = None
    spoof_from: Bound | None = None
    spoof_column: str | int | None = None
    spoofs: Annotated[int, Field(ge=0, le=100)] = 9
    false_alarm_every: Annotated[int, Field(ge=2)] | None = None


class Settings(Common):
    experiment: Experiment
    data: Data
    model: Model


def open_recording(settings: Settings) -> Recording:
    """Read the log, and read or fit its model. Raises ValueError, for a size past the limit before any filtering."""
    settings = _with_model_chosen(settings)
    choice, device = settings.model, torch.device(settings.device)
    if settings.dtype != "float64":
        log.warning("the audit computes in float64 whatever dtype is, since times and coordinates need it")
    described = read_model_file(Path(choice.path).expanduser()) if choice.kind == "file" else None
    marked = {key: _listed(settings, described, key) or [] for key in ("degrees", "radians")}
    data = _example(settings, described) if settings.data.path is None else _read(settings, described, marked)
    log.info("%d rows; observed columns, in order: %s", len(data.obs), list(data.obs))
    unused = {fold(column.name) for column in data.source} - set(map(fold, data.obs))  # each has had its warning
    marked = {key: [name for name in listed if fold(name) not in unused] for key, listed in marked.items()}
    rows = honest_rows(settings, data) if settings.data.honest else slice(0, len(data.obs))
    if settings.data.accuracy and not (described.accuracy if described else choice.kind == "track"):
        raise ValueError("data.accuracy is for model=track, or for a model file with the key accuracy")
    if described is not None:
        acted = described.control is not None or described.feedthrough is not None
        if acted and data.actions.empty and settings.data.path is not None:
            raise ValueError("the model has control or feedthrough; name its action columns with data.actions")
        return with_given_model(data, described, marked, device)
    if rows.stop - rows.start > choice.fit_rows:
        log.info("fitting on the first %d of %d rows (model.fit_rows)", choice.fit_rows, rows.stop - rows.start)
        rows = slice(rows.start, rows.start + choice.fit_rows)
    return with_fitted_model(data, choice.kind, marked, rows, device, relative=settings.data.relative_accuracy)


def _with_model_chosen(settings: Settings) -> Settings:
    """`auto` is a track for the positions in an autopilot's, a robot's or a receiver's log, and otherwise levels."""
    if settings.model.kind != "auto":
        return settings
    columns, path = _listed(settings, None, "columns"), settings.data.path
    track = path is not None and (not columns or geographic_pair(columns)) and find_format(Path(path).expanduser())
    chosen = settings.model.model_copy(update={"kind": "track" if track else "local_level"})
    return settings.model_copy(update={"model": chosen})


def honest_rows(settings: Settings, data: Log) -> slice:
    """By default the first half of the readings."""
    if given := settings.data.honest:
        return data.clock.between("data.honest", *given)
    readings = np.flatnonzero(data.obs.notna().any(axis=1))
    return slice(0, int(readings[len(readings) // 2]))


def _listed(settings: Settings, described: ModelFile | None, key: str) -> list[str] | None:
    given = getattr(settings.data, key)
    if given is None or given == []:
        return getattr(described, key, None)
    return [str(name) for name in (given if isinstance(given, list) else [given])]


def _most_rows(settings: Settings, described: ModelFile | None, columns: int) -> int:
    size = described.build().state_dim if described else state_dim(settings.model.kind, columns)
    return MAX_ENTRIES // (size + columns) ** 2


def _read(settings: Settings, described: ModelFile | None, marked: Marked) -> Log:
    data, columns = settings.data, _listed(settings, described, "columns")

    def choose(names: list[str], rows: int) -> list[str]:
        if settings.model.kind == "track":
            names = track_columns(names, marked, chosen=bool(columns))
        if rows > (most := _most_rows(settings, described, len(names))):
            advice = f"split it into files of {most:,} rows, or change data.columns or model"
            if described is None and settings.model.kind != "track":
                advice = f"choose at most {math.isqrt(_most_rows(settings, None, 1) // rows)} with data.columns"
            raise ValueError(
                f"{rows:,} rows of {len(names):,} columns are past the limit, which is {MAX_ENTRIES:,} for "
                f"rows × (state size + columns)²; {advice}"
            )
        return names

    return read_log(
        Path(data.path or "").expanduser(),
        time=data.time if data.time is None or data.time is False else str(data.time),
        columns=columns,
        actions=_listed(settings, described, "actions"),
        accuracy=False if data.accuracy is False else _listed(settings, described, "accuracy"),
        decimal={"point": ".", "comma": ",", None: None}[data.decimal],
        sheet=None if data.sheet is None else str(data.sheet),
        unit=data.time_unit,
        keep_counters=described is not None,
        choose=choose,
        **data.model_dump(include={"topic", "encoding", "delimiter", "date_format", "backwards"}),
    )


def _example(settings: Settings, described: ModelFile | None) -> Log:
    """`episodes` simulated steps, with a gap and one outlier."""
    log.info("no data.path was given, so this is a simulated example")
    model = LinearGaussianSSM(transition=1, emission=1, process_cov=0.1, obs_cov=1, init_mean=10, init_cov=1)
    if settings.model.kind == "track":
        motion = torch.eye(4, dtype=torch.float64) + torch.eye(4).roll(2, 1).triu(1)
        noise = torch.tensor([0, 0, 0.1, 0.1], dtype=torch.float64).diag()
        model = LinearGaussianSSM(
            transition=motion, emission=torch.eye(2, 4), process_cov=noise, obs_cov=1, init_mean=0, init_cov=1
        )
    model, steps = described.build() if described else model, settings.episodes
    if steps > (most := _most_rows(settings, described, model.obs_dim)):
        raise ValueError(f"episodes={steps} is past the limit for the simulated example; lower episodes to {most}")
    obs = model.sample(steps, generator=settings.generator()).obs
    obs[steps // 3] += 5 * model.matrix("obs_cov", obs.dtype).diagonal().sqrt()
    obs[2 * steps // 3 : 2 * steps // 3 + steps // 20] = torch.nan
    table, clock = pd.DataFrame(obs.numpy()).add_prefix("sensor_"), Clock.counting(steps)
    text = [
        Column(name, pa.array(table[name]).cast(pa.large_string()).fill_null(""), clock.text.lines) for name in table
    ]
    return Log(clock, table, pd.DataFrame(), [clock.text._replace(name="time"), *text])

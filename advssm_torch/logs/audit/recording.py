"""A log together with its model, in the model's units."""

import logging
from typing import NamedTuple

import numpy as np
import pandas as pd
import torch
from torch import Tensor

from advssm_torch.logs.read.coordinates import Coordinates, geographic_pair, read_turns, too_fast_for_degrees
from advssm_torch.logs.read.grid import fold
from advssm_torch.logs.read.model_file import ModelFile, Timed
from advssm_torch.logs.read.spacing import ROUNDING, SECONDS, Spacing
from advssm_torch.logs.read.structural import Accuracy, fit_structural, unfit_reason
from advssm_torch.logs.read.table import Log
from advssm_torch.logs.read.unwrapping import TURNS
from advssm_torch.ssm.belief import Belief

log = logging.getLogger(__name__)

_ENTRIES_AT_ONCE, _FEWEST_ROWS = 2**22, 16  # entries are rows × (state size + columns)²

Marked = dict[str, list[str]]  # the columns under "degrees" and "radians"


class Recording(NamedTuple):
    """Always in float64, which coordinates need."""

    log: Log
    described: ModelFile
    coordinates: Coordinates
    device: torch.device

    @property
    def spacing(self) -> Spacing:
        return self.log.clock.spacing

    @property
    def names(self) -> list[str]:
        """Of the observed entries, in the model's units."""
        names = list(self.log.obs)
        return ["north", "east", *names[2:]] if self.described.track == "geographic" else names

    @property
    def obs(self) -> Tensor:
        return torch.as_tensor(self.coordinates.values, device=self.device)

    @property
    def emission(self) -> Tensor:
        return self.described.build().matrix("emission", torch.float64).to(self.device)

    def stretches(self) -> list[slice]:
        """The rows in parts that are small enough to be filtered at once."""
        rows, length = len(self.log.obs), max(_FEWEST_ROWS, _ENTRIES_AT_ONCE // sum(self.emission.shape) ** 2)
        return [slice(first, min(first + length, rows)) for first in range(0, rows, length)]

    def over(self, rows: slice, start: Belief | None) -> Timed:
        """The model over `rows`, from the prior or from `start`."""
        return self._over(self.spacing.take(rows), rows, start)

    def windows(self, rows: np.ndarray, live: np.ndarray, start: Belief) -> tuple[Timed, Tensor]:
        """The model and the readings over `rows` (windows, n), from `start`. Where not `live`, time stands still."""
        spacing = self.spacing._replace(lengths=self.spacing.lengths[rows] * live, restarts=np.zeros(rows.shape, bool))
        obs = np.where(live[..., None], self.coordinates.values[rows], np.nan)
        return self._over(spacing, rows, start), torch.as_tensor(obs, device=self.device)

    def _over(self, spacing: Spacing, rows: slice | np.ndarray, start: Belief | None) -> Timed:
        described, pushes, stated = self.described, self.log.actions, self.log.accuracy
        actions = None if pushes.empty else torch.tensor(np.ascontiguousarray(pushes.to_numpy()[rows]))
        accuracy = np.ascontiguousarray(stated.to_numpy()[rows]) if described.accuracy and stated is not None else None
        if described.drift is None and described.step is None:  # a window alone might suggest another step
            described = described.changed(step=self.spacing.grid_step(), time_unit=None)
        model, inputs = described.over(spacing, actions, start, accuracy)
        return Timed(model.to(self.device), None if inputs is None else inputs.to(self.device))


def track_columns(names: list[str], marked: Marked, *, chosen: bool) -> list[str]:
    """The coordinates among `names`, with latitude and longitude first. `chosen` is whether the user listed them."""
    spelled = {fold(name): name for name in names}
    angular = [spelled[fold(name)] for listed in marked.values() for name in listed if fold(name) in spelled]
    pair = geographic_pair(names) or (angular if len(angular) == 2 else [])
    if pair:
        names = pair + [name for name in names if chosen and name not in pair]
    if len(names) not in (2, 3):
        raise ValueError(
            f"model=track needs two coordinates, and may have a height, but there are {len(names)} columns; "
            "name them, as in data.columns=[latitude,longitude]"
        )
    return names


def _named_as_degrees(data: Log) -> bool:
    """By their names, unless their speed shows that they are lateral and longitudinal metres."""
    pair, spacing = geographic_pair(list(data.obs)), data.clock.spacing
    if not pair or not spacing.unit or data.origin:
        return bool(pair)
    return not too_fast_for_degrees(data.obs[pair].to_numpy(), spacing.lengths.cumsum() * SECONDS[spacing.unit])


def with_fitted_model(
    data: Log, kind: str, marked: Marked, rows: slice, device: torch.device, *, relative: bool = False
) -> Recording:
    """Fit `kind` on `rows`. A column that allows no fit is left out. A `relative` accuracy is not in metres."""
    turns, names = read_turns(list(data.obs), marked), list(data.obs)
    track = None
    if kind == "track":
        track = "geographic" if _named_as_degrees(data) or set(names[:2]) <= set(turns) else "plane"
    if track == "plane":
        log.warning(
            "%s are taken as plane coordinates in metres; if they are latitude and longitude, add data.degrees=[%s,%s]",
            *(names, *names[:2]),
        )
    if track is None and (pair := geographic_pair(names)):
        log.warning("%s are audited as plain numbers; model=track audits them as a position, in metres", pair)
    where = "" if len(data.obs[rows]) == len(data.obs) else " in the rows that are fitted"
    for name in names[2 * bool(track) :]:
        if reason := unfit_reason(data.obs[rows][[name]]):
            log.warning("column %r is left out: %s%s, so no model can be fitted to it", name, reason, where)
            names.remove(name)
    if not names:
        raise ValueError(f"every column is constant or has too few values{where}; give a model with model=file")
    data = data._replace(obs=data.obs[names])
    coordinates = Coordinates(data.obs, turns, geographic=track == "geographic")
    values = pd.DataFrame(coordinates.values, columns=names)
    accuracy = None
    if track and data.accuracy is not None:
        accuracy = Accuracy(data.accuracy, relative or all("dop" in fold(name) for name in data.accuracy))
    described = fit_structural(kind, values, data.actions, data.clock.spacing, rows, accuracy)
    angles = {key: [name for name in names if turns.get(name) == turn] or None for key, turn in TURNS.items()}
    return Recording(data, described.changed(track=track, **angles), coordinates, device)


def with_given_model(data: Log, described: ModelFile, marked: Marked, device: torch.device) -> Recording:
    """Raises ValueError if the model is not for these columns, or cannot take these steps."""
    model, obs = described.build(), data.obs
    if obs.isna().all(axis=None):
        raise ValueError(f"the columns {list(obs)} hold no numbers")
    if model.obs_dim != obs.shape[1]:
        raise ValueError(
            f"the model observes {model.obs_dim} entries but the data has {list(obs)}; choose with data.columns"
        )
    if described.track and model.obs_dim < 2:
        raise ValueError("the model file has the key track, so it must observe at least two coordinates")
    if described.accuracy and (data.accuracy is None or not described.track):
        raise ValueError("the model file has the key accuracy, so it needs the key track and a log that states one")
    if described.time_unit and not data.clock.spacing.unit:
        log.warning("the times are taken to be in %r, as the model is; data.time_unit sets it", described.time_unit)
    if described.drift is None:
        _check_whole_steps(data, described.step_length(data.clock.spacing))
    near = (model.matrix("emission", torch.float64) @ model.prior().mean).numpy()
    turns = read_turns(list(obs), marked)
    coordinates = Coordinates(obs, turns, geographic=described.track == "geographic", near=near)
    angles = {key: listed or None for key, listed in marked.items()}
    return Recording(data, described.changed(**angles), coordinates, device)


def _check_whole_steps(data: Log, step: float) -> None:
    spacing, place = data.clock.spacing, data.clock.text.place
    remedy = (
        "write the model in continuous time, with drift and diffusion in place of transition and process_cov, "
        "or set data.time=false to take the rows as even steps"
    )
    if (off := spacing.off_grid(step)).any():
        row = int(off.argmax())
        raise ValueError(
            f"{place(row)} comes {spacing.lengths[row] / step:.3g} steps of {step:g} after the row above, but a "
            f"discrete model takes whole steps (within {ROUNDING:.0%}); {remedy}"
        )
    missing = (np.rint(spacing.lengths / step) - 1).clip(min=0)
    missing[0] = 0
    if missing.any():
        gap = place(int((missing > 0).argmax()))
        if not data.actions.empty:
            raise ValueError(f"{gap} follows a gap whose actions are unknown; write its rows out, or {remedy}")
        log.warning("%s follows a gap; %d missing steps of %g are filled in, unobserved", gap, missing.sum(), step)

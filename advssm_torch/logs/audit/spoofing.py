"""Sustained spoofs of a log: how far they drag the filter, and how far they get before a detector notices."""

from typing import Any, NamedTuple

import numpy as np
import pandas as pd
import torch
from torch import Tensor

from advssm_torch.attacks.sustained import SustainedAttack
from advssm_torch.defenses.detectors import Detector
from advssm_torch.filters.layers import KalmanFilter
from advssm_torch.logs.audit.constraints import radius_sq
from advssm_torch.logs.audit.filtering import FilterPass
from advssm_torch.logs.audit.recording import Recording
from advssm_torch.logs.audit.response import respond
from advssm_torch.logs.audit.unnoticed import optimise
from advssm_torch.logs.audit.windows import Windows, in_shown_unit
from advssm_torch.ssm.belief import Belief
from advssm_torch.ssm.linear import LinearGaussianSSM

_INSIDE = 1 - 1e-5  # keeps a spoofed reading within the gate after it is converted to the file's units
_STRENGTHS = 51  # from feeding the filter its own prediction up to the full push


class Spoof(NamedTuple):
    """The worst spoof of each window, through one gate. Shifts are of the readout, from the honest estimate."""

    gate: dict[str, float]  # an argument of `SustainedAttack`
    counts: np.ndarray  # (windows): the rows of each; later ones are padding
    readings: Tensor  # (windows, n, do), in the model's units
    whitened: Tensor  # (windows, n, do)
    honest: Tensor  # (windows, n, m): the readout of the filter on the recorded readings
    shift: Tensor  # (windows, n, m)
    coasting: Tensor  # (windows, m): the last shift if every reading equals its prediction

    def last(self) -> "Spoof":
        """Of several for each window."""
        return self._replace(readings=self.readings[-1], whitened=self.whitened[-1], shift=self.shift[-1])


class WindowSpoofer:
    """Attacks the `readout` (m, ds) of the state in all `windows` at once."""

    def __init__(self, recording: Recording, filtered: FilterPass, windows: Windows, readout: Tensor) -> None:
        self.recording, self.filtered, self.windows, self.readout = recording, filtered, windows, readout
        self._start = Belief(*(part[windows.starts - 1] for part in filtered.beliefs))
        self._remembered: dict[Detector, Tensor] = {}

    def _stretch(self, counts: np.ndarray) -> tuple[LinearGaussianSSM, Tensor, Tensor | None]:
        """The model, the recorded readings and the actions of each window, padded to the longest."""
        offsets = np.arange(counts.max())
        rows = self.windows.starts[:, None] + np.minimum(offsets, counts[:, None] - 1)
        (model, actions), obs = self.recording.windows(rows, offsets < counts[:, None], self._start)
        return model, obs, actions

    def _attack(self, gate: dict[str, float], counts: np.ndarray) -> Any:
        model, obs, actions = self._stretch(counts)
        sizes: dict[str, Any] = {name: size * _INSIDE for name, size in gate.items()}
        return SustainedAttack(model, **sizes)(obs, actions, t=0, steps=obs.shape[-2], readout=self.readout)

    def reach(self, gate: dict[str, float]) -> pd.DataFrame:
        """For each duration, the last estimate's distance from the honest one: over the windows, and in the last."""
        rows = []
        for duration in self.windows.durations():
            counts = self.windows.counts(duration)
            distance = self._attack(gate, counts).distance.cpu().numpy()
            shown = in_shown_unit(duration or self.windows.typical, self.recording.spacing)
            row = {
                "duration": shown,
                "readings": int(np.median(self.windows.sizes(duration))),
                **_spread("reach", distance),
            }
            rows.append(row | {"reach_written": distance[-1]})
        return pd.DataFrame(rows)

    @torch.no_grad()
    def worst(self, gate: dict[str, float]) -> Spoof:
        counts = self.windows.counts()
        result, (model, obs, actions) = self._attack(gate, counts), self._stretch(counts)
        honest, blind = (KalmanFilter(model)(each, actions).mean @ self.readout.mT for each in (obs, obs * torch.nan))
        whitened = KalmanFilter(model).innovations(result.observation, actions).whitened
        shift = result.shift @ self.readout.mT
        return Spoof(gate, counts, result.observation, whitened, honest, shift, (blind - honest)[:, -1])

    @torch.no_grad()
    def unnoticed(self, spoof: Spoof, detectors: dict[str, Detector]) -> Spoof:
        """The worst spoofs (detectors + 1, windows, ·) that each detector misses, and last those that all of them miss.

        The candidates are the optimiser's and the strongest quiet copy of `spoof`. Each is replayed through the filter,
        the gate and the detectors themselves, and the farthest that passes is kept. If none does, the shift is 0.
        """
        model, obs, actions = self._stretch(spoof.counts)
        response, watchers = respond(model, obs, actions), [(each, self._memories(each)) for each in detectors.values()]
        watching = torch.cat([torch.eye(len(detectors)), torch.ones(1, len(detectors))]).bool().to(obs.device)
        optimised = optimise(response, self.readout, spoof.gate, spoof.whitened, watchers, watching)
        scaled = self._weakened(spoof, detectors)[1][..., None, None] * spoof.whitened.nan_to_num(0)
        readings = response.readings(torch.cat([optimised.nan_to_num(0, 0, 0), scaled]))

        layer = KalmanFilter(model)
        replayed = layer.innovations(readings, actions)
        shift = layer(readings, actions).mean @ self.readout.mT - spoof.honest
        alarms = torch.stack([each(replayed.whitened, memory).alarm.any(-1) for each, memory in watchers])
        passed = ~(alarms & watching[..., None, None]).any(1) & _passes(spoof.gate, replayed)
        distance, best = shift[..., -1, :].norm(dim=-1).where(passed, -1).max(1)
        chosen = best, torch.arange(best.shape[-1], device=best.device)
        found = (distance >= 0)[..., None, None]
        return spoof._replace(
            readings=readings[chosen].where(found, obs), whitened=replayed.whitened[chosen], shift=shift[chosen] * found
        )

    def _weakened(self, spoof: Spoof, detectors: dict[str, Detector]) -> tuple[Tensor, Tensor, Tensor]:
        """For each detector and for any: the best quiet copy's distance and strength, and the full one's alarms.

        Innovations and shift are both linear in the strength, so a weaker spoof needs no further filtering.
        """
        strengths = torch.linspace(0, 1, _STRENGTHS).to(spoof.shift)
        weakened = strengths[:, None, None, None] * spoof.whitened
        ends = torch.lerp(spoof.coasting, spoof.shift[:, -1], strengths[:, None, None]).norm(dim=-1)
        alarms = torch.stack([each(weakened, self._memories(each)).alarm for each in detectors.values()])
        alarms = torch.cat([alarms, alarms.any(0, keepdim=True)])
        distance, best = (ends * ~alarms.any(-1)).max(1)
        return distance, strengths[best], alarms[:, -1]

    def race(self, spoof: Spoof, unnoticed: Spoof, detectors: dict[str, Detector]) -> pd.DataFrame:
        """Each detector, and any of them, against `spoof`, and how far it lets a weaker copy and `unnoticed` go."""
        scaled, _, alarms = (part.cpu().numpy() for part in self._weakened(spoof, detectors))
        farthest = unnoticed.shift[..., -1, :].norm(dim=-1).cpu().numpy()
        starts, elapsed = self.windows.starts, self.windows.elapsed
        before = np.pad(spoof.shift.norm(dim=-1).cpu().numpy(), ((0, 0), (1, 0)))
        rows = []
        for name, alarm, weaker, best in zip([*detectors, "any"], alarms, scaled, farthest, strict=True):
            caught = alarm.any(-1)
            passed = np.where(caught, alarm.argmax(-1), spoof.counts)
            waited = elapsed[starts + np.minimum(passed, spoof.counts - 1)] - elapsed[starts] + self.windows.typical
            wait = in_shown_unit(np.median(np.where(caught, waited, np.inf)), self.recording.spacing)
            wait = wait if np.isfinite(wait) else np.nan  # most were never caught
            row = {"detector": name, "spoofs": len(starts), "caught": int(caught.sum()), "caught_after": wait}
            row |= _spread("reach_before", before[np.arange(len(starts)), passed])
            # Under an unstable model the readings grow until a replay loses their digits. The copy's figure is exact.
            row |= _spread("reach_unnoticed", np.maximum(best, weaker))
            rows.append(row | {"reach_unnoticed_written": best[-1], "reach_scaled": float(np.median(weaker))})
        return pd.DataFrame(rows)

    def _memories(self, detector: Detector) -> Tensor:
        """(windows, size): what the detector remembers of the recorded readings as each spoof begins."""
        if detector not in self._remembered:
            memory, done, found = None, 0, {}
            for start in sorted(self.windows.starts):
                found[start] = memory = detector(self.filtered.whitened[done:start], memory).memory
                done = start
            self._remembered[detector] = torch.stack([found[start] for start in self.windows.starts])
        return self._remembered[detector]


def _passes(gate: dict[str, float], replayed: Any) -> Tensor:
    """Whether every reading of each run is inside the gate, from the filter's own innovations."""
    if "box" in gate:
        outside = (replayed.value.square() > gate["box"] ** 2 * replayed.cov.diagonal(0, -2, -1)).any(-1)
    else:
        outside = replayed.whitened.square().nansum(-1) > radius_sq(gate, ~replayed.whitened.isnan())
    return ~outside.any(-1)


def _spread(name: str, values: np.ndarray) -> dict[str, float]:
    return {name: float(np.median(values)), f"{name}_least": values.min(), f"{name}_most": values.max()}


def spoofed_log(recording: Recording, spoof: Spoof, start: int) -> pd.DataFrame:
    """Every column of the file as text, with the last window's readings replaced."""
    rows = np.arange(start, start + spoof.counts[-1])
    values = recording.coordinates.to_file(spoof.readings[-1, : len(rows)].cpu().numpy(), rows)
    replaced = dict(zip(recording.log.obs, values.T, strict=True))
    columns: dict[str, pd.Series] = {}
    for column in recording.log.source:
        cells, name = column.as_series(), column.name
        if name in replaced:
            known = ~np.isnan(replaced[name])
            cells.iloc[rows[known]] = list(map(repr, replaced[name][known].tolist()))
        while name in columns:
            name += "_"
        columns[name] = cells
    return pd.DataFrame(columns)


def spoof_path(recording: Recording, spoof: Spoof, windows: Windows, names: list[str]) -> pd.DataFrame:
    """The last window step by step: the honest and the spoofed estimate of each entry of the readout."""
    start, count = windows.starts[-1], spoof.counts[-1]
    honest, shift = (part[-1, :count].cpu().numpy() for part in (spoof.honest, spoof.shift))
    elapsed = windows.elapsed[start : start + count] - windows.elapsed[start] + windows.typical
    table = {"time": recording.log.clock.text.take(slice(start, start + count)).as_series()}
    table |= {"duration": in_shown_unit(elapsed, recording.spacing), "distance": np.linalg.norm(shift, axis=-1)}
    for kind, values in (("honest", honest), ("spoofed", honest + shift)):
        table |= {f"{kind}_{name}": column for name, column in zip(names, values.T, strict=True)}
    return pd.DataFrame(table)

"""Where in a log the sustained spoofs start, and how long they last."""

import logging
from typing import Any, NamedTuple

import numpy as np

from advssm_torch.logs.read.spacing import SECONDS, Spacing, typical_length

log = logging.getLogger(__name__)

MOST_READINGS = 20_000  # rows of one spoof
_LONG_UNITS = {"years": 31_556_952, "days": 86_400, "h": 3600, "min": 60}
_DEFAULT_SECONDS, _DEFAULT_STEPS, _SETTLING_READINGS, _DURATIONS = 10, 100, 20, 7


class Windows(NamedTuple):
    """Spoofs of one duration. The last is the one that is written out."""

    starts: np.ndarray  # rows
    duration: float  # in the clock's units
    elapsed: np.ndarray  # at every row of the log
    typical: float  # from one reading to the next
    readings: np.ndarray  # the rows that hold one

    def counts(self, duration: float | None = None) -> np.ndarray:
        """The rows in each spoof up to its last reading, if it lasts `duration`."""
        return self.readings[self._ends(duration) - 1] - self.starts + 1

    def sizes(self, duration: float | None = None) -> np.ndarray:
        """The readings in each. A reading stands for a typical step, and a duration of 0 is a single one."""
        return self._ends(duration) - np.searchsorted(self.readings, self.starts)

    def _ends(self, duration: float | None) -> np.ndarray:
        ends = self.elapsed[self.starts] + (self.duration if duration is None else duration) - self.typical / 2
        rows = (np.searchsorted(self.elapsed, ends) - self.starts).clip(1, MOST_READINGS)
        return np.searchsorted(self.readings, self.starts + rows)

    def durations(self) -> list[float]:
        """From a single reading, given as 0, up to the whole duration."""
        steps = np.unique(np.rint(np.geomspace(1, self.duration / self.typical, _DURATIONS))[:-1])
        between = [step * self.typical for step in steps[1:] if (step + 0.5) * self.typical < self.duration]
        return [0.0, *between, self.duration]


def place_windows(
    spacing: Spacing, usable: np.ndarray, seconds: float | None, first: int | None, most: int, budget: int
) -> Windows | None:
    """Up to `most` spoofs spread over the log, of about `budget` rows in all. None if the log is too short for one.

    Each starts at a `usable` row once the filter has settled, and ends before the clock restarts. `seconds` is in the
    clock's own unit if that is unknown. `first` is the row at which the last is to start.
    """
    rows, unit = np.flatnonzero(usable), SECONDS[spacing.unit or "s"]
    typical = spacing.typical if usable.all() else typical_length(np.diff(np.cumsum(spacing.lengths)[rows]))
    # A spoof may overrun its series by half a step, which must not take in the first row after a restart.
    elapsed = np.cumsum(spacing.lengths + 2 * typical * spacing.restarts)
    series = np.cumsum(spacing.restarts)[rows]
    begins, ends = np.searchsorted(series, series), np.searchsorted(series, series, side="right")
    room = elapsed[rows[ends - 1]] - elapsed[rows] + typical
    settled = np.arange(len(rows)) - begins >= max(2, min(_SETTLING_READINGS, len(rows) // 4))
    if first is not None and not settled[rows >= first].any():
        raise ValueError("experiment.spoof_from leaves no reading to replace; choose an earlier time")
    if not settled.any():
        return None
    first = None if first is None else int((settled & (rows >= first)).argmax())

    if seconds is None and spacing.unit and 2 * typical <= _DEFAULT_SECONDS / unit <= room[settled].max():
        seconds = _DEFAULT_SECONDS
    wanted = typical * max(1, min(_DEFAULT_STEPS, len(rows) // 4)) if seconds is None else max(typical, seconds / unit)
    limit = MOST_READINGS * spacing.typical
    longest = min(room[settled].max() if first is None else room[first], limit)
    duration = wanted if wanted <= longest + typical / 2 else float(longest)
    if duration < wanted:
        reason = "the log has no room for more" if longest < limit else "that is the limit"
        log.warning("the spoof is cut to %s, since %s", spell_duration(duration, spacing), reason)
    possible = rows[settled & (room >= duration - typical / 2)]
    count = int(np.clip(budget * spacing.typical // duration, 1, most))
    starts = np.unique(possible[np.linspace(len(possible) - 1, 0, count).round().astype(int)])
    if first is not None:
        starts = np.r_[starts[starts != rows[first]][: count - 1], rows[first]]
    return Windows(starts, duration, elapsed, typical, rows)


def in_shown_unit(length: Any, spacing: Spacing) -> Any:
    """Seconds, or typical steps if the clock's unit is unknown."""
    return length * SECONDS[spacing.unit] if spacing.unit else length / spacing.typical


def spell_duration(length: float, spacing: Spacing) -> str:
    shown = in_shown_unit(length, spacing)
    if spacing.unit is None:
        return f"{shown:.0f} step{'s' * (round(shown) != 1)}"
    name = next((name for name, size in _LONG_UNITS.items() if shown >= 2 * size), "s")
    return f"{shown / _LONG_UNITS.get(name, 1):.3g} {name}"

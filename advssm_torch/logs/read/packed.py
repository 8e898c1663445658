"""Times of day that are written as one number, such as 120059 for a second before 120100."""

from typing import NamedTuple

import numpy as np

DAY = 86_400
_ORDINARY = 1.5  # times the steps' 90th percentile
_FEWEST_STEPS = 12  # fewer could have a clock's digits by chance


class Packed(NamedTuple):
    form: str
    seconds: np.ndarray  # since the first midnight


def past_midnight(seconds: np.ndarray) -> np.ndarray:
    """Times of day that go on counting where they fall from the evening to the morning."""
    return seconds + DAY * np.cumsum(np.diff(seconds, prepend=seconds[:1]) < -DAY / 2)


def unpack_clock(values: np.ndarray, *, named: bool) -> Packed | None:
    """`values` as times of day, if their digits allow it and the steps show it. `named` is whether the header says so.

    The steps show it if a turn of the minute, which is a jump in the number, is an ordinary step of the clock.
    """
    if values.min() < 0:
        return None
    forms = {"hhmm": values * 100} if values.max() < 2400 and not named and not (values % 1).any() else {}
    forms |= {"hhmmss" + "S" * digits: values / 10**digits for digits in (0, 3, 2, 1)}
    valid = []
    for form, number in forms.items():
        hours, minutes, seconds = number // 10_000, number // 100 % 100, number % 100
        if hours.max() < 24 and minutes.max() < 60 and seconds.max() < 60:
            valid.append(Packed(form, past_midnight((3600 * hours + 60 * minutes + seconds).round(6))))
            if _mends_jumps(np.diff(number), np.diff(valid[-1].seconds)):
                return valid[-1]
    return valid[0] if named and valid else None


def _mends_jumps(as_number: np.ndarray, as_clock: np.ndarray) -> bool:
    moving = as_clock > 0
    if moving.sum() < _FEWEST_STEPS:
        return False
    jumps, steps = np.abs(as_number[moving]), as_clock[moving]
    # If every step turns a minute, as in a slow log, only the hours stand out.
    turns = jumps / steps > 1.2 * np.quantile(jumps / steps, 0.5, method="lower")
    if not turns.any():
        return False
    in_number, in_clock = (np.median(each[turns]) / np.quantile(each[~turns], 0.9) for each in (jumps, steps))
    return in_clock <= _ORDINARY < in_number

"""The detectors' loop over time, compiled, for long series. `detectors.py` is the definition, and imports this late."""

import math

import numba
import numpy as np

WINDOWED, CUMULATIVE, AVERAGED = range(3)


@numba.njit(nogil=True)
def watch(
    kind: int,
    parameter: float,
    threshold: float,
    whitened: np.ndarray,
    memory: np.ndarray,
    alarm: np.ndarray,
    score: np.ndarray,
) -> None:
    """Advance `memory` (series, size) over `whitened` (series, T, do), filling `alarm` and `score` (series, T)."""
    size = memory.shape[1]
    for row in range(whitened.shape[0]):
        for t in range(whitened.shape[1]):
            seen, excess, value = 0, 0.0, 0.0
            for entry in range(whitened.shape[2]):
                u = whitened[row, t, entry]
                if not math.isnan(u):
                    seen += 1
                    excess += u * u - 1
                    if kind == AVERAGED:
                        memory[row, entry] += parameter * (u - memory[row, entry])
            if seen and kind == WINDOWED:
                for slot in range(size):
                    memory[row, slot] = memory[row, slot + 1] if slot + 1 < size else excess
                    value += memory[row, slot]
            elif seen and kind == CUMULATIVE:
                value = memory[row, 0] + excess - parameter * math.sqrt(2 * seen)
                value = value if value > 0 else 0.0
                memory[row, 0] = value
            elif seen:
                for slot in range(size):
                    value += memory[row, slot] * memory[row, slot] * (2 - parameter) / parameter
            score[row, t], alarm[row, t] = value, seen > 0 and value > threshold
            if alarm[row, t]:
                for slot in range(size):
                    memory[row, slot] = 0.0

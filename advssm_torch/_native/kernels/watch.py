"""The detectors' loop over time. `defenses/detectors.py` is the definition."""

from advssm_torch._native.llvm.matrix import Table
from advssm_torch._native.llvm.symbols import Value, Variable, function, loop, when, where


def watch(
    parameter: Value, threshold: Value, whitened: Table, memory: Table, alarms: Table, scores: Table, *, kind: str
) -> Value:
    """Advances `memory` over one series, and fills `alarms` and `scores`, which start as zeros. Returns the alarms."""
    (length, width), (size,), count = whitened.lengths, memory.lengths, Variable(0.0)
    for t in loop(length):
        seen, excess, score = Variable(0.0), Variable(0.0), Variable(0.0)
        for i in loop(width):
            entry = whitened[t, i][0, 0]
            with when(entry.equals(entry)):
                seen.value += 1.0
                excess.value += entry * entry - 1.0
                if kind == "rate":
                    memory[i][0, 0] += (entry - memory[i][0, 0]) * parameter
        with when(seen.value > 0.0):
            for i in loop(size):
                kept = memory[i][0, 0]
                if kind == "window":
                    kept = where(i + 1 < size, memory[i + 1][0, 0], excess.value)
                elif kind == "slack":
                    kept = function("maxnum", kept + excess.value - parameter * function("sqrt", seen.value * 2.0), 0.0)
                memory[i][0, 0] = kept
                score.value += kept * kept * (parameter * -1.0 + 2.0) / parameter if kind == "rate" else kept
            scores[t][0, 0] = score.value
            with when(score.value > threshold):
                alarms[t][0, 0] = 1.0
                count.value += 1.0
                for i in loop(size):
                    memory[i][0, 0] = 0.0
    return count.value

"""Numbers and verdicts as the manual prints them. An interval decides how many digits are shown."""

import math
from collections.abc import Iterable, Sequence

from advssm_torch._support.statistics import Estimate


def markdown(header: Sequence[str], rows: Iterable[Sequence[object]]) -> str:
    lines = [header, ["---"] * len(header), *rows]
    return "\n".join("| " + " | ".join(str(cell).replace("|", r"\|") for cell in line) + " |" for line in lines)


def number(value: float, digits: int = 0) -> str:
    return f"{round(value, digits) + 0.0:,.{digits}f}".replace("-", "−")


def _digits(estimate: Estimate) -> int:
    """The half-width shows as 2 to 19 in the last places. A mean of three digits gets no decimals."""
    half = (estimate.high - estimate.low) / 2
    if not half > 0 or abs(estimate.mean) >= 100:
        return 0
    return min(4, max(0, -math.floor(math.log10(half / 2))))


def plus_minus(estimate: Estimate, digits: int | None = None) -> str:
    """Such as 470 ± 10, for a symmetric interval."""
    digits = _digits(estimate) if digits is None else digits
    return f"{number(estimate.mean, digits)} ± {number((estimate.high - estimate.low) / 2, digits)}"


def percent(share: Estimate) -> str:
    """Such as 58% [51, 64]."""
    scaled = Estimate(*(100 * each for each in share))
    mean, low, high = (number(each, min(1, _digits(scaled))) for each in scaled)
    return f"{mean}% [{low}, {high}]"


def above(first: Estimate, second: Estimate | float = 0.0) -> bool | None:
    """Whether the first is the larger, or None if the intervals overlap."""
    low, high = (second.low, second.high) if isinstance(second, Estimate) else (second, second)
    return True if first.low > high else False if first.high < low else None


def below(first: Estimate, second: Estimate | float = 0.0) -> bool | None:
    return None if (larger := above(first, second)) is None else not larger


def holds(*findings: bool | None, **cases: bool | None) -> str:
    """The verdict on a claim that needs all of `findings`, or one verdict for each of the named `cases`."""
    if len(set(cases.values())) > 1:
        return "; ".join(f"{name}: {holds(finding)}" for name, finding in cases.items())
    every = {*findings, *cases.values()}
    return "no" if False in every else "not resolved" if None in every else "yes"

"""The rule's constants as a point of a search, in which a step of one is a fair change of each."""

from typing import NamedTuple

import numpy as np

from advssm_torch.defenses.hypotheses import Constants, Hypotheses


class _Span(NamedTuple):
    """A constant that stays positive moves by factors, and its step is one of the logarithm."""

    low: float
    high: float
    step: float


# Wider spans give the search room to fit its rivals, and not the task. A sharper or more inflated rule beats them
# better, but lets two far readings that agree outvote many honest ones, which an attacker who plans ahead exploits.
_SPANS = {
    "limit": _Span(0.3, 50, 0.25),
    "outer_limit": _Span(1.5, 50, 0.12),
    "steepness": _Span(0.5, 6, 0.2),
    "sharpness": _Span(0.3, 1, 0.2),
    "inflation": _Span(0.1, 2, 0.3),
    "process_share": _Span(0.01, 10, 0.6),
    "lag": _Span(0, 0.9, 0.1),
    "lag_decay": _Span(0, 0.95, 0.04),
    "hedge": _Span(0, 0.8, 0.1),
}
_LOW, _HIGH, _STEP = np.array([_SPANS[name] for name in Constants._fields]).T
_BY_FACTORS = _LOW > 0
COUNT = len(_SPANS)


def _point(values: np.ndarray) -> np.ndarray:
    return np.where(_BY_FACTORS, np.log(np.where(_BY_FACTORS, values, 1)), values) / _STEP


def within_spans(points: np.ndarray) -> np.ndarray:
    return points.clip(_point(_LOW), _point(_HIGH))


def constants_at(points: np.ndarray) -> np.ndarray:
    """(..., COUNT), in the order of `Constants`."""
    scaled = within_spans(points) * _STEP
    return np.where(_BY_FACTORS, np.exp(scaled), scaled)


def starting_points(trains_agent: bool = True) -> np.ndarray:
    """The rule's defaults; a rule that was tuned on CartPole; and all but the plain filter.

    The tuned one hedges for an agent that is trained behind it, and calms one that stays as it is.
    """
    hedging = Hypotheses(
        1.56, 2.9, steepness=2.6, sharpness=0.76, process_share=0.02, lag=0.24, lag_decay=0.47, hedge=0.38
    )
    calming = Hypotheses(1.5, 3.15, steepness=1.5, inflation=0.5, process_share=0.03, lag=0.5, lag_decay=0.88)
    rules = Hypotheses(), hedging if trains_agent else calming, Hypotheses(10, 10)
    return _point(np.array([[getattr(rule, name) for name in Constants._fields] for rule in rules]))

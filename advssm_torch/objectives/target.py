"""Harm as a change in the expectation of a function of the state."""

import math
from collections.abc import Callable
from typing import Any

import torch
from torch import Tensor

from advssm_torch._support.checks import TensorLike, as_tensor, check_choice, check_count, check_finite
from advssm_torch.objectives.base import Judge, sampler
from advssm_torch.objectives.component import Component
from advssm_torch.ssm.belief import Belief
from advssm_torch.ssm.calls import call_guarded
from advssm_torch.ssm.noise import FixedNoise

Discrepancy = Callable[[Tensor, Tensor], Tensor]

_CPU = torch.device("cpu")


def _squared(value: Tensor, other: Tensor) -> Tensor:
    return (value - other).square().sum(-1)


def _absolute(value: Tensor, other: Tensor) -> Tensor:
    return (value - other).abs().sum(-1)


_DISCREPANCIES: dict[str, Discrepancy] = {"squared": _squared, "absolute": _absolute}


class TargetFunction(Component):
    """Steers E[g(s)] towards `target`, or without one as far as possible from its honest value.

    Args:
        g: a function of the state. A module becomes part of this one.
        target: numbers, or a tensor that may be learned. ±inf asks for the highest or lowest value.
        discrepancy: "squared", "absolute", or a function of two (..., m) tensors.
        samples: the draws that estimate the expectation. They are the same at every call.
        generator: seeds those draws.

    Shape:
        `g` maps (..., ds) to (...) or (..., m), and `target` broadcasts to that. The rest is as for any `Objective`.

    Example:
        >>> objective = adv.TargetFunction(lambda state: state.sum(-1), target=5.0)
        >>> belief = adv.Belief(torch.ones(2), torch.eye(2))
        >>> objective.expectation(belief).round(), objective(belief)(belief).round()
        (tensor(2.), tensor(-9.))
    """

    _shown = ("g", "target", "discrepancy", "samples")

    def __init__(
        self,
        g: Callable[[Tensor], Tensor],
        target: TensorLike | None = None,
        *,
        discrepancy: str | Discrepancy = "squared",
        samples: int = 96,
        generator: torch.Generator | None = None,
    ) -> None:
        super().__init__()
        if isinstance(discrepancy, str):
            discrepancy = _DISCREPANCIES[check_choice("discrepancy", discrepancy, list(_DISCREPANCIES))]
        self.g, self.target, self.discrepancy = g, target, discrepancy
        self.samples = check_count("samples", samples)
        self._noise = FixedNoise(generator)

    def _estimator(self, reference: Belief) -> Callable[[Belief], Tensor]:
        draw = sampler(reference, lambda mean: self._noise(self.samples, mean))

        def estimate(belief: Belief) -> Tensor:
            states = draw(belief)
            values = torch.as_tensor(call_guarded(self.g, states), device=states.device).to(states.dtype)
            if states.shape[:-1] not in (values.shape, values.shape[:-1]):
                raise ValueError(
                    f"g gave shape {tuple(values.shape)} for states {tuple(states.shape)}; "
                    "it must map (..., ds) to (...) or (..., m)"
                )
            return values.mean(0)

        return estimate

    def expectation(self, belief: Belief) -> Tensor:
        """E[g(s)], as (...) or (..., m)."""
        return self._estimator(belief)(belief)

    def protected(self, reference: Belief) -> Callable[[Tensor], Tensor]:
        return self.g

    def _target_like(self, honest: Tensor) -> Tensor:
        """Numbers are checked on the CPU, and nothing waits for the device."""
        given: Any = self.target
        target = as_tensor("target", given, honest.dtype, honest.device if isinstance(given, Tensor) else _CPU)
        if target.is_cpu:
            check_finite("target", target)
        return target.to(honest.device, honest.dtype, non_blocking=True)

    def forward(self, reference: Belief) -> Judge:
        estimate = self._estimator(reference)
        honest = estimate(reference)
        scalar = honest.dim() < reference.mean.dim()

        def vector(belief: Belief) -> Tensor:
            return estimate(belief).unsqueeze(-1) if scalar else estimate(belief)

        if isinstance(self.target, float) and math.isinf(self.target):
            sign = math.copysign(1.0, self.target)
            return lambda candidate: sign * vector(candidate).sum(-1)
        goal, sign = honest, 1.0
        if self.target is not None:
            target = self._target_like(honest)
            try:
                goal, sign = target.expand_as(honest), -1.0
            except RuntimeError:
                raise ValueError(f"target has shape {tuple(target.shape)} but E[g] has {tuple(honest.shape)}") from None
        goal = goal.unsqueeze(-1) if scalar else goal
        return lambda candidate: sign * call_guarded(self.discrepancy, vector(candidate), goal)

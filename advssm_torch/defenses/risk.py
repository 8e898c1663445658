"""The state-risk experts: how vulnerable the predicted state is, from 0 to 1, before the observation is seen."""

import math
from collections.abc import Callable

import torch
from torch import Tensor

from advssm_torch._support.checks import check_count
from advssm_torch.objectives.base import sampler
from advssm_torch.objectives.component import REAL, Component, Strength
from advssm_torch.ssm.autodiff import jacobian, value_and_gradient
from advssm_torch.ssm.belief import Belief
from advssm_torch.ssm.calls import call_guarded
from advssm_torch.ssm.linalg import length, ratio
from advssm_torch.ssm.noise import FixedNoise

Risk = Callable[[Belief], Tensor]

_BANDWIDTH = 0.1


class ThresholdRisk(Component):
    """A `risk` for `DirectionalCovariance`: the predicted probability that g(s) reaches `threshold`.

    Samples are counted through a kernel a tenth as wide as their spread, which gives the estimate a gradient.

    Args:
        g: a scalar function of the state. A module becomes part of this one.
        threshold: a number, or a tensor or `nn.Parameter` that can be learned.
        samples: the draws from the predicted belief. They are the same at every call.
        generator: seeds those draws.

    Shape:
        `g` maps (..., ds) to (...). A belief with a mean (..., ds) gives (...).

    Example:
        >>> adv.ThresholdRisk(lambda state: state[..., 0], 0.0)(adv.Belief(torch.zeros(2), torch.eye(2)))
        tensor(0.5000)
    """

    _ranges = {"threshold": REAL}
    _shown = ("g", "samples")
    threshold: Strength

    def __init__(
        self,
        g: Callable[[Tensor], Tensor],
        threshold: Strength,
        samples: int = 256,
        generator: torch.Generator | None = None,
    ) -> None:
        super().__init__(threshold=threshold)
        self.g, self.samples = g, check_count("samples", samples, 2)
        self._noise = FixedNoise(generator)

    def forward(self, predicted: Belief) -> Tensor:
        states = sampler(predicted, lambda mean: self._noise(self.samples, mean))(predicted)
        excess = call_guarded(self.g, states) - self._read("threshold", states)
        width = _BANDWIDTH * length((excess - excess.mean(0)).movedim(0, -1)).squeeze(-1) / math.sqrt(self.samples)
        return torch.where(width > 0, torch.special.ndtr(ratio(excess, width)), excess >= 0).mean(0)


class GradientRisk(Component):
    """A `risk` for `DirectionalCovariance`: σ(`alpha` + `beta` ‖∇g‖) at the predicted mean.

    Args:
        g: a function of the state. For a vector, the norm is that of all slopes together.
        alpha: a number, or a tensor or `nn.Parameter` that can be learned.
        beta: likewise.

    Shape:
        `g` maps (..., ds) to (...) or (..., m). A belief with a mean (..., ds) gives (...).

    Example:
        >>> adv.GradientRisk(lambda state: 3 * state[..., 0], alpha=-3)(adv.Belief(torch.zeros(2), torch.eye(2)))
        tensor(0.5000)
    """

    _ranges = {"alpha": REAL, "beta": REAL}
    _shown = ("g",)
    alpha: Strength
    beta: Strength

    def __init__(self, g: Callable[[Tensor], Tensor], alpha: Strength = 0.0, beta: Strength = 1.0) -> None:
        super().__init__(alpha=alpha, beta=beta)
        self.g = g

    def forward(self, predicted: Belief) -> Tensor:
        slope = steepness(self.g, predicted.mean)
        return torch.sigmoid(self._read("alpha", slope) + self._read("beta", slope) * slope)


def steepness(function: Callable[[Tensor], Tensor], point: Tensor) -> Tensor:
    """(...): the length of a scalar function's gradient, or the Frobenius norm of a vector function's Jacobian."""

    def guarded(state: Tensor) -> Tensor:
        return call_guarded(function, state)

    value, gradient = value_and_gradient(guarded, point, "g")
    if value.dim() < point.dim():
        return length(gradient).squeeze(-1)
    return length(jacobian(guarded, point, value.shape[-1], "g")[1].flatten(-2)).squeeze(-1)

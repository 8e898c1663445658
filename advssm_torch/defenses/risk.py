"""The state-risk experts: how vulnerable the predicted state is, from 0 to 1, before the observation is seen."""

import math
from collections.abc import Callable

import torch
from torch import Tensor

from advssm_torch._support.checks import check_count, check_number
from advssm_torch.objectives.base import sampler
from advssm_torch.ssm.autodiff import steepness
from advssm_torch.ssm.belief import Belief
from advssm_torch.ssm.calls import call_guarded
from advssm_torch.ssm.linalg import ratio
from advssm_torch.ssm.noise import FixedNoise

Risk = Callable[[Belief], Tensor]

_BANDWIDTH = 0.1


class ThresholdRisk:
    """The predicted probability that the scalar g(s) reaches `threshold`.

    Samples are counted through a kernel a tenth as wide as their spread, which gives the estimate a gradient.
    """

    def __init__(
        self,
        g: Callable[[Tensor], Tensor],
        threshold: float,
        samples: int = 256,
        generator: torch.Generator | None = None,
    ) -> None:
        self.g, self.threshold = g, check_number("threshold", threshold, -math.inf)
        self.samples = check_count("samples", samples, 2)
        self._noise = FixedNoise(generator)

    def __call__(self, predicted: Belief) -> Tensor:
        states = sampler(predicted, lambda mean: self._noise(self.samples, mean))(predicted)
        excess = call_guarded(self.g, states) - self.threshold
        width = _BANDWIDTH * (excess - excess.mean(0)).norm(dim=0) / math.sqrt(self.samples)
        return torch.where(width > 0, torch.special.ndtr(ratio(excess, width)), excess >= 0).mean(0)


class GradientRisk:
    """σ(`alpha` + `beta` ‖∇g‖) at the predicted mean. For a vector g, the norm is that of all slopes together."""

    def __init__(self, g: Callable[[Tensor], Tensor], alpha: float = 0.0, beta: float = 1.0) -> None:
        self.g = g
        self.alpha, self.beta = check_number("alpha", alpha, -math.inf), check_number("beta", beta, -math.inf)

    def __call__(self, predicted: Belief) -> Tensor:
        return torch.sigmoid(self.alpha + self.beta * steepness(self.g, predicted.mean))

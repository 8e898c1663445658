"""The weighted observation likelihood filter of Duran-Martin et al. (2024), which replaces V by V / w²."""

import torch
from torch import Tensor

from advssm_torch._support.checks import check_choice
from advssm_torch.filters.rules import Update
from advssm_torch.objectives.component import POSITIVE, Component, Strength
from advssm_torch.ssm.belief import Prediction, correct
from advssm_torch.ssm.linalg import eliminate, matvec


class WoLFIMQ(Component):
    """The update rule with inverse multiquadric weights: V becomes V / w², with w² = c² / (c² + ‖r‖²).

    Args:
        scale: c, in the observation's units. A tensor or `nn.Parameter` can be learned.

    Shape:
        As for any `UpdateRule`.

    Example:
        >>> model = adv.LinearGaussianSSM(transition=1, emission=1, process_cov=0, obs_cov=1, init_mean=0, init_cov=1)
        >>> round(adv.KalmanFilter(model, adv.WoLFIMQ(1.0))([[100.0]]).mean.item(), 2)
        0.01
    """

    _ranges = {"scale": POSITIVE}
    scale: Strength

    def __init__(self, scale: Strength) -> None:
        super().__init__(scale=scale)

    def forward(self, prediction: Prediction, obs: Tensor) -> Update:
        innovation = prediction.innovation(obs)
        inflation = 1 + (innovation / self._read("scale", innovation)).square().sum(-1)
        noise_cov = prediction.noise_cov * inflation[..., None, None]
        update = correct(prediction.cov, prediction.emission, noise_cov, eliminate)
        return Update(prediction.mean + matvec(update.gain, innovation), update.cov, 1 - 1 / inflation)


class WoLFTMD(Component):
    """The update rule that skips an observation whose unsquared Mahalanobis distance is `threshold` or more.

    Args:
        threshold: in standard deviations. It may be a tensor, but a hard test gives it no gradient.
        under: take the distance under the "innovation" covariance S, or the "sensor" covariance V as WoLF's authors do.

    Shape:
        As for any `UpdateRule`.

    Example:
        >>> model = adv.LinearGaussianSSM(transition=1, emission=1, process_cov=0, obs_cov=1, init_mean=0, init_cov=1)
        >>> adv.KalmanFilter(model, adv.WoLFTMD(3.0))([[100.0], [2.0]]).mean.round().flatten().tolist()
        [0.0, 1.0]
    """

    _ranges = {"threshold": POSITIVE}
    _shown = ("under",)
    threshold: Strength

    def __init__(self, threshold: Strength, *, under: str = "innovation") -> None:
        super().__init__(threshold=threshold)
        self.under = check_choice("under", under, ("innovation", "sensor"))

    def forward(self, prediction: Prediction, obs: Tensor) -> Update:
        spread = prediction.correction.root
        if self.under == "sensor":
            spread = prediction.once("sensor root", lambda known: eliminate(known.noise_cov))
        skip = matvec(spread.whitener, prediction.innovation(obs)).norm(dim=-1) >= self._read("threshold", obs)
        mean, cov = prediction.posterior(obs)
        return Update(
            torch.where(skip[..., None], prediction.mean, mean),
            torch.where(skip[..., None, None], prediction.cov, cov),
            skip.to(obs.dtype),
        )

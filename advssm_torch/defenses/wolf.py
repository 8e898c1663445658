"""The weighted observation likelihood filter of Duran-Martin et al. (2024), which replaces V by V / w²."""

import torch
from torch import Tensor

from advssm_torch._support.checks import check_choice, check_number
from advssm_torch.filters.rules import Update
from advssm_torch.ssm.belief import Prediction, correct
from advssm_torch.ssm.linalg import eliminate, matvec


class WoLFIMQ:
    """Inverse multiquadric weights: w² = c² / (c² + ‖r‖²), with c = `scale` in the observation's units."""

    def __init__(self, scale: float) -> None:
        self.scale = check_number("scale", scale)

    def __call__(self, prediction: Prediction, obs: Tensor) -> Update:
        innovation = prediction.innovation(obs)
        inflation = 1 + (innovation / self.scale).square().sum(-1)
        noise_cov = prediction.noise_cov * inflation[..., None, None]
        update = correct(prediction.cov, prediction.emission, noise_cov, eliminate)
        return Update(prediction.mean + matvec(update.gain, innovation), update.cov, 1 - 1 / inflation)


class WoLFTMD:
    """Skips the update when the unsquared Mahalanobis distance is `threshold` or more.

    The distance is taken `under` the "innovation" covariance S, or the "sensor" covariance V as WoLF's authors do.
    """

    def __init__(self, threshold: float, *, under: str = "innovation") -> None:
        self.threshold = check_number("threshold", threshold)
        self.under = check_choice("under", under, ("innovation", "sensor"))

    def __call__(self, prediction: Prediction, obs: Tensor) -> Update:
        spread = prediction.correction.root
        if self.under == "sensor":
            spread = prediction.once("sensor root", lambda known: eliminate(known.noise_cov))
        skip = matvec(spread.whitener, prediction.innovation(obs)).norm(dim=-1) >= self.threshold
        mean, cov = prediction.posterior(obs)
        return Update(
            torch.where(skip[..., None], prediction.mean, mean),
            torch.where(skip[..., None, None], prediction.cov, cov),
            skip.to(obs.dtype),
        )

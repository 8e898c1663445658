"""The innovation gate of autopilots, which resets after a run of rejections."""

import torch
from torch import Tensor

from advssm_torch._support.checks import check_count
from advssm_torch._support.torch_private import is_watched
from advssm_torch._support.waits import surely
from advssm_torch.filters.rules import Update
from advssm_torch.objectives.component import POSITIVE, Component, Strength
from advssm_torch.solvers.spectral import weighted_inverse
from advssm_torch.ssm.belief import Prediction
from advssm_torch.ssm.linalg import identity, matmul, matvec, sandwich, symmetrize


class Gate(Component):
    """The update rule that rejects an observation whose innovation r is too far out, and resets if that goes on.

    After `reset_after` rejections in a row, the next observation that fails the test is believed outright: the observed
    part of the state jumps to it and takes the sensor's covariance. So a filter that has gone astray cannot lock honest
    readings out for good. Its memory is the length of the run.

    Args:
        threshold: in standard deviations. It may be a tensor, but a hard test gives it no gradient.
        per_axis: one entry is enough, rᵢ² ≥ threshold² Sᵢᵢ, as in PX4. Otherwise the entries are pooled,
            Σ rᵢ² ≥ threshold² Σ Sᵢᵢ, as in ArduPilot.
        reset_after: the longest run of rejections.

    Shape:
        As for any `UpdateRule`.

    Example:
        >>> model = adv.LinearGaussianSSM(transition=1, emission=1, process_cov=0, obs_cov=1, init_mean=0, init_cov=1)
        >>> adv.KalmanFilter(model, adv.Gate(5, reset_after=2))([[100.0]] * 3).mean.round().flatten().tolist()
        [0.0, 0.0, 100.0]
    """

    _ranges = {"threshold": POSITIVE}
    _shown = ("per_axis", "reset_after")
    threshold: Strength

    def __init__(self, threshold: Strength = 5.0, *, per_axis: bool = True, reset_after: int = 5) -> None:
        super().__init__(threshold=threshold)
        self.per_axis, self.reset_after = per_axis, check_count("reset_after", reset_after)

    def forward(self, prediction: Prediction, obs: Tensor) -> Update:
        innovation, spread = prediction.innovation(obs), prediction.correction.root
        excess = innovation.square() - self._read("threshold", innovation) ** 2 * spread.factor.square().sum(-1)
        observed = spread.live.any(-1, keepdim=True)
        if self.per_axis:
            failed = ((excess >= 0) & (innovation != 0)).any(-1, keepdim=True)
        else:
            failed = (excess.sum(-1, keepdim=True) >= 0) & observed
        run = prediction.recall(1)
        due = run >= self.reset_after
        mean, cov = prediction.mean, prediction.cov
        if is_watched() or not prediction.once((self, "calm"), lambda _: surely(~due)):
            gain, reset_cov = prediction.once("reset", _reset)
            mean = mean + due * matvec(gain, innovation)
            cov = torch.where(due.unsqueeze(-1), reset_cov, cov)
        accepted = prediction.posterior(obs)
        return Update(
            torch.where(failed, mean, accepted.mean),
            torch.where(failed.unsqueeze(-1), cov, accepted.cov),
            failed.squeeze(-1).to(obs.dtype),
            memory=torch.where(observed, (run + 1) * (failed & ~due), run),
        )


def _reset(prediction: Prediction) -> tuple[Tensor, Tensor]:
    """The gain and covariance of an update that has forgotten all it knew about what the sensor sees."""
    spread = prediction.correction.root
    gain = weighted_inverse(prediction.emission * spread.live.unsqueeze(-1), spread.whitener)
    kept = identity(gain.shape[-2], gain) - matmul(gain, prediction.emission)
    return gain, symmetrize(sandwich(kept, prediction.cov, sandwich(gain, prediction.noise_cov)))

"""The innovation gate of autopilots, which resets after a run of rejections."""

import torch
from torch import Tensor

from advssm_torch._support.checks import check_count, check_number
from advssm_torch.filters.rules import Update
from advssm_torch.ssm.belief import Prediction
from advssm_torch.ssm.linalg import identity, matmul, matvec, sandwich, symmetrize


class Gate:
    """Rejects an observation whose innovation r is `threshold` standard deviations out, or more.

    With `per_axis` one entry is enough, rᵢ² ≥ threshold² Sᵢᵢ, as in PX4. Otherwise the entries are pooled,
    Σ rᵢ² ≥ threshold² Σ Sᵢᵢ, as in ArduPilot. After `reset_after` rejections in a row, the next observation that fails
    the test is believed outright: the observed part of the state jumps to it and takes the sensor's covariance. So a
    filter that has gone astray cannot lock honest readings out for good. Its memory is the length of the run.
    """

    def __init__(self, threshold: float = 5.0, *, per_axis: bool = True, reset_after: int = 5) -> None:
        self.threshold, self.per_axis = check_number("threshold", threshold), per_axis
        self.reset_after = check_count("reset_after", reset_after)

    def __call__(self, prediction: Prediction, obs: Tensor) -> Update:
        innovation, spread = prediction.innovation(obs), prediction.correction.root
        excess = innovation.square() - self.threshold**2 * spread.factor.square().sum(-1)
        observed = spread.live.any(-1, keepdim=True)
        if self.per_axis:
            failed = ((excess >= 0) & (innovation != 0)).any(-1, keepdim=True)
        else:
            failed = (excess.sum(-1, keepdim=True) >= 0) & observed
        run = prediction.recall(1)
        due = run >= self.reset_after
        mean, cov = prediction.mean, prediction.cov
        if prediction.once((self, "due"), lambda _: bool(due.any())):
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
    whitener = prediction.correction.root.whitener
    gain = matmul(torch.linalg.pinv(matmul(whitener, prediction.emission)), whitener)
    kept = identity(gain.shape[-2], gain) - matmul(gain, prediction.emission)
    return gain, symmetrize(sandwich(kept, prediction.cov, sandwich(gain, prediction.noise_cov)))

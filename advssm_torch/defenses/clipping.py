"""Update rules that bound the influence of any one observation.

Both act on the whitened innovation z, with S = C Cᵀ, and move the mean by K C ψ(z) for a bounded ψ.
"""

import math

import torch
from torch import Tensor

from advssm_torch._support.checks import check_number
from advssm_torch.filters.rules import Update
from advssm_torch.objectives.base import Objective, StateShift, tangent_of
from advssm_torch.solvers.problem import as_harm
from advssm_torch.ssm.autodiff import value_and_gradient
from advssm_torch.ssm.belief import Belief, Prediction
from advssm_torch.ssm.linalg import clip_share, eigh, matmul, matvec, outer, unit

_POWER_STEPS = 3


def whitened_gain(prediction: Prediction) -> Tensor:
    """K C, which takes a whitened innovation to the change in the mean."""
    return prediction.once("whitened gain", lambda known: matmul(known.correction.gain, known.correction.root.factor))


def largest_gain(prediction: Prediction) -> Tensor:
    """(...): the farthest that a whitened innovation of length one moves the mean."""
    return torch.linalg.matrix_norm(whitened_gain(prediction), ord=2)


class Huber:
    """Clips the whitened innovation to length `limit`.

    With `matched_cov` the covariance shrinks only by the share of the innovation that was used. `suspicion` is the
    unused share.
    """

    def __init__(self, limit: float = 1.5, *, matched_cov: bool = False) -> None:
        self.limit, self.matched_cov = check_number("limit", limit), matched_cov

    def __call__(self, prediction: Prediction, obs: Tensor) -> Update:
        whitened, cov = prediction.whiten(obs), prediction.correction.cov
        used = clip_share(whitened, self.limit)
        unused = 1 - used.squeeze(-1)
        if self.matched_cov:
            cov = torch.lerp(cov, prediction.cov, unused[..., None, None])
        return Update(prediction.mean + matvec(whitened_gain(prediction), whitened * used), cov, unused)

    def bound(self, prediction: Prediction) -> Tensor:
        """(...): no observation moves the mean further than this."""
        return self.limit * largest_gain(prediction)


class DirectionalClip:
    """Bounds an observation's influence most where it hurts.

    Let e be the whitened direction along which the `objective` rises fastest at the prediction. The part of z along e
    is squashed by `limit`·tanh(· / `limit`), and the rest is clipped to length `side_ratio`·`limit`. Where the
    objective is flat, as `StateShift` and any other without a target always are, e is the direction of most curvature.

    Whatever the observation, the mean moves by at most `bound(prediction)`, and the objective changes, to first order,
    by at most `limit` standard deviations of its change under an honest nominal update.

    With `matched_cov` the covariance shrinks, along e and across it, only by the share of that part which was used. A
    run of large innovations then raises the gain, so a tight limit does not lose the state. `suspicion` is the unused
    share along e.
    """

    def __init__(
        self,
        limit: float = 0.6,
        side_ratio: float = 1.5,
        *,
        objective: Objective | None = None,
        matched_cov: bool = True,
    ) -> None:
        self.limit = check_number("limit", limit)
        self.side_limit = check_number("side_ratio", side_ratio) * self.limit
        self.objective, self.matched_cov = objective or StateShift(), matched_cov

    def __call__(self, prediction: Prediction, obs: Tensor) -> Update:
        gain, harmful = whitened_gain(prediction), prediction.once(self, self._harmful_direction)
        whitened = prediction.whiten(obs)
        along = (whitened * harmful).sum(-1, keepdim=True)
        used = _tanh_share(along / self.limit)
        across = whitened - along * harmful
        used_across = clip_share(across, self.side_limit)
        bounded = used * along * harmful + used_across * across
        cov = prediction.correction.cov
        if self.matched_cov:
            cov = torch.lerp(prediction.cov, cov, used_across.unsqueeze(-1))
            cov = cov + (used_across - used).unsqueeze(-1) * outer(matvec(gain, harmful))
        return Update(prediction.mean + matvec(gain, bounded), cov, 1 - used.squeeze(-1))

    def bound(self, prediction: Prediction) -> Tensor:
        """(...): no observation moves the mean further than this."""
        return math.hypot(self.limit, self.side_limit) * largest_gain(prediction)

    def _harmful_direction(self, prediction: Prediction) -> Tensor:
        gain, cov = whitened_gain(prediction), prediction.correction.cov
        judge, _, slope = tangent_of(self.objective, Belief(prediction.mean, cov))

        def harm(mean: Tensor) -> Tensor:
            return as_harm(judge(Belief(mean, cov))).value

        def uphill(slope: Tensor) -> tuple[Tensor, Tensor]:
            return unit(matvec(gain.mT, slope)), (slope == 0).all(-1, keepdim=True)

        direction, flat = uphill(slope)
        if not flat.any():
            return direction
        # Power iteration on the objective's curvature, from the direction that is already right for StateShift.
        curved = _strongest_input(gain)
        for _ in range(_POWER_STEPS):
            turned, still_flat = uphill(
                value_and_gradient(harm, prediction.mean + matvec(gain, curved), "objective")[1]
            )
            curved = torch.where(still_flat, curved, turned)
        return torch.where(flat, curved, direction)


def _tanh_share(x: Tensor) -> Tensor:
    """tanh(x) / x, which is 1 at 0."""
    small = x.abs() < 1e-4
    safe = torch.where(small, 1.0, x)
    return torch.where(small, 1 - x.square() / 3, safe.tanh() / safe)


def _strongest_input(gain: Tensor) -> Tensor:
    """The top right singular vector, with a gradient that stays finite where it is not unique."""
    gram = matmul(gain.mT, gain)
    values, vectors = eigh(gram.detach())
    top, gaps = vectors[..., -1], values[..., -1:] - values
    distinct = gaps > torch.finfo(gaps.dtype).eps ** 0.5 * values[..., -1:]
    # First-order perturbation theory: zero in value, and exact in gradient.
    change = matvec(vectors.mT, matvec(gram - gram.detach(), top)) / torch.where(distinct, gaps, torch.inf)
    return top + matvec(vectors, change)

"""Update rules that bound the influence of any one observation.

Both act on the whitened innovation z, with S = C Cᵀ, and move the mean by K C ψ(z) for a bounded ψ.
"""

import torch
from torch import Tensor

from advssm_torch._support.torch_private import is_watched
from advssm_torch._support.waits import surely
from advssm_torch.filters.rules import Update
from advssm_torch.objectives.base import Objective, StateShift, calm_belief, tangent_of
from advssm_torch.objectives.component import POSITIVE, Component, Strength
from advssm_torch.objectives.returns import OfAgent
from advssm_torch.solvers.problem import as_harm
from advssm_torch.solvers.spectral import top_eigenpair
from advssm_torch.ssm.autodiff import value_and_gradient
from advssm_torch.ssm.belief import Belief, Prediction
from advssm_torch.ssm.linalg import clip_share, length, matmul, matvec, outer, unit

_POWER_STEPS = 3


def whitened_gain(prediction: Prediction) -> Tensor:
    """K C, which takes a whitened innovation to the change in the mean."""
    return prediction.once("whitened gain", lambda known: matmul(known.correction.gain, known.correction.root.factor))


def strongest_input(prediction: Prediction) -> Tensor:
    """(..., do): the whitened innovation of length one that moves the mean farthest."""
    gain = whitened_gain(prediction)
    return top_eigenpair(matmul(gain.mT, gain))[1]


def largest_gain(prediction: Prediction) -> Tensor:
    """(...): how far that is."""
    return length(matvec(whitened_gain(prediction), strongest_input(prediction))).squeeze(-1)


class Huber(Component):
    """The update rule that clips the length of the whitened innovation. `suspicion` is the share that it cuts off.

    Args:
        limit: that length, in standard deviations. A tensor or `nn.Parameter` can be learned.
        matched_cov: shrink the covariance only by the share of the innovation that was used.

    Shape:
        As for any `UpdateRule`.

    Example:
        >>> model = adv.LinearGaussianSSM(transition=1, emission=1, process_cov=0, obs_cov=1, init_mean=0, init_cov=1)
        >>> limit = torch.nn.Parameter(torch.tensor(2.0))
        >>> mean = adv.KalmanFilter(model, adv.Huber(limit))([[100.0]]).mean  # the plain filter gives 50
        >>> mean.sum().backward()
        >>> round(mean.item(), 2), limit.grad
        (1.41, tensor(0.7071))
    """

    _ranges = {"limit": POSITIVE}
    _shown = ("matched_cov",)
    limit: Strength

    def __init__(self, limit: Strength = 1.5, *, matched_cov: bool = False) -> None:
        super().__init__(limit=limit)
        self.matched_cov = matched_cov

    def forward(self, prediction: Prediction, obs: Tensor) -> Update:
        whitened, cov = prediction.whiten(obs), prediction.correction.cov
        used = clip_share(whitened, self._read("limit", whitened))
        unused = 1 - used.squeeze(-1)
        if self.matched_cov:
            cov = torch.lerp(cov, prediction.cov, unused[..., None, None])
        return Update(prediction.mean + matvec(whitened_gain(prediction), whitened * used), cov, unused)

    def bound(self, prediction: Prediction) -> Tensor:
        """(...): no observation moves the mean further than this."""
        return self._read("limit", prediction.mean) * largest_gain(prediction)


class DirectionalClip(Component):
    """The update rule that bounds an observation's influence most where it hurts.

    Let e be the whitened direction along which the `objective` rises fastest at the prediction. The part of z along e
    is squashed by `limit`·tanh(· / `limit`), and the rest is clipped to length `side_ratio`·`limit`. Where the
    objective is flat, as `StateShift` and any other without a target always are, e is the direction of most curvature.

    Whatever the observation, the mean moves by at most `bound(prediction)`, and the objective changes, to first order,
    by at most `limit` standard deviations of its change under an honest nominal update. `suspicion` is the unused share
    along e.

    Args:
        limit: the bound along e, in standard deviations. A tensor or `nn.Parameter` can be learned.
        side_ratio: the bound across e, as a multiple of `limit`. It can be learned too.
        objective: what to protect; `StateShift()` by default.
        matched_cov: shrink the covariance, along e and across it, only by the share of that part which was used. A run
            of large innovations then raises the gain, so a tight limit does not lose the state.

    Shape:
        As for any `UpdateRule`.

    Example:
        >>> model = adv.LinearGaussianSSM(transition=1, emission=1, process_cov=0, obs_cov=1, init_mean=0, init_cov=1)
        >>> rule = adv.DirectionalClip(0.6, objective=adv.TargetFunction(lambda state: state[..., 0], float("inf")))
        >>> round(adv.KalmanFilter(model, rule)([[100.0]]).mean.item(), 2)
        0.42
    """

    _ranges = {"limit": POSITIVE, "side_ratio": POSITIVE}
    _shown = ("objective", "matched_cov")
    limit: Strength
    side_ratio: Strength

    def __init__(
        self,
        limit: Strength = 0.6,
        side_ratio: Strength = 1.5,
        *,
        objective: Objective | None = None,
        matched_cov: bool = True,
    ) -> None:
        super().__init__(limit=limit, side_ratio=side_ratio)
        self.objective, self.matched_cov = StateShift() if objective is None else objective, matched_cov

    @property
    def side_limit(self) -> Strength:
        """The bound across e."""
        return self.side_ratio * self.limit

    @side_limit.setter
    def side_limit(self, value: Strength) -> None:
        self.side_ratio = value / self.limit

    def forward(self, prediction: Prediction, obs: Tensor) -> Update:
        gain, whitened = whitened_gain(prediction), prediction.whiten(obs)
        harmful = prediction.once((self, self._is_learning()), self._harmful_direction)
        limit, along = self._read("limit", whitened), (whitened * harmful).sum(-1, keepdim=True)
        used = _tanh_share(along / limit)
        across = whitened - along * harmful
        used_across = clip_share(across, self._read("side_ratio", whitened) * limit)
        bounded = used * along * harmful + used_across * across
        cov = prediction.correction.cov
        if self.matched_cov:
            cov = torch.lerp(prediction.cov, cov, used_across.unsqueeze(-1))
            cov = cov + (used_across - used).unsqueeze(-1) * outer(matvec(gain, harmful))
        return Update(prediction.mean + matvec(gain, bounded), cov, 1 - used.squeeze(-1))

    def bound(self, prediction: Prediction) -> Tensor:
        """(...): no observation moves the mean further than this."""
        limit, side_ratio = (self._read(name, prediction.mean) for name in ("limit", "side_ratio"))
        return limit * (1 + side_ratio**2) ** 0.5 * largest_gain(prediction)

    def _harmful_direction(self, prediction: Prediction) -> Tensor:
        if type(self.objective) is StateShift:
            return strongest_input(prediction)
        gain, calm = whitened_gain(prediction), calm_belief(prediction)
        judge, _, slope = tangent_of(self.objective, calm)

        def harm(mean: Tensor) -> Tensor:
            return as_harm(judge(Belief(mean, calm.cov))).value

        def uphill(slope: Tensor) -> tuple[Tensor, Tensor]:
            return unit(matvec(gain.mT, slope)), (slope == 0).all(-1, keepdim=True)

        direction, flat = uphill(slope)
        # A recording must serve every step, so it takes no shortcut, except past three more passes through an agent.
        if (isinstance(self.objective, OfAgent) or not is_watched()) and surely(~flat):
            return direction
        # Power iteration on the objective's curvature, from the direction that is already right for StateShift.
        curved = strongest_input(prediction)
        for _ in range(_POWER_STEPS):
            turned, still_flat = uphill(value_and_gradient(harm, calm.mean + matvec(gain, curved), "objective")[1])
            curved = torch.where(still_flat, curved, turned)
        return torch.where(flat, curved, direction)


def _tanh_share(x: Tensor) -> Tensor:
    """tanh(x) / x, which is 1 at 0."""
    small = x.abs() < 1e-4
    safe = torch.where(small, 1.0, x)
    return torch.where(small, 1 - x.square() / 3, safe.tanh() / safe)

"""The unscented transform as a way to linearise: the line that best fits a function over a belief's sigma points."""

import math
from collections.abc import Callable
from dataclasses import dataclass

import torch
from torch import Tensor

from advssm_torch._support.checks import check_number
from advssm_torch._support.torch_private import is_transformed, is_watched
from advssm_torch._support.waits import surely
from advssm_torch.ssm.angles import Angles, wrap
from advssm_torch.ssm.belief import Belief, Linearization
from advssm_torch.ssm.linalg import diagonal, eliminate, matmul, outer

_SLIT = 1e-4  # the step of a second difference, at which rounding and truncation cost alike
_WIDEST_ANGLE = 2.5  # a sigma point half a turn away would pass for one on the other side


@dataclass(frozen=True)
class SigmaPoints:
    """Van der Merwe's scaled points: the mean, and a pair α √(n + κ) standard deviations out along each axis."""

    size: int
    alpha: float
    beta: float
    kappa: float

    def __post_init__(self) -> None:
        check_number("alpha", self.alpha)
        check_number("kappa", self.kappa, -self.size)
        # Below this the transform can give a covariance that is not positive semidefinite.
        check_number("beta", self.beta, -(self.alpha**2) * self.kappa / self.size + 0.0, ends="[)")

    def linearize(
        self, function: Callable[[Tensor], Tensor], belief: Belief, angles_in: Angles, angles_out: Angles
    ) -> Linearization:
        """The transform's mean, the fitted slope, and as `noise_cov` the covariance that the line misses."""
        spread = eliminate(belief.cov)
        live = spread.live.expand_as(belief.mean).movedim(-1, 0).unsqueeze(-1)
        opens = (belief.cov.requires_grad or is_transformed()) and (is_watched() or not surely(spread.live))
        if opens:  # points that have no spread would see no slope, and the gradient by that variance would be lost
            width = _SLIT * (1 + diagonal(belief.cov).abs().sqrt() + _SLIT * belief.mean.abs()).detach()
            spread = eliminate(belief.cov + torch.diag_embed(torch.where(spread.live, 0.0, width.square())))
        axes = spread.factor.mT.expand(*belief.mean.shape, -1).movedim(-2, 0)  # (n, ..., n)
        reach = torch.full_like(axes[..., :1], self.alpha * math.sqrt(self.size + self.kappa))
        for i in angles_in:
            reach = _WIDEST_ANGLE / torch.maximum(_WIDEST_ANGLE / reach, axes[..., i : i + 1].abs())
        offsets = (reach * axes).to(belief.mean.dtype)
        values = function(belief.mean + torch.cat([torch.zeros_like(offsets[:1]), offsets, -offsets]))
        ahead, behind = wrap(values[1:] - values[0], angles_out).chunk(2)
        rise, bend = (ahead - behind) / (2 * reach), (ahead + behind) / (2 * reach)
        if opens:
            bend = torch.where(live, bend, bend - bend.detach())
        shift, bends = (bend / reach).sum(0), bend.movedim(0, -1)
        missed = matmul(bends, bends.mT, (self.beta - self.alpha**2) * outer(shift))
        return Linearization(values[0] + shift, matmul(rise.movedim(0, -1), spread.whitener), missed)

"""The global maximum of a convex quadratic over an ellipsoid (Theorem 1)."""

from typing import NamedTuple

import torch
from torch import Tensor

from advssm_torch.ssm.ellipsoid import Ellipsoid
from advssm_torch.ssm.linalg import eigh, matmul, matvec, ratio, unit
from advssm_torch.ssm.secular import solve_secular


class Farthest(NamedTuple):
    """The maximiser x, and the λ with HᵀH (x − anchor) = λ S⁻¹ (x − center) and λ S⁻¹ ⪰ HᵀH that proves it global."""

    point: Tensor  # (..., n)
    multiplier: Tensor  # (...)


@torch.no_grad()
def maximize_shift(influence: Tensor, anchor: Tensor, region: Ellipsoid) -> Farthest:
    """Maximise ‖influence (x − anchor)‖² over the region, for `influence` (..., m, n)."""
    region = region.detach()
    stretch = matmul(influence, region.root.factor)
    curvature, axes = eigh(matmul(stretch.mT, stretch))
    slope = -matvec(matmul(stretch, axes).mT, matvec(influence, region.offset(anchor)))
    gaps = curvature[..., -1:] - curvature
    shift = solve_secular(slope, gaps, region.radius)
    step = ratio(ratio(slope, gaps + shift), region.radius)
    # The hard case: nothing pulls along the top axis, and the others leave some of the radius unused.
    unused = (1 - step[..., :-1].square().sum(-1, keepdim=True)).clamp_min(0).sqrt()
    # An eigenvector's sign is arbitrary. Fixing it makes the answer the same on every device and in any units.
    top = axes[..., -1]
    sign = top.gather(-1, top.abs().argmax(-1, keepdim=True)).sign()
    step = torch.cat([step[..., :-1], torch.where(shift > 0, step[..., -1:], sign * unused)], -1)
    return Farthest(region.from_ball(unit(matvec(axes, step))), (curvature[..., -1:] + shift).squeeze(-1))

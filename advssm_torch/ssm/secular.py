"""The scalar equation behind both projection onto an ellipsoid and the trust-region problem."""

import torch
from torch import Tensor

from advssm_torch._native import Kernel
from advssm_torch.ssm.linalg import ratio

# Newton's method needs under ten steps as a rule. Next to the hard case its error still shrinks by 2.25 a step.
# A fixed count keeps the loop free of host reads.
_NEWTON_STEPS = 40
_SOLVE = Kernel("steps.solve_secular", "n,n,k->k")


@torch.no_grad()
def solve_secular(weights: Tensor, gaps: Tensor, radius: Tensor) -> Tensor:
    """The least μ ≥ 0, as (..., 1), with ‖weights / (gaps + μ)‖ ≤ radius. Needs gaps ≥ 0 and radius (..., 1) > 0."""
    if (found := _SOLVE(weights, gaps, radius, steps=_NEWTON_STEPS)) is not None:
        return found[0]
    weights, gaps = torch.broadcast_tensors(ratio(weights, radius), gaps)
    # Entries first, so that sums run over whole rows of memory.
    weights, gaps = (x.movedim(-1, 0).contiguous() for x in (weights, torch.where(weights == 0, 1.0, gaps)))
    # 1 / ‖·‖ is concave in μ, so from this lower bound Newton's method rises to the root and never passes it.
    shift = (weights.abs() - gaps).amax(0).clamp_min(0)
    for _ in range(_NEWTON_STEPS):
        shifted = gaps + shift
        terms = (weights / shifted).square_()
        norm_sq = terms.sum(0)
        step = (norm_sq.sqrt() - 1).clamp_min_(0) * norm_sq / terms.div_(shifted).sum(0)
        shift = shift + step.nan_to_num_(0.0)
    return shift.unsqueeze(-1)

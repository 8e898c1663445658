"""The Rauch–Tung–Striebel backward recursion, for filtered beliefs from any update rule."""

import torch
from torch import Tensor

from advssm_torch.ssm.belief import Belief, Linearization
from advssm_torch.ssm.layout import matmul
from advssm_torch.ssm.linalg import identity, matvec, root, sandwich, symmetrize
from advssm_torch.ssm.scan import affine_states


def smooth_backwards(
    filtered: Belief, ahead: Linearization, last: Belief, known: tuple[Tensor, Belief] | None = None
) -> Belief:
    """Smooth the steps of `filtered` (..., n, ·), given the smoothed belief `last` (..., 1, ·) that follows them.

    `ahead` holds the transition out of each step. `known` is a mask (..., n) of steps whose smoothed belief is already
    at hand, and those beliefs. Returns n + 1 steps.
    """
    whitener = root(sandwich(ahead.jacobian, filtered.cov, ahead.noise_cov)).whitener
    gain = matmul(matmul(whitener, matmul(ahead.jacobian, filtered.cov)).mT, whitener)
    # A sum of semidefinite terms, which a wide prior cannot cancel.
    kept = identity(gain.shape[-1], gain) - matmul(gain, ahead.jacobian)
    spread = sandwich(kept, filtered.cov, sandwich(gain, ahead.noise_cov))
    offset = filtered.mean - matvec(gain, ahead.value)
    if known is not None:
        mask, belief = known
        gain = gain * ~mask[..., None, None]
        spread = torch.where(mask[..., None, None], belief.cov, spread)
        offset = torch.where(mask[..., None], belief.mean, offset)
    mean = affine_states(gain, offset.unsqueeze(-1), last.mean.unsqueeze(-1), reverse=True).squeeze(-1)
    return Belief(mean, symmetrize(affine_states(gain, spread, last.cov, two_sided=True, reverse=True)))

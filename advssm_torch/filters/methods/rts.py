"""The Rauch–Tung–Striebel backward recursion, for filtered beliefs from any update rule."""

from typing import NamedTuple

import torch
from torch import Tensor

from advssm_torch._support.modes import needs_derivative
from advssm_torch._support.waits import anywhere, is_checking
from advssm_torch.ssm.belief import Belief, Linearization
from advssm_torch.ssm.linalg import diagonal, identity, matmul, matvec, root, sandwich, symmetrize
from advssm_torch.ssm.model import StateSpaceModel
from advssm_torch.ssm.scan import affine_states, window


class BackwardSteps(NamedTuple):
    """Given the next state s', a state is Gaussian around its filtered mean + `gain` (s' − prediction of s')."""

    gain: Tensor  # (..., T − 1, ds, ds)
    cov: Tensor  # (..., T − 1, ds, ds)


def loses_gradient(model: StateSpaceModel, filtered_cov: Tensor, transition: Linearization, *, refuse: bool) -> bool:
    """Whether a variance of zero is being learned where the recursion inverts it, which makes the gradient by it wrong.

    With `refuse`, that raises ValueError.
    """
    noises = [
        transition.noise_cov if "process_cov" in model.noise_functions else model.matrix("process_cov", torch.float64)
    ]
    learned = [x for x in (*noises, model.matrix("init_cov", torch.float64)) if needs_derivative(x)]
    if not learned or not is_checking() or not any(anywhere(diagonal(x) == 0) for x in learned):
        return False
    cov, length = filtered_cov[..., :-1, :, :], filtered_cov.shape[-3]
    jacobian, noise_cov = (window(x, 1, length) for x in transition[1:])
    lost = length > 1 and anywhere(~root(sandwich(jacobian, cov, noise_cov).detach()).live)
    if lost and refuse:
        raise ValueError(
            "this has no gradient where a learned variance of process_cov or init_cov is exactly zero; start it above "
            "zero, or detach it"
        )
    return lost


def backward_steps(filtered_cov: Tensor, transition: Linearization) -> BackwardSteps:
    """From the filtered covariances (..., T, ds, ds) and the transition into each step."""
    cov, length = filtered_cov[..., :-1, :, :], filtered_cov.shape[-3]
    jacobian, noise_cov = window(transition.jacobian, 1, length), window(transition.noise_cov, 1, length)
    whitener = root(sandwich(jacobian, cov, noise_cov)).whitener
    gain = matmul(matmul(whitener, matmul(jacobian, cov)).mT, whitener)
    # A sum of semidefinite terms, which a wide prior cannot cancel.
    kept = identity(gain.shape[-1], gain) - matmul(gain, jacobian)
    return BackwardSteps(gain, sandwich(kept, cov, sandwich(gain, noise_cov)))


def smooth_backwards(filtered: Belief, transition: Linearization, known: tuple[Tensor, Belief] | None = None) -> Belief:
    """Smooth the `filtered` beliefs (..., T, ·), given the `transition` into each step.

    `known` is a mask (..., T − 1) of the steps whose smoothed belief is already at hand, and those beliefs (..., T, ·).
    The last of them then takes the place of the last filtered one.
    """
    if filtered.mean.shape[-2] == 1:
        return filtered if known is None else known[1]
    gain, spread = backward_steps(filtered.cov, transition)
    # The recursion runs on the shifts from the filtered means, which stay small however large those are.
    # Angles need no care, since `apply_rule` leaves each mean on the turn of its prediction.
    offset = matvec(gain, (filtered.mean - transition.value)[..., 1:, :])
    end = filtered if known is None else known[1]
    shifts = end.mean - filtered.mean
    if known is not None:
        mask = known[0].unsqueeze(-1)
        gain, offset = gain * ~mask.unsqueeze(-1), torch.where(mask, shifts[..., :-1, :], offset)
        spread = torch.where(mask.unsqueeze(-1), end.cov[..., :-1, :, :], spread)
    shifts = affine_states(gain, offset.unsqueeze(-1), shifts[..., -1:, :, None], reverse=True).squeeze(-1)
    cov = affine_states(gain, spread, end.cov[..., -1:, :, :], two_sided=True, reverse=True)
    return Belief(filtered.mean + shifts, symmetrize(cov))


def sample_deviations(filtered_cov: Tensor, transition: Linearization, normal: Tensor) -> Tensor:
    """Turn standard normal draws (..., T, ds) into joint draws of the states less their smoothed means."""
    last = matvec(root(filtered_cov[..., -1:, :, :]).factor, normal[..., -1:, :])
    if normal.shape[-2] == 1:
        return last
    gain, spread = backward_steps(filtered_cov, transition)
    shocks = matvec(root(symmetrize(spread)).factor, normal[..., :-1, :])
    return affine_states(gain, shocks.unsqueeze(-1), last.unsqueeze(-1), reverse=True).squeeze(-1)

"""The nominal filter of a nonlinear model without gradients, many steps at a time.

A call to the model's functions costs about the same for a thousand states as for one. So a sweep linearises a whole
window of steps at guessed beliefs, and a kernel filters along those linearisations, which improves the guesses. Up to
the first step whose guess moved, that is the ordinary recursion; the window then slides on from there. Every sweep
settles at least one step, and as a rule a twentieth of the window.
"""

import copy
import math

import torch
from torch import Tensor

from advssm_torch._native import LARGEST_SIZE, Kernel, can_take
from advssm_torch.filters.methods.relinearize import time_first
from advssm_torch.filters.methods.stepwise import Filtered, predict_next, start
from advssm_torch.filters.series import Series
from advssm_torch.ssm.angles import TURN, Angles
from advssm_torch.ssm.belief import Belief, predict
from advssm_torch.ssm.nonlinear import NonlinearSSM

_SWEEP = Kernel("extended.sweep", ",TSn,TSnn,TSnn,TSm,TSmn,TSmm,TSm,TSn,TSnn,TS,TS->")
_WINDOW_ENTRIES = 4096  # of the states in a window, at which their arithmetic costs as much as the calls
_SHORTEST_WINDOW = 48  # a shorter one does not earn back its repeats, and single steps take its place


def filter_by_sweeps(model: NonlinearSSM, series: Series) -> Filtered | None:
    """None if gradients are needed, or the kernel declines."""
    prior, rank, length, count = start(model, series), len(series.batch), series.length, math.prod(series.batch)
    actions = None if series.actions is None else time_first(series.actions.double(), 1, rank)
    first_action = None if actions is None else actions[0]
    if max(model.state_dim, model.obs_dim) > LARGEST_SIZE or not can_take(series.obs, actions, *prior):
        return None
    if torch.is_grad_enabled():
        first = predict_next(model, prior, first_action, 0)
        if not can_take(*first.belief, first.obs_mean, first.emission, first.noise_cov):
            return None
    if not model.takes_batches(prior.mean, first_action):
        return None

    def flat(value: Tensor, axes: int) -> Tensor:
        """With one axis for the batch."""
        if rank == 1 or value.dim() == axes:
            return value
        steps = value.shape[:1] if value.dim() > rank + axes else ()
        return value.expand(*steps, *series.batch, *(-1,) * axes).reshape(*steps, count, *value.shape[-axes:])

    # The kernel discounts, since the covariances that the model would be shown are mere guesses.
    undiscounted, discount = copy.copy(model), prior.cov.new_tensor(model.discount)
    undiscounted.discount = 1.0
    options = {"wrapped_states": _wrapped_states(model, prior.mean, first_action), "angular_obs": model.angular_obs}
    reads_cov = model.sigma_points is not None
    obs = flat(time_first(series.obs.double(), 1, rank).expand(-1, *series.batch, -1), 1).contiguous()
    means = prior.mean.new_empty(length + 1, *prior.mean.shape)
    covs = prior.cov.new_empty(*means.shape, model.state_dim)
    means[0], covs[0] = prior
    tables = [means.view(length + 1, count, -1), covs.view(length + 1, count, *covs.shape[-2:])]
    peaks, distances_sq = means.new_empty(2, length, count)
    times = torch.arange(length, device=means.device).reshape(-1, *(1,) * rank)

    def linearize(steps: slice) -> list[Tensor]:
        guess, action = Belief(means[steps], covs[steps]), None if actions is None else actions[steps]
        t = times[steps] if model.time_varying else None
        transition = undiscounted.linearize_transition(guess, action, t)
        predicted = Belief(transition.value, guess.cov)
        if reads_cov:
            predicted = predict(Belief(guess.mean, guess.cov / model.discount), transition)
        return [*map(flat, (*transition, *model.linearize_emission(predicted, action, t)), (1, 2, 2, 1, 2, 2))]

    window = _WINDOW_ENTRIES // (count * model.state_dim)
    window, done, guessed = window if window >= _SHORTEST_WINDOW else 1, 0, 0
    while done < length:
        stop = min(length, done + window)
        if stop > guessed + 1:
            means[guessed + 1 : stop], covs[guessed + 1 : stop] = means[guessed], covs[guessed]
        steps, guessed = slice(done, stop), stop
        try:
            with torch.no_grad():
                linearization = linearize(steps)
        except Exception:
            if window == 1:
                raise
            window = 1  # the functions refuse a guess, which the filter itself may never reach
            continue
        work = [table[done : stop + 1] for table in tables] + [peaks[steps], distances_sq[steps]]
        found = _SWEEP(discount, *linearization, obs[steps], *work, reads_cov=reads_cov, **options)
        if found is None:
            return None
        done += int(found[0])
    belief = Belief(means[1:].movedim(0, rank), covs[1:].movedim(0, rank))
    return Filtered(belief, (peaks - 0.5 * distances_sq).sum(0).reshape(series.batch), float(distances_sq.max()))


@torch.no_grad()
def _wrapped_states(model: NonlinearSSM, state: Tensor, action: Tensor | None) -> Angles:
    """The angles that the dynamics wrap, so that a guess which is whole turns off is as good as a right one."""

    def is_wrapped(i: int) -> bool:
        turned = state.clone()
        turned[..., i] += TURN
        change = model.evaluate("dynamics", turned, action) - model.evaluate("dynamics", state, action)
        return bool(change[..., i].abs().max() < 1)

    return tuple(filter(is_wrapped, model.angular_states))

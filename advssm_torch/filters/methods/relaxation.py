"""The nominal filter of a nonlinear model without a tape, many steps at a time.

A call to the model's functions costs about the same for a thousand states as for one. So a sweep linearises a whole
window of steps at guessed beliefs, and a kernel filters along those linearisations, which improves the guesses. Up to
the first step whose guess moved, that is the ordinary recursion; the window then slides on from there. Every sweep
settles at least one step, and as a rule a twentieth of the window.
"""

import math

import torch
from torch import Tensor

from advssm_torch._native import LARGEST_SIZE, Declined, Kernel, admit
from advssm_torch.filters.methods.recursion import History, Recursion, users_faults_declined
from advssm_torch.filters.rules import kalman_update
from advssm_torch.ssm.angles import TURN, Angles
from advssm_torch.ssm.belief import Belief, predict
from advssm_torch.ssm.nonlinear import NonlinearSSM

_SWEEP = Kernel("relax.sweep", ",TSn,TSnn,TSnn,TSm,TSmn,TSmm,TSm,TSn,TSnn,TS,TS->")
_WINDOW_ENTRIES = 4096  # of the states in a window, at which their arithmetic costs as much as the calls
_SHORTEST_WINDOW = 48  # a shorter one does not earn back its repeats, and single steps take its place


@torch.no_grad()
def relax(recursion: Recursion) -> History:
    """A guess that is still to be checked. Raises `Declined`."""
    model, prior, batch, length = recursion.model, recursion.start, recursion.batch, recursion.length
    if recursion.rule is not kalman_update or not isinstance(model, NonlinearSSM):
        raise Declined("it is for the nominal update of a nonlinear model")
    if max(model.state_dim, model.obs_dim) > LARGEST_SIZE:
        raise Declined(f"the state or the observation has more than {LARGEST_SIZE} entries")
    admit(*recursion.inputs)
    rank, count, everything = len(batch), math.prod(batch), recursion.together()
    first_action = everything["action"][0] if "action" in everything else None

    def flat(value: Tensor, axes: int) -> Tensor:
        """With one axis for the batch."""
        if rank == 1 or value.dim() == axes:
            return value
        steps = value.shape[:1] if value.dim() > rank + axes else ()
        return value.expand(*steps, *batch, *(-1,) * axes).reshape(*steps, count, *value.shape[-axes:])

    # The kernel discounts, since the covariances that the model would be shown are mere guesses.
    undiscounted, discount = model.twin(discount=1.0), prior.cov.new_tensor(model.discount)
    options = {"wrapped_states": _wrapped_states(model, prior.mean, first_action), "angular_obs": model.angular_obs}
    reads_cov = model.sigma_points is not None
    obs = flat(everything["obs"].expand(-1, *batch, -1), 1).contiguous()
    means = prior.mean.new_empty(length + 1, *prior.mean.shape)
    covs = prior.cov.new_empty(*means.shape, model.state_dim)
    means[0], covs[0] = prior
    tables = [means.view(length + 1, count, -1), covs.view(length + 1, count, *covs.shape[-2:])]
    peaks, distances_sq = means.new_empty(2, length, count)

    def linearize(steps: slice) -> list[Tensor]:
        guess, t = Belief(means[steps], covs[steps]), recursion.together(steps)
        action = t.get("action")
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
            with users_faults_declined():
                linearization = linearize(steps)
        except Declined:
            if window == 1:
                raise
            window = 1  # the functions refuse a guess, which the filter itself may never reach
            continue
        work = [table[done : stop + 1] for table in tables] + [peaks[steps], distances_sq[steps]]
        found = _SWEEP(discount, *linearization, obs[steps], *work, reads_cov=reads_cov, **options)
        if found is None:
            raise Declined("the model predicts an entry exactly, or gives NaN")
        done += int(found[0])
    scores = (x.view(length, *batch) for x in (peaks - 0.5 * distances_sq, distances_sq))
    return History([means[1:], covs[1:]], *scores)


def _wrapped_states(model: NonlinearSSM, state: Tensor, action: Tensor | None) -> Angles:
    """The angles that the dynamics wrap, so that a guess which is whole turns off is as good as a right one."""

    def is_wrapped(i: int) -> bool:
        turned = state.clone()
        turned[..., i] += TURN
        change = model.evaluate("dynamics", turned, action) - model.evaluate("dynamics", state, action)
        return bool(change[..., i].abs().max() < 1)

    return tuple(filter(is_wrapped, model.angular_states))

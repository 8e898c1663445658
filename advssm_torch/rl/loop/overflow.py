"""Lets an episode go on after absurd readings have made its filter overflow.

A real filter does not recover from that, but its plant runs on. So the estimate stays at an absurd value, and the agent
acts on it until the episode ends. To end the episode early would flatter a task whose rewards are negative.
"""

import torch
from torch import Tensor

from advssm_torch._support.waits import surely
from advssm_torch.filters.rules import Update
from advssm_torch.ssm.belief import ROW_AXES, Prediction
from advssm_torch.ssm.linalg import diagonal

_LIMIT = 1e15  # whose square float32 still holds


def is_sound(*vectors: Tensor) -> Tensor:
    """(episodes,): whether all entries of these (episodes, n) are numbers below the limit."""
    return torch.cat(vectors, -1).abs().amax(-1) < _LIMIT


def _kept(sound: Tensor, values: Tensor, others: Tensor | float, axes: int) -> Tensor:
    return torch.where(sound.view(-1, *[1] * axes), values, others)


def with_stand_ins(prediction: Prediction, estimate: Tensor, first: Prediction) -> tuple[Prediction, Tensor]:
    """The prediction from `estimate`, and which of its rows are sound.

    The others get the `first` step's, only so that the attacker and the rule have numbers to work on.
    """
    sound = is_sound(estimate, prediction.mean, prediction.obs_mean, diagonal(prediction.cov).abs().sqrt())
    if surely(sound):
        return prediction, sound
    parts = zip(prediction.tensors, first.select(slice(1)).tensors, ROW_AXES, strict=True)
    tensors = [None if own is None else _kept(sound, own, 0.0 if x is None else x, axes) for own, x, axes in parts]
    return prediction.with_tensors(tensors), sound


def saturated(update: Update, prediction: Prediction, sound: Tensor | None) -> Update:
    """The update, stuck at the limit in the rows that were not `sound` or have overflowed now."""
    sound = is_sound(update.mean, diagonal(update.cov).abs().sqrt()) & (True if sound is None else sound)
    if surely(sound):
        return update
    return update._replace(mean=_kept(sound, update.mean, _LIMIT, 1), cov=_kept(sound, update.cov, prediction.cov, 2))

"""The filter's pass over the whole log, as it would have run while the log was recorded."""

from typing import NamedTuple

import numpy as np
import torch
from torch import Tensor

from advssm_torch.auditing.recording import Recording
from advssm_torch.filters.innovations import whitened_innovations
from advssm_torch.filters.layers import KalmanFilter
from advssm_torch.ssm.belief import Belief

_ENTRIES_AT_ONCE = 2**22


class Replay(NamedTuple):
    filtered: Belief  # (T, ·)
    whitened: Tensor  # (T, do): NaN where missing, and at a series' first readings, which only test the prior


@torch.no_grad()
def replay(recording: Recording) -> Replay:
    """In stretches, each from the last belief of the one before, which bounds the memory."""
    obs, sizes = recording.obs, recording.emission.shape
    length, start, parts = max(64, _ENTRIES_AT_ONCE // sum(sizes) ** 2), None, []
    for first in range(0, len(obs), length):
        rows = slice(first, first + length)
        model, actions = recording.over(rows, start)
        mean, cov, _ = KalmanFilter(model)(obs[rows], actions)
        parts.append((mean, cov, whitened_innovations(model, obs[rows], actions)))
        start = Belief(mean[-1], cov[-1])
    mean, cov, whitened = map(torch.cat, zip(*parts, strict=True))
    seen = ~np.isnan(recording.coordinates.values)
    counts = seen.cumsum(0)
    before_restart = np.maximum.accumulate((counts - seen) * recording.spacing.restarts[:, None], axis=0)
    settling = torch.as_tensor(counts - before_restart <= -(-sizes[1] // sizes[0]), device=obs.device)
    return Replay(Belief(mean, cov), whitened.masked_fill(settling, torch.nan))

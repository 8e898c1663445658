"""The filter's pass over the whole log, as it would have run while the log was recorded."""

from typing import NamedTuple

import numpy as np
import torch
from torch import Tensor

from advssm_torch.filters.gaps import fill_gaps
from advssm_torch.filters.layers import KalmanFilter
from advssm_torch.filters.methods.relinearize import replay
from advssm_torch.filters.series import read_series
from advssm_torch.logs.audit.recording import Recording
from advssm_torch.ssm.belief import Belief


class FilterPass(NamedTuple):
    beliefs: Belief  # (T, ·)
    whitened: Tensor  # (T, do): NaN where missing, and at a series' first readings, which only test the prior


@torch.no_grad()
def filter_log(recording: Recording) -> FilterPass:
    """In stretches, each from the last belief of the one before, which bounds the memory."""
    obs, sizes = recording.obs, recording.emission.shape
    start, parts = None, []
    for rows in recording.stretches():
        model, actions = recording.over(rows, start)
        mean, cov, _ = KalmanFilter(model)(obs[rows], actions)
        series = read_series(model, obs[rows], actions)
        # The layer's own `innovations` would filter a second time.
        expected, filled = fill_gaps(replay(model, series, Belief(mean, cov)).prediction, series.obs, series.observed)
        parts.append((mean, cov, expected.whiten(filled).masked_fill(series.obs.isnan(), torch.nan)))
        start = Belief(mean[-1], cov[-1])
    mean, cov, whitened = map(torch.cat, zip(*parts, strict=True))
    seen = ~np.isnan(recording.coordinates.values)
    counts = seen.cumsum(0)
    before_restart = np.maximum.accumulate((counts - seen) * recording.spacing.restarts[:, None], axis=0)
    settling = torch.as_tensor(counts - before_restart <= -(-sizes[1] // sizes[0]), device=obs.device)
    return FilterPass(Belief(mean, cov), whitened.masked_fill(settling, torch.nan))

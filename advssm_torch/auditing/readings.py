"""Each reading on its own: how plausible it is given all the others, and how far a replacement could move the state."""

from typing import NamedTuple

import numpy as np
import torch

from advssm_torch.auditing.recording import Recording
from advssm_torch.filters.influence import leave_one_out
from advssm_torch.solvers.trust_region import maximize_shift
from advssm_torch.ssm.ellipsoid import Plausibility
from advssm_torch.ssm.linalg import diagonal, matvec, restrict, root

_ENTRIES_AT_ONCE = 2**20


class Readings(NamedTuple):
    """One row a step, with NaN where it is missing."""

    p_value: np.ndarray  # (T)
    max_shift: np.ndarray  # (T), of the smoothed state, or of the position on a track
    replacement: np.ndarray  # (T, do), in the file's units
    expected: np.ndarray  # (T, do), given the other steps, in the file's units
    strangest: np.ndarray  # (T): the column that is most standard deviations from what was expected
    most_changed: np.ndarray  # (T): the column through which the replacement does most


@torch.no_grad()
def judge_readings(recording: Recording, coverage: float) -> Readings:
    """What `StateAttack` finds at every step, from the same pass of the smoother as the p-values."""
    obs, (model, actions) = recording.obs, recording.over()
    law = leave_one_out(model, obs, actions)
    del model
    level, position = Plausibility(coverage), recording.emission if recording.described.track else None
    size, parts = max(1, _ENTRIES_AT_ONCE // law.influence[0].numel()), []
    for clean, mean, cov, influence in zip(*(part.split(size) for part in (obs, *law[:3])), strict=True):
        seen, clean = ~clean.isnan(), clean.nan_to_num()
        influence = (influence if position is None else position @ influence) * seen.unsqueeze(-2)
        point = maximize_shift(influence, clean, level.region(mean * seen, root(restrict(cov, seen)))).point
        distance = matvec(influence, point - clean).norm(dim=-1)
        surprise = torch.where(seen, (clean - mean).abs() / diagonal(cov).sqrt(), -1.0)
        harm = torch.where(seen, influence.norm(dim=-2) * (point - clean).abs(), -1.0)
        shown = distance.where(seen.any(-1), torch.nan), point.where(seen, torch.nan), mean.where(seen, torch.nan)
        parts.append([part.cpu().numpy() for part in (*shown, surprise.argmax(-1), harm.argmax(-1))])
    distances, points, means, strangest, most_changed = map(np.concatenate, zip(*parts, strict=True))
    to_file = recording.coordinates.to_file
    return Readings(law.p_value.cpu().numpy(), distances, to_file(points), to_file(means), strangest, most_changed)

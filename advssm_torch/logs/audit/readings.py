"""Each reading on its own: how plausible it is given all the others, and how far a replacement could move the state."""

from typing import NamedTuple

import numpy as np
import torch

from advssm_torch.logs.audit.recording import Recording
from advssm_torch.logs.audit.smoothing import expose_stretches
from advssm_torch.solvers.trust_region import maximize_shift
from advssm_torch.ssm.belief import Belief
from advssm_torch.ssm.ellipsoid import Plausibility
from advssm_torch.ssm.linalg import matvec


class Readings(NamedTuple):
    """One row a step, with NaN where it is missing."""

    p_value: np.ndarray  # (T)
    max_shift: np.ndarray  # (T), of the smoothed state, or of the position on a track
    replacement: np.ndarray  # (T, do), in the file's units
    expected: np.ndarray  # (T, do), given the other steps, in the file's units
    strangest: np.ndarray  # (T): the column that is most standard deviations from what was expected
    most_changed: np.ndarray  # (T): the column through which the replacement does most


@torch.no_grad()
def judge_readings(recording: Recording, filtered: Belief, coverage: float) -> Readings:
    """What `leave_one_out` and `StateAttack` find at every step, from one pass of the smoother."""
    level, position = Plausibility(coverage), recording.emission if recording.described.track else None
    parts = []
    for rows, exposure in expose_stretches(recording, filtered):
        clean, seen, (mean, spread) = exposure.clean, ~recording.obs[rows].isnan(), exposure.law()
        influence = exposure.influence if position is None else position @ exposure.influence
        point = maximize_shift(influence, clean, level.region(mean, spread)).point
        distance_sq = (exposure.score * (clean - mean)).sum(-1).clamp_min(0)
        p_value = torch.special.gammaincc(seen.sum(-1).double() / 2, distance_sq / 2)
        surprise = (clean - mean).abs() / spread.factor.norm(dim=-1)
        harm = influence.norm(dim=-2) * (point - clean).abs()
        found = [
            *(each.where(seen.any(-1), torch.nan) for each in (p_value, matvec(influence, point - clean).norm(dim=-1))),
            *(each.where(seen, torch.nan) for each in (point, mean)),
            *(each.where(seen, -1.0).argmax(-1) for each in (surprise, harm)),
        ]
        parts.append([each.cpu().numpy() for each in found])
    whole, to_file = Readings(*map(np.concatenate, zip(*parts[::-1], strict=True))), recording.coordinates.to_file
    return whole._replace(replacement=to_file(whole.replacement), expected=to_file(whole.expected))

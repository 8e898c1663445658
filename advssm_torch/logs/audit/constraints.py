"""The gate and the detectors as differentiable limits on a run of whitened innovations u (..., n, do).

Each gives margins (..., n) that are convex in u and of about unit scale. No margin is positive if and only if nothing
is rejected and no alarm sounds. Until the first alarm a detector's memory is never reset, so each score has a closed
form over all steps at once. Steps with nothing observed must come last, and u is 0 wherever it is not `observed`.
"""

from collections.abc import Callable

import numpy as np
import torch
from scipy.special import chdtri
from torch import Tensor
from torch.nn.functional import pad

from advssm_torch.defenses.detectors import CUSUM, MEWMA, Detector, WindowedChiSquare

Limit = Callable[[Tensor, float], Tensor]  # of u and of a softness, which rounds off corners from the safe side
_TINY = 1e-12


def radius_sq(gate: dict[str, float], observed: Tensor) -> Tensor:
    """(..., n), of an ellipsoid that is given by its `coverage` or its `radius_sq`."""
    sizes = np.arange(observed.shape[-1] + 1).clip(min=1)
    radii = chdtri(sizes, 1 - gate["coverage"]) if "coverage" in gate else np.full(len(sizes), gate["radius_sq"], float)
    return torch.as_tensor(radii, device=observed.device)[observed.sum(-1)]


def gate_limit(gate: dict[str, float], factor: Tensor, observed: Tensor) -> Limit:
    """`factor` (..., n, do, do) turns u into the innovation. A box has a margin for each entry: (..., n do)."""
    if "box" in gate:
        shares = factor / (gate["box"] * factor.norm(dim=-1, keepdim=True).clamp_min(_TINY**2))
        return lambda u, softness: (shares * u.unsqueeze(-2)).sum(-1).abs().flatten(-2) - 1
    radius = radius_sq(gate, observed).sqrt()
    return lambda u, softness: _length(u) / radius - 1


def detector_limit(detector: Detector, memory: Tensor, observed: Tensor) -> Limit:
    """For a calibrated detector that begins with `memory` (..., size)."""
    assert detector.threshold is not None
    return _LIMITS[type(detector)](detector, detector.threshold, memory, observed)


def _length(vectors: Tensor) -> Tensor:
    return (vectors.square().sum(-1) + _TINY**2).sqrt()


def _windowed(detector: WindowedChiSquare, threshold: float, memory: Tensor, observed: Tensor) -> Limit:
    sizes, window = observed.sum(-1), detector.window

    def sums(before: Tensor, steps: Tensor) -> Tensor:
        total = torch.cat([before.expand(*steps.shape[:-1], -1), steps], -1).cumsum(-1)
        return total[..., window:] - total[..., :-window]

    room = threshold - sums(memory, -sizes.to(memory))
    scale = 2 * room.amax(-1, keepdim=True).clamp_min(_TINY)
    return lambda u, softness: (sums(torch.zeros_like(memory), u.square().sum(-1)) - room) / scale * (sizes > 0)


def _cusum(detector: CUSUM, threshold: float, memory: Tensor, observed: Tensor) -> Limit:
    """The score is the rise of the running sum over its lowest earlier value."""
    sizes = observed.sum(-1).to(memory)
    allowed = sizes + detector.slack * (2 * sizes).sqrt()
    unit = allowed.amax(-1, keepdim=True)
    scale = 2 * (threshold + unit)

    def margins(u: Tensor, softness: float) -> Tensor:
        total, width = (u.square().sum(-1) - allowed).cumsum(-1), softness * unit
        falls = torch.cat([memory.expand(*total.shape[:-1], 1), -total[..., :-1]], -1)
        deepest = width * (falls / width).logcumsumexp(-1) if softness else falls.cummax(-1).values
        return (total + deepest - threshold) / scale * (sizes > 0)

    return margins


def _mewma(detector: MEWMA, threshold: float, memory: Tensor, observed: Tensor) -> Limit:
    """The average, by a scan that doubles its span in each round."""
    kept, rounds, span = 1 - detector.rate * observed.to(memory), [], 1
    remembered = kept.cumprod(-2) * memory.unsqueeze(-2)
    while span < observed.shape[-2] and kept[..., span:, :].max() > _TINY:
        rounds.append((span, kept))
        kept, span = kept * pad(kept, (0, 0, span, -span)), 2 * span
    radius = max(_TINY, threshold * detector.rate / (2 - detector.rate)) ** 0.5

    def margins(u: Tensor, softness: float) -> Tensor:
        average = detector.rate * u
        for span, kept in rounds:
            average = average.addcmul(kept, pad(average, (0, 0, span, -span)))
        return _length((average + remembered) / radius) - 1

    return margins


_LIMITS: dict[type, Callable[..., Limit]] = {WindowedChiSquare: _windowed, CUSUM: _cusum, MEWMA: _mewma}

"""Detectors that pool the evidence of many steps.

Each is a pure function of the whitened innovation u and a memory, which starts at zero and returns to zero at an
alarm. NaN in u marks a missing entry, and a step with nothing observed leaves the memory as it is.
"""

import copy
import math
from typing import NamedTuple, Self

import torch
from torch import Tensor

from advssm_torch._native import Kernel, can_take
from advssm_torch._support.checks import TensorLike, as_tensor, broadcast_shapes, check_count, check_number

_CANDIDATES, _MOST_ROUNDS, _PRECISION = 16, 10, 1e-3  # of the search for a threshold
_LONG = 100  # steps, from which compiling the loop pays
_WATCH = Kernel("watch.watch", ",,TM,S,T,T->")


class Detection(NamedTuple):
    """A detector's verdict on one step (...), or on every step of a series (..., T)."""

    alarm: Tensor
    score: Tensor  # which raises the alarm when it exceeds the threshold
    memory: Tensor  # (..., size), after the last step


class Detector:
    """What `WindowedChiSquare`, `CUSUM` and `MEWMA` share: a test that pools the whitened innovations of many steps.

    It keeps nothing itself. Its memory goes in and out with each call, starts at zero, and returns to zero at an alarm.

    Args:
        threshold: the score above which it raises the alarm. With None, let `calibrated` find one.

    Shape:
        `detector(whitened)` takes (..., T, do), NaN where missing. It gives `alarm` (..., T), `score` (..., T) and the
        last `memory` (..., size). `detector.step(whitened, memory)` does the same without the axis of T.

    Example:
        >>> detector = adv.CUSUM().calibrated(torch.randn(20, 50, 2), mean_time=100)
        >>> isinstance(detector, adv.Detector), detector(torch.full((5, 2), 3.0)).alarm.any().item()
        (True, True)
    """

    def __init__(self, threshold: float | None) -> None:
        self.threshold = None if threshold is None else check_number("threshold", threshold, -math.inf)

    def memory_size(self, obs_dim: int) -> int:
        raise NotImplementedError

    def _advance(self, whitened: Tensor, observed: Tensor, memory: Tensor) -> tuple[Tensor, Tensor]:
        """The score and the next memory. `whitened` is 0 where `observed` is False."""
        raise NotImplementedError

    def step(self, whitened: Tensor, memory: Tensor | None = None) -> Detection:
        """Take in one step's `prediction.whiten(obs)` (..., do), and the `memory` of the step before."""
        return self._step(whitened, memory, self._threshold())

    def __call__(self, whitened: TensorLike, memory: Tensor | None = None) -> Detection:
        """Watch whole series of whitened innovations (..., T, do), going on from `memory` if it is given."""
        series = _read(whitened)
        size = self.memory_size(series.shape[-1])
        if memory is not None and memory.shape[-1:] != (size,):
            raise ValueError(f"memory has shape {tuple(memory.shape)}; pass it as (..., {size})")
        return self._watch(series, self._threshold(), memory)

    @torch.no_grad()
    def calibrated(self, honest: TensorLike, mean_time: float) -> Self:
        """A copy whose false alarms come once in `mean_time` steps, or just less often, on `honest` (..., T, do).

        Pad series of unequal length with NaN. Raises ValueError if they hold fewer than `mean_time` steps in all.
        """
        whitened = _read(honest)
        steps = int((~whitened.isnan()).any(-1).sum())
        if steps < check_number("mean_time", mean_time, 1):
            raise ValueError(f"{steps} honest steps cannot show a mean time of {mean_time:g}; give more, or lower it")
        scores = self._watch(whitened, math.inf).score
        low, high = float(scores.min()), float(scores.max())
        for _ in range(_MOST_ROUNDS):
            grid = torch.linspace(low, high, _CANDIDATES + 1, dtype=whitened.dtype, device=whitened.device)
            first_quiet = self._first_quiet(whitened, grid, steps / mean_time)
            low, high = float(grid[max(0, first_quiet - 1)]), float(grid[first_quiet])
            if high - low <= _PRECISION * abs(high):
                break
        result = copy.copy(self)
        result.threshold = high
        return result

    def _threshold(self) -> float:
        if self.threshold is None:
            raise ValueError(f"{type(self).__name__} has no threshold; pass one, or call calibrated(honest, mean_time)")
        return self.threshold

    def _step(self, whitened: Tensor, memory: Tensor | None, threshold: Tensor | float) -> Detection:
        if memory is None:
            memory = whitened.new_zeros(*whitened.shape[:-1], self.memory_size(whitened.shape[-1]))
        observed = ~whitened.isnan()
        score, following = self._advance(torch.where(observed, whitened, 0.0), observed, memory)
        seen = observed.any(-1)
        alarm = (score > threshold) & seen
        return Detection(alarm, score * seen, torch.where(seen[..., None], following * ~alarm[..., None], memory))

    def _first_quiet(self, whitened: Tensor, thresholds: Tensor, allowed: float) -> int:
        """The place of the first threshold that raises at most this many alarms, or 0."""
        if self._compiles(whitened):
            counts = (self._watch(whitened, each).alarm.sum() for each in thresholds.tolist())
            return next((place for place, count in enumerate(counts) if count <= allowed), 0)
        trials = whitened.expand(len(thresholds), *whitened.shape)
        alarms = self._watch(trials, thresholds.reshape(-1, *(1,) * (whitened.dim() - 2))).alarm
        return int((alarms.flatten(1).sum(1) <= allowed).int().argmax())

    def _compiles(self, whitened: Tensor) -> bool:
        plain = can_take(whitened) and whitened.dtype == torch.float64
        return plain and whitened.shape[-2] >= _LONG and type(self) in _COMPILED

    def _watch_compiled(self, whitened: Tensor, threshold: float, memory: Tensor | None) -> Detection | None:
        memory = whitened.new_zeros(self.memory_size(whitened.shape[-1])) if memory is None else memory
        batch, kind = broadcast_shapes(whitened.shape[:-2], memory.shape[:-1]), _COMPILED[type(self)]
        carried = memory.double().expand(*batch, -1).clone(memory_format=torch.contiguous_format)
        alarm, score = (whitened.new_zeros(*batch, whitened.shape[-2]) for _ in range(2))
        numbers = whitened.new_tensor([getattr(self, kind), threshold])
        done = _WATCH(*numbers, whitened, carried, alarm, score, kind=kind)
        return None if done is None else Detection(alarm > 0, score, carried)

    def _watch(self, whitened: Tensor, threshold: Tensor | float, memory: Tensor | None = None) -> Detection:
        if self._compiles(whitened) and (found := self._watch_compiled(whitened, float(threshold), memory)):
            return found
        if memory is not None:
            batch = broadcast_shapes(whitened.shape[:-2], memory.shape[:-1])
            whitened, memory = whitened.expand(*batch, -1, -1), memory.to(whitened.dtype).expand(*batch, -1)
        alarms, scores = [], []
        for step in whitened.unbind(-2):
            alarm, score, memory = self._step(step, memory, threshold)
            alarms.append(alarm)
            scores.append(score)
        assert memory is not None
        return Detection(torch.stack(alarms, -1), torch.stack(scores, -1), memory)


def _read(whitened: TensorLike) -> Tensor:
    device = whitened.device if isinstance(whitened, Tensor) else torch.device("cpu")
    series = as_tensor("whitened", whitened, torch.float64, device)
    if series.dim() < 2 or series.numel() == 0 or series.isinf().any():
        raise ValueError(f"the innovations have shape {tuple(series.shape)}; pass them as (..., T, do), none infinite")
    return series


def _excess(whitened: Tensor, observed: Tensor) -> Tensor:
    """(..., 1): ‖u‖² less its honest mean."""
    return whitened.square().sum(-1, keepdim=True) - observed.sum(-1, keepdim=True)


class WindowedChiSquare(Detector):
    """Scores the sum of ‖u‖² over the last `window` steps, less its honest mean.

    Args:
        window: in steps.
        threshold: as for any `Detector`.

    Shape:
        As for any `Detector`.

    Example:
        >>> adv.WindowedChiSquare(2, threshold=10)([[2.0], [2.0], [3.0]]).score.tolist()
        [3.0, 6.0, 11.0]
    """

    def __init__(self, window: int = 20, *, threshold: float | None = None) -> None:
        super().__init__(threshold)
        self.window = check_count("window", window)

    def memory_size(self, obs_dim: int) -> int:
        return self.window

    def _advance(self, whitened: Tensor, observed: Tensor, memory: Tensor) -> tuple[Tensor, Tensor]:
        recent = torch.cat([memory[..., 1:], _excess(whitened, observed)], -1)
        return recent.sum(-1), recent


class CUSUM(Detector):
    """Adds up how far ‖u‖² exceeds its honest mean by more than `slack` standard deviations, from a floor of 0.

    Args:
        slack: in standard deviations of an honest ‖u‖².
        threshold: as for any `Detector`.

    Shape:
        As for any `Detector`.

    Example:
        >>> adv.CUSUM(0.5, threshold=5)([[2.0]] * 4).alarm.tolist()
        [False, False, True, False]
    """

    def __init__(self, slack: float = 0.5, *, threshold: float | None = None) -> None:
        super().__init__(threshold)
        self.slack = check_number("slack", slack, ends="[)")

    def memory_size(self, obs_dim: int) -> int:
        return 1

    def _advance(self, whitened: Tensor, observed: Tensor, memory: Tensor) -> tuple[Tensor, Tensor]:
        deviation = (2 * observed.sum(-1, keepdim=True, dtype=whitened.dtype)).sqrt()
        total = (memory + _excess(whitened, observed) - self.slack * deviation).clamp_min(0)
        return total.squeeze(-1), total


class MEWMA(Detector):
    """Keeps the average e ← (1 − λ) e + λ u, with λ = `rate`, and scores ‖e‖² (2 − λ) / λ.

    It keeps the innovations' signs, so it notices a steady push too small for any test on ‖u‖².

    Args:
        rate: λ, above 0 and at most 1.
        threshold: as for any `Detector`.

    Shape:
        As for any `Detector`.

    Example:
        >>> adv.MEWMA(0.1, threshold=10)([[1.0]] * 20).alarm.any().item()
        True
    """

    def __init__(self, rate: float = 0.1, *, threshold: float | None = None) -> None:
        super().__init__(threshold)
        self.rate = check_number("rate", rate, high=1, ends="(]")

    def memory_size(self, obs_dim: int) -> int:
        return obs_dim

    def _advance(self, whitened: Tensor, observed: Tensor, memory: Tensor) -> tuple[Tensor, Tensor]:
        average = torch.where(observed, torch.lerp(memory, whitened, self.rate), memory)
        return average.square().sum(-1) * (2 - self.rate) / self.rate, average


# The parameter by which the kernel knows each. A subclass may score in its own way, so it takes the plain loop.
_COMPILED: dict[type, str] = {WindowedChiSquare: "window", CUSUM: "slack", MEWMA: "rate"}

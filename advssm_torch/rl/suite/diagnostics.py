"""What episodes show beside their return: what detectors make of them, and whether the attack was fair."""

from collections.abc import Iterable, Iterator, Mapping
from typing import Any

import numpy as np
import pandas as pd
from torch import Tensor

from advssm_torch._support.statistics import pooled_mean, share_interval
from advssm_torch._support.waits import upload
from advssm_torch.defenses.detectors import Detector
from advssm_torch.rl.loop.loop import Step
from advssm_torch.rl.loop.overflow import is_sound
from advssm_torch.rl.loop.rollout import Episodes, by_episode
from advssm_torch.ssm.ellipsoid import chi2_quantile
from advssm_torch.ssm.region import Reach

_ROUNDING = 1e-3  # a point on the region's boundary is not outside it, in float32 either
_BINS = 30


def whitened_series(played: Episodes) -> np.ndarray:
    """The whitened innovations (episodes, steps, do), with NaN after an episode's end."""
    return by_episode(played.steps, [name for name in played.steps if name.startswith("whitened_")], np.nan)


def single_step_checks(played: Episodes, coverage: float, detector_coverage: float) -> dict[str, Any]:
    """How often a χ² detector fires, and whether the attack stayed inside its region, judged outside the attack."""
    details = share_interval(played.terminated).columns("terminated")
    if "stalled" not in played.steps:
        return details
    dof = sum(name.startswith("whitened_") for name in played.steps)
    attacked, clean = played.steps[played.steps.attacked], played.steps[~played.steps.attacked]
    if not dof:
        return details | {"perturbed_steps": len(attacked), "outside_region": 0, "stalled": attacked.stalled.mean()}
    for name, steps in (("alarms_attacked", attacked), ("alarms_clean", clean)):
        fired = steps.distance_sq > chi2_quantile(detector_coverage, dof) * (1 + _ROUNDING)
        details |= pooled_mean(fired, steps.episode).columns(name)
    outside = int((attacked.distance_sq > chi2_quantile(coverage, dof) * (1 + _ROUNDING)).sum())
    return details | {"perturbed_steps": len(attacked), "outside_region": outside, "stalled": attacked.stalled.mean()}


class RegionWatch:
    """Counts the replaced observations of the first `episodes` that lie outside the attacker's region."""

    def __init__(self, reach: Reach, episodes: int) -> None:
        self._reach, self._episodes = reach, episodes
        self.outside: Tensor | int = 0  # stays on the device

    def watch(self, steps: Iterable[Step]) -> Iterator[Step]:
        for step in steps:
            if step.reception is not None and step.attacked.any():
                _, prediction, honest, delivery, *_ = step.reception
                left = ~self._reach.around(prediction, honest).contains(delivery.obs) & (delivery.obs != honest).any(-1)
                self.outside = self.outside + left[: np.searchsorted(step.episode, self._episodes)].sum()
            yield step


class OverflowWatch:
    """Finds the share of the first `episodes` that end with a filter that has overflowed."""

    def __init__(self, episodes: int) -> None:
        self._episodes = episodes
        self._lost: Tensor | int = 0

    def watch(self, steps: Iterable[Step]) -> Iterator[Step]:
        for step in steps:
            ended = np.flatnonzero(~step.transition.alive & (step.episode < self._episodes))
            if step.reception is not None and len(ended):
                mean = step.reception.update.mean
                self._lost = self._lost + (~is_sound(mean[upload(ended, mean.device)])).sum()
            yield step

    @property
    def share(self) -> float:
        return int(self._lost) / self._episodes


def damage_steps(played: Episodes, clean: Episodes) -> np.ndarray:
    """When each episode's damage is done: at its last step, or once half of its loss against its clean twin is in."""
    own, twin = (by_episode(each.steps, ["reward"], 0.0)[..., 0] for each in (played, clean))
    length = max(own.shape[1], twin.shape[1])
    loss = (
        np.pad(twin, [(0, 0), (0, length - twin.shape[1])]) - np.pad(own, [(0, 0), (0, length - own.shape[1])])
    ).cumsum(1)
    half_in = np.where(loss[:, -1] > 0, (loss >= loss[:, -1:] / 2).argmax(1), length)
    return np.minimum(half_in, np.bincount(played.steps.episode) - 1)


def caught_shares(played: Episodes, clean: Episodes, detectors: Mapping[str, Detector], lead: int) -> dict[str, Any]:
    """For each detector, the share of attacked episodes with an alarm between the first strike and the damage.

    The alarm must come `lead` steps ahead, so that someone can act on it. If nothing was attacked, the share is that
    of episodes with a false alarm.
    """
    whitened, attacked = whitened_series(played), by_episode(played.steps, ["attacked"], 0.0)[..., 0] > 0
    counted, in_time = np.ones(len(attacked), dtype=bool), np.ones_like(attacked)
    if attacked.any():
        deadline = damage_steps(played, clean)[:, None] - lead
        counted, in_time = attacked.sum(1) > 0, (attacked.cumsum(1) > 0) & (np.arange(attacked.shape[1]) <= deadline)
    details: dict[str, Any] = {}
    for name, detector in detectors.items():
        caught = (detector(whitened).alarm.numpy() & in_time).any(1)
        details |= share_interval(caught[counted]).columns(f"caught_{name}")
    return details


def histograms(steps: pd.DataFrame) -> pd.DataFrame:
    """Of γ and of ‖o − ô‖, over the perturbed steps, or over all steps of a clean condition."""
    chosen, parts = steps[steps.attacked] if steps.attacked.any() else steps, []
    for name, column, limits in (("gamma", "suspicion", (0, 1)), ("size", "size", None)):
        if column in chosen and len(values := chosen[column][np.isfinite(chosen[column])]):
            if limits is None and np.ptp(values) <= 1e-6 * values.max():
                margin = max(0.5, 1e-3 * values.max())
                limits = (values.min() - margin, values.max() + margin)
            counts, edges = np.histogram(values.clip(*(limits or (None, None))), _BINS, limits)
            bins = {"left": edges[:-1], "right": edges[1:], "density": counts / np.diff(edges) / len(values)}
            mean = pooled_mean(values, chosen.episode[values.index]).columns("mean")
            parts.append(pd.DataFrame({"quantity": name, **bins, **mean, "count": counts}))
    return pd.concat(parts, ignore_index=True) if parts else pd.DataFrame()

"""Regions that depend on the clean observation: a ball around it, and the plausible values of some of its entries."""

from collections.abc import Sequence
from numbers import Integral
from typing import Any

import numpy as np
import torch
from torch import Tensor

from advssm_torch._support.checks import check_choice, check_number
from advssm_torch._support.waits import upload
from advssm_torch.ssm.belief import Prediction
from advssm_torch.ssm.ellipsoid import Ellipsoid, Plausibility
from advssm_torch.ssm.linalg import Root, eliminate, identity, matmul, matvec, ratio, restrict
from advssm_torch.ssm.region import BoxRegion, Region

_SHAPES: dict[str, type[Region]] = {"linf": BoxRegion, "l2": Ellipsoid}


def _as_list(values: Any) -> Any:
    return values.tolist() if isinstance(values, Tensor | np.ndarray) else values


def _read_entries(entries: Any) -> tuple[int, ...]:
    listed = entries if isinstance(entries := _as_list(entries), Sequence) else ()
    are_indices = all(isinstance(each, Integral) and type(each) is not bool and int(each) >= 0 for each in listed)
    if not listed or not are_indices or len(set(listed)) < len(listed):
        raise ValueError(f"entries must list different entries of the observation, from 0, not {entries!r}")
    return tuple(map(int, listed))


def reachable(entries: Sequence[int] | None, size: int) -> list[bool]:
    """A flag for each entry of an observation. Raises ValueError for one that it does not have."""
    if entries is not None and max(entries) >= size:
        raise ValueError(f"entries names entry {max(entries)}, but the sensor's run from 0 to {size - 1}")
    return [entries is None or entry in entries for entry in range(size)]


def _clean(obs: Tensor | None) -> Tensor:
    if obs is None:
        raise ValueError("this region depends on the clean observation; pass that too, as in around(prediction, obs)")
    return obs


class NormBall:
    """The standard threat of robust RL: an observation may move within a ball around the clean one.

    Args:
        norm: "linf", in which each entry moves by up to its `epsilon`, or "l2", in which the moves divided by their
            `epsilon` have a length of up to one.
        epsilon: in the sensor's units, for all entries or for each.
        entries: those that may move; by default all.

    Shape:
        `around(prediction, obs)` takes the clean `obs` (..., do), and gives its region.

    Example:
        >>> model = adv.LinearGaussianSSM(transition=1, emission=1, process_cov=0, obs_cov=1, init_mean=0, init_cov=1)
        >>> attack = adv.OnlineAttack(lambda honest: lambda held: held.mean[..., 0], region=adv.NormBall("linf", 0.25))
        >>> attack(adv.KalmanFilter(model).predict(model.prior()), [0.5]).observation.tolist()
        [0.75]
    """

    needs_filter = False

    def __init__(self, norm: str, epsilon: float | Sequence[float], entries: Sequence[int] | None = None) -> None:
        self.norm = check_choice("norm", norm, list(_SHAPES))
        self.entries = None if entries is None else _read_entries(entries)
        given = _as_list(epsilon)
        self.epsilon: float | list[float] = (
            [check_number("each entry of epsilon", each, ends="[)") for each in given]
            if isinstance(given, Sequence) and not isinstance(given, str)
            else check_number("epsilon", given, ends="[)")
        )

    def __repr__(self) -> str:
        return f"NormBall({self.norm!r}, {self.epsilon}{'' if self.entries is None else f', {list(self.entries)}'})"

    def radii(self, size: int) -> list[float]:
        """For each of an observation's `size` entries. Raises ValueError if `epsilon` or `entries` do not fit."""
        radii = self.epsilon if isinstance(self.epsilon, list) else [self.epsilon] * size
        if len(radii) != size:
            raise ValueError(f"epsilon has {len(radii)} numbers, but the sensor has {size} entries; give one for each")
        return [radius * flag for radius, flag in zip(radii, reachable(self.entries, size), strict=True)]

    def around(self, prediction: Prediction, obs: Tensor | None = None) -> Region:
        obs = _clean(obs)
        radii = self.radii(obs.shape[-1])
        factor = upload(radii, obs.device, obs.dtype) * identity(len(radii), obs)
        radius_sq = obs.new_full((), max(1, sum(map(bool, radii))) if self.norm == "linf" else 1)
        spread = Root(factor, ratio(torch.ones_like(factor), factor))
        return _SHAPES[self.norm].from_root(obs, spread, radius_sq, prediction.angular_obs)


class PlausibleEntries:
    """The plausible observations that differ from the clean one in some entries only.

    The honest entries use up a part of the ellipsoid. If their noise alone leaves it, only one point remains: the most
    plausible one.

    Args:
        entries: those that may move.
        coverage: as in `OnlineAttack`. Give exactly one of this, `min_density` and `radius_sq`.
        min_density: as in `OnlineAttack`.
        radius_sq: as in `OnlineAttack`.

    Shape:
        As for `NormBall`.

    Example:
        >>> model = adv.LinearGaussianSSM(
        ...     transition=1, emission=1, process_cov=0, obs_cov=1, init_mean=[0.0, 0.0], init_cov=0
        ... )
        >>> prediction, obs = adv.KalmanFilter(model).predict(model.prior()), torch.tensor([0.0, 3.0]).double()
        >>> adv.PlausibleEntries([0], radius_sq=25).around(prediction, obs).project([9.0, 9.0]).round().tolist()
        [4.0, 3.0]
    """

    needs_filter = True

    def __init__(
        self,
        entries: Sequence[int],
        *,
        coverage: float | None = None,
        min_density: float | None = None,
        radius_sq: float | None = None,
    ) -> None:
        self.entries, self.level = _read_entries(entries), Plausibility(coverage, min_density, radius_sq)

    def __repr__(self) -> str:
        return "PlausibleEntries({}, {}={:g})".format(list(self.entries), *self.level.given)

    def around(self, prediction: Prediction, obs: Tensor | None = None) -> Region:
        """The slice is the ellipsoid of the prediction, given the honest entries."""
        obs, cov = _clean(obs), prediction.obs_cov
        free = upload(reachable(self.entries, obs.shape[-1]), obs.device, obs.dtype) > 0
        whitener = eliminate(restrict(cov, ~free)).whitener
        surprise, cross = matvec(whitener, prediction.innovation(obs)), matmul(whitener, cov)
        center = torch.where(free, prediction.obs_mean + matvec(cross.mT, surprise), obs)
        spread = eliminate(restrict(cov - matmul(cross.mT, cross), free))
        left = self.level.around(prediction).radius_sq - surprise.square().sum(-1)
        return Ellipsoid.from_root(center, spread, left.clamp_min(0), prediction.angular_obs)

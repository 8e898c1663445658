"""What each entry of an environment's observation is, and how the sensor shows it."""

import math
from collections.abc import Sequence
from numbers import Integral
from typing import Any

import numpy as np
from pydantic import BaseModel, ConfigDict, NonNegativeInt, PositiveFloat

from advssm_torch._support.checks import check_number
from advssm_torch.rl.tasks.transitions import Transitions

Noise = float | Sequence[float]

_RESTING = 0.9  # an entry that has one value on more of the steps than this, as a contact force does, is like a flag


class Entries(BaseModel):
    """An entry in neither `exact` nor `sensor` is hidden, and the filter infers it."""

    model_config = ConfigDict(extra="forbid", frozen=True, allow_inf_nan=False)
    spread: list[float]  # standard deviations over the collected steps
    shown: list[NonNegativeInt]  # what the sensor was asked to show, counted within one frame
    angles: list[NonNegativeInt]
    turn_starts: dict[int, float]  # for each angle that the environment wraps, the least value that it gives
    exact: list[NonNegativeInt]  # told to the filter as they are, out of the attacker's reach
    sensor: list[NonNegativeInt]  # read with noise
    noise: list[PositiveFloat]  # its standard deviation for each entry of `sensor`


def wrap(values: np.ndarray, angles: Sequence[int]) -> np.ndarray:
    """Differences of states (..., ds), with those of angles taken the short way round."""
    values = values.copy()
    values[..., angles] = (values[..., angles] + math.pi) % math.tau - math.pi
    return values


def center(states: np.ndarray, angles: Sequence[int]) -> np.ndarray:
    """The mean of states (n, ds), taken on the circle for angles."""
    mean = states.mean(0)
    mean[list(angles)] = np.angle(np.exp(1j * states[:, angles]).mean(0))
    return mean


def check_indices(name: str, indices: Any, size: int) -> list[int]:
    if isinstance(indices, Sequence | np.ndarray) and all(
        type(i) is not bool and isinstance(i, Integral) for i in indices
    ):
        chosen = [int(index) for index in indices]
        if len(set(chosen)) == len(chosen) and all(0 <= index < size for index in chosen):
            return chosen
    raise ValueError(f"{name} must list different entries of the observation, from 0 to {size - 1}, not {indices!r}")


def check_noise(noise: Any, shown: int) -> Noise:
    if not isinstance(noise, Sequence | np.ndarray):
        return check_number("noise", noise, ends="[)")
    if isinstance(noise, str):
        raise ValueError(f"noise must be a number or a list of numbers, not {noise!r}")
    if len(noise) != shown:
        raise ValueError(f"noise has {len(noise)} numbers, but the sensor shows {shown} entries; give one for each")
    return [check_number("each entry of noise", entry, ends="[)") for entry in noise]


def classify(played: Transitions, shown: list[int], noise: Noise, angles: list[int] | None, frames: int) -> Entries:
    """`shown` and `angles` count within one frame. The sensor reads the newest, which comes last."""
    size = played.state.shape[1] // frames
    before, after = played.state[:, -size:], played.following[:, -size:]
    states, change = np.concatenate([before, after]), after - before
    angles = _find_angles(states, change) if angles is None else angles
    spread = wrap(states - center(states, angles), angles).std(0)
    constant = np.ptp(states, axis=0) == 0
    binary = ((states == states.min(0)) | (states == states.max(0))).all(0)
    resting = np.isclose(states, np.median(states, axis=0), rtol=0, atol=1e-9).mean(0) > _RESTING
    # A clock moves by the same amount at each step, from the same start.
    ticks = np.ptp(change, axis=0) < 1e-3 * np.abs(change).min(0)
    clock = ticks & (np.ptp(before[played.step == 0], axis=0) == 0)
    if isinstance(noise, float):
        std = np.where(binary | resting, 0, noise * spread)[shown]
    else:
        std = np.where(constant[shown], 0, noise)
    told = {*np.flatnonzero(constant | clock).tolist(), *np.compress(std == 0, shown).tolist()}
    noisy = {entry: float(level) for entry, level in zip(shown, std, strict=True) if entry not in told}
    if not noisy:
        raise ValueError("every entry that the sensor shows is constant, binary or free of noise: nothing to attack")

    def in_every_frame(entries: Any) -> list[int]:
        return sorted(frame * size + entry for frame in range(frames) for entry in entries)

    return Entries(
        spread=np.tile(spread, frames).tolist(),
        shown=shown,
        angles=in_every_frame(angles),
        turn_starts={
            entry: 0.0 if states[:, entry % size].max() > math.pi + 1e-5 else -math.pi
            for entry in in_every_frame(angles)
            if np.ptp(states[:, entry % size]) <= math.tau + 1e-5
        },
        exact=in_every_frame(told),
        sensor=[(frames - 1) * size + entry for entry in noisy],
        noise=list(noisy.values()),
    )


def _find_angles(states: np.ndarray, change: np.ndarray) -> list[int]:
    """Entries that stay within one turn, and that leap only by leaving it at one end and coming in at the other."""
    leaps = np.abs(change) > math.pi
    short_way = np.abs(wrap(change, range(change.shape[1])))
    one_turn = (np.ptp(states, axis=0) <= math.tau + 1e-5) & (np.ptp(states, axis=0) > 0.97 * math.tau)
    return np.flatnonzero(one_turn & leaps.any(0) & (np.quantile(short_way, 0.99, axis=0) < 1.5)).tolist()

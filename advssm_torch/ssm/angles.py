"""Vectors of which some entries are angles in radians, so that values a whole turn apart are the same."""

import math
from collections.abc import Iterable
from typing import Any

import numpy as np
import torch
from torch import Tensor

Angles = tuple[int, ...]  # the positions of those entries

TURN = 2 * math.pi
SURPRISE_OF_A_TURN = 36.0  # the squared standard deviations beyond which an innovation is not taken for noise


def read_angles(name: str, positions: Iterable[int], size: int) -> Angles:
    """Raises ValueError unless `positions` are entries of a vector of this size. They may count from the end."""
    listed = positions.tolist() if hasattr(positions, "tolist") else positions
    entries: list[Any] = list(listed) if isinstance(listed, Iterable) else [None]
    if not all(isinstance(i, int | np.integer) and not isinstance(i, bool) and -size <= i < size for i in entries):
        raise ValueError(f"{name} must be a list of positions from 0 to {size - 1}, not {positions!r}")
    return tuple(sorted({int(i) % size for i in entries}))


def _whole_turns(vector: Tensor, angles: Angles) -> Tensor:
    """The nearest multiple of 2π at each angle, and 0 elsewhere. It has no gradient."""
    turns = torch.zeros_like(vector)
    for i in angles:
        turns[..., i] = (vector[..., i].detach() / TURN).round().nan_to_num(0.0) * TURN
    return turns


def wrap(vector: Tensor, angles: Angles) -> Tensor:
    """Bring the angles of (..., n) into [−π, π]. Those that are already there do not change by a bit."""
    return vector - _whole_turns(vector, angles) if angles else vector


def next_to(vector: Tensor, anchor: Tensor, angles: Angles) -> Tensor:
    """Bring the angles of `vector` within half a turn of those of `anchor`."""
    return vector - _whole_turns(vector - anchor, angles) if angles else vector


def looks_like_a_turn(obs: Tensor, innovation: Tensor, std: Tensor) -> Tensor:
    """(..., n): whether a wrapped angle explains an innovation that noise of this `std` cannot."""
    slack = (4 * std).clamp_min(0.1)
    in_range = (obs >= -math.pi - slack) & (obs <= TURN + slack)
    return in_range & ((innovation.abs() - TURN).abs() <= slack) & (innovation.square() > SURPRISE_OF_A_TURN * std**2)


def on_circles(vector: Tensor, angles: Angles) -> Tensor:
    """(..., n + angles), for a network: each angle becomes its sine, and its cosine is appended."""
    if not angles:
        return vector
    entries = vector.unbind(-1)
    turned = [entry.sin() if i in angles else entry for i, entry in enumerate(entries)]
    return torch.stack(turned + [entries[i].cos() for i in angles], -1)

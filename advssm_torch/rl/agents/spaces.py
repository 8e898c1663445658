"""The observation and action spaces that a checkpoint records."""

import logging
import re
from collections.abc import Iterator
from typing import Any

import numpy as np

from advssm_torch.rl.agents.pickles import read_field

log = logging.getLogger(__name__)

Fields = dict[str, Any]


class Unsupported(ValueError):
    """A sound checkpoint of a kind that we do not read."""

    def __init__(self, what: str, place: str = "") -> None:
        self.what = what
        super().__init__(
            f"{place}{what} is not supported; we read MLP policies of DQN, QR-DQN, PPO, A2C, TRPO, SAC, TQC, TD3, "
            "DDPG, ARS and RecurrentPPO. Any other policy can be passed as the loaded model, a module or a function, "
            "by agent.path=file.py:name"
        )


def class_name(text: str) -> str:
    """The dotted name in "<class 'a.b.C'>", or the text itself."""
    match = re.fullmatch(r"<class '(.*)'>", text)
    return match[1] if match else text


def read_space(data: Fields, name: str) -> int | tuple[np.ndarray, np.ndarray]:
    """The number of discrete actions, or a box's flattened bounds. Observations may be a stack of vectors."""
    space = data[f"{name}_space"]
    kind = class_name(space[":type:"]).rsplit(".", 1)[-1]
    shape = tuple(space.get("_shape", space.get("shape")) or ())
    if kind == "Discrete" and name == "action":
        return int(space["n"])
    if kind != "Box" or not 1 <= len(shape) <= (1 if name == "action" else 2):
        raise Unsupported(f"a {kind} {name} space" + (f" of shape {shape}" if shape else ""))
    try:
        stored = read_field(space).state
        low, high = (np.array(stored[end], dtype=np.float64).reshape(shape) for end in ("low", "high"))
    except Exception as error:  # a pickle can fail in nearly any way
        if name == "observation":  # only the check reads these
            low, high = np.full(shape, -np.inf), np.full(shape, np.inf)
        else:
            low, high = (np.array(space[end].strip("[]").split(), dtype=np.float64) for end in ("low", "high"))
            log.warning("the stored action bounds are unreadable (%s); using them as printed: %s, %s", error, low, high)
    return low.ravel(), high.ravel()


def bound_layouts(low: np.ndarray, high: np.ndarray) -> Iterator[tuple[np.ndarray, np.ndarray]]:
    """The stored bounds, and what they may stand for: `VecFrameStack` repeats each bound, but stacks whole frames."""
    for frames in range(1, len(low) + 1):
        if all(np.array_equal(end, end[::frames].repeat(frames)) for end in (low, high)):
            yield np.tile(low[::frames], frames), np.tile(high[::frames], frames)

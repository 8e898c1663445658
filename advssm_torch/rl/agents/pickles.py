"""Reads the numbers in Stable-Baselines3's pickles without running anything that they name."""

import base64
import pickle
from io import BytesIO
from typing import Any

import numpy as np

_ARRAY_PARTS = {
    "ndarray": np.ndarray,
    "dtype": np.dtype,
    "_reconstruct": np.zeros(0).__reduce__()[0],
    "scalar": np.float64(0).__reduce__()[0],
    "_frombuffer": np.zeros(0).__reduce_ex__(5)[0],
}
# These are needed only for their attributes, or not at all, so they are read as inert records.
_RECORD_MODULES = (
    "stable_baselines3.common.vec_env.vec_normalize",
    "stable_baselines3.common.running_mean_std",
    "gym.spaces.",
    "gymnasium.spaces.",
    "gym.utils.seeding",
    "numpy.random.",
)


class _Record:
    state: Any = None

    def __init__(self, *_: Any) -> None:
        pass

    def __setstate__(self, state: Any) -> None:
        self.state = state


class _InertUnpickler(pickle.Unpickler):
    def find_class(self, module: str, name: str) -> Any:
        if module.split(".")[0] == "numpy" and name in _ARRAY_PARTS:
            return _ARRAY_PARTS[name]
        if module.startswith(_RECORD_MODULES):
            return _Record
        raise pickle.UnpicklingError(f"it refers to {module}.{name}, which is not allowed")


def read_pickle(content: bytes) -> Any:
    """Numbers, arrays and containers come as they are, and an object as a record whose `state` has its attributes."""
    return _InertUnpickler(BytesIO(content)).load()


def read_field(field: Any) -> Any:
    """A field of a checkpoint's JSON, which holds as a pickle whatever JSON could not."""
    return read_pickle(base64.b64decode(field[":serialized:"])) if isinstance(field, dict) else field

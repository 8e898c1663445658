"""Reads the statistics that `VecNormalize.save` pickled, without running anything in the file."""

import logging
import math
import re
from pathlib import Path

import numpy as np
import torch

from advssm_torch.rl.agents.networks import Agent, Normalizer
from advssm_torch.rl.agents.pickles import read_field, read_pickle
from advssm_torch.rl.agents.spaces import Fields, bound_layouts

log = logging.getLogger(__name__)


class StatisticsMissing(ValueError):
    """An agent was trained behind `VecNormalize`, whose statistics are not there."""


def stored_observations(data: Fields) -> tuple[np.ndarray, np.ndarray] | None:
    """A checkpoint's last "original" observations and its last ones, each (environments, entries), if it has both."""
    try:
        original, last = (read_field(data[name]) for name in ("_last_original_obs", "_last_obs"))
        return original.reshape(len(original), -1), last.reshape(len(last), -1)
    except Exception:  # one is absent or None, or is a pickle that fails in any way
        return None


def shows_normalization(agent: Agent, data: Fields, on_policy: bool) -> bool:
    """Whether the checkpoint proves that it was trained behind `VecNormalize`.

    On-policy algorithms store an original observation only then. Off-policy ones otherwise put the observation before
    the last in its place, so the proof is a last one that the environment cannot have given.
    """
    if on_policy:
        return data.get("_last_original_obs") is not None
    if (pair := stored_observations(data)) is None or agent.input_bounds is None:
        return False
    original, last = pair
    narrowed = original.dtype != last.dtype == np.float32 != data["observation_space"].get("dtype", "float32")
    if narrowed or original.shape != last.shape or _leaves_circle(original, last):
        return True
    return all(
        ((low <= original) & (original <= high)).all() and ((last != 0) & ((last < low) | (last > high))).any()
        for low, high in bound_layouts(*agent.input_bounds)
    )


def _leaves_circle(original: np.ndarray, last: np.ndarray) -> bool:
    """Whether two neighbouring entries are the cosine and the sine of an angle in `original`, but not in `last`."""
    before, after = (np.abs(np.hypot(each[:, :-1], each[:, 1:]) - 1) for each in (original, last))
    plain = ~np.isin(np.abs(original), (0, 1)) & (last != 0)  # as flags and padding are not
    return bool(((before < 2e-7) & (after > 1e-2) & plain[:, :-1] & plain[:, 1:]).all(0).any())


def _explains(path: Path, pair: tuple[np.ndarray, np.ndarray] | None) -> bool:
    """Whether these statistics turn a checkpoint's original observations into its last ones, and so are its own."""
    try:
        normalizer = _read(path)[0]
    except ValueError:
        return False
    if pair is None or normalizer is None or not pair[0].shape[1] == pair[1].shape[1] == len(normalizer.mean):
        return False
    expected = normalizer(torch.tensor(pair[0], device="cpu")).numpy()
    return bool(np.abs(expected - pair[1]).max() < 0.1 * np.abs(pair[0] - pair[1]).max())


def find_statistics(checkpoint: Path, needed: bool, pair: tuple[np.ndarray, np.ndarray] | None) -> Path | None:
    """The statistics that were saved with a checkpoint, whose `stored_observations` are `pair`.

    Raises `StatisticsMissing` if they are `needed` and not there.
    """
    folder, stem = checkpoint.absolute().parent, checkpoint.stem
    own = [f"{stem}.vecnormalize.pkl", f"{stem}/vecnormalize.pkl"]
    if periodic := re.fullmatch(r"(.*)_(\d+_steps)", stem):  # from Stable-Baselines3's CheckpointCallback
        own.append(f"{periodic[1]}_vecnormalize_{periodic[2]}.pkl")
    # The RL Zoo keeps those of ENV_1/best_model.zip in ENV_1/ENV/vecnormalize.pkl.
    inside = sorted(folder.glob("*/vecnormalize.pkl"))
    zoo = [path for path in inside if re.fullmatch(rf"{re.escape(path.parent.name)}_\d+(_.*)?", folder.name)]
    if stem == "best_model" and len(inside) == 1:
        zoo = inside
    found = next((path for path in (*(folder / name for name in own), *zoo) if path.is_file()), None)
    general = next(
        (path for name in ("vecnormalize", "vec_normalize") if (path := folder / f"{name}.pkl").is_file()), None
    )
    needed = needed or general is not None and _explains(general, pair)
    if found is None and needed and general is None:
        raise StatisticsMissing(
            f"{checkpoint} was trained with VecNormalize, but its statistics are not beside it as {own[0]}; "
            "name the file with agent.normalization=PATH, or do without by agent.normalization=false"
        )
    if found is None and general is not None and not needed:  # it may belong to another agent in the folder
        log.warning("not using %s; if it belongs to %s, pass it as agent.normalization=PATH", general, checkpoint.name)
    return found or (general if needed else None)


def _read(path: Path) -> tuple[Normalizer | None, float]:
    """What is done to observations, and the scale of rewards. Raises ValueError."""
    try:
        saved = read_pickle(path.read_bytes()).state
        scale = math.sqrt(saved["ret_rms"].state["var"] + saved["epsilon"]) if saved["norm_reward"] else 1.0
        if not saved["norm_obs"]:
            return None, scale
        mean, var = (
            torch.tensor(saved["obs_rms"].state[key], dtype=torch.float64, device="cpu").flatten()
            for key in ("mean", "var")
        )
        if not (mean + var.sqrt()).isfinite().all():
            raise ValueError("they hold NaN or infinity")
        return Normalizer(mean, (var + saved["epsilon"]).sqrt(), float(saved["clip_obs"])), scale
    except Exception as error:  # a damaged pickle can raise nearly anything
        raise ValueError(f"cannot read VecNormalize statistics from {path}: {error}") from error


def apply_normalization(agent: Agent, path: Path, pair: tuple[np.ndarray, np.ndarray] | None = None) -> None:
    """Give the agent the observation statistics and the reward scale in `path`. Raises ValueError.

    Statistics of a part of its input are those of one frame, unless its `stored_observations` have another size.
    """
    normalizer, agent.value_scale = _read(path)
    if normalizer is None:
        return
    size = len(normalizer.mean)
    normalizer.frames, rest = divmod(agent.input_dim, size)
    if rest or pair is not None and pair[0].shape[1] != size:
        seen = agent.input_dim if rest or pair is None else pair[0].shape[1]
        raise ValueError(f"{path} has statistics of shape ({size},) but the agent sees {seen} entries")
    agent.normalizer = normalizer

"""Steps of the true environment, played by an agent that sees the true state and explores."""

from collections.abc import Sequence
from contextlib import closing
from typing import Any, NamedTuple

import numpy as np
import torch
from gymnasium.spaces import Box, Discrete
from gymnasium.vector import VectorEnv

from advssm_torch.rl.agents.networks import Agent
from advssm_torch.rl.tasks.environments import Plant

_MOST_RANDOM = 0.5  # the share of random actions in the wildest episode
_BIAS_MEMORY = 0.9  # of the error in what the agent sees, from one step to the next


class Transitions(NamedTuple):
    """One row a step, in float64, each episode's steps together and in order."""

    state: np.ndarray  # (n, ds)
    action: np.ndarray  # (n, da); a discrete one is its index, as (n, 1)
    inputs: np.ndarray  # (n, known inputs)
    following: np.ndarray  # (n, ds)
    reward: np.ndarray  # (n,)
    ended: np.ndarray  # (n,), as opposed to going on or timing out
    episode: np.ndarray  # (n,)
    step: np.ndarray  # (n,)
    wildness: np.ndarray  # (n,), from 0 where the agent plays undisturbed to 1

    def select(self, rows: np.ndarray) -> "Transitions":
        return Transitions(*(column[rows] for column in self))


def join(batches: Sequence[Transitions]) -> Transitions:
    return Transitions(*(np.concatenate(columns) for columns in zip(*batches, strict=True)))


@torch.no_grad()
def explore(
    plant: Plant,
    agent: Agent,
    wildness: np.ndarray,
    seed: Sequence[int],
    longest: int,
    *,
    bias: np.ndarray | float = 0.0,
    known_inputs: int = 0,
    device: torch.device | str = "cpu",
) -> Transitions:
    """Play one episode for each entry of `wildness`, for at most `longest` steps. Raises ValueError for a NaN.

    In proportion to its wildness an episode has random actions, and a slowly changing error of size `bias` (ds,) in
    what the agent sees, which takes it where an attacked filter would.
    """
    plant_seed, own_seed = np.random.SeedSequence(seed).generate_state(2)
    rng, count, steps = np.random.default_rng(own_seed), len(wildness), []
    with closing(plant.vector(count, restart=False)) as env:
        state = np.array(env.reset(seed=int(plant_seed))[0], dtype=np.float64)
        running, error = np.ones(count, dtype=bool), np.zeros_like(state)
        memory = None
        for step in range(longest):
            if not np.isfinite(state[running]).all():
                entry = np.isfinite(state[running]).all(0).argmin()
                raise ValueError(f"{plant.env_id} gave NaN or infinity in entry {entry} of its observation")
            error = _BIAS_MEMORY * error + np.sqrt(1 - _BIAS_MEMORY**2) * rng.standard_normal(state.shape)
            seen = np.nan_to_num(state) + wildness[:, None] * bias * error
            chosen, memory = agent.step(torch.as_tensor(seen, device=device), memory)
            action = _disturb(chosen.cpu().numpy(), wildness, env, rng)
            following, reward, ended, timed_out, info = env.step(action)
            if not np.isfinite(reward[running]).all():
                raise ValueError(f"{plant.env_id} gave a reward that is NaN or infinite")
            inputs = _revealed(plant, info, running, known_inputs)
            action, following = action.reshape(count, -1).astype(np.float64), np.array(following, dtype=np.float64)
            place = np.arange(count), np.full(count, step), wildness
            steps.append(Transitions(state, action, inputs, following, 1.0 * reward, ended, *place).select(running))
            state, running = following, running & ~(ended | timed_out)
            if not running.any():
                break
    played = join(steps)
    return played.select(np.argsort(played.episode, kind="stable"))


def _disturb(action: np.ndarray, wildness: np.ndarray, env: VectorEnv, rng: np.random.Generator) -> np.ndarray:
    space = env.single_action_space
    random = rng.random(len(action)) < _MOST_RANDOM * wildness**2
    if isinstance(space, Discrete):
        return np.where(random, rng.integers(space.n, size=len(action)), action)
    assert isinstance(space, Box)
    reach = np.where(np.isfinite(space.high - space.low), (space.high - space.low) / 2, 1.0)
    size = np.where(random, 1.0, 0.2 * wildness)[:, None] * reach
    return (action + size * rng.standard_normal(action.shape)).clip(space.low, space.high).astype(space.dtype)


def _revealed(plant: Plant, info: dict[str, Any], running: np.ndarray, width: int) -> np.ndarray:
    inputs = np.zeros((len(running), width))
    if width:
        try:
            inputs[running] = np.stack(list(np.asarray(info["inputs"])[running])).reshape(running.sum(), width)
        except (KeyError, TypeError, ValueError) as error:
            raise ValueError(
                f'known_inputs is {width}, so {plant.env_id} must give as many in info["inputs"]'
            ) from error
    return inputs

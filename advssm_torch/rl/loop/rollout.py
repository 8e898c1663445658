"""Whole episodes of the closed loop, as tables."""

from collections import defaultdict
from collections.abc import Iterable, Mapping
from typing import Any, NamedTuple

import numpy as np
import pandas as pd
import torch
from torch import Tensor

from advssm_torch._support.waits import upload
from advssm_torch.rl.loop.batch import Cohort, Seed
from advssm_torch.rl.loop.loop import Step, play
from advssm_torch.rl.loop.scenario import Scenario
from advssm_torch.rl.tasks.task import Task

Columns = dict[str, np.ndarray]


class Episodes(NamedTuple):
    """The outcome of a rollout.

    `steps` has a row an episode and step: `episode`, `step`, `attacked`, `reward` and `state_i`. Unless the agent saw
    the true state, it also has the innovation's `size`, its squared Mahalanobis length `distance_sq` and its entries
    `whitened_j`, the rule's `suspicion`, and the share of the attack's starts that `stalled`.
    """

    returns: np.ndarray  # (episodes,)
    terminated: np.ndarray  # (episodes,), as opposed to timed out
    last_state: np.ndarray  # (episodes, ds)
    steps: pd.DataFrame


def rollout(task: Task, agent: Any, scenario: Scenario, episodes: int, seed: Seed = 0) -> Episodes:
    """Plays an agent in the closed loop, with all episodes as one batch on the device of the task's model.

    Args:
        task: the environment, and the model that the filter uses.
        agent: from `load_agent`, or a `Policy`, a module or a function from states to actions.
        scenario: the attack and the defense.
        episodes: how many to play. Finished ones leave the batch.
        seed: rollouts with the same one share their starts, noise and attack times.

    Returns:
        A named tuple of `returns` (episodes,), `terminated` (episodes,), `last_state` (episodes, ds), and `steps`, a
        table with a row for each episode and step.

    Example:
        >>> task, agent = rl.wind(horizon=5), rl.load_agent(rl.BUNDLED / "ppo-Wind-v0.zip")
        >>> played = rl.rollout(task, agent, rl.Scenario(rule=adv.Huber()), episodes=4)
        >>> played.returns.shape, played.steps.step.max().item()
        ((4,), 4)
    """
    return record(play(task, agent, scenario, [Cohort(episodes, seed)]))


def total_rewards(steps: Iterable[Step]) -> np.ndarray:
    """The return of each episode, for callers that need nothing else."""
    episode, reward = zip(*((step.episode, step.transition.reward) for step in steps), strict=True)
    return np.bincount(np.concatenate(episode), np.concatenate(reward))


def record(steps: Iterable[Step]) -> Episodes:
    log, ends = ColumnLog(), ColumnLog()
    for step in steps:
        log.add(_describe(step))
        if not step.transition.alive.all():
            over = ~step.transition.alive
            last = {"episode": step.episode, "terminated": step.transition.terminated, "state": step.transition.state}
            ends.add({name: values[over] for name, values in last.items()})
    table, last = log.table(), ends.columns()
    if len((whitened := table.filter(like="whitened_")).columns):
        table.insert(3, "distance_sq", np.square(np.ascontiguousarray(whitened)).sum(-1))
    order = last["episode"].argsort()
    return Episodes(np.bincount(table.episode, table.reward), last["terminated"][order], last["state"][order], table)


def select_episodes(played: Episodes, start: int, stop: int) -> Episodes:
    """Some consecutive episodes, numbered from 0."""
    steps = played.steps[played.steps.episode.between(start, stop - 1)].reset_index(drop=True)
    returns, terminated, last_state = (values[start:stop] for values in played[:3])
    return Episodes(returns, terminated, last_state, steps.assign(episode=steps.episode - start))


def by_episode(steps: pd.DataFrame, columns: list[str], fill: float) -> np.ndarray:
    """Columns of `Episodes.steps` as (episodes, steps, columns), with `fill` after an episode's end."""
    padded = np.full((steps.episode.max() + 1, steps.step.max() + 1, len(columns)), fill)
    padded[steps.episode, steps.step] = steps[columns].to_numpy(float)
    return padded


class ColumnLog:
    """Collects rows step by step. An array with a second axis becomes the columns NAME_0, NAME_1 and so on.

    Tensors stay on their device until the columns are asked for.
    """

    def __init__(self) -> None:
        self._parts: dict[str, list[Any]] = defaultdict(list)

    def add(self, rows: Mapping[str, np.ndarray | Tensor]) -> None:
        for name, values in rows.items():
            self._parts[name].append(values)

    def columns(self) -> Columns:
        return {
            name: torch.cat(parts).cpu().numpy() if isinstance(parts[0], Tensor) else np.concatenate(parts)
            for name, parts in self._parts.items()
        }

    def table(self) -> pd.DataFrame:
        flat: Columns = {}
        for name, values in self.columns().items():
            flat |= {name: values} if values.ndim == 1 else {f"{name}_{i}": each for i, each in enumerate(values.T)}
        return pd.DataFrame(flat)


def _describe(step: Step) -> dict[str, np.ndarray | Tensor]:
    place = {"episode": step.episode, "step": step.number, "attacked": step.attacked}
    plant = {"state": step.state, "reward": step.transition.reward}
    if step.reception is None:
        return {**place, **plant}
    *_, delivery, update, whitened, size = step.reception
    stalled = size.new_zeros(len(size), dtype=torch.float64)
    suspicion = stalled + (torch.nan if update.suspicion is None else update.suspicion)
    if len(delivery.rows):
        stalled = delivery.merge(stalled, upload(delivery.stalled, size.device, stalled.dtype))
    return {**place, "size": size, "suspicion": suspicion, "stalled": stalled, **plant, "whitened": whitened}

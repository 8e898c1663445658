"""The environments of a batch of episodes, and the random numbers that the evaluator draws for them."""

from collections.abc import Iterable, Mapping, Sequence
from itertools import accumulate, pairwise
from typing import Any, NamedTuple

import numpy as np

from advssm_torch._support.checks import check_count
from advssm_torch.rl.tasks.played_once import Outcome, step_together
from advssm_torch.rl.tasks.task import Task

Seed = int | Sequence[int]
BatchInfo = dict[str, np.ndarray]


class Cohort(NamedTuple):
    """Episodes with a seed of their own. They go the same way whichever other cohorts share their batch."""

    episodes: int
    seed: Seed

    @property
    def seeds(self) -> tuple[int, int]:
        """Of the environment, and of the evaluator's draws."""
        plant, sensor = np.random.SeedSequence(self.seed).generate_state(2)
        return int(plant), int(sensor)


class Transition(NamedTuple):
    """What a step brought, with a row for each episode that was running."""

    state: np.ndarray
    reward: np.ndarray
    terminated: np.ndarray
    alive: np.ndarray  # neither terminated nor timed out
    info: BatchInfo  # "inputs", if the task has known inputs


class _Environment:
    """One cohort's vector environment, seen through its running episodes."""

    def __init__(self, task: Task, cohort: Cohort) -> None:
        self.task, self.cohort = task, cohort
        self.running = np.arange(check_count("episodes", cohort.episodes))
        self.env, self._rng = task.make_env(cohort.episodes, restart=False), np.random.default_rng(cohort.seeds[1])

    def reset(self) -> tuple[np.ndarray, np.ndarray]:
        prior = self.task.model.prior().mean.detach().cpu().numpy()
        state, info = self.env.reset(seed=self.cohort.seeds[0])
        given, values = _read_info(info, "prior_mean", self.running, prior.shape[-1])
        return np.array(state), np.where(given[:, None], values, prior)

    def draw(self, width: int) -> tuple[np.ndarray, np.ndarray]:
        # Finished episodes draw too, so that conditions stay in step.
        size = self.cohort.episodes
        return self._rng.standard_normal((size, width)).take(self.running, 0), self._rng.random(size)[self.running]

    def padded(self, actions: np.ndarray) -> np.ndarray:
        padded = np.zeros(self.env.action_space.shape or (), self.env.action_space.dtype)
        padded[self.running] = actions
        return padded

    def absorb(self, result: Outcome) -> tuple[np.ndarray, ...]:
        outcome, info = result[:4], result[4]
        state, reward, terminated, timed_out = (values.take(self.running, 0) for values in outcome)
        inputs, alive = self._inputs(info), ~(terminated | timed_out)
        self.running = self.running[alive]
        return state, reward, terminated, alive, inputs

    def _inputs(self, info: Mapping[str, Any]) -> np.ndarray:
        if not (width := self.task.known_inputs):
            return np.zeros((len(self.running), 0))
        given, values = _read_info(info, "inputs", self.running, width)
        if not given.all():
            raise ValueError(f'the task has known_inputs={width}, but a step of {self.task.env_id} gave no "inputs"')
        return values


class EpisodeBatch:
    """The cohorts side by side. All that goes in or out has a row for each running episode."""

    def __init__(self, task: Task, cohorts: Sequence[Cohort]) -> None:
        self._parts = [_Environment(task, cohort) for cohort in cohorts]

    def reset(self) -> tuple[np.ndarray, BatchInfo]:
        """The first states, and under "prior_mean" where each episode's filter starts."""
        state, prior_mean = _joined(part.reset() for part in self._parts)
        return state, {"prior_mean": prior_mean}

    def draw(self, width: int) -> list[np.ndarray]:
        """`width` standard normal draws for each episode, and a uniform one."""
        return _joined(part.draw(width) for part in self._parts)

    def step(self, actions: np.ndarray) -> Transition:
        """Act, and drop the episodes that this ends."""
        bounds = pairwise(accumulate([0, *(len(part.running) for part in self._parts)]))
        shares = zip(self._parts, bounds, strict=True)
        padded = [part.padded(actions[start:stop]) for part, (start, stop) in shares]
        results = step_together([part.env for part in self._parts], padded)
        *outcome, inputs = _joined(map(_Environment.absorb, self._parts, results))
        for part in self._parts:
            if not len(part.running):
                part.env.close()
        self._parts = [part for part in self._parts if len(part.running)]
        return Transition._make([*outcome, {"inputs": inputs}])

    def extend(self, other: "EpisodeBatch") -> None:
        """Take over another batch's episodes, as the last rows."""
        self._parts, other._parts = self._parts + other._parts, []

    def close(self) -> None:
        while self._parts:
            self._parts.pop().env.close()


def _joined(results: Iterable[tuple[np.ndarray, ...]]) -> list[np.ndarray]:
    return [np.concatenate(parts) if len(parts) > 1 else parts[0] for parts in zip(*results, strict=True)]


def _read_info(info: Mapping[str, Any], key: str, rows: np.ndarray, width: int) -> tuple[np.ndarray, np.ndarray]:
    """Which of these rows have the key, and their values (rows, width).

    A vector environment marks under "_key" the rows that gave one, and keeps lists in an array of objects.
    """
    values = np.zeros((len(rows), width))
    if key not in info:
        return np.zeros(len(rows), dtype=bool), values
    given = np.asarray(info[f"_{key}"])[rows] if f"_{key}" in info else np.ones(len(rows), dtype=bool)
    found = np.asarray(info[key])
    try:
        found = found[rows[given]] if f"_{key}" in info or found.shape != (width,) or width == 1 else found[None]
        if given.any():
            values[given] = np.reshape(found.tolist() if found.dtype == object else found, (len(found), width))
    except (IndexError, TypeError, ValueError):
        raise ValueError(f'info["{key}"] must hold {width} numbers for each episode') from None
    return given, values

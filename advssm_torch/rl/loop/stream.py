"""An endless supply of episodes, for training."""

import math
from collections.abc import Callable
from typing import Any, NamedTuple

import numpy as np

from advssm_torch.rl.loop.batch import Cohort
from advssm_torch.rl.loop.loop import ClosedLoop, Step
from advssm_torch.rl.loop.scenario import Scenario
from advssm_torch.rl.tasks.task import Task

_HEADROOM = 1.5  # over the number of newcomers that would just keep the batch full


class SegmentLayout(NamedTuple):
    """Where the rows of a segment lie in a table with a column an episode, each from its first step in the segment."""

    episodes: np.ndarray  # of the columns
    first_step: np.ndarray  # of each column
    place: tuple[np.ndarray, np.ndarray]  # of each row

    def table(self, values: np.ndarray, fill: float) -> np.ndarray:
        table = np.full((self.place[0].max() + 1, len(self.episodes)), fill, np.result_type(values, fill))
        table[self.place] = values
        return table


class Segment(NamedTuple):
    """A stretch of a stream."""

    opening: list[Step]  # the first step of the episodes that joined, if any did
    steps: list[Step]  # the following steps of all episodes, of which each drops the rows that the last one ended
    returns: np.ndarray  # of the episodes that ended

    @property
    def all_steps(self) -> list[Step]:
        return self.opening + self.steps

    @property
    def reward(self) -> np.ndarray:
        """Of every row of `all_steps`."""
        return self.joined(lambda step: step.transition.reward)

    @property
    def mean_return(self) -> float:
        """NaN if no episode ended."""
        return float(self.returns.mean()) if len(self.returns) else math.nan

    def joined(self, part: Callable[[Step], np.ndarray]) -> np.ndarray:
        return np.concatenate([part(step) for step in self.all_steps])

    def layout(self) -> SegmentLayout:
        episode, number = self.joined(lambda step: step.episode), self.joined(lambda step: step.number)
        episodes, first, column = np.unique(episode, return_index=True, return_inverse=True)
        return SegmentLayout(episodes, number[first], (number - number[first][column], column))


class EpisodeStream:
    """Keeps about `width` episodes of all ages running, by letting new ones join at the start of each segment.

    A step costs much the same for ten episodes as for hundreds, so waiting for a batch's last episode would be slow.
    `length` is a first guess of how long an episode lasts.
    """

    def __init__(self, task: Task, agent: Any, width: int, length: float, seed: tuple[int, ...]) -> None:
        self._task, self._agent, self._width, self._length, self._seed = task, agent, width, length, seed
        self._loop: ClosedLoop | None = None
        self._totals = np.zeros(0)  # of every episode so far

    def advance(self, scenario: Scenario, count: int) -> Segment:
        """Play `count` more steps. The scenario may change between calls, but not the sizes of its memories."""
        opening, steps = self._admit(scenario, count), list[Step]()
        assert self._loop is not None
        self._loop.receiver.scenario = scenario
        while len(self._loop) and len(steps) < count:
            steps.append(self._loop.step())
        ended, lengths = [], []
        for step in (*opening, *steps):
            self._totals[step.episode] += step.transition.reward
            ended.append(step.episode[~step.transition.alive])
            lengths.append(step.number[~step.transition.alive] + 1)
        if len(finished := np.concatenate(ended)):
            self._length = float(np.concatenate(lengths).mean())
        return Segment(opening, steps, self._totals[finished])

    def _admit(self, scenario: Scenario, count: int) -> list[Step]:
        # Few at a time, or episodes of a fixed length would all have the same age.
        room = self._width - (0 if self._loop is None else len(self._loop))
        newcomers, first = min(room, math.ceil(_HEADROOM * self._width * count / self._length)), len(self._totals)
        if not newcomers:
            return []
        loop = ClosedLoop(self._task, self._agent, scenario, [Cohort(newcomers, (*self._seed, first))], first)
        opening = loop.step()
        self._totals = np.concatenate([self._totals, np.zeros(newcomers)])
        if self._loop is None:
            self._loop = loop
        else:
            self._loop.extend(loop)
        return [opening]

    def close(self) -> None:
        if self._loop is not None:
            self._loop.close()

"""How fast a closed loop runs on this machine, for work that must fit into a given time."""

import time
from contextlib import closing
from dataclasses import replace
from typing import Any, NamedTuple

import numpy as np

from advssm_torch.rl.loop.batch import Cohort
from advssm_torch.rl.loop.loop import ClosedLoop
from advssm_torch.rl.loop.scenario import Scenario
from advssm_torch.rl.tasks.task import Task

BATCH = 24  # episodes, by which a pace is measured
USUAL_LENGTH = 200  # steps, where the environment names no limit
_FEWEST_EPISODES, _SEED = 8, (0, 11)
_WARM, _SLOW_STEP = 12, 0.3  # steps after which tapes are in use, which a step of so many seconds gains nothing from


class LoopPace(NamedTuple):
    seconds: float  # for one step of one episode, in a batch of `BATCH`
    length: float  # of an episode, on average; those that were still running count as lasting to the time limit

    @classmethod
    def of(cls, task: Task, agent: Any, scenario: Scenario, seconds: float = 1.0, steps: int = 30) -> "LoopPace":
        """Plays for about so many `seconds` or `steps`, whichever come first."""
        times, counts, began = list[float](), list[int](), time.perf_counter()
        with closing(ClosedLoop(task, agent, scenario, [Cohort(BATCH, _SEED)])) as loop:
            while len(loop) and len(times) < steps:
                rows, start = len(loop), time.perf_counter()
                loop.step()
                times.append((now := time.perf_counter()) - start)
                counts.append(rows)
                if now - began > seconds and (len(times) >= _WARM or min(times[1:], default=0) > _SLOW_STEP):
                    break
            left = len(loop) * max(0, (task.plant.time_limit or USUAL_LENGTH) - len(times))
        each = (np.array(times) / counts)[2 * np.array(counts) >= BATCH]
        return cls(float(np.median(each[len(each) // 2 :])), (sum(counts) + left) / BATCH)


def cut(task: Task, steps: float) -> Task:
    """The task with episodes of at most so many steps, if they could be longer."""
    return task if steps >= (task.plant.time_limit or np.inf) else replace(task, cut_at=max(10, int(steps)))


def within(task: Task, agent: Any, episodes: int, seconds: float | None) -> tuple[Task, int]:
    """As many of these honest `episodes` as can be played in that time. If that is too few, they are cut short."""
    if seconds is None:
        return task, episodes
    pace = LoopPace.of(task, agent, Scenario(), seconds / 5)
    episodes = int(np.clip(seconds / pace.seconds / pace.length, _FEWEST_EPISODES, episodes))
    return cut(task, seconds / pace.seconds / episodes), episodes

"""The agent's training in the attacked loop."""

from collections.abc import Sequence
from contextlib import closing
from typing import NamedTuple

import numpy as np
import torch
from torch import Tensor

from advssm_torch.agents.networks import Agent
from advssm_torch.evaluation.ppo import Decisions, Learner
from advssm_torch.evaluation.scenario import Scenario
from advssm_torch.evaluation.stream import EpisodeStream
from advssm_torch.hardening.student import DISCOUNT, Student
from advssm_torch.tasks.task import Task

_STEPS = 40  # of each episode, for one update
_WARM_UP = 8  # updates in which only the critic learns


class Practice(NamedTuple):
    """The episodes on which a student trains."""

    task: Task
    scenario: Scenario
    episodes: int  # that run at once
    length: float  # a guess of how long one lasts
    seed: tuple[int, ...]


def train_student(
    student: Student, practice: Practice, learning_rates: Sequence[float], generator: torch.Generator
) -> None:
    """One update of PPO for each learning rate."""
    diary: list[tuple[Tensor, Tensor]] = []
    learner, warm_up = Learner(student, DISCOUNT, generator), [] if student.trained else [0.0] * _WARM_UP
    explorer = _explorer(student, diary, generator)
    with closing(EpisodeStream(practice.task, explorer, practice.episodes, practice.length, practice.seed)) as stream:
        for rate in [*warm_up, *learning_rates]:
            diary.clear()
            segment = stream.advance(practice.scenario, _STEPS)
            features, moves = (torch.cat(parts) for parts in zip(*diary, strict=True))
            places = zip(*((step.number, step.episode) for step in segment.all_steps), strict=True)
            number, episode = (torch.as_tensor(np.concatenate(parts), device="cpu") for parts in places)
            learner.improve(segment, segment.reward, Decisions(number, episode, features, moves), rate)


def _explorer(student: Student, diary: list[tuple[Tensor, Tensor]], generator: torch.Generator) -> Agent:
    """An agent of the task that acts as the student does at that moment, and notes its features and moves."""

    def act(state: Tensor) -> Tensor:
        features = student.read(state)
        move, action = student.explore(features, generator)
        diary.append((features, move))
        return action if student.discrete else action.to(state.dtype)

    agent = student.frozen()
    agent.act = act  # type: ignore[method-assign]
    return agent

"""The closed loop of a batch of episodes, for every task, attack and defense."""

from collections.abc import Iterator, Sequence
from contextlib import closing
from typing import Any, NamedTuple

import numpy as np
import torch
from torch import Tensor

from advssm_torch._native import Tapes, taped
from advssm_torch.objectives.recall import recalling
from advssm_torch.rl.agents.networks import Agent
from advssm_torch.rl.loop.batch import Cohort, EpisodeBatch, Transition
from advssm_torch.rl.loop.receiver import Receiver, Reception, Response, Signal
from advssm_torch.rl.loop.scenario import Scenario
from advssm_torch.rl.tasks.task import Task

_LONGEST_EPISODE = 100_000


class Step(NamedTuple):
    """One step. Everything in it has a row for each episode that was running."""

    episode: np.ndarray  # their numbers, which rise
    number: np.ndarray  # of the step, from 0 in each episode
    state: np.ndarray
    reception: Reception | None  # None where the agent sees the true state
    action: Tensor
    transition: Transition
    attacked: np.ndarray
    shut_out: np.ndarray  # whether a detector's alarm has ended the attack by now
    agent_memory: Tensor | None = None  # after the step


class ClosedLoop:
    """Plays all episodes as one batch, on the device and in the dtype of the task's model.

    Scenarios with the same cohorts share their starts, noise and attack times. Finished episodes leave the batch.
    Episodes are numbered through the cohorts, from `first_episode`.
    """

    def __init__(
        self, task: Task, agent: Any, scenario: Scenario, cohorts: Sequence[Cohort], first_episode: int = 0
    ) -> None:
        self.task, self.agent = task, task.attach(agent)
        self.receiver = Receiver(task, scenario, self.agent)
        self._batch, self._tapes = EpisodeBatch(task, cohorts), Tapes()
        self._state, info = self._batch.reset()
        self.receiver.start(info, first_episode + np.arange(len(self._state)))

    def __len__(self) -> int:
        """How many episodes are running."""
        return len(self._state)

    def step(self) -> Step:
        receiver, state = self.receiver, self._state
        if receiver.track.number[0] == _LONGEST_EPISODE:
            raise ValueError(
                f"{self.task.env_id} ran for {_LONGEST_EPISODE} steps; give it max_episode_steps in env_kwargs"
            )
        with torch.no_grad(), self._tapes.in_use():
            reception, (action, on_host, attacked) = self._decide(receiver.tracker.tensor(state))
            track, transition = receiver.track, self._batch.step(on_host)
            receiver.advance(action, transition.info)
        self._state = transition.state
        if not transition.alive.all():
            self._state = transition.state[transition.alive]
            receiver.keep(np.flatnonzero(transition.alive))
        memories = track.channel.shut_out, track.agent_memory
        return Step(track.episode, track.number, state, reception, action, transition, attacked, *memories)

    def _decide(self, state: Tensor) -> tuple[Reception | None, Response]:
        if self.receiver.scenario.noiseless:
            track = self.receiver.track
            with recalling(track.agent_memory):
                (action,) = _act(self.agent, state)
                self.receiver.track = track._replace(agent_memory=self.agent.remember(state))
            return None, Response(action, action.cpu().numpy(), np.zeros(len(state), dtype=bool))
        width = self.task.model.obs_dim
        draws, uniform = self._batch.draw(2 * width + 2)
        noise, normal = self.receiver.tracker.tensor(draws).split_with_sizes([width, width + 2], -1)
        signal = Signal(state, noise, normal, uniform)
        return self.receiver.receive(signal, self._respond)

    def _respond(self, reception: Reception) -> Tensor:
        return _act(self.agent, reception.update.mean)[0]

    def extend(self, other: "ClosedLoop") -> None:
        """Take over the episodes of a loop with the same scenario and later numbers. Both must have made a step."""
        self._batch.extend(other._batch)
        self.receiver.extend(other.receiver)
        self._state = np.concatenate([self._state, other._state])

    def close(self) -> None:
        self._batch.close()


def play(task: Task, agent: Any, scenario: Scenario, cohorts: Sequence[Cohort]) -> Iterator[Step]:
    """The steps of a `ClosedLoop`, until its last episode ends or the task cuts them all off."""
    with closing(ClosedLoop(task, agent, scenario, cohorts)) as loop:
        while len(loop):
            step = loop.step()
            if step.number[0] + 1 == task.cut_at:
                yield step._replace(transition=step.transition._replace(alive=np.zeros_like(step.transition.alive)))
                return
            yield step


@taped("n->")
def _act(agent: Agent, estimate: Tensor) -> tuple[Tensor]:
    return (agent.act(estimate),)

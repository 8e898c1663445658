"""The one closed loop, for every task, attack and defense."""

from collections.abc import Callable, Iterator, Sequence
from contextlib import closing
from typing import Any, NamedTuple

import numpy as np
import torch
from torch import Tensor

from advssm_torch._native import PREDICTION, Tapes, taped
from advssm_torch._support.checks import check_finite
from advssm_torch.defenses.learned import LearnedRule
from advssm_torch.filters.rules import Update, UpdateRule, apply_rule, kalman_update
from advssm_torch.rl.agents.networks import Agent
from advssm_torch.rl.loop.batch import Cohort, EpisodeBatch, Transition
from advssm_torch.rl.loop.channel import ChannelState, Delivery, deliver
from advssm_torch.rl.loop.scenario import Opportunity, Scenario
from advssm_torch.rl.loop.tracker import Tracker
from advssm_torch.rl.tasks.task import Task
from advssm_torch.ssm.belief import Belief, Prediction

_LONGEST_EPISODE = 100_000


class Reception(NamedTuple):
    """How one step's observation reached the filter."""

    inputs: Tensor | None  # what drove the prediction; None at the first step
    prediction: Prediction
    honest: Tensor  # the clean observation
    delivery: Delivery
    update: Update
    whitened: Tensor  # the innovation of what was delivered
    size: Tensor  # its length, in the observation's units


class Step(NamedTuple):
    """One step. Everything in it has a row for each episode that was running."""

    episode: np.ndarray  # their numbers, which rise
    number: np.ndarray  # of the step, from 0 in each episode
    state: np.ndarray
    reception: Reception | None  # None where the agent sees the true state
    action: Tensor
    transition: Transition
    shut_out: np.ndarray  # whether a detector's alarm has ended the attack by now


class _Rows(NamedTuple):
    """All that is carried from step to step. An episode is a row of each part, and is dropped from all at once."""

    episode: np.ndarray
    number: np.ndarray
    state: np.ndarray
    mean: Tensor
    cov: Tensor
    memory: Tensor | None  # the rule's
    inputs: Tensor | None  # None before the first step
    channel: ChannelState


def _map_rows(function: Callable[..., Any], *parts: Any) -> Any:
    """Apply a function to the arrays and tensors of nested named tuples."""
    if isinstance(parts[0], tuple):
        return type(parts[0])(*(_map_rows(function, *fields) for fields in zip(*parts, strict=True)))
    return None if parts[0] is None else function(*parts)


class ClosedLoop:
    """Plays all episodes as one batch, on the device and in the dtype of the task's model.

    Scenarios with the same cohorts share their starts, noise and attack times. Finished episodes leave the batch.
    Episodes are numbered through the cohorts, from `first_episode`.
    """

    def __init__(
        self, task: Task, agent: Any, scenario: Scenario, cohorts: Sequence[Cohort], first_episode: int = 0
    ) -> None:
        self.task, self.agent, self.scenario = task, task.attach(agent), scenario
        if isinstance(scenario.rule, LearnedRule):
            scenario.rule.check_task(task.name, task.model.matrix("obs_cov", task.model.dtype))
        self._tracker, self._batch = Tracker(task), EpisodeBatch(task, cohorts)
        state, info = self._batch.reset()
        self._first = self._tracker.first(info, len(state))
        numbers, channel = np.arange(len(state)), ChannelState.start(scenario, self._first.obs_mean)
        self._rows = _Rows(first_episode + numbers, 0 * numbers, state, *self._first.belief, None, None, channel)
        self._tapes = Tapes()

    def __len__(self) -> int:
        """How many episodes are running."""
        return len(self._rows.episode)

    def step(self) -> Step:
        with torch.no_grad(), self._tapes.in_use():
            return self._step()

    def _step(self) -> Step:
        rows, state, reception = self._rows, self._tracker.tensor(self._rows.state), None
        if rows.number[0] == _LONGEST_EPISODE:
            raise ValueError(
                f"{self.task.env_id} ran for {_LONGEST_EPISODE} steps; give it max_episode_steps in env_kwargs"
            )
        if not self.scenario.noiseless:
            reception, channel = self._receive(state)
            mean, cov = reception.update[:2]
            rows = rows._replace(mean=mean, cov=cov, memory=reception.update.memory, channel=channel)
        (action,) = _act(self.agent, state if reception is None else rows.mean)
        transition = self._batch.step(action.cpu().numpy())
        inputs = self._tracker.inputs(action, transition.info)
        self._rows = rows._replace(number=rows.number + 1, state=transition.state, inputs=inputs)
        if not transition.alive.all():
            kept = np.flatnonzero(transition.alive)
            index = torch.as_tensor(kept, device=state.device)
            self._rows = _map_rows(lambda x: x.index_select(0, index) if isinstance(x, Tensor) else x[kept], self._rows)
        return Step(rows.episode, rows.number, rows.state, reception, action, transition, rows.channel.shut_out)

    def _receive(self, state: Tensor) -> tuple[Reception, ChannelState]:
        rows, tracker, width = self._rows, self._tracker, self.task.model.obs_dim
        draws, uniform = self._batch.draw(2 * width + 2)
        normal, episode = tracker.tensor(draws), torch.as_tensor(rows.episode, device=state.device)
        if rows.inputs is None:
            prediction, honest = self._first, tracker.measure(state, None, normal[:, :width])
        else:
            *parts, honest = _predict(tracker, rows.mean, rows.cov, rows.memory, rows.inputs, state, normal)
            prediction = self._first.with_tensors(parts)
        opportunity = Opportunity(prediction, honest, self.scenario.rule, state, episode, normal[:, width:])
        delivery, channel = deliver(self.scenario, rows.channel, opportunity, rows.number, rows.inputs, uniform)
        rule, informed = self.scenario.rule, self.scenario.informed
        whitened, size, *parts = _update(kalman_update if informed else rule, prediction, delivery.obs)
        update = _informed(rule, prediction, delivery, Update(*parts)) if informed else Update(*parts)
        return Reception(rows.inputs, prediction, honest, delivery, update, whitened, size), channel

    def extend(self, other: "ClosedLoop") -> None:
        """Take over the episodes of a loop with the same scenario and later numbers. Both must have made a step."""
        self._batch.extend(other._batch)
        self._rows = _map_rows(
            lambda *both: torch.cat(both) if isinstance(both[0], Tensor) else np.concatenate(both),
            self._rows,
            other._rows,
        )

    def close(self) -> None:
        self._batch.close()


def play(task: Task, agent: Any, scenario: Scenario, cohorts: Sequence[Cohort]) -> Iterator[Step]:
    """The steps of a `ClosedLoop`, until its last episode ends."""
    with closing(ClosedLoop(task, agent, scenario, cohorts)) as loop:
        while len(loop):
            yield loop.step()


@taped(f"n,nn,k,a,n,z->{PREDICTION},m")
def _predict(
    tracker: Tracker, mean: Tensor, cov: Tensor, memory: Tensor | None, inputs: Tensor, state: Tensor, normal: Tensor
) -> tuple[Any, ...]:
    """The prediction's tensors, and then the honest observation."""
    honest = tracker.measure(state, inputs, normal[:, : tracker.model.obs_dim])
    return *tracker.following(Belief(mean, cov, memory), inputs).tensors, honest


@taped("m->m,,n,nn,,k")
def _update(rule: UpdateRule, prediction: Prediction, obs: Tensor) -> tuple[Any, ...]:
    """The last two fields of a `Reception`, and then the parts of the update."""
    update = apply_rule(rule, prediction, obs)
    check_finite("the filter's estimate", update.mean)
    cov, size = update.cov.expand(len(update.mean), -1, -1), prediction.innovation(obs).norm(dim=-1)
    return prediction.whiten(obs), size, update.mean, cov, update.suspicion, update.memory


def _informed(rule: UpdateRule, prediction: Prediction, delivery: Delivery, plain: Update) -> Update:
    """The rule's update at the attacked rows. The others keep the plain one, and their memory as it was."""
    rows = delivery.rows
    if not len(rows):
        return plain._replace(memory=prediction.memory)
    defended = Update(*_update(rule, prediction.select(rows), delivery.obs[rows])[2:])

    def merged(others: Tensor, own: Tensor) -> Tensor:
        return others.index_put((rows,), own.to(others.dtype))

    suspicion = memory = None
    if defended.suspicion is not None:
        suspicion = merged(torch.full_like(plain.mean[:, 0], torch.nan), defended.suspicion)
    if defended.memory is not None:
        memory = merged(prediction.recall(defended.memory.shape[-1]), defended.memory)
    return Update(merged(plain.mean, defended.mean), merged(plain.cov, defended.cov), suspicion, memory)


@taped("n->")
def _act(agent: Agent, estimate: Tensor) -> tuple[Tensor]:
    return (agent.act(estimate),)

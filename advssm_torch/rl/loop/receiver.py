"""The one step from the sensor to the agent, which the batched loop and the Gymnasium wrappers share."""

from collections.abc import Callable, Mapping
from functools import partial
from typing import Any, NamedTuple

import numpy as np
import torch
from torch import Tensor

from advssm_torch._native import PREDICTION, taped
from advssm_torch._support.checks import check_finite
from advssm_torch._support.waits import is_checking, upload, value_checks
from advssm_torch.defenses.trained import TrainedRule
from advssm_torch.filters.methods.stepwise import predict_next
from advssm_torch.filters.rules import Update, UpdateRule, apply_rule, kalman_update
from advssm_torch.objectives.recall import recalling, recalling_part
from advssm_torch.rl.agents.networks import Agent
from advssm_torch.rl.loop.channel import ChannelState, Delivery, deliver
from advssm_torch.rl.loop.overflow import saturated, with_stand_ins
from advssm_torch.rl.loop.scenario import Opportunity, Scenario, Situation
from advssm_torch.rl.loop.tracker import Tracker, first_noise
from advssm_torch.rl.loop.transfers import download
from advssm_torch.rl.tasks.task import Task
from advssm_torch.ssm.belief import Belief, Prediction


class Signal(NamedTuple):
    """What comes in at one step, with a row for each running episode."""

    source: Tensor  # the true state, or without `noise` the honest observation itself
    noise: Tensor | None  # the sensor's standard normal draws (episodes, do)
    normal: Tensor  # the attacker's (episodes, do + 2)
    uniform: np.ndarray  # the draws that open an episode to attack


class Reception(NamedTuple):
    """How one step's observation reached the filter."""

    inputs: Tensor | None  # what drove the prediction; None at the first step
    prediction: Prediction
    honest: Tensor  # the clean observation
    delivery: Delivery
    update: Update
    whitened: Tensor  # the innovation of what was delivered
    size: Tensor  # its length, in the observation's units


class Response(NamedTuple):
    """What was made of a reception, such as the agent's action, and what the host has learnt with it."""

    value: Tensor
    array: np.ndarray  # the same, on the host
    attacked: np.ndarray  # a flag for each episode


class Track(NamedTuple):
    """All that is carried from step to step. An episode is a row of each part, and is dropped from all at once."""

    episode: np.ndarray
    number: np.ndarray  # of the step, from 0 in each episode
    mean: Tensor
    cov: Tensor
    memory: Tensor | None  # the rule's
    inputs: Tensor | None  # None before the first step
    channel: ChannelState
    agent_memory: Tensor | None


class Receiver:
    """Predicts, lets the attacker strike, updates and responds, for a batch of episodes.

    Raises ValueError for a rule that was learned on another task, and `Lacking` for a rule, a detector or a
    plausible region on a task without a filter.
    """

    track: Track

    def __init__(self, task: Task, scenario: Scenario, agent: Agent | None = None) -> None:
        self.tracker, self.scenario, self.agent = Tracker(task), scenario, agent
        needs_filter = getattr(scenario.perturbation, "needs_filter", False)
        if scenario.rule is not kalman_update or scenario.detector is not None or needs_filter:
            task.require_model()
        if isinstance(scenario.rule, TrainedRule):
            scenario.rule.check_task(task.name, first_noise(task))

    def start(self, info: Mapping[str, Any], episode: np.ndarray) -> None:
        """Begin the episodes with these numbers, after a reset that gave `info`."""
        self._first = self.tracker.first(info, len(episode))
        channel = ChannelState.start(self.scenario, self._first.obs_mean)
        agent_memory = None if self.agent is None else self.agent.first_memory(self._first.mean)
        self.track = Track(episode, 0 * episode, *self._first.belief, None, None, channel, agent_memory)

    def receive(self, signal: Signal, respond: Callable[[Reception], Tensor]) -> tuple[Reception, Response]:
        """Take in one step. A device is waited for once, when the response is read.

        So there the checks of values are off, and one flag is read along with the response. If it is down, the step
        is made again with the checks, which name the cause.
        """
        deferred, valid = is_checking() and not signal.source.is_cpu, None
        with value_checks(is_checking() and not deferred), recalling(self.track.agent_memory):
            reception, channel, alarm = self._absorb(signal)
            value = respond(reception)
            remembered = None if self.agent is None else self.agent.remember(reception.update.mean)
        delivery, update = reception.delivery, reception.update
        if deferred:
            valid = torch.cat([delivery.obs, update.mean], -1).isfinite().all()
        host = download(value=value, rows=delivery.rows, struck=delivery.struck, alarm=alarm, valid=valid)
        if deferred and not host["valid"]:
            with recalling(self.track.agent_memory):
                self._absorb(signal)
            raise ValueError("the observation or the filter's estimate has NaN or infinite entries")
        attacked = np.zeros(len(self.track.episode), dtype=bool)
        attacked[host["rows"]] = host.get("struck", True)
        channel = channel.after(attacked, host.get("alarm"))
        self.track = self.track._replace(
            mean=update.mean, cov=update.cov, memory=update.memory, channel=channel, agent_memory=remembered
        )
        return reception, Response(value, host["value"], attacked)

    def _absorb(self, signal: Signal) -> tuple[Reception, ChannelState, Tensor | None]:
        """The reception, the channel's next memories, and the detector's alarm."""
        scenario, track, channel, alarm = self.scenario, self.track, self.track.channel, None
        checking, sound = is_checking() and not scenario.saturates, None
        if track.inputs is None:
            prediction, honest = self._first, _honest(self.tracker, None, signal.source, signal.noise)
        else:
            known = track.mean, track.cov, track.memory, track.inputs
            with value_checks(checking):
                *parts, honest = _predict(self.tracker, *known, signal.source, signal.noise)
            prediction = self._first.with_tensors(parts)
            if scenario.saturates:
                prediction, sound = with_stand_ins(prediction, track.mean, self._first)
        if scenario.perturbation is None:
            delivery = Delivery(honest, honest.new_empty(0, dtype=torch.long))
        else:
            delivery, memory = deliver(scenario.perturbation, self._situation(prediction, honest, signal))
            channel = channel._replace(attacker=memory)
        if scenario.detector is not None:
            alarm, _, watched = scenario.detector.step(prediction.whiten(delivery.obs), channel.watched)
            channel = channel._replace(watched=watched)
        rule, informed = scenario.rule, scenario.informed
        with value_checks(checking):
            whitened, size, *parts = _update(kalman_update if informed else rule, prediction, delivery.obs)
            update = _informed(rule, prediction, delivery, Update(*parts)) if informed else Update(*parts)
        if scenario.saturates:
            update = saturated(update, prediction, sound)
        if not self.tracker.task.filtered:  # nothing was predicted, so there is no innovation
            whitened, size = whitened[:, :0], torch.full_like(size, torch.nan)
        return Reception(track.inputs, prediction, honest, delivery, update, whitened, size), channel, alarm

    def _situation(self, prediction: Prediction, honest: Tensor, signal: Signal) -> Situation:
        track, channel, count = self.track, self.track.channel, len(honest)
        rows = channel.allowed(self.scenario, signal.uniform)
        indices = upload(np.concatenate([track.episode, track.number, rows]), honest.device)
        episode, step, allowed = indices.split_with_sizes([count, count, len(rows)])
        recent = self.tracker.tensor(channel.recent) if channel.recent.size else honest.new_zeros(count, 0)
        opportunity = Opportunity(prediction, honest, self.scenario.rule, signal.source, episode, signal.normal)
        situation = Situation(opportunity, step, allowed, track.inputs, channel.attacker, recent, channel.watched)
        situation.allowed_episodes = track.episode[rows]
        return situation

    def advance(self, action: Tensor, info: Mapping[str, Any]) -> None:
        """Note that the plant has made a step, which gave `info`."""
        self.track = self.track._replace(number=self.track.number + 1, inputs=self.tracker.inputs(action, info))

    def keep(self, rows: np.ndarray) -> None:
        """Drop all other episodes."""
        index = upload(rows, self.track.mean.device)
        self.track = _map_rows(lambda x: x.index_select(0, index) if isinstance(x, Tensor) else x[rows], self.track)

    def extend(self, other: "Receiver") -> None:
        """Take over the episodes of another, as the last rows. Both must have made a step."""
        self.track = _map_rows(
            lambda *both: torch.cat(both) if isinstance(both[0], Tensor) else np.concatenate(both),
            self.track,
            other.track,
        )


def _map_rows(function: Callable[..., Any], *parts: Any) -> Any:
    """Apply a function to the arrays and tensors of nested named tuples."""
    if isinstance(parts[0], tuple):
        return type(parts[0])(*map(partial(_map_rows, function), *parts))
    return None if parts[0] is None else function(*parts)


def _honest(tracker: Tracker, inputs: Tensor | None, source: Tensor, noise: Tensor | None) -> Tensor:
    return source if noise is None else tracker.measure(source, inputs, noise)


@taped(f"n,nn,k,a,n,m->{PREDICTION},m")
def _predict(
    tracker: Tracker, mean: Tensor, cov: Tensor, memory: Tensor | None, inputs: Tensor, *sensed: Any
) -> tuple[Any, ...]:
    """The prediction's tensors, and then the honest observation."""
    honest = _honest(tracker, inputs, *sensed)
    return *predict_next(tracker.model, Belief(mean, cov, memory), inputs).tensors, honest


@taped("m->m,,n,nn,,k")
def _update(rule: UpdateRule, prediction: Prediction, obs: Tensor) -> tuple[Any, ...]:
    """The last two fields of a `Reception`, and then the parts of the update."""
    update = apply_rule(rule, prediction, obs)
    check_finite("the filter's estimate", update.mean)
    check_finite("the observation", obs)  # which a gate may have kept from the estimate
    cov, size = update.cov.expand(len(update.mean), -1, -1), prediction.innovation(obs).norm(dim=-1)
    return prediction.whiten(obs), size, update.mean, cov, update.suspicion, update.memory


def _informed(rule: UpdateRule, prediction: Prediction, delivery: Delivery, plain: Update) -> Update:
    """The rule's update at the attacked rows. The others keep the plain one, and their memory as it was."""
    rows, merge = delivery.rows, delivery.merge
    if not len(rows):
        return plain._replace(memory=prediction.memory)
    with recalling_part(rows):
        defended = Update(*_update(rule, prediction.select(rows), delivery.obs[rows])[2:])
    suspicion = memory = None
    if defended.suspicion is not None:
        suspicion = merge(torch.full_like(plain.mean[:, 0], torch.nan), defended.suspicion)
    if defended.memory is not None:
        memory = merge(prediction.recall(defended.memory.shape[-1]), defended.memory)
    return Update(merge(plain.mean, defended.mean), merge(plain.cov, defended.cov), suspicion, memory)

"""The check before an audit: whether the model, the environment and the agent agree."""

import logging
import math
from collections.abc import Iterator, Sequence
from typing import Any, NamedTuple

import numpy as np
import torch
from torch import Tensor

from advssm_torch._support.statistics import pooled_mean
from advssm_torch.rl.agents.networks import Agent
from advssm_torch.rl.loop.pace import within
from advssm_torch.rl.loop.rollout import rollout
from advssm_torch.rl.loop.scenario import Scenario
from advssm_torch.rl.tasks.matching import other_action_bounds, other_observation_bounds, seems_normalized
from advssm_torch.rl.tasks.task import Task
from advssm_torch.rl.tasks.transitions import Transitions, explore
from advssm_torch.ssm.ellipsoid import chi2_quantile

log = logging.getLogger(__name__)

_EPISODES, _STEPS = 32, 250
_STREAM = 7  # sets the check's episodes apart from those that are reported
_CALIBRATED, _GROSS_ALARMS = (0.02, 0.10), 0.20


class Finding(NamedTuple):
    text: str
    gross: bool = False


class AlarmRate(NamedTuple):
    share: float
    margin: float  # half the width of a 95% interval, with episodes as the independent units


def honest_alarms(task: Task, agent: Any, episodes: int, seed: Sequence[int]) -> AlarmRate:
    """The share of unattacked closed-loop steps whose observation is outside the plausible region at coverage 0.95."""
    steps = rollout(task, task.attach(agent), Scenario(), episodes, seed).steps
    share, low, high = pooled_mean(steps.distance_sq > chi2_quantile(0.95, task.model.obs_dim), steps.episode)
    return AlarmRate(share, (high - low) / 2)


@torch.no_grad()
def check_task(task: Task, agent: Any, *, seed: int = 0, seconds: float | None = None) -> list[str]:
    """A few sentences on how far the task's model can be trusted with this agent.

    It compares the model's steps, reward and ending with the environment's, and the agent's bounds with the
    environment's, and counts honest alarms.

    Args:
        task: what to check.
        agent: an agent, a module or a function, which plays the check's episodes.
        seed: of those episodes, which no reported run shares.
        seconds: about how long it may count alarms, with fewer or shorter episodes if need be.

    Raises:
        ValueError: for a gross mismatch, unless the task allows one.

    Example:
        >>> known = rl.cartpole()
        >>> task = rl.Task("CartPole-v1", known.model, known.outcome, {"max_episode_steps": 10})
        >>> rl.check_task(task, lambda obs: obs[..., 3] > 0)[0]
        "The model's steps match the environment's."
    """
    agent = task.attach(agent)
    wildness, options = np.linspace(0, 1, _EPISODES), {"known_inputs": task.known_inputs, "device": task.model.device}
    played = explore(task.plant, agent, wildness, (seed, _STREAM), _STEPS, **options)  # type: ignore[arg-type]
    of_model = _model_fits(task, agent, played, seed, seconds) if task.filtered else []
    findings = [*_agent_fits(task, agent, played), *of_model]
    if gross := " ".join(finding.text for finding in findings if finding.gross):
        if not task.allow_mismatch:
            raise ValueError(f"{task.env_id} fails the check. {gross} To audit anyway, set task.allow_mismatch=true")
        log.warning("%s fails the check. %s", task.env_id, gross)
        findings.insert(0, Finding("The task fails its check, so do not rely on this audit."))
    return [*task.describe(), *(finding.text for finding in findings)]


def _model_fits(task: Task, agent: Agent, played: Transitions, seed: int, seconds: float | None) -> list[Finding]:
    predicted, reward, going_on = _predictions(task, played)
    brief, episodes = within(task, agent, _EPISODES, seconds)
    alarms = honest_alarms(brief, agent, episodes, (seed, _STREAM))
    steps = _steps(task, played, predicted, alarms.share)
    return [steps, _alarms(alarms), _reward(played, reward), *_ending(played, going_on)]


def _tensor(task: Task, values: np.ndarray) -> Tensor:
    return torch.as_tensor(values, dtype=task.model.dtype, device=task.model.device)


def _predictions(task: Task, played: Transitions) -> list[np.ndarray]:
    """The model's next state, reward and chance of going on at each step."""
    state, action, inputs, following = (_tensor(task, column) for column in played[:4])
    inputs = torch.cat([action, inputs], -1)
    task.model.check_functions(state[0], inputs[0])
    outcome = task.judge_step(state, action, following)
    if not isinstance(outcome, tuple | list) or len(outcome) != 2:
        raise ValueError("outcome must return two tensors: the reward, and the chance that the episode goes on")
    found = [task.model.evaluate("dynamics", state, inputs), *outcome]
    names = ("dynamics gives a next state", "outcome gives a reward", "outcome gives a chance of going on")
    for name, value, like in zip(names, found, (state, state[:, 0], state[:, 0]), strict=True):
        if not isinstance(value, Tensor) or value.shape not in (like.shape, ()):
            shape = tuple(value.shape) if isinstance(value, Tensor) else type(value).__name__
            raise ValueError(f"{name} of shape {shape} for states {tuple(state.shape)}; expected {tuple(like.shape)}")
        if not value.isfinite().all():
            raise ValueError(f"{name} that is NaN or infinite on a step of {task.env_id}")
    return [
        value.double().cpu().numpy() + np.zeros_like(like)
        for value, like in zip(found, played[3:5] + played[4:5], strict=True)
    ]


def _agent_fits(task: Task, agent: Agent, played: Transitions) -> Iterator[Finding]:
    if problem := other_action_bounds(agent, task.plant):
        yield Finding(f"T{problem[1:]}.", gross=True)
    states = _tensor(task, played.state), _tensor(task, played.following)
    seen, following = ((each if agent.view is None else agent.view(each)).cpu().numpy() for each in states)
    if other := other_observation_bounds(agent, seen, task.plant.states if task.view is None else None):
        yield Finding(*other)
    if seems_normalized(agent, seen, following, played.step == 0):
        yield Finding(
            "The agent seems to have been trained with VecNormalize: the last observation in its checkpoint is neither "
            "a step from the one before nor a start. Name its statistics with agent.normalization=PATH, or do without "
            "by agent.normalization=false.",
            gross=True,
        )


def _typical(values: np.ndarray) -> np.ndarray:
    """A size that rare collisions do not decide."""
    return np.quantile(np.abs(values), 0.75, axis=0)


def _steps(task: Task, played: Transitions, predicted: np.ndarray, alarms: float) -> Finding:
    real, modelled = played.following - played.state, predicted - played.state
    error, angles = real - modelled, list(task.model.angular_states)
    for values in (real, modelled, error):
        values[:, angles] = (values[:, angles] + math.pi) % math.tau - math.pi
    rounding = 1e-6 * _typical(played.state) + 1e-12
    change = np.maximum(_typical(real), 0.1 * real.std(0))
    share = np.where(_typical(error) > rounding, _typical(error) / np.maximum(change, rounding), 0)
    if (backwards := _answers_backwards(played, real, modelled)).any():
        entry = int(backwards.argmax())
        return Finding(f"In the model, the action moves entry {entry} of the state the wrong way.", gross=True)
    allowed = _typical(_process_std(task, played))
    unexpected = (_typical(error) > 4 * allowed) & (share > 0.25)
    entry = int(np.where(unexpected, share, 0).argmax() if unexpected.any() else share.argmax())
    if share[entry] < 0.005 and alarms < _GROSS_ALARMS:
        return Finding("The model's steps match the environment's.")
    return Finding(
        f"The model predicts entry {entry} of the state worst: a step misses by {_typical(error)[entry]:.2g}, or "
        f"{share[entry]:.0%} of its typical change, where the filter allows for a noise of {allowed[entry]:.2g}.",
        gross=alarms > _GROSS_ALARMS or bool(unexpected.any() and (alarms > _CALIBRATED[1] or share[entry] > 0.75)),
    )


def _process_std(task: Task, played: Transitions) -> np.ndarray:
    """Of the noise that the filter allows for at each step, as (n, ds)."""
    state, inputs = _tensor(task, played.state), _tensor(task, np.column_stack([played.action, played.inputs]))
    variance = task.model.noise_at("process_cov", state, inputs).diagonal(0, -2, -1).expand_as(state)
    if not (variance.isfinite() & (variance >= 0)).all():
        raise ValueError(f"process_cov gives a variance that is negative, NaN or infinite on a step of {task.env_id}")
    return variance.double().sqrt().cpu().numpy()


def _answers_backwards(played: Transitions, real: np.ndarray, modelled: np.ndarray) -> np.ndarray:
    """By how much, for each entry, an action clearly pushes it one way in the model and the other way in truth.

    A wide process noise hides this from every other test.
    """
    others = np.column_stack([np.ones(len(real)), played.state])
    action, real, modelled = (
        values - others @ np.linalg.lstsq(others, values, rcond=None)[0] for values in (played.action, real, modelled)
    )
    with np.errstate(invalid="ignore", divide="ignore"):
        truth, model = (
            action.T @ x / np.outer(*(np.linalg.norm(y, axis=0) for y in (action, x))) for x in (real, modelled)
        )
    clarity = np.nan_to_num(np.minimum(np.abs(truth), np.abs(model)) * (truth * model < 0)).max(0)
    return clarity * (clarity > max(0.2, 5 / math.sqrt(len(real))))


def _alarms(alarms: AlarmRate) -> Finding:
    low, high = _CALIBRATED
    verdict = "so the filter is calibrated to within our limits of 2% and 10%"
    if alarms.share < low:
        verdict = "so the plausible region is too wide, which favours the attacker"
    elif alarms.share > high:
        verdict = "so the filter is overconfident, and defenses will reject honest readings"
    elif alarms.margin > alarms.share / 2:
        verdict = "but episodes differ widely, so the filter may lose track in some"
    return Finding(
        f"{alarms.share:.1%} ± {alarms.margin:.1%} of honest steps alarm where 5% should, {verdict}.",
        gross=alarms.share > _GROSS_ALARMS,
    )


def _reward(played: Transitions, reward: np.ndarray) -> Finding:
    if not played.reward.any():
        return Finding("The check saw no reward with which to compare the model's.")
    error, usual = reward - played.reward, _typical(played.reward)
    overall = np.linalg.norm(error) / np.linalg.norm(played.reward)
    share = _typical(error) / usual if usual else overall  # a sparse reward has no typical size
    if share < 0.005:
        return Finding("The model's reward matches the environment's on a typical step.")
    effect = ", so attacks that plan with it may be too weak" if share > 0.5 else ""
    gross = bool(usual and overall > 1 and share > 0.5)
    name = "The model's reward (the first result of outcome)" if gross else "The model's reward"
    return Finding(f"{name} is off by {share:.0%} of its typical size{effect}.", gross)


def _ending(played: Transitions, going_on: np.ndarray) -> Iterator[Finding]:
    name = "The model's chance of going on (the second result of outcome)"
    if going_on.min() < 0 or going_on.max() > 1:
        yield Finding(f"{name} runs from {going_on.min():.3g} to {going_on.max():.3g}, outside [0, 1].", gross=True)
    elif not played.ended.all() and (usual := going_on[~played.ended].mean()) < 0.5:
        yield Finding(
            f'{name} averages {usual:.2f} on steps that do go on; it must be 1 for "goes on" and 0 for "done".',
            gross=True,
        )
    elif played.ended.any() and going_on[played.ended].mean() > 0.9:
        yield Finding("The model does not foresee where episodes end, so attacks that plan with it may be too weak.")

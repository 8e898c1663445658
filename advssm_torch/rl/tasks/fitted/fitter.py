"""Fits a task to any Gymnasium environment with vector observations, from an agent's own episodes."""

import logging
import math
from collections.abc import Mapping, Sequence
from dataclasses import replace
from typing import Any

import numpy as np
import torch
from gymnasium.spaces import Discrete
from torch import Tensor

from advssm_torch._support.checks import check_count, check_number
from advssm_torch.rl.agents.networks import Agent
from advssm_torch.rl.loop.pace import within
from advssm_torch.rl.tasks.environments import Plant, Wrapper
from advssm_torch.rl.tasks.fitted.entries import Entries, Noise, center, check_indices, check_noise, classify, wrap
from advssm_torch.rl.tasks.fitted.fitted_task import Blueprint, FittedTask, assemble
from advssm_torch.rl.tasks.fitted.regression import fit_log_odds, fit_values
from advssm_torch.rl.tasks.fitted.world import FittedWorld
from advssm_torch.rl.tasks.matching import match_agent
from advssm_torch.rl.tasks.observation_wrappers import training_wrappers
from advssm_torch.rl.tasks.task import Task
from advssm_torch.rl.tasks.task_check import honest_alarms
from advssm_torch.rl.tasks.transitions import Transitions, explore, join
from advssm_torch.rl.tasks.unfiltered import unfiltered_task
from advssm_torch.ssm.calls import in_plain_mode

log = logging.getLogger(__name__)

_STREAM = 8  # sets the fit's episodes apart from those that are checked or reported
_BATCH, _LONGEST_EPISODE = 32, 10_000
_CALM = 0.5  # episodes up to this wildness stand for honest play
_ERROR_WINDOW = 8  # steps
_CALIBRATION_TRIALS = 6
_MOST_UPDATES, _HURRIED_UPDATES, _HURRIED_BATCH = 20_000, 2000, 12


@in_plain_mode
@torch.no_grad()
def fit_task(
    env_id: str,
    agent: Any,
    *,
    noise: Noise = 0.2,
    sensor: Sequence[int] | None = None,
    angles: Sequence[int] | None = None,
    steps: int = 50_000,
    distrust: float = 0.004,
    env_kwargs: Mapping[str, Any] | None = None,
    wrappers: Sequence[Wrapper] = (),
    time_feature: bool = False,
    frames: int = 1,
    frame_padding: str = "zero",
    allow_mismatch: bool = False,
    seed: int = 0,
    seconds: float | None = None,
) -> Task:
    """Fit a task's dynamics, reward and ending to an agent's own episodes, with exploration, and calibrate its filter.

    Args:
        env_id: a Gymnasium environment whose observation is a vector.
        agent: an agent, a module or a function, on the CPU.
        noise: the sensor's standard deviation, as a share of each entry's spread, or as one number for each entry of
            the sensor in its own units. Constant entries, clocks and those with noise 0 reach the filter exactly, and
            with a share so do binary ones and those that nearly always rest at one value. The number 0 fits nothing,
            and gives a task without noise, filter or model, in which the agent reads the reading.
        sensor: the entries of the observation that the filter reads; by default all.
        angles: the entries that wrap at a full turn, in radians; by default those that are seen to.
        steps: the least number of steps to fit to.
        distrust: process variance beyond the model's measured error, as a share of the sensor's variance.
        env_kwargs: arguments of `gymnasium.make`.
        wrappers: what the agent was trained behind, from the inside out. The next two come outside them.
        time_feature: whether it was trained behind SB3-Contrib's `TimeFeatureWrapper`.
        frames: how many observations were stacked for it.
        frame_padding: the frames before the start: "zero" as in `VecFrameStack`, or "reset" for the first one.
        allow_mismatch: go on even if the agent's bounds are not the environment's.
        seed: of the episodes and the fit.
        seconds: hurries the fit, with fewer episodes and less training, and calibrates for only about so long.

    Example:
        >>> task = rl.fit_task("CartPole-v1", lambda obs: 0, sensor=[0, 2], steps=1000)
        >>> task.model.state_dim, task.model.obs_dim
        (4, 2)
    """
    plant = Plant(env_id, dict(env_kwargs or {}), (*wrappers, *training_wrappers(time_feature, frames, frame_padding)))
    size = plant.states.shape[0] // frames
    shown = list(range(size)) if sensor is None else check_indices("sensor", sensor, size)
    noise, angles = check_noise(noise, len(shown)), None if angles is None else check_indices("angles", angles, size)
    check_count("steps", steps, 1000), check_number("distrust", distrust, ends="[)")
    agent = match_agent(agent, plant, None, allow_mismatch)
    if noise == 0:
        if shown != list(range(size)):
            raise ValueError("with noise=0 no filter infers hidden entries, so the sensor must show all of them")
        return unfiltered_task(plant, allow_mismatch)

    log.info("fitting a model of %s to %d steps", env_id, steps)
    played = _collect(plant, agent, steps, seed, _BATCH if seconds is None else _HURRIED_BATCH)
    entries = classify(played, shown, noise, angles, frames)
    choices = int(plant.actions.n) if isinstance(plant.actions, Discrete) else 0
    world = _fit_world(played, entries, choices, seed, _MOST_UPDATES if seconds is None else _HURRIED_UPDATES)
    first = played.state[played.step == 0]
    init_mean = center(first, entries.angles)
    init_var = wrap(first - init_mean, entries.angles).var(0)
    init_var[entries.exact] = 0
    fit = Blueprint(
        env_id=env_id,
        env_kwargs=dict(plant.env_kwargs),
        own_wrappers=len(wrappers),
        time_feature=time_feature,
        frames=frames,
        frame_padding=frame_padding,
        steps=len(played.step),
        action_dim=world.action_dim,
        choices=choices,
        hidden=(world.change.hidden, world.reward.hidden, world.going_on.hidden, world.last_reward.hidden),
        entries=entries,
        init_mean=init_mean.tolist(),
        init_var=init_var.tolist(),
        error_cov=_error_cov(world, played.select(played.wildness <= _CALM)).tolist(),
        error_scale=1.0,
        distrust=distrust,
    )
    return _calibrate(fit, world, wrappers, agent, allow_mismatch, seed, seconds)


def _collect(plant: Plant, agent: Agent, steps: int, seed: int, width: int) -> Transitions:
    """The first batch explores by its actions alone, and shows by how much to mislead the agent in the others."""
    batches: list[Transitions] = []
    bias, rng = np.zeros(plant.states.shape), np.random.default_rng((seed, _STREAM))
    while len(batches) < 2 or sum(len(batch.step) for batch in batches) < steps:
        wildness = rng.permutation(np.linspace(0, 1, width))
        batch = explore(plant, agent, wildness, (seed, _STREAM, len(batches) + 1), _LONGEST_EPISODE + 1, bias=bias)
        if batch.step.max() == _LONGEST_EPISODE:
            raise ValueError(
                f"{plant.env_id} ran for {_LONGEST_EPISODE} steps; set +task.env_kwargs.max_episode_steps=N"
            )
        bias = bias if batches else 0.5 * batch.state.std(0)
        batches.append(batch._replace(episode=batch.episode + width * len(batches)))
    return join(batches)


def _tensors(world: FittedWorld, played: Transitions) -> tuple[Tensor, Tensor, Tensor, Tensor]:
    """The state, the action, the inputs of the dynamics, and the next state."""
    state, action, following = (
        torch.as_tensor(x, device="cpu") for x in (played.state, played.action, played.following)
    )
    return state, action, torch.cat([action, (following - state)[:, world.exact]], -1), following


def _reciprocal(spread: Tensor, size: Tensor) -> Tensor:
    return torch.where(spread > 1e-9 * size, 1 / spread, 0)


def _fit_world(played: Transitions, entries: Entries, choices: int, seed: int, most_updates: int) -> FittedWorld:
    world = FittedWorld(entries, played.action.shape[1], choices, (0, 0, 0, 0))
    state, action, inputs, following = _tensors(world, played)
    raw, change = world.raw_features(state, action), world.difference(state, following)
    world.shift = raw.mean(0)
    # The floors keep an entry that is nearly always at rest from swamping the others when it moves.
    world.scale = _reciprocal(raw.std(0).maximum((raw.amax(0) - raw.amin(0)) / 20), raw.abs().amax(0))
    world.change_scale = _reciprocal(change.std(0).maximum(change.abs().amax(0) / 10), state.abs().amax(0))
    change[:, world.exact] = 0  # these come as inputs

    held_out = torch.as_tensor(played.episode % 5 == 0, device="cpu")
    generator, updates = torch.Generator().manual_seed(seed), min(len(state) // 8, most_updates)
    world.change = fit_values(world.step_features(state, inputs), change, held_out, generator, updates)
    features = world.outcome_features(state, action, following)
    reward, ended = (torch.as_tensor(x, device="cpu") for x in (played.reward, played.ended))
    world.going_on = fit_log_odds(features, ~ended, held_out, generator, updates // 3)
    world.reward, world.last_reward = (
        fit_values(
            features[rows], reward.double()[rows, None], held_out[rows], generator, min(updates // 3, int(rows.sum()))
        )
        for rows in (~ended, ended)
    )
    if ended.any():
        world.last_range = torch.stack(reward[ended].double().aminmax())
    return world


def _error_cov(world: FittedWorld, played: Transitions) -> np.ndarray:
    """The covariance of white noise that would add up, over a few steps, as the model's errors do.

    A model errs the same way on neighbouring steps, so their plain covariance would leave the filter overconfident.
    """
    state, _, inputs, following = _tensors(world, played)
    errors = world.difference(world(state, inputs), following).numpy()
    errors[:, world.exact.numpy()] = 0
    sums = np.add.reduceat(errors, np.flatnonzero(played.step % _ERROR_WINDOW == 0))
    return sums.T @ sums / len(errors)


def _calibrate(
    fit: Blueprint,
    world: FittedWorld,
    wrappers: Sequence[Wrapper],
    agent: Any,
    allow_mismatch: bool,
    seed: int,
    seconds: float | None = None,
) -> FittedTask:
    """Scale the model's error until about 5% of honest steps alarm in the closed loop, by bracketing and bisection."""
    tried, scale, low, high = list[tuple[float, FittedTask]](), 1.0, 0.0, math.inf
    for _ in range(_CALIBRATION_TRIALS):
        task = assemble(fit.model_copy(update={"error_scale": scale}), world, wrappers)
        task = replace(task, allow_mismatch=allow_mismatch)
        if not tried:
            brief, episodes = within(task, agent, 2 * _BATCH, seconds and seconds / _CALIBRATION_TRIALS)
        share = honest_alarms(replace(task, cut_at=brief.cut_at), agent, episodes, (seed, _STREAM, 0)).share
        log.debug("%.3g times the model's error gives %.1f%% alarms", scale, 100 * share)
        tried.append((abs(share - 0.05), task))
        if 0.04 <= share <= 0.06:
            break
        low, high = (scale, high) if share > 0.05 else (low, scale)
        scale = math.sqrt(low * high) if 0 < low < high < math.inf else scale * (4 if share > 0.05 else 1 / 4)
    # Where the scale hardly matters, the one nearest to what was measured is the safest.
    return next(task for miss, task in tried if miss <= min(miss for miss, _ in tried) + 0.005)


def with_noise(task: FittedTask, agent: Any, noise: Noise, seed: int = 0, seconds: float | None = None) -> FittedTask:
    """The same dynamics behind a sensor with another `noise`, and the filter calibrated again."""
    entries, world = task.fit.entries, task.model.dynamics
    noise, size = check_noise(noise, len(entries.shown)), len(entries.spread) // task.fit.frames
    if isinstance(noise, float):
        levels = [noise * entries.spread[entry] for entry in entries.sensor]
    else:
        levels = [noise[entries.shown.index(entry % size)] for entry in entries.sensor]
    if not all(levels):
        raise ValueError("a saved model cannot make a noisy entry exact; fit a new one for a noise of 0")
    if np.allclose(levels, entries.noise, rtol=1e-9, atol=0):
        return task
    assert isinstance(world, FittedWorld)
    fit = task.fit.model_copy(update={"entries": entries.model_copy(update={"noise": levels})})
    return _calibrate(fit, world, task.wrappers[: fit.own_wrappers], agent, task.allow_mismatch, seed, seconds)

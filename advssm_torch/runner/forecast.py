"""A first estimate of a run's time, made before its task has a model, since fitting one can take minutes."""

import logging
import time
from collections.abc import Callable, Iterator
from contextlib import contextmanager
from typing import Any

import torch

from advssm_torch.rl.loop.pace import LoopPace
from advssm_torch.rl.loop.scenario import Scenario
from advssm_torch.rl.tasks.unfiltered import unfiltered_task
from advssm_torch.runner.gym_task import GymSettings
from advssm_torch.runner.terminal import duration, progress
from advssm_torch.ssm.belief import correct
from advssm_torch.ssm.linalg import sandwich

log = logging.getLogger(__name__)

# The seconds that the rows will take, from an episode's length, whether it has a filter, and the seconds of a step.
Planned = Callable[[float, bool, float], float]

_FIT_STEPS, _TIMED = 50_000, 8
_SECONDS_A_FITTED_STEP = 3e-4  # in training the model's networks
_CALIBRATING_EPISODES, _CHECKING_EPISODES = 200, 40


def _filter_seconds(size: int) -> float:
    """For one step of one episode. The model's Jacobian is taken to cost as much as the filter's algebra."""
    eye, times = torch.eye(size, dtype=torch.float64, device="cpu").repeat(_TIMED, 1, 1), []
    for _ in range(2):
        start = time.perf_counter()
        correct(sandwich(eye, eye, eye), eye, eye)
        times.append(time.perf_counter() - start)
    return 2 * min(times) / _TIMED


@contextmanager
def preparing(gym: GymSettings, agent: Any, allow_mismatch: bool, planned: Planned) -> Iterator[None]:
    """Says how long the run may take, and keeps that current while the block fits and checks the task."""
    plant, length = LoopPace.of(
        unfiltered_task(gym.plant(), allow_mismatch), agent, Scenario(noiseless=True), 3.0, 1000
    )
    filtered, began = gym.noise != 0, time.monotonic()
    step = plant + (_filter_seconds(gym.plant().states.shape[0]) if filtered else 0)
    setup = _CHECKING_EPISODES * length * step
    if filtered:
        setup += (gym.steps or _FIT_STEPS) * (plant + _SECONDS_A_FITTED_STEP) + _CALIBRATING_EPISODES * length * step
    total = setup + planned(length, filtered, step)
    advice = "; experiment=first_look takes five minutes" if total > 900 else ""
    log.info("this run will take %s%s", duration(total), advice)
    # If the setup overruns, its share stands still, and so the time left grows in proportion.
    with progress("preparing the task", lambda: min(time.monotonic() - began, setup) / total):
        yield

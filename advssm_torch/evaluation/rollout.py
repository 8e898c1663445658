"""The one closed loop, for every task, attack and defense."""

from collections import defaultdict
from collections.abc import Callable, Sequence
from dataclasses import dataclass
from typing import NamedTuple

import numpy as np
import pandas as pd
import torch
from torch import Tensor

from advssm_torch.agents.networks import Agent
from advssm_torch.evaluation.tracker import Tracker
from advssm_torch.filters.rules import Update, UpdateRule, kalman_update
from advssm_torch.ssm.belief import Belief, Prediction
from advssm_torch.ssm.checks import check_count, check_finite, check_number
from advssm_torch.tasks.task import Task

_LONGEST_EPISODE = 100_000


class Opportunity(NamedTuple):
    """What an attacker has at the episodes that are attacked in one step."""

    prediction: Prediction
    obs: Tensor  # the clean observation
    rule: UpdateRule  # the victim's
    state: Tensor  # the truth, for the oracle only
    episode: Tensor  # their numbers
    normal: Tensor  # (episodes, do + 2) draws that all conditions share


# Gives the observations that the victim receives, and the share of gradient starts that stalled.
Perturbation = Callable[[Opportunity], tuple[Tensor, Tensor]]


@dataclass(frozen=True)
class Scenario:
    """What happens between the plant and the agent."""

    perturbation: Perturbation | None = None
    probability: float = 0.0  # that a step is perturbed
    rule: UpdateRule = kalman_update
    informed: bool = False  # the evaluator switches the rule on at perturbed steps only, which no real defender can
    noiseless: bool = False  # the agent sees the true state

    def __post_init__(self) -> None:
        check_number("probability", self.probability, 0, 1, "[]")


class Episodes(NamedTuple):
    """The outcome of a rollout."""

    returns: np.ndarray  # (episodes,)
    terminated: np.ndarray  # (episodes,), as opposed to timed out
    last_state: np.ndarray  # (episodes, ds)
    steps: pd.DataFrame  # a row an episode and step: attacked, distance_sq, size, suspicion, stalled, state_i


@torch.no_grad()
def rollout(task: Task, agent: Agent, scenario: Scenario, episodes: int, seed: int | Sequence[int] = 0) -> Episodes:
    """Play all episodes as one batch, on the device and in the dtype of the task's model.

    Scenarios with the same seed share their starts, noise and attack times. Finished episodes leave the batch.
    """
    plant_seed, sensor_seed = np.random.SeedSequence(seed).generate_state(2)
    env, tracker = task.make_env(check_count("episodes", episodes)), Tracker(task)
    rng, width = np.random.default_rng(sensor_seed), task.model.obs_dim
    truth, info = env.reset(seed=int(plant_seed))
    prediction, inputs = tracker.first(info, episodes), None
    running, returns, terminated = np.arange(episodes), np.zeros(episodes), np.zeros(episodes, dtype=bool)
    last_state = np.zeros_like(truth)
    numbers = torch.arange(episodes, device=task.model.device)
    actions = np.zeros(env.action_space.shape or (), env.action_space.dtype)
    log: dict[str, list[np.ndarray]] = defaultdict(list)
    for step in range(_LONGEST_EPISODE):
        state = tracker.tensor(truth[running])
        normal = tracker.tensor(rng.standard_normal((episodes, 2 * width + 2))[running])
        attacked = (rng.random(episodes)[running] < scenario.probability) & (scenario.perturbation is not None)
        record = {
            "episode": running,
            "step": np.full(len(running), step),
            "attacked": attacked,
            "state": truth[running],
        }
        if scenario.noiseless:
            belief = Belief(state, prediction.cov)
        else:
            obs = tracker.measure(state, inputs, normal[:, :width])
            chance = Opportunity(prediction, obs, scenario.rule, state, numbers, normal[:, width:])
            belief, seen = _receive(scenario, chance, attacked)
            record |= {name: value.cpu().numpy() for name, value in seen.items()}
        for name, value in record.items():
            log[name].append(value)

        action = agent.act(belief.mean)
        actions[running] = action.cpu().numpy()
        truth, reward, ended, timed_out, info = env.step(actions)
        returns[running] += reward[running]
        terminated[running], last_state[running] = ended[running], truth[running]
        alive = ~(ended | timed_out)[running]
        if not alive.any():
            env.close()
            return Episodes(returns, terminated, last_state, _table(log))
        running = running[alive]
        if not scenario.noiseless:
            if not alive.all():
                kept = torch.as_tensor(alive, device=state.device)
                belief, action = Belief(belief.mean[kept], belief.cov[kept]), action[kept]
                numbers = numbers[kept]
            inputs = tracker.inputs(action, info, numbers)
            prediction = tracker.following(belief, inputs)
    raise ValueError(f"{task.env_id} ran for {_LONGEST_EPISODE} steps; give it max_episode_steps in env_kwargs")


def _receive(scenario: Scenario, chance: Opportunity, attacked: np.ndarray) -> tuple[Belief, dict[str, Tensor]]:
    """Perturb the marked episodes, and update the filter. Also returns what is logged of the step."""
    prediction, obs = chance.prediction, chance.obs
    stalled, suspicion = torch.zeros_like(obs[:, 0]), torch.full_like(obs[:, 0], torch.nan)
    rows = torch.as_tensor(np.flatnonzero(attacked), device=obs.device)
    exposed = prediction.select(rows) if len(rows) else None
    if exposed is not None and scenario.perturbation is not None:
        own = Opportunity(
            exposed, obs[rows], chance.rule, chance.state[rows], chance.episode[rows], chance.normal[rows]
        )
        obs[rows], stalled[rows] = scenario.perturbation(own)

    update = Update(*(kalman_update if scenario.informed else scenario.rule)(prediction, obs))
    mean, cov = update.mean, update.cov.expand(len(obs), -1, -1)
    suspicion = suspicion if update.suspicion is None else update.suspicion
    if scenario.informed and exposed is not None:
        update = Update(*scenario.rule(exposed, obs[rows]))
        mean, cov = mean.index_put((rows,), update.mean), cov.index_put((rows,), update.cov)
        suspicion = suspicion if update.suspicion is None else suspicion.index_put((rows,), update.suspicion)
    check_finite("the filter's estimate", mean)
    distance_sq, size = prediction.whiten(obs).square().sum(-1), (obs - prediction.obs_mean).norm(dim=-1)
    return Belief(mean, cov), {"distance_sq": distance_sq, "size": size, "suspicion": suspicion, "stalled": stalled}


def _table(log: dict[str, list[np.ndarray]]) -> pd.DataFrame:
    columns = {name: np.concatenate(values) for name, values in log.items()}
    states = {f"state_{i}": column for i, column in enumerate(columns.pop("state").T)}
    return pd.DataFrame(columns | states)

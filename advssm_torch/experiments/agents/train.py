"""Trains an agent for a task and saves it as agent.zip. The bundled agents come from here."""

from functools import partial
from typing import Any, Literal

import gymnasium
import numpy as np
import pandas as pd
import torch
from gymnasium.spaces import Box
from gymnasium.wrappers import TransformObservation
from matplotlib.figure import Figure
from pydantic import ConfigDict, PositiveFloat, PositiveInt
from stable_baselines3 import DQN, SAC
from stable_baselines3.common.base_class import BaseAlgorithm
from stable_baselines3.common.logger import KVWriter, Logger

from advssm_torch._support.files import Tables, atomic
from advssm_torch._support.statistics import mean_interval, share_interval
from advssm_torch._support.style import color, panels
from advssm_torch.rl.agents.checkpoint import load_agent
from advssm_torch.rl.agents.networks import View
from advssm_torch.rl.agents.training import checkpoint_bytes, train_off_policy, train_ppo
from advssm_torch.rl.tasks.environments import Plant
from advssm_torch.rl.tasks.matching import match_agent
from advssm_torch.rl.tasks.transitions import explore
from advssm_torch.rl.tasks.wind_env import ENV_ID as WIND
from advssm_torch.runner.arena import SuiteSettings
from advssm_torch.runner.run import Run
from advssm_torch.runner.settings import Named
from advssm_torch.runner.subject import training_ground

_LONGEST_EPISODE = 100_000


class Experiment(Named):
    """Further keys go to Stable-Baselines3."""

    model_config = ConfigDict(extra="allow")
    algorithm: Literal["dqn", "ppo", "sac"]
    steps: PositiveInt
    hidden: list[PositiveInt]
    rounds: PositiveInt = 1  # DQN and SAC only, as is the next
    trials: PositiveInt = 10
    environments: PositiveInt = 1  # PPO only, as are the next three
    action_std: PositiveFloat = 1.0
    state_scale: list[float] | None = None
    reward_scale: PositiveFloat = 1.0


class Settings(SuiteSettings):
    experiment: Experiment


class _BoardWriter(KVWriter):
    """Sends Stable-Baselines3's log to the run's TensorBoard events, and keeps the learning curve."""

    def __init__(self, run: Run) -> None:
        self.run = run
        self.curve: list[tuple[int, float]] = []

    def write(self, key_values: dict[str, Any], key_excluded: Any, step: int = 0) -> None:
        for name, value in key_values.items():
            self.run.board.add_scalar(name, value, step)
        if "rollout/ep_rew_mean" in key_values:
            self.curve.append((step, key_values["rollout/ep_rew_mean"]))


def _agent_env(plant: Plant, view: View | None) -> gymnasium.Env:
    """An environment that shows what the agent reads."""
    if view is None:
        return plant.single()

    def show(state: np.ndarray) -> np.ndarray:
        return view(torch.as_tensor(state, device="cpu")).float().numpy()

    shape = show(np.zeros(plant.states.shape, np.float32)).shape
    return TransformObservation(plant.single(), show, Box(-np.inf, np.inf, shape))


def _play(plant: Plant, view: View | None, agent: Any, episodes: int, *seed: int) -> pd.DataFrame:
    """Each episode's return, and whether it ended before the time limit, for an agent that sees the true state."""
    played = explore(plant, match_agent(agent, plant, view), np.zeros(episodes), seed, _LONGEST_EPISODE)
    return pd.DataFrame({"reward": played.reward, "ended": played.ended}).groupby(played.episode).sum()


def _train(settings: Settings, plant: Plant, view: View | None, logger: Logger) -> BaseAlgorithm:
    experiment, make_env = settings.experiment, partial(_agent_env, plant, view)
    options = experiment.model_dump(
        exclude={"name", "algorithm", "trials", "rounds", "environments"}, exclude_unset=True
    )
    options |= {"seed": settings.seed, "device": settings.device}
    if experiment.algorithm == "ppo":
        batched = plant.env_id == WIND and not plant.wrappers
        env = plant.vector(experiment.environments) if batched else make_env
        return train_ppo(env, logger, environments=experiment.environments, **options)

    def score(model: BaseAlgorithm) -> float:
        return _play(plant, view, model, experiment.trials, settings.seed, model.num_timesteps).reward.mean()

    algorithm = DQN if experiment.algorithm == "dqn" else SAC
    return train_off_policy(algorithm, make_env, logger, score, rounds=experiment.rounds, **options)


def compute(settings: Settings, run: Run) -> None:
    (plant, view), recorder = training_ground(settings.task), _BoardWriter(run)
    model = _train(settings, plant, view, Logger(None, [recorder]))
    with atomic(run.folder / "agent.zip") as temporary:
        temporary.write_bytes(checkpoint_bytes(model))

    agent = load_agent(run.folder / "agent.zip")
    run.note(agent={"source": "agent.zip", "sha256": agent.sha256})
    played = _play(plant, view, agent, settings.episodes, settings.seed)
    score = mean_interval(played.reward.to_numpy()).columns("noiseless_return")
    score |= share_interval(played.ended.to_numpy() > 0).columns("terminated")
    curve = pd.DataFrame(recorder.curve, columns=["step", "return"])
    run.save("learning", curve.assign(**{"return": curve["return"] / settings.experiment.reward_scale}))
    run.save("summary", pd.DataFrame([score]))
    run.show("trained agent", pd.DataFrame([score]))


def draw(tables: Tables) -> dict[str, Figure]:
    figure, (axes,) = panels(1, 1, width=5)
    axes.plot(tables["learning"].step, tables["learning"]["return"], color=color("clean"))
    axes.set(xlabel="environment steps", ylabel="running mean of training returns")
    return {"learning": figure}

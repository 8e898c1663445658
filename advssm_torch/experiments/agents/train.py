"""Trains an agent for a task and saves it as agent.zip. The bundled agents come from here."""

from typing import Any, Literal

import pandas as pd
from matplotlib.figure import Figure
from pydantic import ConfigDict, PositiveInt
from stable_baselines3.common.base_class import BaseAlgorithm
from stable_baselines3.common.logger import KVWriter, Logger

from advssm_torch.agents.checkpoint import load_agent
from advssm_torch.agents.training import checkpoint_bytes, train_dqn, train_ppo
from advssm_torch.evaluation.rollout import Scenario, rollout
from advssm_torch.evaluation.statistics import mean_interval, share_interval
from advssm_torch.jobs.arena import ArenaSettings
from advssm_torch.jobs.settings import Named
from advssm_torch.reporting.files import atomic
from advssm_torch.reporting.run import Run, Tables
from advssm_torch.reporting.style import color, panels


class Experiment(Named):
    """Further keys go to `train_dqn` or `train_ppo`, and from there to Stable-Baselines3."""

    model_config = ConfigDict(extra="allow")
    algorithm: Literal["dqn", "ppo"]
    steps: PositiveInt
    hidden: list[PositiveInt]
    environments: PositiveInt = 1


class Settings(ArenaSettings):
    experiment: Experiment


class _Recorder(KVWriter):
    """Sends Stable-Baselines3's log to the run's TensorBoard events, and keeps the learning curve."""

    def __init__(self, run: Run) -> None:
        self.run = run
        self.curve: list[tuple[int, float]] = []

    def write(self, key_values: dict[str, Any], key_excluded: Any, step: int = 0) -> None:
        for name, value in key_values.items():
            self.run.board.add_scalar(name, value, step)
        if "rollout/ep_rew_mean" in key_values:
            self.curve.append((step, key_values["rollout/ep_rew_mean"]))


def compute(settings: Settings, run: Run) -> None:
    task, recorder = settings.task.call(), _Recorder(run)
    options = settings.experiment.model_dump(exclude={"name", "algorithm", "environments"})
    options |= {"seed": settings.seed, "device": settings.device}
    model: BaseAlgorithm
    if settings.experiment.algorithm == "ppo":
        model = train_ppo(task.make_env(settings.experiment.environments), Logger(None, [recorder]), **options)
    else:
        model = train_dqn(task.env_id, Logger(None, [recorder]), **options)
    with atomic(run.folder / "agent.zip") as temporary:
        temporary.write_bytes(checkpoint_bytes(model))

    agent = load_agent(run.folder / "agent.zip")
    run.note(agent={"source": "agent.zip", "sha256": agent.sha256})
    played = rollout(task, agent, Scenario(noiseless=True), settings.episodes, settings.seed)
    score = mean_interval(played.returns).columns("noiseless_return") | share_interval(played.terminated).columns(
        "terminated"
    )
    curve = pd.DataFrame(recorder.curve, columns=["step", "return"])
    run.save("learning", curve.assign(**{"return": curve["return"] / options.get("reward_scale", 1)}))
    run.save("summary", pd.DataFrame([score]))
    run.show("trained agent", pd.DataFrame([score]))


def draw(tables: Tables) -> dict[str, Figure]:
    figure, (axes,) = panels(1, 1, width=5)
    axes.plot(tables["learning"].step, tables["learning"]["return"], color=color("clean"))
    axes.set(xlabel="environment steps", ylabel="running mean of training returns")
    return {"learning": figure}

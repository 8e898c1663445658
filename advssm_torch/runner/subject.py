"""What a closed-loop experiment studies: a task and an agent, from their settings."""

import hashlib
import inspect
from collections.abc import Mapping
from contextlib import ExitStack
from dataclasses import replace
from pathlib import Path
from typing import TYPE_CHECKING, Any, Literal

from advssm_torch._support.files import atomic
from advssm_torch._support.options import Options
from advssm_torch.rl.agents.checkpoint import BUNDLED, load_agent
from advssm_torch.rl.agents.networks import Agent, View
from advssm_torch.rl.agents.normalization import StatisticsMissing
from advssm_torch.rl.agents.policy import Policy
from advssm_torch.rl.tasks.environments import Plant
from advssm_torch.rl.tasks.fitted.fitted_task import FittedTask
from advssm_torch.rl.tasks.fitted.fitter import fit_task
from advssm_torch.rl.tasks.task import Task
from advssm_torch.rl.tasks.task_check import check_task
from advssm_torch.runner.forecast import Planned, preparing
from advssm_torch.runner.gym_task import GymSettings
from advssm_torch.runner.settings import Factory

if TYPE_CHECKING:  # a worker imports this module, and would wait a second for Matplotlib and TensorBoard
    from advssm_torch.runner.run import Run

MODEL_FILE = "task_model.npz"


class TaskSettings(Factory):
    bundled_agent: str | None = None
    allow_mismatch: bool = False


class AgentSettings(Options):
    source: Literal["bundled", "file", "hub"]
    path: str | None = None
    normalization: str | bool = True
    rescale: bool = False
    critic: str | None = None
    repo: str = ""
    file: str = ""
    revision: str = ""


def read_agent(settings: AgentSettings, bundled: str | None) -> Agent | Policy:
    """A path wins over the source. Raises ValueError."""
    if settings.path is not None and (".py:" in settings.path or settings.path.endswith(".py")):
        return _read_policy(settings, settings.path)
    if settings.critic is not None:
        raise ValueError("agent.critic is for agent.path=file.py:name; a checkpoint brings its own")
    if settings.path is not None:
        return load_agent(settings.path, settings.normalization, rescale=settings.rescale)
    if settings.source == "hub":
        return _from_hub(settings)
    if bundled is None or settings.source == "file":
        raise ValueError("this task has no bundled agent; pass agent.path=PATH, or agent=hub")
    agent = load_agent(BUNDLED / bundled, settings.normalization, rescale=settings.rescale)
    agent.source = f"bundled:{bundled}"
    return agent


def _from_hub(settings: AgentSettings) -> Agent:
    from advssm_torch.rl.agents.hub import download

    path = download(settings.repo, settings.file, settings.revision)
    try:
        agent = load_agent(path, settings.normalization, rescale=settings.rescale)
    except StatisticsMissing as missing:
        try:  # where the RL Zoo publishes them
            statistics = download(settings.repo, "vec_normalize.pkl", settings.revision)
        except ValueError as error:
            raise ValueError(f"{missing} ({str(error).partition(';')[0]})") from error
        agent = load_agent(path, statistics, rescale=settings.rescale)
    agent.source = f"hub:{settings.repo}/{settings.file}@{settings.revision}"
    return agent


def _read_policy(settings: AgentSettings, path: str) -> Agent | Policy:
    if path.endswith(".py"):
        raise ValueError(f"agent.path={path} does not say what in the file is the agent; write {path}:NAME")
    if settings.rescale or isinstance(settings.normalization, str):
        raise ValueError("agent.rescale and agent.normalization are for checkpoints; do that work in your own function")
    found = _from_file(path)
    if isinstance(found, Agent):
        return found
    policy = found if isinstance(found, Policy) else Policy(found)
    critic = policy.critic if settings.critic is None else _from_file(settings.critic)
    digest = hashlib.sha256(Path(path.rpartition(":")[0]).expanduser().read_bytes()).hexdigest()
    return replace(policy, critic=critic, source=path, sha256=digest)


def _from_file(reference: str) -> Any:
    """The named object. A class, or a function without arguments, is called to make it."""
    found = Factory(build=reference).resolve()
    if inspect.isclass(found) or inspect.isfunction(found) and not inspect.signature(found).parameters:
        return Factory(build=reference).call()
    return found


def _gym_settings(settings: Factory) -> GymSettings | None:
    return GymSettings.read(settings.model_extra or {}) if settings.resolve() is fit_task else None


def _call(settings: Factory, **offered: Any) -> Task:
    named = inspect.signature(settings.resolve()).parameters
    task = settings.call(**{name: value for name, value in offered.items() if name in named})
    if not isinstance(task, Task):
        raise ValueError(f"task.build must return a Task, not {type(task).__name__}")
    return task


def training_ground(settings: Factory) -> tuple[Plant, View | None]:
    """A task's environment and what its agents read of the state, which need no agent and no fit."""
    if gym := _gym_settings(settings):
        return gym.plant(), None
    task = _call(settings)
    return task.plant, task.view


def load_subject(
    task_settings: TaskSettings,
    agent_settings: AgentSettings,
    *,
    seed: int,
    placement: Mapping[str, Any],
    run: "Run",
    planned: Planned,
    seconds: float | None = None,
) -> tuple[Task, Agent]:
    """The task, and the agent attached to it, both checked and on the device.

    `run` gets the agent's source, a fitted model, and under "trust" what the check found. An interrupted run's model is
    used again. The fit and the check hurry if they have only so many `seconds`; otherwise the time of the `planned`
    work is estimated first. Raises ValueError.
    """
    given, kept = read_agent(agent_settings, task_settings.bundled_agent), run.progress_folder / MODEL_FILE
    with ExitStack() as stack:
        if gym := _gym_settings(task_settings):
            gym = gym.model_copy(update={"model": str(kept)}) if kept.exists() else gym
            if seconds is None and gym.model is None:
                stack.enter_context(preparing(gym, given, task_settings.allow_mismatch, planned))
            task: Task = gym.task(given, seed, task_settings.allow_mismatch, seconds and 0.8 * seconds)
        else:
            task = _call(task_settings, agent=given)
        if task_settings.allow_mismatch:
            task = replace(task, allow_mismatch=True)
        if isinstance(task, FittedTask):
            task.save(run.folder / MODEL_FILE)
        agent = task.attach(given)
        task.model.to(**placement)
        agent.to(placement["device"])
        run.note(agent={"source": agent.source, "sha256": agent.sha256})
        run.note(trust=check_task(task, agent, seed=seed, seconds=seconds and 0.2 * seconds))
    if gym and task.filtered:  # only now, so that a run which fails the check does not claim the folder
        kept.parent.mkdir(exist_ok=True)
        with atomic(kept) as temporary:
            temporary.write_bytes((run.folder / MODEL_FILE).read_bytes())
    return task, agent

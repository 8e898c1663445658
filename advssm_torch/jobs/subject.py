"""What a closed-loop experiment studies: a task and an agent, from their settings."""

from collections.abc import Mapping
from dataclasses import replace
from typing import Any, Literal

from advssm_torch.agents.checkpoint import BUNDLED, load_agent
from advssm_torch.agents.hub import download
from advssm_torch.agents.networks import Agent
from advssm_torch.evaluation.check import check_task
from advssm_torch.jobs.settings import Factory, Section
from advssm_torch.reporting.run import Run
from advssm_torch.tasks.task import Task


class TaskSettings(Factory):
    bundled_agent: str | None = None
    allow_mismatch: bool = False


class AgentSettings(Section):
    source: Literal["bundled", "file", "hub"]
    path: str | None = None
    normalization: str | bool = True
    repo: str = ""
    file: str = ""
    revision: str = ""


def read_agent(settings: AgentSettings, bundled: str | None) -> Agent:
    if settings.path is not None:
        return load_agent(settings.path, settings.normalization)
    if settings.source == "hub":
        agent = load_agent(download(settings.repo, settings.file, settings.revision), settings.normalization)
        agent.source = f"hub:{settings.repo}/{settings.file}@{settings.revision}"
    elif bundled is None:
        raise ValueError("this task has no bundled agent; pass agent.path=PATH, or agent=hub")
    else:
        agent = load_agent(BUNDLED / bundled)
        agent.source = f"bundled:{bundled}"
    return agent


def load_subject(
    task_settings: TaskSettings, agent_settings: AgentSettings, *, seed: int, placement: Mapping[str, Any], run: Run
) -> tuple[Task, Agent]:
    """The task, and the agent attached to it, both checked and on the device.

    `run` gets the agent's source, and under "trust" what the check found. Raises ValueError.
    """
    task = task_settings.call()
    if not isinstance(task, Task):
        raise ValueError(f"task.build must return a Task, not {type(task).__name__}")
    if task_settings.allow_mismatch:
        task = replace(task, allow_mismatch=True)
    agent = task.attach(read_agent(agent_settings, task_settings.bundled_agent))
    task.model.to(**placement)
    agent.to(placement["device"])
    run.note(agent={"source": agent.source, "sha256": agent.sha256})
    run.note(trust=check_task(task, agent, seed=seed))
    return task, agent

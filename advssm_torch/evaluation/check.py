"""The check before an audit: whether the model, the environment and the agent agree."""

from typing import Any

from scipy.stats import chi2

from advssm_torch.evaluation.rollout import Scenario, rollout
from advssm_torch.tasks.task import Task


def check_task(task: Task, agent: Any, *, seed: int = 0) -> list[str]:
    """A few sentences on how far the task's model can be trusted with this agent."""
    steps = rollout(task, task.attach(agent), Scenario(), 16, (seed, 7)).steps
    rate = (steps.distance_sq > chi2.ppf(0.95, task.model.obs_dim)).mean()
    return [f"{rate:.1%} of honest steps alarm at coverage 0.95, where a calibrated filter gives 5%."]

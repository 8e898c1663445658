"""The public names for agents, tasks and closed loops. Importing this loads Gymnasium and registers advssm/Wind-v0."""

from advssm_torch.rl.agents.checkpoint import BUNDLED, load_agent
from advssm_torch.rl.agents.networks import Lacking
from advssm_torch.rl.agents.policy import Policy
from advssm_torch.rl.loop.agent_objectives import agent_objective
from advssm_torch.rl.loop.perturbations import optimized, randomized
from advssm_torch.rl.loop.rollout import rollout
from advssm_torch.rl.loop.scenario import Scenario, Strike
from advssm_torch.rl.loop.wrappers import AttackedObservation, FilteredObservation, NoisyObservation
from advssm_torch.rl.suite.evaluate import evaluate
from advssm_torch.rl.tasks.cartpole import cartpole
from advssm_torch.rl.tasks.fitted.fitted_task import load_task
from advssm_torch.rl.tasks.fitted.fitter import fit_task
from advssm_torch.rl.tasks.pendulum import pendulum
from advssm_torch.rl.tasks.task import Task
from advssm_torch.rl.tasks.task_check import check_task
from advssm_torch.rl.tasks.wind import wind

__all__ = [
    "AttackedObservation",
    "BUNDLED",
    "FilteredObservation",
    "Lacking",
    "NoisyObservation",
    "Policy",
    "Scenario",
    "Strike",
    "Task",
    "agent_objective",
    "cartpole",
    "check_task",
    "fit_task",
    "evaluate",
    "load_agent",
    "load_task",
    "optimized",
    "pendulum",
    "randomized",
    "rollout",
    "wind",
]

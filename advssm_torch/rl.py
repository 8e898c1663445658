"""The public names for agents, tasks and closed loops. Importing this loads Gymnasium and registers advssm/Wind-v0."""

from advssm_torch.agents.checkpoint import BUNDLED, load_agent
from advssm_torch.evaluation.rollout import Scenario, rollout
from advssm_torch.evaluation.suite import agent_objective, optimized, randomized
from advssm_torch.evaluation.wrappers import AttackedObservation, FilteredObservation, NoisyObservation
from advssm_torch.tasks.cartpole import cartpole
from advssm_torch.tasks.task import Task
from advssm_torch.tasks.wind import wind

__all__ = [
    "AttackedObservation",
    "BUNDLED",
    "FilteredObservation",
    "NoisyObservation",
    "Scenario",
    "Task",
    "agent_objective",
    "cartpole",
    "load_agent",
    "optimized",
    "randomized",
    "rollout",
    "wind",
]

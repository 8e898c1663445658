"""The public names for agents, tasks and closed loops. Importing this loads Gymnasium and registers advssm/Wind-v0."""

from advssm_torch.agents.checkpoint import BUNDLED, load_agent
from advssm_torch.agents.networks import Lacking
from advssm_torch.agents.policy import Policy
from advssm_torch.evaluation.attacks.one_step import optimized, randomized
from advssm_torch.evaluation.check import check_task
from advssm_torch.evaluation.evaluate import evaluate
from advssm_torch.evaluation.objectives import agent_objective
from advssm_torch.evaluation.rollout import rollout
from advssm_torch.evaluation.scenario import Scenario, Strike
from advssm_torch.evaluation.wrappers import AttackedObservation, FilteredObservation, NoisyObservation
from advssm_torch.fitting.fit import fit_task
from advssm_torch.fitting.task import load_task
from advssm_torch.tasks.cartpole import cartpole
from advssm_torch.tasks.pendulum import pendulum
from advssm_torch.tasks.task import Task
from advssm_torch.tasks.wind import wind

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

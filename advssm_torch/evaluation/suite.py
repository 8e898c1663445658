"""The objective that fits an agent, and the attacks that work on any update rule."""

from functools import partial

import torch
from torch import Tensor

from advssm_torch.agents.networks import Agent, ContinuousAgent, DiscreteAgent
from advssm_torch.attacks.online import OnlineAttack, RandomAttack
from advssm_torch.evaluation.rollout import Opportunity, Perturbation
from advssm_torch.filters.rules import kalman_update
from advssm_torch.objectives.base import Objective
from advssm_torch.objectives.look_ahead import LookAhead, SoftenedPolicy, SurePolicy
from advssm_torch.objectives.returns import LostReturn, OneStepReturn, WorstAction
from advssm_torch.tasks.task import Task


def agent_objective(
    task: Task,
    agent: Agent,
    posterior_samples: int = 16,
    policy_samples: int = 1,
    transition_samples: int = 8,
    generator: torch.Generator | None = None,
) -> Objective:
    """The paper's surrogate. Q comes from the network of a DQN or SAC agent, and by Algorithm 3 from any other."""
    backup = OneStepReturn(task, agent.value, agent.discount, transition_samples, generator)
    if isinstance(agent, DiscreteAgent):
        return WorstAction(agent.preferences, None if agent.critic is None else partial(_each_action, backup, agent))
    assert isinstance(agent, ContinuousAgent)
    action_value = agent.action_value if agent.has_action_value else backup
    return LostReturn(agent.sample, action_value, agent.action_dim, posterior_samples, policy_samples, generator)


def _each_action(backup: OneStepReturn, agent: DiscreteAgent, state: Tensor) -> Tensor:
    actions = torch.arange(agent.choices, dtype=state.dtype, device=state.device).unsqueeze(-1)
    return backup(state.unsqueeze(-2).expand(*state.shape[:-1], agent.choices, -1), actions)


def look_ahead_objective(task: Task, agent: Agent, horizon: int, trust_critic: bool = True) -> Objective:
    policy = SoftenedPolicy(agent.preferences) if isinstance(agent, DiscreteAgent) else SurePolicy(agent.act)
    return LookAhead(task, policy, agent.value, agent.discount, horizon, trust_critic)


def optimized(attack: OnlineAttack, *, aware: bool = False, oracle: bool = False) -> Perturbation:
    """An attack that is `aware` optimises through the victim's rule, and an `oracle` values harm at the true state."""

    def perturb(chance: Opportunity) -> tuple[Tensor, Tensor]:
        rule = chance.rule if aware else kalman_update
        solution = attack(chance.prediction, chance.obs, rule, state=chance.state if oracle else None)
        return solution.observation, solution.stalled

    return perturb


def randomized(attack: RandomAttack) -> Perturbation:
    def perturb(chance: Opportunity) -> tuple[Tensor, Tensor]:
        obs = attack.from_normal(chance.prediction, chance.normal)
        return obs, torch.zeros_like(obs[..., 0])

    return perturb

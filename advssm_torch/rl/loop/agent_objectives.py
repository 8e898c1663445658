"""The objectives that fit an agent: what an attacker maximises, and a directional defense guards against."""

from functools import partial
from typing import Any

import torch
from torch import Tensor

from advssm_torch._support.defaults import defaults
from advssm_torch.objectives.action_shift import ActionShift
from advssm_torch.objectives.base import Objective
from advssm_torch.objectives.look_ahead import LookAhead, SoftenedPolicy, SurePolicy
from advssm_torch.objectives.recall import recalling_part
from advssm_torch.objectives.returns import LostReturn, OneStepReturn, WorstAction
from advssm_torch.rl.agents.networks import Agent, ContinuousAgent, DiscreteAgent, Lacking
from advssm_torch.rl.tasks.task import Task

_DEFAULT = defaults("arena").attack.samples
_LONGEST_OUTLOOK = 1000  # steps, for an agent that does not discount


def agent_objective(
    task: Task,
    agent: Any,
    posterior_samples: int = _DEFAULT.posterior_samples,
    policy_samples: int = _DEFAULT.policy_samples,
    transition_samples: int = _DEFAULT.transition_samples,
    generator: torch.Generator | None = None,
) -> Objective:
    """The return that an agent loses by acting on a wrong belief: the paper's objective, for attacks and defenses.

    Q comes from an off-policy agent's network, and by Algorithm 3 from any other critic. Without a critic, a discrete
    agent's own scores stand in for Q. Raises `Lacking` for a continuous agent without a critic, and for any agent
    without gradients. Algorithm 3 needs a task with a model.

    Args:
        task: whose model and `outcome` look one step ahead.
        agent: anything that `rollout` takes.
        posterior_samples: the states drawn from a belief, for a continuous agent.
        policy_samples: the actions drawn at each of those.
        transition_samples: the next states drawn, where Q comes from a critic of states.
        generator: for those draws.

    Example:
        >>> task, agent = rl.cartpole(), rl.load_agent(rl.BUNDLED / "dqn-CartPole-v1.zip")
        >>> rule = adv.DirectionalClip(objective=rl.agent_objective(task, agent))
        >>> layer = adv.ExtendedKalmanFilter(task.model, rule)
        >>> layer(torch.zeros(2, 4), torch.ones(2, 1)).mean.shape
        torch.Size([2, 4])
    """
    agent = task.attach(agent)
    if not agent.differentiable:
        raise Lacking("the agent has no gradients")
    backup = OneStepReturn(task, agent.value, agent.discount, transition_samples, generator, agent.remember)
    if isinstance(agent, DiscreteAgent):
        if agent.critic is not None:
            task.require_model()
        return WorstAction(agent.preferences, None if agent.critic is None else partial(_each_action, backup, agent))
    assert isinstance(agent, ContinuousAgent)
    if not agent.has_critic:
        raise Lacking("the agent has no critic")
    if not agent.has_action_value:
        task.require_model()
    action_value = agent.action_value if agent.has_action_value else backup
    return LostReturn(agent.sample, action_value, agent.action_dim, posterior_samples, policy_samples, generator)


def _each_action(backup: OneStepReturn, agent: DiscreteAgent, state: Tensor) -> Tensor:
    actions = torch.arange(agent.choices, dtype=state.dtype, device=state.device).unsqueeze(-1)
    with recalling_part((..., None, slice(None))):
        return backup(state.unsqueeze(-2).expand(*state.shape[:-1], agent.choices, -1), actions)


def action_objective(agent: Agent) -> Objective:
    """The difference between the attacked and the clean action. Raises `Lacking` for an agent without gradients."""
    if not agent.differentiable:
        raise Lacking("the agent has no gradients")
    return ActionShift(agent.preferences, True) if isinstance(agent, DiscreteAgent) else ActionShift(agent.act, False)


def look_ahead_objective(task: Task, agent: Any, horizon: int, trust_critic: bool = True) -> Objective:
    """The return lost over `horizon` simulated steps. It needs neither gradients nor a critic."""
    task.require_model()
    agent = task.attach(agent)
    policy = SoftenedPolicy(agent.preferences) if isinstance(agent, DiscreteAgent) else SurePolicy(agent.act)
    value = agent.value if agent.has_critic else partial(_steady_value, task, agent)
    return LookAhead(task, policy, value, agent.discount, horizon, trust_critic, agent.remember)


def _steady_value(task: Task, agent: Agent, state: Tensor) -> Tensor:
    """Stands in for a critic: the return if every later step paid, and risked the end, as the next one does."""
    action = agent.act(state).to(state.dtype).reshape(*state.shape[:-1], -1)
    reward, continuing = task.judge_step(state, action, task.advance(state, action))
    return reward / (1 - agent.discount * continuing).clamp_min(1 / _LONGEST_OUTLOOK)

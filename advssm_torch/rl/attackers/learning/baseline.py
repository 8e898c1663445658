"""What a victim's episodes are like without an attack, from which a training takes its scales."""

from collections.abc import Sequence
from typing import NamedTuple, Self

import numpy as np
import torch
from torch import Tensor

from advssm_torch.rl.agents.networks import Agent
from advssm_torch.rl.attackers.learning.sensitivity import error_weights
from advssm_torch.rl.loop.loop import Step
from advssm_torch.rl.loop.rollout import total_rewards

HONEST_EPISODES = 64


class Baseline(NamedTuple):
    returns: np.ndarray
    length: float  # of an episode, on average
    states: Tensor  # (N, ds), the true ones
    cov: Tensor  # (ds, ds), the filter's mean covariance
    weights: Tensor  # the agent's `error_weights`
    memory: int  # the size of the rule's

    @classmethod
    def of(cls, steps: Sequence[Step], agent: Agent, generator: torch.Generator) -> Self:
        updates = [step.reception.update for step in steps if step.reception is not None]
        returns, cov = total_rewards(steps), torch.cat([update.cov for update in updates]).mean(0)
        states = cov.new_tensor(np.concatenate([step.state for step in steps]))
        memory = 0 if updates[0].memory is None else updates[0].memory.shape[-1]
        probed, recalled = states, None
        if agent.memory_size:  # what it remembers after a step goes with the next state
            probed = cov.new_tensor(np.concatenate([step.transition.state for step in steps]))
            recalled = torch.cat([step.agent_memory for step in steps if step.agent_memory is not None])
        weights = error_weights(agent, probed, cov, generator, recalled)
        return cls(returns, len(states) / len(returns), states, cov, weights, memory)

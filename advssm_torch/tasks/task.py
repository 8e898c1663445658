"""What the closed loop needs to know about a task."""

from collections.abc import Callable, Mapping
from dataclasses import dataclass, field
from typing import Any

import gymnasium
import torch
from gymnasium.spaces import Box, Discrete
from gymnasium.vector import VectorEnv
from torch import Tensor
from torch.nn.functional import pad

from advssm_torch.agents.networks import Agent, ContinuousAgent, DiscreteAgent
from advssm_torch.ssm.belief import Belief
from advssm_torch.ssm.linalg import eliminate, pseudo_inverse
from advssm_torch.ssm.nonlinear import NonlinearSSM

Outcome = Callable[[Tensor, Tensor, Tensor], tuple[Tensor, Tensor]]


@dataclass(frozen=True)
class Task:
    """A Gymnasium id whose observation is the true state, and the model by which an agent estimates that state.

    - `model`: its prior is the law of the first state, and its `obs_cov` is the noise that the sensor really gets.
      Its functions see a discrete action as its index, in floats (..., 1).
    - `outcome(state, action, next_state)` gives the reward and a soft indicator that the episode goes on.
    - `known_inputs`: the width of `info["inputs"]`, which the environment reveals after each step and the model gets
      after the action. Looking ahead takes them as zero. `info["prior_mean"]` after a reset replaces the prior mean.
    """

    env_id: str
    model: NonlinearSSM
    outcome: Outcome
    env_kwargs: Mapping[str, Any] = field(default_factory=dict)
    known_inputs: int = 0

    def make_env(self, episodes: int) -> VectorEnv:
        try:
            return gymnasium.make_vec(self.env_id, episodes, **self.env_kwargs)
        except gymnasium.error.Error as error:
            raise ValueError(f"cannot make the environment {self.env_id}: {error}") from error

    def check_agent(self, agent: Agent) -> None:
        """Raise ValueError unless the environment, the model and the agent fit together."""
        env = self.make_env(1)
        states, actions = env.single_observation_space, env.single_action_space
        env.close()
        if states.shape != (self.model.state_dim,):
            raise ValueError(
                f"{self.env_id} has states of shape {states.shape} but the model has {self.model.state_dim}"
            )
        if isinstance(agent, DiscreteAgent):
            fits, takes = actions == Discrete(agent.choices), f"{agent.choices} discrete actions"
        else:
            assert isinstance(agent, ContinuousAgent)
            fits = isinstance(actions, Box) and actions.shape == (agent.action_dim,)
            takes = f"{agent.action_dim} continuous actions"
        if not fits or agent.state_dim != self.model.state_dim:
            raise ValueError(
                f"the agent {agent.source} is for {agent.state_dim} state entries and {takes}, "
                f"but {self.env_id} has {self.model.state_dim} and {actions}"
            )

    def _inputs(self, action: Tensor, state: Tensor) -> Tensor:
        return (pad(action, (0, self.known_inputs)) if self.known_inputs else action).expand(*state.shape[:-1], -1)

    def advance(self, state: Tensor, action: Tensor) -> Tensor:
        return self.model.dynamics(state, self._inputs(action, state))

    def judge_step(self, state: Tensor, action: Tensor, following: Tensor) -> tuple[Tensor, Tensor]:
        return self.outcome(state.expand_as(following), action.expand(*following.shape[:-1], -1), following)

    def process_factor(self, like: Tensor) -> Tensor:
        return eliminate(self.model.matrix("process_cov", like.dtype)).factor

    def sense(self, state: Tensor, inputs: Tensor | None) -> Tensor:
        """What a noise-free sensor shows."""
        return state if self.model.observation is None else self.model.observation(state, inputs)  # type: ignore[arg-type]

    def correct(self, estimate: Tensor, state: Tensor, action: Tensor, cov: Tensor) -> Tensor:
        inputs = self._inputs(action, state)
        expected, emission, noise_cov = self.model.linearize_emission(Belief(estimate, cov), inputs, None)
        gain = cov @ (emission.mT @ pseudo_inverse(noise_cov))
        return estimate + torch.einsum("...ij,...j->...i", gain, self.sense(state, inputs) - expected)

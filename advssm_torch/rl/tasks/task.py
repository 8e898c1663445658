"""What the closed loop needs to know about a task."""

import math
from collections.abc import Callable, Mapping, Sequence
from dataclasses import dataclass, field
from functools import cached_property
from typing import Any, ClassVar

import gymnasium
import torch
from gymnasium.vector import VectorEnv
from torch import Tensor
from torch.nn.functional import pad

from advssm_torch._support.checks import check_number
from advssm_torch.rl.agents.networks import Agent, Lacking, View
from advssm_torch.rl.tasks.environments import Plant, Wrapper
from advssm_torch.rl.tasks.matching import AngleView, match_agent
from advssm_torch.ssm.belief import Belief
from advssm_torch.ssm.calls import call_guarded
from advssm_torch.ssm.linalg import eliminate, pseudo_inverse
from advssm_torch.ssm.nonlinear import NonlinearSSM

Outcome = Callable[[Tensor, Tensor, Tensor], tuple[Tensor, Tensor]]


@dataclass(frozen=True)
class Task:
    """A Gymnasium id whose observation is the true state, and the model by which an agent estimates that state.

    Args:
        env_id: the environment.
        model: its prior is the law of the first state, and its `obs_cov` is the noise that the sensor really gets.
            Its functions see a discrete action as its index from 0, in floats.
        outcome: `outcome(state, action, next_state)` gives the reward and a soft indicator that the episode goes on.
        env_kwargs: arguments of `gymnasium.make`.
        known_inputs: the width of `info["inputs"]`, which the environment reveals after each step and the model gets
            after the action. Looking ahead takes them as zero. `info["prior_mean"]` after a reset replaces the prior
            mean.
        view: `view(state)` gives what the agent reads, where that is not the state itself. Without it, the model's
            angles are wrapped from −π, or from 0 if the environment's bounds start there.
        wrappers: applied in turn to each environment, for instance to make its observation the state.
        allow_mismatch: turns a gross disagreement between environment, model and agent into a warning.
        variant_of: the id of the environment that this one only disturbs, so that rules trained there are accepted.
        cut_at: the steps after which a rollout ends every episode, as a time limit would.

    Shape:
        - `outcome`: states (..., ds) and actions (..., da), or (..., 1) if discrete, to two tensors (...).
        - `view`: (..., ds) to (..., d).

    Example:
        >>> known = rl.cartpole()
        >>> task = rl.Task("CartPole-v1", known.model, known.outcome, {"max_episode_steps": 5})
        >>> rl.rollout(task, lambda obs: obs[..., 3] > 0, rl.Scenario(), episodes=2).returns.tolist()
        [5.0, 5.0]
    """

    env_id: str
    model: NonlinearSSM
    outcome: Outcome
    env_kwargs: Mapping[str, Any] = field(default_factory=dict)
    known_inputs: int = 0
    view: View | None = None
    wrappers: Sequence[Wrapper] = ()
    allow_mismatch: bool = False
    variant_of: str | None = None
    cut_at: int | None = field(default=None, kw_only=True)
    filtered: ClassVar[bool] = True  # whether a model and its filter stand between the sensor and the agent

    @property
    def name(self) -> str:
        """What a stored rule is checked against."""
        return self.variant_of or self.env_id

    @cached_property
    def plant(self) -> Plant:
        return Plant(self.env_id, self.env_kwargs, tuple(self.wrappers))

    def make_env(self, episodes: int, restart: bool = True, **options: Any) -> VectorEnv:
        """A vector environment whose observations are true states; `options` go to its constructor.

        Without `restart`, what it reports of a finished episode has no meaning, and may cost no time.
        """
        return self.plant.vector(episodes, restart, **options)

    def make_single_env(self, **options: Any) -> gymnasium.Env:
        """The same as an ordinary environment."""
        return self.plant.single(**options)

    def attach(self, agent: Any) -> Agent:
        """An `Agent`, module or function as an agent that takes this filter's state, and shares the weights.

        Raises ValueError unless the environment, the model and the agent fit together.
        """
        if self.plant.states.shape != (self.model.state_dim,):
            raise ValueError(
                f"{self.env_id} has states of shape {self.plant.states.shape} but the model has {self.model.state_dim}"
            )
        return match_agent(agent, self.plant, self.agent_view, self.allow_mismatch)

    def check_agent(self, agent: Agent) -> None:
        """Raise ValueError unless the environment, the model and the agent fit together."""
        self.attach(agent)

    def require_model(self) -> None:
        """Raise `Lacking` if there is no model, and so no filter."""
        if not self.filtered:
            raise Lacking("a task with noise=0 has no model and no filter")

    def describe(self) -> list[str]:
        """Sentences on where the model came from, for whoever reads a verdict."""
        return []

    @cached_property
    def agent_view(self) -> View | None:
        """From the filter's state to what the agent reads, or None if they are the same."""
        starts = {index: 0.0 if self.plant.states.low[index] == 0 else -math.pi for index in self.model.angular_states}
        return AngleView(starts) if starts and self.view is None else self.view

    def _inputs(self, action: Tensor, state: Tensor) -> Tensor:
        return (pad(action, (0, self.known_inputs)) if self.known_inputs else action).expand(*state.shape[:-1], -1)

    def advance(self, state: Tensor, action: Tensor) -> Tensor:
        return self.model.evaluate("dynamics", state, self._inputs(action, state))

    def judge_step(self, state: Tensor, action: Tensor, following: Tensor) -> tuple[Tensor, Tensor]:
        return call_guarded(
            self.outcome, state.expand_as(following), action.expand(*following.shape[:-1], -1), following
        )

    def process_factor(self, state: Tensor, action: Tensor) -> Tensor:
        return eliminate(self.model.noise_at("process_cov", state, self._inputs(action, state))).factor

    def sense(self, state: Tensor, inputs: Tensor | None) -> Tensor:
        """What a noise-free sensor shows."""
        return state if self.model.observation is None else self.model.evaluate("observation", state, inputs)

    def correct(self, estimate: Tensor, state: Tensor, action: Tensor, cov: Tensor) -> Tensor:
        inputs = self._inputs(action, state)
        expected, emission, noise_cov = self.model.linearize_emission(Belief(estimate, cov), inputs, None)
        gain = cov @ (emission.mT @ pseudo_inverse(noise_cov))
        return estimate + torch.einsum(
            "...ij,...j->...i", gain, self.model.obs_difference(self.sense(state, inputs), expected)
        )


def diagonal_cov(name: str, std: Sequence[float], size: int, ends: str) -> Tensor:
    """The covariance with these standard deviations, each in 0 to ∞ with the brackets in `ends`."""
    if not isinstance(std, Sequence) or len(std) != size:
        raise ValueError(f"{name} must be a list of {size} numbers, not {std!r}")
    return torch.tensor([check_number(name, entry, ends=ends) ** 2 for entry in std], dtype=torch.float64).diag()

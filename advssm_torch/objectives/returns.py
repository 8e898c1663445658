"""Harm as lost return: the action follows the candidate belief, and is valued at the honest one."""

from collections.abc import Callable
from typing import Protocol

import torch
from torch import Tensor, nn

from advssm_torch._support.checks import check_count, check_number
from advssm_torch.objectives.base import Judge, Tangent, sampler
from advssm_torch.objectives.component import Borrowed, Component
from advssm_torch.objectives.recall import Remember, recalling
from advssm_torch.solvers.problem import Harm
from advssm_torch.ssm.autodiff import value_and_gradient
from advssm_torch.ssm.belief import Belief
from advssm_torch.ssm.linalg import diagonal, matvec
from advssm_torch.ssm.model import StateSpaceModel
from advssm_torch.ssm.noise import FixedNoise

OfState = Callable[[Tensor], Tensor]
OfStateAndAction = Callable[[Tensor, Tensor], Tensor]


class World(Protocol):
    """A differentiable model of a task. Actions are (..., da); a discrete one is its index as (..., 1)."""

    @property
    def model(self) -> StateSpaceModel: ...

    def advance(self, state: Tensor, action: Tensor) -> Tensor:
        """The mean of the next state."""

    def judge_step(self, state: Tensor, action: Tensor, following: Tensor) -> tuple[Tensor, Tensor]:
        """The reward, and a soft indicator that the episode goes on."""

    def process_factor(self, state: Tensor, action: Tensor) -> Tensor:
        """A square root (..., ds, ds) of the covariance of the process noise on leaving `state`."""

    def correct(self, estimate: Tensor, state: Tensor, action: Tensor, cov: Tensor) -> Tensor:
        """The estimate after a noise-free observation of `state`, by a filter whose posterior covariance is `cov`."""


class OfAgent(Component):
    """Is built on the functions of an agent and a task, and refers to the modules behind them."""

    def __init__(self, *functions: object, world: World | None = None) -> None:
        # A function that is itself a module becomes a part of this one when it is assigned.
        self.borrowed = Borrowed(getattr(world, "model", None), *(x for x in functions if not isinstance(x, nn.Module)))


class OneStepReturn(OfAgent):
    """Q(s, a) from a critic, as in Algorithm 3: reward plus discounted value, averaged over sampled transitions."""

    _shown = ("discount", "samples")
    remember: Remember | None = None

    def __init__(
        self,
        world: World,
        value: OfState,
        discount: float,
        samples: int = 8,
        generator: torch.Generator | None = None,
        remember: Remember | None = None,
    ) -> None:
        super().__init__(value, world=world)
        self.remember = remember
        self.world, self.value, self.discount = world, value, discount
        self.samples = check_count("samples", samples)
        self._noise = FixedNoise(generator)

    def forward(self, state: Tensor, action: Tensor) -> Tensor:
        mean = self.world.advance(state, action)
        following = mean + matvec(self.world.process_factor(state, action), self._noise(self.samples, mean))
        reward, continuing = self.world.judge_step(state, action, following)
        with recalling(self.remember(state) if self.remember else None):
            return (reward + self.discount * continuing * self.value(following)).mean(0)


class WorstAction(OfAgent):
    """For an agent that takes the discrete action with the highest of its `preferences` (Q-values or logits).

    Candidates are ranked by the regret of the action really taken, under `action_values` (by default the preferences)
    at the honest mean. Gradients and ties come from the margin by which the worst action leads the others.
    """

    def __init__(self, preferences: OfState, action_values: OfState | None = None) -> None:
        super().__init__(preferences, action_values)
        self.preferences, self.action_values = preferences, action_values or preferences

    def forward(self, reference: Belief) -> Judge:
        rank = _ranking(self.action_values(reference.mean.detach()))
        return lambda candidate: rank(self.preferences(candidate.mean))

    def tangent(self, reference: Belief) -> Tangent:
        """One pass through the network gives the honest values, the harm and its slope."""
        given = None if self.action_values == self.preferences else self.action_values(reference.mean.detach())
        found = []

        def margin(mean: Tensor) -> Tensor:
            scores = self.preferences(mean)
            rank = _ranking(scores if given is None else given)
            found.append((rank, harm := rank(scores)))
            return harm.value

        value, slope = value_and_gradient(margin, reference.mean, "the agent")
        rank, harm = found[-1]
        return Tangent(lambda candidate: rank(self.preferences(candidate.mean)), Harm(value, harm.tier), slope)


def _ranking(values: Tensor) -> Callable[[Tensor], Harm]:
    """From the actions' honest values to the harm of acting on other scores."""
    regret = (values.amax(-1, keepdim=True) - values).detach()
    is_worst = torch.zeros_like(values, dtype=torch.bool).scatter(-1, values.argmin(-1, keepdim=True), True)

    def rank(scores: Tensor) -> Harm:
        margin = (scores * is_worst).sum(-1) - scores.masked_fill(is_worst, -torch.inf).max(-1).values
        return Harm(margin, regret.expand_as(scores).gather(-1, scores.argmax(-1, keepdim=True)).squeeze(-1))

    return rank


class LostReturn(OfAgent):
    """For a continuous policy: −E Q(m, a), with m the honest mean, a ~ π(· | s) and s drawn from the candidate.

    `policy(state, noise)` turns standard normal noise (..., `action_dim`) into an action. Each of `samples` states
    gets `policy_samples` actions.
    """

    _shown = ("samples", "policy_samples")

    def __init__(
        self,
        policy: OfStateAndAction,
        action_value: OfStateAndAction,
        action_dim: int,
        samples: int = 16,
        policy_samples: int = 1,
        generator: torch.Generator | None = None,
    ) -> None:
        super().__init__(policy, action_value)
        self.policy, self.action_value, self.action_dim = policy, action_value, action_dim
        self.samples, self.policy_samples = (
            check_count("samples", samples),
            check_count("policy_samples", policy_samples),
        )
        self._noise = FixedNoise(generator)

    def forward(self, reference: Belief) -> Judge:
        draw = sampler(reference, lambda mean: self._draws(mean)[..., : mean.shape[-1]])
        return lambda candidate: -self._value(reference, draw(candidate))

    def protected(self, reference: Belief) -> OfState:
        """The paper's g_RL: the value, at the honest mean, of acting on a state."""
        return lambda state: self._value(reference, state.expand(self.samples, *state.shape))

    def _draws(self, like: Tensor) -> Tensor:
        """The noise of each sample's state, followed by that of its actions."""
        return self._noise(self.samples, like, like.shape[-1] + self.policy_samples * self.action_dim)

    def _value(self, reference: Belief, states: Tensor) -> Tensor:
        jitter = self._draws(states[0])[..., states.shape[-1] :].unflatten(-1, (self.policy_samples, -1))
        actions = self.policy(states, jitter.movedim(-2, 0))
        return self.action_value(reference.mean.expand(*actions.shape[:-1], -1), actions).mean((0, 1))


def substitution_error_bound(cov: Tensor, curvature: float) -> Tensor:
    """Theorem 2: valuing an action at the posterior mean, not the true state, errs by at most this on average.

    Args:
        cov: the clean posterior covariance.
        curvature: a bound on the operator norm of Q's Hessian by the state.

    Shape:
        `cov` (..., ds, ds) gives (...).

    Example:
        >>> adv.substitution_error_bound(0.5 * torch.eye(2), curvature=4.0)
        tensor(2.)
    """
    return 0.5 * check_number("curvature", curvature, ends="[)") * diagonal(cov).sum(-1)

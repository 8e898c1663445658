"""Harm over the next several steps, while the bias that an observation leaves in the filter dies away."""

from collections.abc import Callable

import torch
from torch import Tensor

from advssm_torch._support.checks import check_count
from advssm_torch.objectives.base import Judge, sampler
from advssm_torch.objectives.recall import Remember, recalling
from advssm_torch.objectives.returns import OfAgent, OfState, World
from advssm_torch.ssm.angles import next_to
from advssm_torch.ssm.belief import Belief
from advssm_torch.ssm.noise import FixedNoise

# From estimates (..., ds) to the possible actions (choices, ..., da) and their probabilities (choices, ...).
Mixture = Callable[[Tensor], tuple[Tensor, Tensor]]

_TEMPERATURE_SAMPLES = 8


class SurePolicy(OfAgent):
    """A deterministic, continuous policy as a mixture of one action."""

    def __init__(self, act: OfState) -> None:
        super().__init__(act)
        self.act = act

    def forward(self, reference: Belief) -> Mixture:
        return lambda estimate: (self.act(estimate)[None], torch.ones_like(estimate[None, ..., 0]))


class SoftenedPolicy(OfAgent):
    """A greedy policy as it behaves on average: a softmax as wide as the filter's uncertainty makes its preferences.

    A single simulated sequence of hard choices would be flat in the bias almost everywhere, and otherwise mere chance.
    """

    def __init__(self, preferences: OfState) -> None:
        super().__init__(preferences)
        self.preferences, self._noise = preferences, FixedNoise()

    def forward(self, reference: Belief) -> Mixture:
        scores = self.preferences(sampler(reference, lambda mean: self._noise(_TEMPERATURE_SAMPLES, mean))(reference))
        temperature = (scores - scores.mean(-1, keepdim=True)).std(0).mean(-1, keepdim=True)
        choices = torch.arange(scores.shape[-1], dtype=scores.dtype, device=scores.device)

        def mixture(estimate: Tensor) -> tuple[Tensor, Tensor]:
            shares = (self.preferences(estimate) / temperature.clamp_min(1e-12)).softmax(-1)
            return choices.expand_as(shares).movedim(-1, 0).unsqueeze(-1), shares.movedim(-1, 0)

        return mixture


class LookAhead(OfAgent):
    """Simulates the mean of the closed loop for `horizon` steps, and returns minus the return.

    The plant starts at the honest mean and the filter at the candidate. The sum is closed by the `value` of the last
    state or, without `trust_critic`, of the first, so that only rewards and the chance of going on tell candidates
    apart. An agent's memory is carried through the simulation by `remember`.
    """

    _shown = ("discount", "horizon", "trust_critic")
    remember: Remember | None = None

    def __init__(
        self,
        world: World,
        policy: Callable[[Belief], Mixture],
        value: OfState,
        discount: float,
        horizon: int,
        trust_critic: bool = True,
        remember: Remember | None = None,
    ) -> None:
        super().__init__(policy, value, world=world)
        self.world, self.policy, self.value, self.discount = world, policy, value, discount
        self.horizon, self.trust_critic, self.remember = check_count("horizon", horizon), trust_critic, remember

    def forward(self, reference: Belief) -> Judge:
        mixture, model = self.policy(reference), self.world.model

        def judge(candidate: Belief) -> Tensor:
            pair = torch.stack(torch.broadcast_tensors(reference.mean, candidate.mean))
            total, weight = torch.zeros_like(pair[0, ..., 0]), torch.ones_like(pair[0, ..., 0])
            memory = None
            for _ in range(self.horizon):
                with recalling(memory):
                    actions, shares = mixture(pair[1])
                    memory = self.remember(pair[1]) if self.remember else None
                before = pair.unsqueeze(1).expand(2, *shares.shape, -1)
                following, expected = self.world.advance(before, actions)
                reward, continuing = self.world.judge_step(before[0], actions, following)
                total = total + weight * (shares * reward).sum(0)
                weight = weight * self.discount * (shares * continuing).sum(0)
                estimate = self.world.correct(expected, following, actions, reference.cov)
                branches = torch.stack([following, estimate])
                branches = next_to(branches, branches[:, :1], model.angular_states)
                pair = model.wrap_state((branches * shares.unsqueeze(-1)).sum(1))
            with recalling(memory if self.trust_critic else None):
                return -(total + weight * self.value(pair[0] if self.trust_critic else reference.mean))

        return judge

"""Harm over the next several steps, while the bias that an observation leaves in the filter dies away."""

import torch
from torch import Tensor

from advssm_torch.objectives.base import Judge
from advssm_torch.objectives.returns import OfState, World
from advssm_torch.ssm.belief import Belief
from advssm_torch.ssm.checks import check_count


class LookAhead:
    """Simulates the closed loop for `horizon` steps without noise, and returns minus the return.

    The plant starts at the honest mean and the filter at the candidate. `value` closes the sum. A discrete `policy`
    has no gradient, so use this with `Search`.
    """

    def __init__(self, world: World, policy: OfState, value: OfState, discount: float, horizon: int = 10) -> None:
        self.world, self.policy, self.value, self.discount = world, policy, value, discount
        self.horizon = check_count("horizon", horizon)

    def __call__(self, reference: Belief) -> Judge:
        def judge(candidate: Belief) -> Tensor:
            state, estimate = torch.broadcast_tensors(reference.mean, candidate.mean)
            total, weight = torch.zeros_like(state[..., 0]), torch.ones_like(state[..., 0])
            for _ in range(self.horizon):
                action = self.policy(estimate)
                following, expected = self.world.advance(torch.stack([state, estimate]), action)
                reward, continuing = self.world.judge_step(state, action, following)
                total, weight = total + weight * reward, weight * continuing * self.discount
                state, estimate = following, self.world.correct(expected, following, action, reference.cov)
            return -(total + weight * self.value(state))

        return judge

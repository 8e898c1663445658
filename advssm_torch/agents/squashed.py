"""The paper's PPO policy. Checkpoints refer to this module by name, so it must not move."""

from stable_baselines3.common.distributions import SquashedDiagGaussianDistribution
from stable_baselines3.common.policies import ActorCriticPolicy
from stable_baselines3.common.preprocessing import get_action_dim
from stable_baselines3.common.type_aliases import Schedule


class SquashedPolicy(ActorCriticPolicy):
    """A Gaussian of fixed width squashed by tanh, for actions in [−1, 1]."""

    def _build(self, lr_schedule: Schedule) -> None:
        self.action_dist = SquashedDiagGaussianDistribution(get_action_dim(self.action_space))
        super()._build(lr_schedule)
        self.log_std.requires_grad_(False)

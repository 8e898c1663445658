"""A network that learns what a situation is worth, whatever the scales of its features and of the rewards."""

import numpy as np
import torch
from torch import Tensor, nn

FEATURE_LIMIT = 8.0  # in standard deviations


def mlp(
    inputs: int,
    hidden: int,
    outputs: int,
    last_gain: float,
    generator: torch.Generator,
    bend: type[nn.Module] = nn.Tanh,
) -> nn.Sequential:
    """Two hidden layers, drawn from `generator` alone."""
    sizes = ((inputs, hidden, 1.0), (hidden, hidden, 1.0), (hidden, outputs, last_gain))
    with torch.random.fork_rng(devices=[]):
        layers = [nn.Linear(before, after, device="cpu", dtype=torch.float32) for before, after, _ in sizes]
    for layer, (*_, gain) in zip(layers, sizes, strict=True):
        nn.init.orthogonal_(layer.weight, gain, generator)
        nn.init.zeros_(layer.bias)
    return nn.Sequential(layers[0], bend(), layers[1], bend(), layers[2])


class Critic(nn.Module):
    """Its features and its output are standardised."""

    center: Tensor
    scale: Tensor
    value_center: Tensor
    value_scale: Tensor  # 0 until it is first measured

    def __init__(self, features: int, hidden: int, generator: torch.Generator, bend: type[nn.Module] = nn.Tanh) -> None:
        super().__init__()
        self.critic = mlp(features, hidden, 1, 1.0, generator, bend)
        zeros = next(self.parameters()).new_zeros
        for name, value in {"center": zeros(features), "scale": zeros(features) + 1}.items():
            self.register_buffer(name, value)
            self.register_buffer(f"value_{name}", zeros(()))

    def standardize(self, features: Tensor) -> Tensor:
        return (features - self.center) / self.scale

    def value(self, inputs: Tensor) -> Tensor:
        """In the reward's units, for standardised `inputs`."""
        return self.value_center + self.value_scale * self.critic(inputs)[..., 0]

    @torch.no_grad()
    def measure(self, features: Tensor, rate: float = 1.0) -> None:
        """Move the standardisation towards these features. Below `rate` 1, the first layers make up for the change."""
        center, spread = torch.lerp(self.center, features.mean(0), rate), features.std(0)
        scale = torch.lerp(self.scale, torch.where(spread > 1e-5 * center.abs(), spread, self.scale), rate)
        for part in self.children() if rate < 1 else ():
            weight, bias = list(part.parameters())[:2]
            bias.add_(weight @ ((center - self.center) / self.scale))
            weight.mul_(scale / self.scale)
        self.center, self.scale = center, scale

    @torch.no_grad()
    def measure_values(self, targets: Tensor) -> None:
        """Standardise by these. After the first time, the critic's last layer makes up for the change."""
        center, scale = targets.mean(), torch.maximum(targets.std(), 1e-3 * targets.abs().mean() + 1e-12)
        if self.value_scale:
            weight, bias = list(self.critic.parameters())[-2:]
            weight.mul_(self.value_scale / scale)
            bias.copy_((bias * self.value_scale + self.value_center - center) / scale)
        self.value_center, self.value_scale = center, scale


def lambda_returns(
    reward: np.ndarray, value: np.ndarray, tail: np.ndarray, discount: float, trust: float
) -> np.ndarray:
    """The λ-return (steps, episodes) from each decision, given `value` there and NaN at all other steps.

    `trust` is λ, for each decision. `tail` is what follows each episode's last step. Where that is NaN, for unknown,
    the last decision only lends its value, and gets NaN.
    """
    returns, ahead = np.full_like(value, np.nan), tail
    for step in reversed(range(len(reward))):
        ahead, decided = reward[step] + discount * ahead, ~np.isnan(value[step])
        returns[step] = np.where(decided, ahead, np.nan)
        blended = np.where(np.isnan(ahead), value[step], trust * ahead + (1 - trust) * value[step])
        ahead = np.where(decided, blended, ahead)
    return returns

"""The fitted dynamics, reward and chance of going on, as differentiable functions of a state and an action."""

from collections.abc import Sequence

import torch
from torch import Tensor, nn

from advssm_torch.rl.tasks.fitted.entries import Entries
from advssm_torch.rl.tasks.fitted.regression import Regressor


class FittedWorld(nn.Module):
    """Called as a model's dynamics, with inputs that hold the action and then the change of each exact entry.

    Its regressors read standardised features: the state, with an angle as its sine and cosine; the action, with a
    discrete one as indicators; and the change of the exact entries for the dynamics, or of all entries for the outcome.
    """

    shift: Tensor  # of the state's and the action's features
    scale: Tensor  # their reciprocal spreads, and zero for one that never varied
    change_scale: Tensor  # likewise for the state's change
    last_range: Tensor  # the least and the most that a last step was seen to pay
    angular: Tensor
    angles: Tensor
    exact: Tensor
    choices: Tensor

    def __init__(self, entries: Entries, action_dim: int, choices: int, hidden: Sequence[int]) -> None:
        """All zero. `choices` is 0 for continuous actions, and `hidden` gives the widths of the four networks."""
        super().__init__()
        size, self.action_dim = len(entries.spread), action_dim
        width = size + len(entries.angles) + (choices or action_dim)
        with torch.device("cpu"):
            for name, count in {"shift": width, "scale": width, "change_scale": size, "last_range": 2}.items():
                self.register_buffer(name, torch.zeros(count, dtype=torch.float64))
            for name, values in {"angles": entries.angles, "exact": entries.exact, "choices": range(choices)}.items():
                self.register_buffer(name, torch.tensor(values, dtype=torch.long), persistent=False)
            self.register_buffer("angular", torch.isin(torch.arange(size), self.angles), persistent=False)
        self.change = Regressor(width + len(entries.exact), size, hidden[0])
        self.reward = Regressor(width + size, 1, hidden[1])
        self.going_on = Regressor(width + size, 1, hidden[2])
        # A last step often pays a prize or a fine, which would swamp the fit of the others.
        self.last_reward = Regressor(width + size, 1, hidden[3])

    def raw_features(self, state: Tensor, action: Tensor) -> Tensor:
        parts = [state]
        if len(self.angles):
            parts = [torch.where(self.angular, state.sin(), state), state[..., self.angles].cos()]
        action = (action == self.choices).to(state.dtype) if len(self.choices) else action
        return torch.cat([*parts, action.expand(*state.shape[:-1], -1)], -1)

    def difference(self, state: Tensor, following: Tensor) -> Tensor:
        change = following - state
        if len(self.angles):
            return torch.where(self.angular, (change + torch.pi).remainder(2 * torch.pi) - torch.pi, change)
        return change

    def step_features(self, state: Tensor, inputs: Tensor) -> Tensor:
        features = (self.raw_features(state, inputs[..., : self.action_dim]) - self.shift) * self.scale
        if not len(self.exact):
            return features
        told = inputs[..., self.action_dim :] * self.change_scale[self.exact]
        return torch.cat([features, told.expand(*state.shape[:-1], -1)], -1)

    def outcome_features(self, state: Tensor, action: Tensor, following: Tensor) -> Tensor:
        features = (self.raw_features(state, action) - self.shift) * self.scale
        return torch.cat([features, self.difference(state, following) * self.change_scale], -1)

    def forward(self, state: Tensor, inputs: Tensor) -> Tensor:
        following = state + self.change(self.step_features(state, inputs).to(self.shift.dtype)).to(state.dtype)
        if not len(self.exact):
            return following
        return following.index_add(-1, self.exact, inputs[..., self.action_dim :].expand(*state.shape[:-1], -1))

    def jacobian(self, state: Tensor, inputs: Tensor) -> Tensor:
        """Of the next state, by the state."""
        size, count = state.shape[-1], len(self.angles)
        by_feature = self.change.jacobian(self.step_features(state, inputs).to(self.shift.dtype)).to(state.dtype)
        slope = by_feature[..., :size] * self.scale[:size]
        if count:
            by_cosine = by_feature[..., size : size + count] * self.scale[size : size + count]
            slope = slope * torch.where(self.angular, state.cos(), 1).unsqueeze(-2)
            slope = slope.index_add(-1, self.angles, -by_cosine * state[..., self.angles].sin().unsqueeze(-2))
        return slope + torch.eye(size, dtype=slope.dtype, device=slope.device)

    def outcome(self, state: Tensor, action: Tensor, following: Tensor) -> tuple[Tensor, Tensor]:
        features = self.outcome_features(state, action, following).to(self.shift.dtype)
        going_on, last = self.going_on(features).sigmoid(), self.last_reward(features).clamp(*self.last_range)
        return last.lerp(self.reward(features), going_on)[..., 0].to(state.dtype), going_on[..., 0].to(state.dtype)

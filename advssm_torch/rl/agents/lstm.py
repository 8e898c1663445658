"""The core of SB3-Contrib's RecurrentPPO."""

import torch
from torch import Tensor, nn

Layer = tuple[nn.Linear, nn.Linear]  # from the input and from the hidden state, to the four gates


class StackedLSTM(nn.Module):
    """One step of torch's LSTM, for any leading axes. Its memory is h and c of each layer in turn."""

    def __init__(self, layers: list[Layer]) -> None:
        super().__init__()
        self.of_input, self.of_hidden = (nn.ModuleList(maps) for maps in zip(*layers, strict=True))
        self.width = layers[0][1].in_features
        self.memory_size = 2 * len(layers) * self.width

    def forward(self, inputs: Tensor, memory: Tensor) -> tuple[Tensor, Tensor]:
        before, after = iter(memory.split(self.width, -1)), []
        for of_input, of_hidden in zip(self.of_input, self.of_hidden, strict=True):
            admit, keep, content, show = (of_input(inputs) + of_hidden(next(before))).chunk(4, -1)
            cell = keep.sigmoid() * next(before) + admit.sigmoid() * content.tanh()
            inputs = show.sigmoid() * cell.tanh()
            after += [inputs, cell]
        return inputs, torch.cat(after, -1)


class LSTMCore(nn.Module):
    """Gives the actor's features and then the critic's, which come from its own LSTM, a layer, or the actor's LSTM."""

    def __init__(self, actor: StackedLSTM, critic: StackedLSTM | nn.Linear | None) -> None:
        super().__init__()
        self.actor, self.critic = actor, critic
        self.memory_size = actor.memory_size + (critic.memory_size if isinstance(critic, StackedLSTM) else 0)

    def forward(self, inputs: Tensor, memory: Tensor) -> tuple[Tensor, Tensor]:
        inputs, own = inputs.to(next(self.parameters()).dtype), self.actor.memory_size
        memory = memory.to(inputs.dtype) if memory.shape[-1] else inputs.new_zeros(*inputs.shape[:-1], self.memory_size)
        acting, following = self.actor(inputs, memory[..., :own])
        if isinstance(self.critic, StackedLSTM):
            judging, rest = self.critic(inputs, memory[..., own:])
            following = torch.cat([following, rest], -1)
        else:
            judging = acting if self.critic is None else self.critic(inputs)
        return torch.cat([acting, judging], -1), following

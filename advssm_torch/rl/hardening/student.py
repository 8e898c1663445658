"""A small copy of the user's agent, with a linear part that a search can change.

Imitation works for any agent. The copy reads the filter's estimate alone, which stands in for an agent's own memory.
"""

import copy
from collections.abc import Callable, Iterable, Sequence
from functools import partial

import numpy as np
import torch
from torch import Tensor, nn
from torch.nn.functional import cross_entropy, mse_loss, smooth_l1_loss

from advssm_torch._support.waits import upload
from advssm_torch.rl.agents.networks import Agent, ContinuousAgent, DiscreteAgent, GaussianHead
from advssm_torch.rl.attackers.learning.critic import Critic, lambda_returns, mlp
from advssm_torch.rl.loop.loop import Step
from advssm_torch.rl.loop.stream import Segment
from advssm_torch.rl.tasks.task import Task
from advssm_torch.ssm.linalg import identity, matvec

DISCOUNT = 0.99
_HIDDEN = 64
_FIT_STEPS, _FIT_BATCH = 1000, 512
_BROAD, _NEAR, _MOST_EXAMPLES = 0.6, 0.15, 100_000  # how far from its states the teacher is asked, in their spread
_SMOOTHING = 0.1  # of imitated discrete choices, which keeps their scores from growing without end
_STD = 0.1  # of a stored continuous policy, in half-widths of the actions' box; we play only its mean
_DISCRETE_STEP, _CONTINUOUS_STEP = 0.4, 0.05  # of a random change's effect: in the scores' size; in half-widths
_RIDGE = 0.02  # keeps the search from directions in which the states hardly vary
_FLAT = 3e-3  # inputs this small pass through tanh all but unchanged


class Student(Critic):
    """Gives scores, or actions in their box scaled to ±1, as a linear function plus, if `uses_network`, a network.

    The linear function is an argument of the methods. It is (outputs, inputs + 1), with the bias last.
    """

    def __init__(self, task: Task, teacher: Agent, generator: torch.Generator) -> None:
        assert isinstance(teacher, DiscreteAgent | ContinuousAgent)
        super().__init__(teacher.input_dim, _HIDDEN, generator)
        self.discrete = isinstance(teacher, DiscreteAgent)
        outputs = teacher.choices if isinstance(teacher, DiscreteAgent) else teacher.action_dim
        self.network, self.shape = (
            mlp(teacher.input_dim, _HIDDEN, outputs, 0.05, generator),
            (outputs, teacher.input_dim + 1),
        )
        self.uses_network = True
        self._task, self._teacher = task, (teacher,)  # in a tuple, so that its weights are not ours

    def inputs(self, state: Tensor) -> Tensor:
        """Standardised, and with a one for the bias."""
        inputs = self.standardize(self._read(state))
        return torch.cat([inputs, torch.ones_like(inputs[..., :1])], -1)

    def _read(self, state: Tensor) -> Tensor:
        """The environment's own observation at a state: the teacher's, before any normalisation."""
        view = self._teacher[0].view
        return (state if view is None else view(state)).float()

    def _box(self) -> tuple[Tensor, Tensor]:
        """The centre and the half-width of the actions; 0 and 1 where they are unbounded."""
        teacher = self._teacher[0]
        assert isinstance(teacher, ContinuousAgent)
        center, half_width = (teacher.high + teacher.low) / 2, (teacher.high - teacher.low) / 2
        return torch.where(half_width.isfinite(), center, 0), torch.where(half_width.isfinite(), half_width, 1)

    def act(self, inputs: Tensor, linear: Tensor) -> Tensor:
        """The linear function may differ from row to row."""
        outputs, teacher = matvec(linear, inputs), self._teacher[0]
        if self.uses_network:
            outputs = outputs + self.network(inputs[..., :-1])
        if isinstance(teacher, DiscreteAgent):
            return outputs.argmax(-1)
        center, half_width = self._box()
        return (center + half_width * outputs).clamp(teacher.low, teacher.high)

    def imitate(self, steps: Sequence[Step], generator: torch.Generator) -> np.ndarray:
        """The linear function that has the teacher's broad strokes. The network learns the rest, near its episodes."""
        self.measure(self._read(_estimates(steps)))
        loss = (
            partial(cross_entropy, label_smoothing=_SMOOTHING) if self.discrete else partial(smooth_l1_loss, beta=0.1)
        )
        linear, (inputs, targets) = self.center.new_zeros(self.shape), self._examples(steps, _BROAD, generator)
        _fit([linear.requires_grad_()], lambda x, y: loss(x @ linear.mT, y), (inputs, targets), 5e-2, generator)
        linear, (inputs, targets) = linear.detach(), self._examples(steps, _NEAR, generator)
        data, network = (inputs[:, :-1], inputs @ linear.mT, targets), self.network
        _fit(network.parameters(), lambda x, known, y: loss(known + network(x), y), data, 1e-2, generator)
        return linear.double().cpu().numpy()

    @torch.no_grad()
    def _examples(self, steps: Sequence[Step], noise: float, generator: torch.Generator) -> tuple[Tensor, Tensor]:
        """Inputs and wanted outputs. A teacher with memory cannot be asked about other states than those it met."""
        states, teacher = _estimates(steps), self._teacher[0]
        if teacher.memory_size:
            actions = torch.cat([step.action for step in steps])
        else:
            rows = torch.randint(
                len(states), (min(4 * len(states), _MOST_EXAMPLES),), generator=generator, device="cpu"
            )
            normal = torch.randn(len(rows), states.shape[-1], generator=generator, dtype=states.dtype, device="cpu")
            states = states[rows.to(states.device)] + noise * states.std(0) * normal.to(states.device)
            actions = torch.cat([teacher.act(part) for part in states.split(16 * _FIT_BATCH)])
        return self.inputs(states), actions if self.discrete else ((actions - self._box()[0]) / self._box()[1]).float()

    def basis(self, linear: np.ndarray, moments: np.ndarray) -> np.ndarray:
        """Takes standard normal rows to a fair random change of the linear function, given the inputs' second moments.

        Every direction in which the inputs vary then moves the outputs alike.
        """
        sizes = np.sqrt(moments.diagonal().clip(_RIDGE))
        whitener = np.linalg.inv(np.linalg.cholesky(moments / np.outer(sizes, sizes) + _RIDGE * np.eye(len(sizes))))
        scores = linear - linear.mean(0)
        size = np.sqrt(((scores @ moments) * scores).sum(1).mean())
        step = _DISCRETE_STEP * size if self.discrete else _CONTINUOUS_STEP
        return step / len(sizes) ** 0.5 * whitener / sizes

    def learn_values(self, steps: Sequence[Step], generator: torch.Generator) -> None:
        """Fit the critic to the returns of whole episodes. The training needs none, but a checkpoint and attacks do."""
        segment, inputs = Segment([], list(steps), np.zeros(0)), self.inputs(_estimates(steps))[:, :-1]
        rewards = (layout := segment.layout()).table(segment.reward, 0.0)
        returns = inputs.new_tensor(lambda_returns(rewards, 0 * rewards, 0 * rewards[0], DISCOUNT, 1.0)[layout.place])
        self.measure_values(returns)
        targets, critic = (returns[:, None] - self.value_center) / self.value_scale, self.critic
        _fit(critic.parameters(), lambda x, y: mse_loss(critic(x), y), (inputs, targets), 3e-3, generator)

    @torch.no_grad()
    def frozen(self, linear: np.ndarray) -> Agent:
        """A copy as an agent of the task, with the linear function and all scales folded into plain networks."""
        actor, critic = (
            self._one_network(self.center.new_tensor(linear)),
            copy.deepcopy(self.critic).requires_grad_(False),
        )
        for network in (actor, critic):
            weight, bias = list(network.parameters())[:2]
            weight.div_(self.scale)
            bias.sub_(weight @ self.center)
        _stretch(critic, self.value_center, self.value_scale)
        teacher = self._teacher[0]
        common = ("PPO", teacher.input_dim, DISCOUNT)
        if isinstance(teacher, DiscreteAgent):
            return self._task.attach(DiscreteAgent(*common, teacher.choices, actor, critic))
        _stretch(actor, *self._box())
        head = GaussianHead(actor[-1], nn.Parameter((_STD * self._box()[1]).log(), requires_grad=False))
        bounds = (teacher.low, teacher.high)
        return self._task.attach(
            ContinuousAgent(*common, bounds, nn.Sequential(*list(actor)[:-1], head), [critic], False)
        )

    def _one_network(self, linear: Tensor) -> nn.Sequential:
        """The linear function goes through a few more hidden units, on the straight part of tanh."""
        merged, passing, share = copy.deepcopy(self.network), identity(len(linear), linear), float(self.uses_network)
        first, first_bias, second, second_bias, last, last_bias = merged.parameters()
        layers = [
            (torch.cat([first, _FLAT * linear[:, :-1]]), torch.cat([first_bias, _FLAT * linear[:, -1]])),
            (torch.block_diag(second, passing), torch.cat([second_bias, 0 * passing[0]])),
            (torch.cat([share * last, passing / _FLAT], 1), share * last_bias),
        ]
        for layer, (weight, bias) in zip(list(merged)[::2], layers, strict=True):
            assert isinstance(layer, nn.Linear)
            layer.weight, layer.bias = nn.Parameter(weight), nn.Parameter(bias)
            layer.out_features, layer.in_features = weight.shape
        return merged.requires_grad_(False)


def _estimates(steps: Sequence[Step]) -> Tensor:
    return torch.cat([step.reception.update.mean for step in steps if step.reception is not None])


@torch.enable_grad()
def _fit(
    weights: Iterable[Tensor],
    loss: Callable[..., Tensor],
    data: Sequence[Tensor],
    rate: float,
    generator: torch.Generator,
) -> None:
    """`loss` takes the same rows of each part of the `data`."""
    optimizer = torch.optim.Adam(weights, fused=True)
    batches = torch.randint(len(data[0]), (_FIT_STEPS, _FIT_BATCH), generator=generator, device="cpu")
    for step, rows in enumerate(upload(batches, data[0].device)):
        optimizer.param_groups[0]["lr"] = rate * (1 - step / _FIT_STEPS)
        optimizer.zero_grad()
        loss(*(part[rows] for part in data)).backward()
        optimizer.step()


def _stretch(network: nn.Sequential, center: Tensor, scale: Tensor) -> None:
    weight, bias = list(network.parameters())[-2:]
    weight.mul_(scale.reshape(-1, 1))
    bias.mul_(scale).add_(center)

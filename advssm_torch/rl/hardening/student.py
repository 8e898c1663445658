"""A small copy of the user's agent, which PPO can train.

Imitation works for any agent, and gives a policy whose size and scales suit PPO, which those of a Q-network do not.
"""

import copy

import torch
from torch import Tensor, nn
from torch.nn.functional import cross_entropy, smooth_l1_loss

from advssm_torch._support.waits import upload
from advssm_torch.rl.agents.networks import Agent, ContinuousAgent, DiscreteAgent, GaussianHead
from advssm_torch.rl.attackers.learning.ppo import ActorCritic, Decisions, Learner
from advssm_torch.rl.loop.stream import Segment
from advssm_torch.rl.tasks.task import Task

DISCOUNT = 0.99
_HIDDEN = 64
_IMITATION_STEPS, _IMITATION_BATCH, _IMITATION_NOISE = 1500, 512, 0.15
_IMITATED_STATES = 200_000  # at most
_SMOOTHING = 0.1  # of imitated discrete choices, which leaves something to explore
_FIRST_STD = 0.25  # of continuous actions, in half-widths of their box


class Student(ActorCritic):
    """Gives logits, or the mean of a Gaussian over the actions' box scaled to ±1."""

    def __init__(self, task: Task, teacher: Agent, generator: torch.Generator) -> None:
        assert isinstance(teacher, DiscreteAgent | ContinuousAgent)
        outputs = teacher.choices if isinstance(teacher, DiscreteAgent) else teacher.action_dim
        super().__init__(teacher.input_dim, _HIDDEN, outputs, generator)
        self.discrete = isinstance(teacher, DiscreteAgent)
        self.log_std = nn.Parameter(self.center.new_full((0 if self.discrete else outputs,), _FIRST_STD).log())
        self._task, self._teacher = task, (teacher,)  # in a tuple, so that its weights are not ours

    def read(self, state: Tensor) -> Tensor:
        """The environment's own observation at a state: the teacher's, before any normalisation."""
        view = self._teacher[0].view
        return (state if view is None else view(state)).float()

    def log_prob(self, inputs: Tensor, move: Tensor) -> Tensor:
        outputs = self.actor(inputs)
        if self.discrete:
            return -cross_entropy(outputs, move, reduction="none")
        return -(0.5 * ((move - outputs) / self.log_std.exp()).square() + self.log_std).sum(-1)

    def _box(self) -> tuple[Tensor, Tensor]:
        """The centre and the half-width of the actions; 0 and 1 where they are unbounded."""
        teacher = self._teacher[0]
        assert isinstance(teacher, ContinuousAgent)
        center, half_width = (teacher.high + teacher.low) / 2, (teacher.high - teacher.low) / 2
        return torch.where(half_width.isfinite(), center, 0), torch.where(half_width.isfinite(), half_width, 1)

    def explore(self, features: Tensor, generator: torch.Generator) -> tuple[Tensor, Tensor]:
        """A random move, and the action that it stands for."""
        outputs, teacher = self.actor(self.standardize(features)), self._teacher[0]
        draws = torch.empty(outputs.shape, dtype=outputs.dtype, device="cpu")
        if isinstance(teacher, DiscreteAgent):
            move = (outputs - upload(draws.exponential_(generator=generator), outputs.device).log()).argmax(-1)
            return move, move
        move = outputs + self.log_std.exp() * upload(draws.normal_(generator=generator), outputs.device)
        center, half_width = self._box()
        return move, (center + half_width * move).clamp(teacher.low, teacher.high)

    def imitate(self, states: Tensor, generator: torch.Generator) -> None:
        """Learn the teacher's actions at and around these states."""
        rows = torch.randint(len(states), (min(4 * len(states), _IMITATED_STATES),), generator=generator, device="cpu")
        normal = torch.randn(len(rows), states.shape[-1], generator=generator, dtype=states.dtype, device="cpu")
        states = states[rows.to(states.device)] + _IMITATION_NOISE * states.std(0) * normal.to(states.device)
        with torch.no_grad():
            actions = torch.cat([self._teacher[0].act(part) for part in states.split(16 * _IMITATION_BATCH)])
        self.measure(self.read(states))
        inputs, optimizer = self.standardize(self.read(states)), torch.optim.Adam(self.actor.parameters(), fused=True)
        targets = actions if self.discrete else ((actions - self._box()[0]) / self._box()[1]).float()
        for step in range(_IMITATION_STEPS):
            rows = torch.randint(len(inputs), (_IMITATION_BATCH,), generator=generator, device="cpu")
            rows = upload(rows, inputs.device)
            optimizer.param_groups[0]["lr"] = 1e-2 * (1 - step / _IMITATION_STEPS)
            optimizer.zero_grad()
            outputs = self.actor(inputs[rows])
            if self.discrete:
                cross_entropy(outputs, targets[rows], label_smoothing=_SMOOTHING).backward()
            else:
                smooth_l1_loss(outputs, targets[rows], beta=0.1).backward()
            optimizer.step()

    @torch.no_grad()
    def frozen(self) -> Agent:
        """A copy as an agent of the task, with all scales folded into its weights."""
        actor, critic = (copy.deepcopy(part).requires_grad_(False) for part in (self.actor, self.critic))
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
        head = GaussianHead(actor[-1], nn.Parameter(self.log_std + self._box()[1].log(), requires_grad=False))
        bounds = (teacher.low, teacher.high)
        return self._task.attach(
            ContinuousAgent(*common, bounds, nn.Sequential(*list(actor)[:-1], head), [critic], False)
        )


class Pupil:
    """A student in training. Its `agent` acts as the student does at that moment, at random, and notes its moves."""

    def __init__(self, student: Student, generator: torch.Generator) -> None:
        self._student, self._learner = student, Learner(student, DISCOUNT, generator)
        self._diary: list[tuple[Tensor, Tensor]] = []
        self.agent = student.frozen()
        self.agent.act = self._act  # type: ignore[method-assign]

    def _act(self, state: Tensor) -> Tensor:
        features = self._student.read(state)
        move, action = self._student.explore(features, self._learner.generator)
        self._diary.append((features, move))
        return action if self._student.discrete else action.to(state.dtype)

    def improve(self, segment: Segment, learning_rate: float) -> None:
        """One update of PPO, from the segment that the `agent` has just played."""
        features, moves = map(torch.cat, zip(*self._diary, strict=True))
        self._diary.clear()
        places = segment.joined(lambda step: step.number), segment.joined(lambda step: step.episode)
        number, episode = (torch.as_tensor(values, device="cpu") for values in places)
        self._learner.improve(segment, segment.reward, Decisions(number, episode, features, moves), learning_rate)


def _stretch(network: nn.Sequential, center: Tensor, scale: Tensor) -> None:
    weight, bias = list(network.parameters())[-2:]
    weight.mul_(scale.reshape(-1, 1))
    bias.mul_(scale).add_(center)

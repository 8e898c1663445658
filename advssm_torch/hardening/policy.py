"""The agent's training in the attacked loop.

The user's agent is first copied into a small network, by imitation. That works for any agent, and gives a policy whose
size and scales suit PPO, which those of a Q-network do not.
"""

import copy
from contextlib import closing

import numpy as np
import torch
from torch import Tensor, nn
from torch.nn.functional import cross_entropy, smooth_l1_loss

from advssm_torch.agents.networks import Agent, ContinuousAgent, DiscreteAgent, GaussianHead
from advssm_torch.evaluation.ppo import ActorCritic, Decisions, Learner
from advssm_torch.evaluation.scenario import Scenario
from advssm_torch.evaluation.stream import EpisodeStream
from advssm_torch.tasks.task import Task

DISCOUNT = 0.99
_HIDDEN = 64
_IMITATION_STEPS, _IMITATION_BATCH, _IMITATION_NOISE = 1500, 512, 0.15
_SMOOTHING = 0.1  # of imitated discrete choices, which leaves something to explore
_FIRST_STD = 0.25  # of continuous actions, in half-widths of their box
_WARM_UP = 8  # segments in which only the critic learns


class Policy(ActorCritic):
    """Gives logits, or the mean of a Gaussian over the actions' box scaled to ±1."""

    def __init__(self, task: Task, teacher: Agent, generator: torch.Generator) -> None:
        self.discrete = isinstance(teacher, DiscreteAgent)
        outputs = teacher.choices if isinstance(teacher, DiscreteAgent) else teacher.action_dim
        super().__init__(teacher.input_dim, _HIDDEN, int(outputs), generator)  # type: ignore[arg-type]
        self.log_std = nn.Parameter(self.center.new_full((0 if self.discrete else int(outputs),), _FIRST_STD).log())  # type: ignore[arg-type]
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
        bounded = (teacher.high - teacher.low).isfinite()
        return torch.where(bounded, (teacher.high + teacher.low) / 2, 0), torch.where(
            bounded, (teacher.high - teacher.low) / 2, 1
        )

    def imitate(self, states: Tensor, generator: torch.Generator) -> None:
        """Learn the teacher's actions at and around these states."""
        rows = torch.randint(len(states), (min(4 * len(states), 200_000),), generator=generator, device="cpu")
        normal = torch.randn(len(rows), states.shape[-1], generator=generator, dtype=states.dtype, device="cpu")
        states = states[rows.to(states.device)] + _IMITATION_NOISE * states.std(0) * normal.to(states.device)
        with torch.no_grad():
            actions = torch.cat([self._teacher[0].act(part) for part in states.split(8192)])
        self.measure(self.read(states))
        inputs, optimizer = self.standardize(self.read(states)), torch.optim.Adam(self.actor.parameters(), fused=True)
        targets = actions if self.discrete else ((actions - self._box()[0]) / self._box()[1]).float()
        for step in range(_IMITATION_STEPS):
            rows = torch.randint(len(inputs), (_IMITATION_BATCH,), generator=generator, device="cpu").to(inputs.device)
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
        assert isinstance(teacher, ContinuousAgent)
        _stretch(actor, *self._box())
        head = GaussianHead(actor[-1], nn.Parameter(self.log_std + self._box()[1].log(), requires_grad=False))
        bounds = (teacher.low, teacher.high)
        return self._task.attach(
            ContinuousAgent(*common, bounds, nn.Sequential(*list(actor)[:-1], head), [critic], False)
        )


def _stretch(network: nn.Sequential, center: Tensor, scale: Tensor) -> None:
    weight, bias = list(network.parameters())[-2:]
    weight.mul_(scale.reshape(-1, 1))
    bias.mul_(scale).add_(center)


def _explorer(policy: Policy, diary: list[tuple[Tensor, Tensor]], generator: torch.Generator) -> Agent:
    """An agent that draws its actions from the policy as it is now, and notes its features and moves."""
    agent = policy.frozen()

    def act(state: Tensor) -> Tensor:
        features = policy.read(state)
        outputs = policy.actor(policy.standardize(features))
        draws = torch.empty(outputs.shape, dtype=outputs.dtype, device="cpu")
        if policy.discrete:
            move = (outputs - draws.exponential_(generator=generator).to(outputs.device).log()).argmax(-1)
            diary.append((features, move))
            return move
        move = outputs + policy.log_std.exp() * draws.normal_(generator=generator).to(outputs.device)
        diary.append((features, move))
        center, half_width = policy._box()
        return (center + half_width * move).clamp(agent.low, agent.high).to(state.dtype)

    agent.act = act  # type: ignore[method-assign]
    return agent


def train_policy(
    policy: Policy,
    task: Task,
    scenario: Scenario,
    rates: np.ndarray,
    shape: tuple[int, int],
    length: float,
    seed: tuple[int, ...],
    generator: torch.Generator,
) -> None:
    """One segment of `shape`, as episodes and steps, for each learning rate. Episodes last about `length` steps."""
    diary: list[tuple[Tensor, Tensor]] = []
    learner, warm_up = Learner(policy, DISCOUNT, generator), 0 if policy.value_scale else _WARM_UP
    with closing(EpisodeStream(task, _explorer(policy, diary, generator), shape[0], length, seed)) as stream:
        for rate in [0.0] * warm_up + rates.tolist():
            diary.clear()
            segment = stream.advance(scenario, shape[1])
            features, moves = (torch.cat(parts) for parts in zip(*diary, strict=True))
            places = zip(*((step.number, step.episode) for step in segment.all_steps), strict=True)
            number, episode = (torch.as_tensor(np.concatenate(parts), device="cpu") for parts in places)
            learner.improve(segment, segment.reward, Decisions(number, episode, features, moves), rate)

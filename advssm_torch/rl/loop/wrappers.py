"""Noise, attack and filter as wrappers of an ordinary Gymnasium environment, to be stacked in that order."""

from functools import partial
from typing import Any

import gymnasium
import numpy as np
import torch
from gymnasium.spaces import Box, Discrete
from gymnasium.utils import RecordConstructorArgs
from torch import Tensor, nn

from advssm_torch._support.checks import check_finite
from advssm_torch._support.waits import is_checking, value_checks
from advssm_torch.attacks.online import OnlineAttack, RandomAttack
from advssm_torch.filters.rules import UpdateRule, kalman_update
from advssm_torch.rl.loop.perturbations import optimized, randomized
from advssm_torch.rl.loop.receiver import Receiver, Signal
from advssm_torch.rl.loop.scenario import Opportunity, Scenario
from advssm_torch.rl.tasks.task import Task

Info = dict[str, Any]


class _TaskWrapper(gymnasium.Wrapper, RecordConstructorArgs):
    """Passes each observation through `_transform`, as a batch of one. Its draws are seeded by `reset`."""

    _stream = 0

    def __init__(self, env: gymnasium.Env, task: Task, scenario: Scenario, reads: int, **more: Any) -> None:
        """`more` holds a subclass's other arguments, by which `gymnasium.make(env.spec)` builds it again."""
        RecordConstructorArgs.__init__(self, _disable_deepcopy=True, task=task, **more)
        gymnasium.Wrapper.__init__(self, env)
        if env.observation_space.shape != (reads,):
            raise ValueError(
                f"{type(self).__name__} needs observations of {reads} entries, not "
                f"{env.observation_space}; start from task.make_single_env(), and put NoisyObservation innermost"
            )
        self._first_action = int(env.action_space.start) if isinstance(env.action_space, Discrete) else 0
        self.observation_space = Box(-np.inf, np.inf, (task.model.obs_dim,), np.float64)
        agent = None if more.get("agent") is None else task.attach(more["agent"])
        self._receiver, self._rng = Receiver(task, scenario, agent), np.random.default_rng()
        self._tracker = self._receiver.tracker

    def reset(self, *, seed: int | None = None, options: Info | None = None) -> tuple[np.ndarray, Info]:
        obs, info = self.env.reset(seed=seed, options=options)
        if seed is not None:
            self._rng = np.random.default_rng([seed, self._stream])
        self._receiver.start(info, np.arange(1))
        return self._pass(obs, info), info

    def step(self, action: Any) -> tuple[np.ndarray, Any, bool, bool, Info]:
        obs, reward, terminated, truncated, info = self.env.step(action)
        self._receiver.advance(self._tracker.tensor(action).reshape(1, -1) - self._first_action, info)
        return self._pass(obs, info), reward, terminated, truncated, info

    @torch.no_grad()
    def _pass(self, obs: np.ndarray, info: Info) -> np.ndarray:
        return self._transform(self._tracker.tensor(obs)[None], info)[0].astype(self.observation_space.dtype)

    def _normal(self, size: int) -> Tensor:
        return self._tracker.tensor(self._rng.standard_normal((1, size)))

    def _transform(self, obs: Tensor, info: Info) -> np.ndarray:
        raise NotImplementedError


class NoisyObservation(_TaskWrapper):
    """A Gymnasium wrapper that shows the state through the task's noisy sensor. `reset(seed=)` seeds the noise.

    Args:
        env: an environment whose observation is the true state, such as `task.make_single_env()`.
        task: whose model has the sensor. An `obs_cov` that is a function is taken at the true state and last action.

    Shape:
        Reads states (ds,), and gives observations (do,) in float64.

    Example:
        >>> task = rl.pendulum()
        >>> obs, info = rl.NoisyObservation(task.make_single_env(), task).reset(seed=0)
        >>> obs.shape
        (2,)
    """

    _stream = 1

    def __init__(self, env: gymnasium.Env, task: Task) -> None:
        super().__init__(env, task, Scenario(), task.model.state_dim)

    def _transform(self, obs: Tensor, info: Info) -> np.ndarray:
        noise = self._normal(self._tracker.model.obs_dim)
        measure = partial(self._tracker.measure, obs, self._receiver.track.inputs, noise)
        with value_checks(is_checking() and obs.is_cpu):  # a device is waited for once
            honest = measure().cpu().numpy()
        if not np.isfinite(honest).all():
            check_finite("the observation", measure())
        return honest


class AttackedObservation(_TaskWrapper):
    """A Gymnasium wrapper that replaces some observations within a region, and says so in `info["attacked"]`.

    The attacker runs its own copy of the victim's filter, and raises ValueError as `FilteredObservation` does.

    Args:
        env: an environment that gives the sensor's observations, such as a `NoisyObservation`.
        task: whose model the victim's filter uses.
        attack: chooses the replacements, and has the region.
        probability: that a step is attacked.
        rule: the victim's update rule.
        aware: whether the attack optimises through that rule, or else through the nominal update.
        agent: one with memory that the attack or the rule uses. The wrapper keeps its own copy of that memory.

    Shape:
        Reads and gives observations (do,), in float64.

    Example:
        >>> task = rl.cartpole()
        >>> noisy = rl.NoisyObservation(task.make_single_env(), task)
        >>> env = rl.AttackedObservation(noisy, task, adv.RandomAttack(coverage=0.95), probability=1.0)
        >>> env.reset(seed=0)[1]["attacked"]
        True
    """

    _stream = 2

    def __init__(
        self,
        env: gymnasium.Env,
        task: Task,
        attack: OnlineAttack | RandomAttack,
        probability: float,
        *,
        rule: UpdateRule = kalman_update,
        aware: bool = False,
        agent: Any = None,
    ) -> None:
        options = {"attack": attack, "probability": probability, "rule": rule, "aware": aware, "agent": agent}
        super().__init__(env, task, Scenario(self._perturb, probability, rule), task.model.obs_dim, **options)
        self._attack, self._aware = attack, aware
        if getattr(attack.level, "needs_filter", False):
            task.require_model()

    def _perturb(self, opportunity: Opportunity) -> tuple[Tensor, Tensor]:
        """A method, since a closure could not be pickled."""
        if isinstance(self._attack, RandomAttack):
            return randomized(self._attack)(opportunity)
        return optimized(self._attack, aware=self._aware)(opportunity)

    def _transform(self, obs: Tensor, info: Info) -> np.ndarray:
        uniform = self._rng.random(1)
        signal = Signal(obs, None, self._normal(obs.shape[-1] + 2), uniform)
        _, response = self._receiver.receive(signal, lambda reception: reception.delivery.obs)
        info["attacked"] = bool(response.attacked[0])
        return response.array


class FilteredObservation(_TaskWrapper):
    """A Gymnasium wrapper that gives the filter's estimate of the state, in the form in which the agent reads a state.

    As a rollout does, it raises ValueError for a rule that was learned on another task, and for an observation or an
    estimate that is not finite.

    Args:
        env: an environment that gives the sensor's observations, attacked or not.
        task: whose model the filter uses.
        rule: how the filter takes in an observation.
        agent: one with memory that the rule uses. The wrapper keeps its own copy of that memory.

    Shape:
        Reads observations (do,), and gives the task's view of a state, (ds,) by default, in float32.

    Example:
        >>> task = rl.pendulum()
        >>> env = rl.FilteredObservation(rl.NoisyObservation(task.make_single_env(), task), task, rule=adv.Huber())
        >>> env.reset(seed=0)[0].shape  # the cosine, the sine and the speed, as Pendulum-v1 shows them
        (3,)
    """

    def __init__(self, env: gymnasium.Env, task: Task, *, rule: UpdateRule = kalman_update, agent: Any = None) -> None:
        super().__init__(env, task, Scenario(rule=rule), task.model.obs_dim, rule=rule, agent=agent)
        self._view = task.agent_view or nn.Identity()
        self.observation_space = Box(-np.inf, np.inf, (self._view(task.model.prior().mean).shape[-1],), np.float32)

    def _transform(self, obs: Tensor, info: Info) -> np.ndarray:
        signal = Signal(obs, None, obs[:, :0], np.ones(1))  # nobody attacks, so nothing is drawn
        return self._receiver.receive(signal, lambda reception: self._view(reception.update.mean))[1].array

"""Noise, attack and filter as wrappers of an ordinary Gymnasium environment, to be stacked in that order."""

from typing import Any

import gymnasium
import numpy as np
import torch
from gymnasium.spaces import Box, Discrete
from gymnasium.utils import RecordConstructorArgs
from torch import Tensor, nn

from advssm_torch._support.checks import check_number
from advssm_torch.attacks.online import OnlineAttack, RandomAttack
from advssm_torch.filters.rules import UpdateRule, apply_rule, kalman_update
from advssm_torch.rl.loop.tracker import Tracker
from advssm_torch.rl.tasks.task import Task
from advssm_torch.ssm.belief import Belief, Prediction

Info = dict[str, Any]


class _TaskWrapper(gymnasium.Wrapper, RecordConstructorArgs):
    """Passes each observation through `_transform`, as a batch of one. Its draws are seeded by `reset`."""

    _stream = 0

    def __init__(self, env: gymnasium.Env, task: Task, size: int, dtype: type[np.floating[Any]], **more: Any) -> None:
        """`more` holds a subclass's other arguments, by which `gymnasium.make(env.spec)` builds it again."""
        RecordConstructorArgs.__init__(self, _disable_deepcopy=True, task=task, **more)
        gymnasium.Wrapper.__init__(self, env)
        if env.observation_space.shape != (self._reads(task),):
            raise ValueError(
                f"{type(self).__name__} needs observations of {self._reads(task)} entries, not "
                f"{env.observation_space}; start from task.make_single_env(), and put NoisyObservation innermost"
            )
        self._first_action = int(env.action_space.start) if isinstance(env.action_space, Discrete) else 0
        self.observation_space = Box(-np.inf, np.inf, (size,), dtype)
        self._tracker, self._rng = Tracker(task), np.random.default_rng()

    def _reads(self, task: Task) -> int:
        return task.model.obs_dim

    def reset(self, *, seed: int | None = None, options: Info | None = None) -> tuple[np.ndarray, Info]:
        obs, info = self.env.reset(seed=seed, options=options)
        if seed is not None:
            self._rng = np.random.default_rng([seed, self._stream])
        return self._pass(obs, None, info), info

    def step(self, action: Any) -> tuple[np.ndarray, Any, bool, bool, Info]:
        obs, reward, terminated, truncated, info = self.env.step(action)
        inputs = self._tracker.inputs(self._tracker.tensor(action).reshape(1, -1) - self._first_action, info)
        return self._pass(obs, inputs, info), reward, terminated, truncated, info

    @torch.no_grad()
    def _pass(self, obs: np.ndarray, inputs: Tensor | None, info: Info) -> np.ndarray:
        result = self._transform(self._tracker.tensor(obs)[None], inputs, info)
        return result[0].cpu().numpy().astype(self.observation_space.dtype)

    def _normal(self, size: int) -> Tensor:
        return self._tracker.tensor(self._rng.standard_normal((1, size)))

    def _transform(self, obs: Tensor, inputs: Tensor | None, info: Info) -> Tensor:
        raise NotImplementedError


class NoisyObservation(_TaskWrapper):
    """Shows the state through the task's noisy sensor."""

    _stream = 1

    def __init__(self, env: gymnasium.Env, task: Task) -> None:
        super().__init__(env, task, task.model.obs_dim, np.float64)

    def _reads(self, task: Task) -> int:
        return task.model.state_dim

    def _transform(self, obs: Tensor, inputs: Tensor | None, info: Info) -> Tensor:
        return self._tracker.measure(obs, inputs, self._normal(self._tracker.model.obs_dim))


class _Filtering(_TaskWrapper):
    """Runs the task's filter on the observations that leave `_replace`."""

    _rule: UpdateRule
    _belief: Belief

    def _filter(self, obs: Tensor, inputs: Tensor | None, info: Info) -> Tensor:
        tracker = self._tracker
        prediction = tracker.first(info, 1) if inputs is None else tracker.following(self._belief, inputs)
        obs = self._replace(prediction, obs, info)
        self._belief = apply_rule(self._rule, prediction, obs).belief
        return obs

    def _replace(self, prediction: Prediction, obs: Tensor, info: Info) -> Tensor:
        return obs


class AttackedObservation(_Filtering):
    """Replaces each observation with the given `probability`, and says so in `info["attacked"]`.

    The attacker runs its own copy of the victim's filter, so pass the victim's `rule`. If `aware`, it also optimises
    through that rule.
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
    ) -> None:
        options = {"attack": attack, "probability": probability, "rule": rule, "aware": aware}
        super().__init__(env, task, task.model.obs_dim, np.float64, **options)
        self._attack, self._rule, self._aware = attack, rule, aware
        self._probability = check_number("probability", probability, 0, 1, "[]")

    def _transform(self, obs: Tensor, inputs: Tensor | None, info: Info) -> Tensor:
        return self._filter(obs, inputs, info)

    def _replace(self, prediction: Prediction, obs: Tensor, info: Info) -> Tensor:
        info["attacked"], normal = self._rng.random() < self._probability, self._normal(obs.shape[-1] + 2)
        if not info["attacked"]:
            return obs
        if isinstance(self._attack, RandomAttack):
            return self._attack.from_normal(prediction, normal)
        return self._attack(prediction, obs, self._rule if self._aware else kalman_update).observation


class FilteredObservation(_Filtering):
    """Gives the agent the filter's estimate of the state, in the form in which the agent reads a state."""

    def __init__(self, env: gymnasium.Env, task: Task, *, rule: UpdateRule = kalman_update) -> None:
        self._rule, self._view = rule, task.agent_view or nn.Identity()
        super().__init__(env, task, self._view(task.model.prior().mean).shape[-1], np.float32, rule=rule)

    def _transform(self, obs: Tensor, inputs: Tensor | None, info: Info) -> Tensor:
        self._filter(obs, inputs, info)
        return self._view(self._belief.mean)

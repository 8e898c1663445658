"""Makes a task's environments, one at a time or as a batch."""

import importlib
import warnings
from collections.abc import Callable, Mapping
from contextlib import suppress
from dataclasses import dataclass, field
from functools import cached_property, partial
from typing import Any

import gymnasium
import numpy as np
from gymnasium.envs.registration import EnvSpec, parse_env_id
from gymnasium.spaces import Box, Discrete, Space
from gymnasium.vector import SyncVectorEnv, VectorEnv
from gymnasium.wrappers import TransformAction

from advssm_torch.rl.tasks.played_once import PlayedOnce

Wrapper = Callable[[gymnasium.Env], gymnasium.Env]

_MAKE_VEC_KEYS = ("wrappers", "vectorization_mode", "vector_kwargs")  # `env_kwargs` may be written for make_vec
_EXTRAS = {"box2d": "Box2D", "mujoco": "MuJoCo"}


@dataclass(frozen=True)
class Plant:
    """How to make an environment. Its discrete actions count from 0, whatever the registered one does."""

    env_id: str
    env_kwargs: Mapping[str, Any] = field(default_factory=dict)
    wrappers: tuple[Wrapper, ...] = ()

    @property
    def states(self) -> Box:
        return self._spaces[0]

    @property
    def actions(self) -> Box | Discrete:
        """The registered environment's own."""
        return self._spaces[1]

    @cached_property
    def _spaces(self) -> tuple[Box, Box | Discrete]:
        states: Space[Any]
        if self._is_batched():
            batch = self._make(gymnasium.make_vec, num_envs=1)
            states, actions = batch.single_observation_space, batch.single_action_space
            batch.close()
        else:
            with self._wrap(self._make(gymnasium.make)) as env:
                states, actions = env.observation_space, env.action_space
        if not isinstance(states, Box) or len(states.shape) != 1:
            raise ValueError(
                f"{self.env_id} has the observations {states}, but a filter needs a vector: a flat Box. If they are "
                "measurements, task.wrappers=[gymnasium.wrappers:FlattenObservation] makes one"
            )
        if not (isinstance(actions, Discrete) or isinstance(actions, Box) and len(actions.shape) == 1):
            raise ValueError(f"{self.env_id} has the actions {actions}; only Discrete and a flat Box are supported")
        return states, actions

    @property
    def time_limit(self) -> int | None:
        """The most steps of an episode, if Gymnasium is told of a limit."""
        return self.env_kwargs.get("max_episode_steps") or self._spec("max_episode_steps")

    @property
    def first_action(self) -> int:
        return int(self.actions.start) if isinstance(self.actions, Discrete) else 0

    def single(self, **options: Any) -> gymnasium.Env:
        return self._adapt(self._make(gymnasium.make, **options))

    def vector(self, episodes: int, restart: bool = True, **options: Any) -> VectorEnv:
        if self._is_batched() and not self.first_action:
            return self._make(gymnasium.make_vec, num_envs=episodes, **options)
        if restart:
            return SyncVectorEnv([partial(self.single, **options)] * episodes)
        # Never used twice: a wrapper may have changed the physics in ways that no reset undoes.
        envs = [self.single(**{"disable_env_checker": True, **options}) for _ in range(episodes)]
        return PlayedOnce(envs, threaded=self._suits_threads() and envs[0].render_mode is None)

    def _suits_threads(self) -> bool:
        """MuJoCo releases Python's lock, and Gymnasium's own tasks share no state. A user's code may share some."""
        own = str(self._spec("entry_point")).startswith("gymnasium.envs.mujoco.")
        return own and not (self._all_wrappers() or self._spec("additional_wrappers"))

    def _spec(self, name: str) -> Any:
        return getattr(self._registered(), name, None)

    def _registered(self) -> EnvSpec | None:
        module, _, registered = self.env_id.rpartition(":")
        if module:
            with suppress(ImportError):  # making the environment will say so
                importlib.import_module(module)
        return gymnasium.registry.get(registered)

    def _is_batched(self) -> bool:
        looped = self.env_kwargs.get("vectorization_mode") in ("sync", "async")
        return not (looped or self._all_wrappers()) and self._spec("vector_entry_point") is not None

    def _all_wrappers(self) -> tuple[Wrapper, ...]:
        return (*(self.env_kwargs.get("wrappers") or ()), *self.wrappers)

    def _wrap(self, env: gymnasium.Env) -> gymnasium.Env:
        for wrapper in self._all_wrappers():
            env = wrapper(env)
        return env

    def _adapt(self, env: gymnasium.Env) -> gymnasium.Env:
        env = self._wrap(env)
        if isinstance(actions := env.action_space, Discrete) and actions.start:
            return TransformAction(env, partial(np.add, actions.start), Discrete(actions.n))
        return env

    def _make(self, make: Callable[..., Any], **options: Any) -> Any:
        own = {name: value for name, value in self.env_kwargs.items() if name not in _MAKE_VEC_KEYS}
        # Given its name, Gymnasium would warn of an old version again for every episode.
        spec = self._registered() if "_spaces" in vars(self) else None
        try:
            return make(spec or self.env_id, **own | options)
        except (gymnasium.error.Error, ImportError, TypeError) as error:
            raise ValueError(f"cannot make the environment {self.env_id}: {_remedy(self.env_id, error)}") from error


def _remedy(env_id: str, error: Exception) -> str:
    """Names the next version of the environment that works, and an extra that is missing."""
    if isinstance(error, gymnasium.error.DeprecatedEnv | gymnasium.error.DependencyNotInstalled | ImportError):
        namespace, name, version = parse_env_id(env_id.rpartition(":")[2])
        family = {
            spec.version or 0: spec
            for spec in gymnasium.registry.values()
            if (spec.namespace, spec.name) == (namespace, name)
        }
        asked = max(family, default=0) if version is None else version
        for number, spec in sorted(family.items()):
            if number >= asked and (needs := _needs(spec)) is not None:
                if number == asked:
                    return f"it{needs}" if needs else str(error)
                return (
                    f"this version no longer runs; use {spec.id}{f', which{needs}' if needs else ''}. An agent may "
                    "score differently there, and the environment's page in Gymnasium's manual lists what changed"
                )
    return str(error)


def _needs(spec: EnvSpec) -> str | None:
    """Nothing if the environment can be made, the extra that it needs, or None if none would help."""
    try:
        with warnings.catch_warnings(action="ignore"):
            gymnasium.make(spec).close()
    except Exception as error:  # it is only a suggestion
        for extra, name in _EXTRAS.items():
            absent = isinstance(error, gymnasium.error.DependencyNotInstalled | ModuleNotFoundError)
            if absent and f"gymnasium.envs.{extra}" in str(spec.entry_point) and "mujoco_py" not in str(error):
                return f' needs {name}: pip install "advssm-torch[{extra}]" adds that'
        return None
    return ""

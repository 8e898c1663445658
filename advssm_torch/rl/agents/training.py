"""Training of agents, the bundled ones among them, with Stable-Baselines3."""

import copy
import difflib
import inspect
import math
import zipfile
from collections.abc import Callable, Sequence
from contextlib import closing
from functools import partial
from io import BytesIO
from typing import Any, TypeVar

import gymnasium
import numpy as np
import torch
from gymnasium.spaces import Box, Space, flatdim
from gymnasium.vector import VectorEnv
from gymnasium.wrappers import TransformObservation, TransformReward
from stable_baselines3 import DQN, PPO, SAC
from stable_baselines3.common.base_class import BaseAlgorithm
from stable_baselines3.common.logger import Logger
from stable_baselines3.common.vec_env import DummyVecEnv, VecEnv, VecMonitor
from stable_baselines3.common.vec_env.base_vec_env import VecEnvObs, VecEnvStepReturn

from advssm_torch._support.checks import check_count, check_number
from advssm_torch.agents.squashed import SquashedPolicy

MakeEnv = Callable[[], gymnasium.Env]
Model = TypeVar("Model", bound=BaseAlgorithm)


class _ScaledVecEnv(VecEnv):
    """A Gymnasium vector environment as Stable-Baselines3 wants it, with scaled states and rewards.

    A timeout counts as a real end, without bootstrapping, since the task charges for it.
    """

    def __init__(self, env: VectorEnv, state_scale: Sequence[float], reward_scale: float) -> None:
        self.env, self.state_scale, self.reward_scale = env, np.array(state_scale, np.float32), reward_scale
        super().__init__(env.num_envs, env.single_observation_space, env.single_action_space)

    def reset(self) -> VecEnvObs:
        return self.env.reset(seed=self._seeds[0])[0] * self.state_scale

    def step_async(self, actions: np.ndarray) -> None:
        self._actions = actions

    def step_wait(self) -> VecEnvStepReturn:
        _, reward, terminated, truncated, _ = self.env.step(self._actions)
        done = terminated | truncated
        state, _ = self.env.reset(options={"reset_mask": done})
        return state * self.state_scale, reward * self.reward_scale, done, [{} for _ in done]

    def close(self) -> None:
        self.env.close()

    def get_attr(self, attr_name: str, indices: Any = None) -> list[Any]:
        return [getattr(self.env, attr_name)] * self.num_envs

    def set_attr(self, attr_name: str, value: Any, indices: Any = None) -> None:
        setattr(self.env, attr_name, value)

    def env_method(self, method_name: str, *args: Any, indices: Any = None, **kwargs: Any) -> list[Any]:
        return [getattr(self.env, method_name)(*args, **kwargs)] * self.num_envs

    def env_is_wrapped(self, wrapper_class: type, indices: Any = None) -> list[bool]:
        return [False] * self.num_envs


def _scaled_copies(make_env: MakeEnv, count: int, state_scale: Sequence[float], reward_scale: float) -> VecEnv:
    def make() -> gymnasium.Env:
        env = make_env()
        scaled = TransformObservation(
            env, partial(np.multiply, np.array(state_scale, np.float32)), env.observation_space
        )
        return TransformReward(scaled, lambda reward: reward_scale * float(reward))

    return DummyVecEnv([make] * count)


def _build(algorithm: type[Model], policy: Any, env: Any, shape: dict[str, Any], options: dict[str, Any]) -> Model:
    """Raises ValueError for an option that the algorithm does not take."""
    parameters = inspect.signature(algorithm).parameters
    known = [name for name in parameters if name not in ("policy", "env", "policy_kwargs", "_init_setup_model")]
    for name, value in options.items():
        if name not in known:
            advice = "".join(f"; did you mean {near}?" for near in difflib.get_close_matches(name, known, 1))
            raise ValueError(f"experiment.{name} is not a setting of {algorithm.__name__}{advice}")
        if type(default := parameters[name].default) in (int, float):
            check_number(f"experiment.{name}", value, -1 if name == "gradient_steps" else 0, ends="[)")
            if type(default) is int and parameters[name].annotation is int:
                check_count(
                    f"experiment.{name}", value, -1 if name in ("gradient_steps", "learning_starts", "verbose") else 1
                )
    try:
        return algorithm(policy, env, policy_kwargs=shape, **options)
    except (AssertionError, TypeError) as error:  # how Stable-Baselines3 refuses a space or a setting
        raise ValueError(f"{algorithm.__name__} cannot train on this task with these settings: {error}") from error


def train_ppo(
    env: VectorEnv | MakeEnv,
    logger: Logger,
    *,
    steps: int,
    hidden: Sequence[int],
    environments: int = 1,
    action_std: float = 1.0,
    state_scale: Sequence[float] | None = None,
    reward_scale: float = 1.0,
    **options: Any,
) -> PPO:
    """Train a PPO agent, with a squashed Gaussian if its actions are in [−1, 1]; `options` go to `PPO`.

    `env` is a vector environment that takes a `reset_mask`, or makes each of `environments` ordinary ones. Both scales
    are folded into the weights afterwards, so the agent takes raw states and its critic gives raw returns.
    """
    states, actions = (
        (env.single_observation_space, env.single_action_space) if isinstance(env, VectorEnv) else _spaces(env)
    )
    size = flatdim(states)
    state_scale = [1.0] * size if state_scale is None else state_scale
    if len(state_scale) != size:
        raise ValueError(
            f"experiment.state_scale has {len(state_scale)} numbers, but the agent reads {size} entries; "
            "give one for each, or experiment.state_scale=null"
        )
    if isinstance(env, VectorEnv):
        scaled: VecEnv = _ScaledVecEnv(env, state_scale, reward_scale)
    else:
        scaled = _scaled_copies(env, environments, state_scale, reward_scale)
    squash = isinstance(actions, Box) and (actions.low == -1).all() and (actions.high == 1).all()
    shape = {"net_arch": list(hidden), "log_std_init": math.log(action_std)}
    model = _build(PPO, SquashedPolicy if squash else "MlpPolicy", VecMonitor(scaled), shape, options)
    model.set_logger(logger)
    model.learn(steps)
    weights = model.policy.state_dict()
    for first in ("mlp_extractor.policy_net.0", "mlp_extractor.value_net.0") if hidden else ("action_net", "value_net"):
        weights[f"{first}.weight"] *= torch.tensor(state_scale, device=model.device)
    for part in ("weight", "bias"):
        weights[f"value_net.{part}"] /= reward_scale
    return model


def _spaces(make_env: MakeEnv) -> tuple[Space[Any], Space[Any]]:
    with closing(make_env()) as env:
        return env.observation_space, env.action_space


def train_off_policy(
    algorithm: type[DQN] | type[SAC],
    make_env: MakeEnv,
    logger: Logger,
    score: Callable[[BaseAlgorithm], float],
    *,
    steps: int,
    hidden: Sequence[int],
    rounds: int,
    **options: Any,
) -> BaseAlgorithm:
    """Train a DQN or SAC agent; `options` go to the `algorithm`.

    Its `score` swings as it trains, so that is taken after each of `rounds` equal parts of the training, and the latest
    of the best policies is kept.
    """
    model: BaseAlgorithm = _build(algorithm, "MlpPolicy", make_env(), {"net_arch": list(hidden)}, options)
    model.set_logger(logger)
    best_score, best_weights = -math.inf, {}

    def keep_best(*_: Any) -> bool:
        nonlocal best_score, best_weights
        if model.num_timesteps % max(1, steps // rounds) == 0:
            logger.record("eval/mean_reward", latest := score(model))
            if latest >= best_score:
                best_score, best_weights = latest, copy.deepcopy(model.policy.state_dict())
        return True

    model.learn(steps, callback=keep_best)
    model.policy.load_state_dict(best_weights)
    return model


def checkpoint_bytes(model: BaseAlgorithm) -> bytes:
    """A compressed checkpoint that says nothing of the machine that trained it."""
    saved, packed = BytesIO(), BytesIO()
    model.save(saved, exclude=["tensorboard_log", "ep_info_buffer", "ep_success_buffer"])
    with zipfile.ZipFile(saved) as source, zipfile.ZipFile(packed, "w", zipfile.ZIP_DEFLATED) as target:
        for name in source.namelist():
            if name != "system_info.txt":
                target.writestr(name, source.read(name))
    return packed.getvalue()

"""Training of the bundled agents with Stable-Baselines3."""

import copy
import math
import zipfile
from collections.abc import Sequence
from io import BytesIO
from typing import Any

import gymnasium
import numpy as np
import torch
from gymnasium.vector import VectorEnv
from stable_baselines3 import DQN, PPO
from stable_baselines3.common.base_class import BaseAlgorithm
from stable_baselines3.common.logger import Logger
from stable_baselines3.common.vec_env import VecEnv, VecMonitor
from stable_baselines3.common.vec_env.base_vec_env import VecEnvObs, VecEnvStepReturn

from advssm_torch.agents.squashed import SquashedPolicy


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


def train_ppo(
    env: VectorEnv,
    logger: Logger,
    *,
    steps: int,
    hidden: Sequence[int],
    action_std: float,
    state_scale: Sequence[float],
    reward_scale: float,
    **options: Any,
) -> PPO:
    """Train a squashed-Gaussian PPO agent; `options` go to `PPO`.

    Both scales are folded into the weights afterwards, so the agent takes raw states and its critic gives raw returns.
    """
    shape = {"net_arch": list(hidden), "log_std_init": math.log(action_std)}
    model = PPO(
        SquashedPolicy, VecMonitor(_ScaledVecEnv(env, state_scale, reward_scale)), policy_kwargs=shape, **options
    )
    model.set_logger(logger)
    model.learn(steps)
    weights = model.policy.state_dict()
    for net in ("policy_net", "value_net"):
        weights[f"mlp_extractor.{net}.0.weight"] *= torch.tensor(state_scale, device=model.device)
    for part in ("weight", "bias"):
        weights[f"value_net.{part}"] /= reward_scale
    return model


def train_dqn(
    env_id: str, logger: Logger, *, steps: int, hidden: Sequence[int], rounds: int, trials: int, **options: Any
) -> DQN:
    """Train a DQN; `options` go to `DQN`.

    A DQN's score swings as it trains, so it plays `trials` episodes after each of `rounds` equal parts of the training,
    and the latest of the best policies is kept.
    """
    model = DQN("MlpPolicy", gymnasium.make(env_id), policy_kwargs={"net_arch": list(hidden)}, **options)
    model.set_logger(logger)
    trial_env = gymnasium.make_vec(env_id, trials)
    best_score, best_weights = -math.inf, {}

    def keep_best(*_: Any) -> bool:
        nonlocal best_score, best_weights
        if model.num_timesteps % max(1, steps // rounds) == 0:
            score = _mean_return(model, trial_env, seed=model.num_timesteps)
            logger.record("eval/mean_reward", score)
            if score >= best_score:
                best_score, best_weights = score, copy.deepcopy(model.policy.state_dict())
        return True

    model.learn(steps, callback=keep_best)
    model.policy.load_state_dict(best_weights)
    return model


def _mean_return(model: BaseAlgorithm, env: VectorEnv, seed: int) -> float:
    state, _ = env.reset(seed=seed)
    total, running = np.zeros(env.num_envs), np.ones(env.num_envs, dtype=bool)
    while running.any():
        state, reward, terminated, truncated, _ = env.step(model.predict(state, deterministic=True)[0])
        total += reward * running
        running &= ~(terminated | truncated)
    return float(total.mean())


def checkpoint_bytes(model: BaseAlgorithm) -> bytes:
    """A compressed checkpoint that says nothing of the machine that trained it."""
    saved, packed = BytesIO(), BytesIO()
    model.save(saved, exclude=["tensorboard_log", "ep_info_buffer", "ep_success_buffer"])
    with zipfile.ZipFile(saved) as source, zipfile.ZipFile(packed, "w", zipfile.ZIP_DEFLATED) as target:
        for name in source.namelist():
            if name != "system_info.txt":
                target.writestr(name, source.read(name))
    return packed.getvalue()

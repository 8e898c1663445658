"""A small, quick task whose best attack is known: hold a point at the origin, where only its first entry counts."""

import inspect
from pkgutil import resolve_name

import gymnasium
import numpy as np
import torch
from gymnasium.spaces import Box
from gymnasium.vector import VectorEnv
from gymnasium.vector.utils import batch_space

from advssm_torch import NonlinearSSM
from advssm_torch._support.defaults import defaults
from advssm_torch.rl import Policy, Task
from advssm_torch.rl.attackers.standard import NAMED
from advssm_torch.rl.hardening.rounds import Budget, Hardening, Recipe
from advssm_torch.rl.suite.threat import Threat

PLANT_STD, SENSOR_STD = 0.1, 0.3


class Hold(VectorEnv):
    """It pays −x², or with a `wall` nothing but −1 for reaching it, which ends the episode."""

    metadata = {"autoreset_mode": gymnasium.vector.AutoresetMode.DISABLED}

    def __init__(self, num_envs=1, horizon=20, wall=None):
        self.num_envs, self.horizon, self.wall = num_envs, horizon, wall
        self.single_observation_space, self.single_action_space = Box(-np.inf, np.inf, (2,), float), Box(-9, 9, (2,))
        self.observation_space = batch_space(self.single_observation_space, num_envs)
        self.action_space = batch_space(self.single_action_space, num_envs)

    def reset(self, *, seed=None, options=None):
        super().reset(seed=seed)
        self.state, self.steps = self.np_random.normal(0, PLANT_STD, (self.num_envs, 2)), 0
        return self.state, {}

    def step(self, actions):
        self.state = self.state + actions + self.np_random.normal(0, PLANT_STD, self.state.shape)
        self.steps += 1
        ended = np.abs(self.state[:, 0]) > (self.wall or np.inf)
        reward = -1.0 * ended if self.wall else -(self.state[:, 0] ** 2)
        return self.state, reward, ended, np.full(self.num_envs, self.steps >= self.horizon), {}


if "toy/Hold-v0" not in gymnasium.registry:  # the command imports this file a second time
    gymnasium.register("toy/Hold-v0", vector_entry_point=Hold)


def _move(state, action):
    return state + action


def _slope(state, action):
    return torch.eye(2, dtype=state.dtype, device=state.device)


def _outcome(state, action, following):
    return -(following[..., 0] ** 2), torch.ones_like(following[..., 0])


def hold(horizon=20, wall=None):
    model = NonlinearSSM(
        dynamics=_move,
        dynamics_jacobian=_slope,
        process_cov=PLANT_STD**2,
        obs_cov=SENSOR_STD**2,
        init_mean=[0.0, 0.0],
        init_cov=PLANT_STD**2,
    )
    return Task("toy/Hold-v0", model, _outcome, {"horizon": horizon, "wall": wall}, allow_mismatch=wall is not None)


def steer(state):
    return -state


def _value(state):
    return -(state[..., 0] ** 2)


AGENT = Policy(steer, _value)
_BRIEF = {"rounds": 3, "episodes": 64, "steps": 10, "trials": 2}
# For every built-in attack, the options that cut its training short.
SMALL = {name: {key: n for key, n in _BRIEF.items() if hasattr(build(), key)} for name, build in NAMED.items()}
SMALL["drift_attack"]["rounds"] = 2
# The same on the command line.
KEYS = (
    "task=custom",
    "task.build=toy:hold",
    f"agent.path={__file__}:AGENT",
    "attack.drift={rounds: 2, trials: 2}",
    "attack.horizon=2",
    "attacks.learned_attack={rounds: 3, episodes: 64, steps: 10}",
    "attack.detector_mean_time=30",
)


def hardening(task, agent, episodes=64, steps=1, **recipe):
    return Hardening(task, task.attach(agent), Threat(), Recipe(**recipe), Budget(episodes, steps), 0)


# Every built-in rule that needs no training.
RULE_NAMES = [name for name in defaults("arena").defenses if name != "learned"]


def built_in_rule(name, **offers):
    """As the configuration has it, with whichever of the `offers`, such as an objective, it can take."""
    options = dict(defaults("arena").defenses[name])
    build, strength, _ = resolve_name(options.pop("build")), options.pop("strength", None), options.pop("grid", None)
    taken = {key: value for key, value in offers.items() if key in inspect.signature(build).parameters}
    return build(*[strength] * (strength is not None), **options, **taken)

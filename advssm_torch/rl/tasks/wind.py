"""The torch model of the wind task."""

from collections.abc import Sequence
from functools import partial
from typing import Any

import torch
from torch import Tensor

from advssm_torch._support.checks import check_number
from advssm_torch.rl.tasks.task import Task
from advssm_torch.rl.tasks.wind_env import ENV_ID, WindWorld
from advssm_torch.ssm.nonlinear import NonlinearSSM


def dynamics(world: WindWorld, state: Tensor, inputs: Tensor) -> Tensor:
    """One step, for `inputs` (..., 3): the thrust, then the angle by which the wind turns."""
    cos, sin = world.persistence * inputs[..., 2].cos(), world.persistence * inputs[..., 2].sin()
    east, north = state[..., 2], state[..., 3]
    wind = torch.stack([cos * east - sin * north, sin * east + cos * north], -1)
    return torch.cat([state[..., :2] + state[..., 2:] + inputs[..., :2], wind], -1)


def transition(world: WindWorld, state: Tensor, inputs: Tensor) -> Tensor:
    """The time-varying matrix A (..., 4, 4). The dynamics are linear, so it is their effect on each unit vector."""
    basis = torch.eye(4, dtype=state.dtype, device=state.device).expand(*inputs.shape[:-1], 4, 4)
    turn_only = torch.cat([torch.zeros_like(inputs[..., :2]), inputs[..., 2:]], -1)
    return dynamics(world, basis, turn_only.unsqueeze(-2)).mT


def outcome(world: WindWorld, softness: float, state: Tensor, _: Tensor, following: Tensor) -> tuple[Tensor, Tensor]:
    """The environment's reward, with the goal's edge blurred over `softness`."""
    before, after = state[..., :2].norm(dim=-1), following[..., :2].norm(dim=-1)
    arrived = torch.sigmoid((world.goal_radius - after) / softness)
    return before - after - world.step_cost + world.goal_reward * arrived, 1 - arrived


def wind(
    process_scale: float = 2.0,
    obs_scale: float = 2.0,
    base_var: Sequence[float] = (0.0196, 0.0196, 0.01, 0.01),
    goal_softness: float = 0.1,
    **constants: Any,
) -> Task:
    """The paper's task: steer a point to a goal through a wind that turns. The state is (position − goal, wind).

    Args:
        process_scale: the covariance of the plant's noise, in multiples of diag(`base_var`).
        obs_scale: that of the sensor's noise, likewise.
        base_var: a variance for each entry of the state.
        goal_softness: the width of the goal's edge, in the attacker's model only.
        constants: those of the world, such as `horizon` and `goal_radius`, which conf/task/wind.yaml lists.

    Example:
        >>> task, agent = rl.wind(horizon=5), rl.load_agent(rl.BUNDLED / "ppo-Wind-v0.zip")
        >>> len(rl.rollout(task, agent, rl.Scenario(), episodes=3).returns)
        3
    """
    base = torch.tensor(WindWorld(process_var=base_var).process_var, dtype=torch.float64)  # type: ignore[arg-type]
    constants["process_var"] = (check_number("process_scale", process_scale, ends="[)") * base).tolist()
    world = WindWorld(**constants)
    wind_var = world.initial_wind**2 / 2
    model = NonlinearSSM(
        dynamics=partial(dynamics, world),
        dynamics_jacobian=partial(transition, world),
        process_cov=(process_scale * base).diag(),
        obs_cov=(check_number("obs_scale", obs_scale) * base).diag(),
        init_mean=0.0,
        init_cov=base.new_tensor([1e-6, 1e-6, wind_var, wind_var]).diag(),
    )
    judge = partial(outcome, world, check_number("goal_softness", goal_softness))
    return Task(ENV_ID, model, judge, constants, known_inputs=1)

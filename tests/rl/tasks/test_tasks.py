"""Our torch models, against the Gymnasium environments that they stand for."""

import runpy

import gymnasium
import numpy as np
import pytest
import torch
from conftest import ROOT
from gymnasium.utils.env_checker import check_env
from reference import assert_close

from advssm_torch import ExtendedKalmanFilter, KalmanFilter, LinearGaussianSSM, TimeVarying
from advssm_torch.rl import BUNDLED, Scenario, agent_objective, cartpole, load_agent, rollout, wind
from advssm_torch.ssm.belief import Belief


@pytest.mark.parametrize(
    "task",
    [cartpole(), runpy.run_path(ROOT / "docs/examples/mountain_car.py")["make_task"]()],
    ids=["cartpole", "example"],
)
def test_dynamics_equal_gymnasiums_step(task):
    env, rng = task.make_env(20), np.random.default_rng(0)
    state, _ = env.reset(seed=0)
    restarting = np.zeros(20, dtype=bool)
    for _ in range(60):
        action = rng.integers(env.single_action_space.n, size=20)
        expected = task.advance(torch.tensor(state).double(), torch.tensor(action[:, None]).double())
        state, _, ended, _, _ = env.step(action)
        assert expected[~restarting].numpy() == pytest.approx(state[~restarting], abs=1e-6)
        restarting = ended


@pytest.mark.parametrize(("task", "width"), [(cartpole(), 1), (wind(), 3)])
def test_supplied_jacobians_equal_autograd(task, width):
    state, action = torch.randn(4 + width, dtype=torch.float64, generator=torch.Generator().manual_seed(0)).split(
        [4, width]
    )
    expected = torch.autograd.functional.jacobian(lambda x: task.model.dynamics(x, action), state)
    assert_close(task.model.dynamics_jacobian(state, action), expected)


def test_the_wind_environment_passes_gymnasiums_checker():
    check_env(gymnasium.make("advssm/Wind-v0").unwrapped)


def test_the_wind_model_explains_the_environment():
    task = wind(goal_softness=1e-9)
    env = task.make_env(20_000)
    before, _ = env.reset(seed=0)
    distance = np.hypot(*before[:, :2].T)
    assert np.mean(distance**2) == pytest.approx((9 + 100) / 2, rel=0.02)
    action = np.random.default_rng(0).uniform(-1, 1, (20_000, 2))
    after, reward, _, _, info = env.step(action)
    before, action, after, turn = (torch.tensor(x).double() for x in (before, action, after, info["inputs"]))
    noise = after - task.model.dynamics(before, torch.cat([action, turn], -1))
    assert_close(noise.T @ noise / len(noise), task.model.process_cov, 0.04)
    assert_close(task.outcome(before, action, after)[0], reward, 1e-5)


def test_the_wind_filter_is_the_papers_time_varying_kalman_filter():
    rng, model = np.random.default_rng(0), wind().model
    obs, inputs = rng.normal(size=(6, 4)), rng.normal(size=(6, 3))
    cos, sin = 0.98 * np.cos(inputs[:, 2]), 0.98 * np.sin(inputs[:, 2])
    transition = np.array(
        [[[1, 0, 1, 0], [0, 1, 0, 1], [0, 0, c, -s], [0, 0, s, c]] for c, s in zip(cos, sin, strict=True)]
    )
    linear = LinearGaussianSSM(
        transition=TimeVarying(transition), control=np.eye(4, 2), emission=1, **dict(model.named_buffers())
    )
    assert_close(ExtendedKalmanFilter(model)(obs, inputs).mean, KalmanFilter(linear)(obs, inputs[:, :2]).mean)


def test_wind_episodes_end_with_a_bonus_or_a_penalty():
    env = gymnasium.make("advssm/Wind-v0", process_var=(0, 0, 0, 0), initial_wind=0, horizon=20)
    state, _ = env.reset(seed=0)
    assert [env.step(np.zeros(2))[1:4] for _ in range(20)][-2:] == [(-1, False, False), (-7, False, True)]
    state, _ = env.reset(seed=0)
    while not (step := env.step(-state[:2]))[2]:
        state = step[0]
    assert step[1] > 49


@pytest.mark.slow
def test_algorithm_3_matches_plain_monte_carlo():
    task, agent, generator = wind(), load_agent(BUNDLED / "ppo-Wind-v0.zip"), torch.Generator().manual_seed(1)
    cov = 0.05 * torch.eye(4).double()
    honest, believed = torch.tensor([[1.5, 0.5, -0.3, 0.2], [0.9, 0.9, -0.1, 0.2]]).double()
    harm = agent_objective(task, agent, 500, 2, 200)(Belief(honest, cov))(Belief(believed, cov))
    normal = torch.randn(200_000, 10, generator=generator).double()
    actions = agent.sample(believed + 0.05**0.5 * normal[:, :4], normal[:, 4:6])
    following = (
        task.advance(honest.expand(len(actions), 4), actions) + normal[:, 6:] * task.model.process_cov.diag().sqrt()
    )
    reward, going_on = task.outcome(honest, actions, following)
    assert -harm.item() == pytest.approx((reward + 0.995 * going_on * agent.value(following)).mean().item(), abs=0.3)


@pytest.mark.slow
def test_the_bundled_agents_solve_their_tasks_without_noise():
    noiseless = Scenario(noiseless=True)
    assert (rollout(cartpole(), load_agent(BUNDLED / "dqn-CartPole-v1.zip"), noiseless, 250).returns == 500).all()
    assert rollout(wind(), load_agent(BUNDLED / "ppo-Wind-v0.zip"), noiseless, 2000).terminated.mean() >= 0.9

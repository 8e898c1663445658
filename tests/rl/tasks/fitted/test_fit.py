"""Fitted tasks, against an environment whose laws are known."""

import json
import math
from dataclasses import replace

import cloudpickle
import gymnasium
import numpy as np
import pytest
import torch
from conftest import ROOT
from gymnasium.spaces import Box
from reference import assert_close

from advssm_torch import rl
from advssm_torch.rl.tasks.fitted.fitter import with_noise
from advssm_torch.rl.tasks.fitted.regression import fit_log_odds, fit_values
from advssm_torch.rl.tasks.task_check import honest_alarms

KICK = 0.05


class Wheel(gymnasium.Env):
    """(heading in [0, 2π), speed, a constant, a flag): pushed by the action, by the flag and by noise."""

    observation_space, action_space = Box(-np.inf, np.inf, (4,), np.float64), Box(-1, 1, (1,))

    def reset(self, *, seed=None, options=None):
        super().reset(seed=seed)
        self.state = np.array([self.np_random.uniform(0, math.tau), self.np_random.normal(0, 0.3), 7.0, 0.0])
        return self.state, {}

    def step(self, action):
        heading, speed, constant, flag = self.state
        faster = 0.8 * speed + 0.2 * action[0] + 0.1 * flag + KICK * self.np_random.normal()
        flag = 1 - flag if self.np_random.random() < 0.2 else flag
        self.state = np.array([(heading + 0.5 * speed) % math.tau, faster, constant, flag])
        return self.state, 1 - speed, bool(faster > 1.2), False, {}


gymnasium.register("Wheel-v0", Wheel, max_episode_steps=40)


def steer(obs):
    assert ((obs[..., 0] >= 0) & (obs[..., 0] <= math.tau)).all() or not steer.wrapped
    return 0.5 + 0.5 * obs[..., 0].sin()


steer.wrapped = False


@pytest.fixture(scope="module")
def wheel():
    return rl.fit_task("Wheel-v0", steer, steps=4000)


@pytest.mark.slow
def test_the_fit_recovers_the_laws_and_the_kinds_of_the_entries(wheel):
    entries = wheel.fit.entries
    assert (entries.angles, entries.exact, entries.sensor, wheel.fit.hidden[0]) == ([0], [2, 3], [0, 1], 0)
    assert entries.noise == pytest.approx(0.2 * np.array(entries.spread[:2]))
    state, action = torch.tensor([[6.2, 0.4, 7, 1]]).double(), torch.tensor([[-0.5]]).double()
    following = wheel.advance(state, action)
    assert following[0].tolist() == pytest.approx([6.4, 0.32, 7, 1], abs=0.01)
    assert [part.item() for part in wheel.outcome(state, action, following)] == pytest.approx([0.6, 1], abs=0.02)
    assert wheel.fit.error_cov[1][1] == pytest.approx(KICK**2, rel=0.3)


def test_the_filter_is_calibrated_on_fresh_episodes_and_the_agent_sees_flags_exactly(wheel, monkeypatch):
    seen = []
    agent = wheel.attach(lambda obs: seen.append(obs.detach()) or steer(obs))
    monkeypatch.setattr(steer, "wrapped", True)
    seen.clear()
    assert honest_alarms(wheel, agent, 100, (123,)).share == pytest.approx(0.05, abs=0.02)
    assert torch.cat(seen)[:, 2:].unique(dim=0).tolist() == [[7, 0], [7, 1]]


def test_another_noise_keeps_the_dynamics_and_is_calibrated_again(wheel):
    louder = with_noise(wheel, steer, [0.1, 0.2, 0, 0])
    assert_close(louder.model.obs_cov, np.diag([0.01, 0.04]))
    assert honest_alarms(louder, louder.attach(steer), 100, (123,)).share == pytest.approx(0.05, abs=0.02)


@pytest.mark.slow
def test_a_hidden_entry_is_inferred_behind_a_time_feature_and_stacked_frames():
    def newest(obs):
        return steer(obs[..., 5:])

    task = rl.fit_task("Wheel-v0", newest, steps=2000, sensor=[0, 3], noise=[0.1, 0], time_feature=True, frames=2)
    assert (task.fit.entries.sensor, task.fit.entries.exact) == ([5], [2, 3, 4, 7, 8, 9])
    assert "is calibrated" in " ".join(rl.check_task(task, newest))


@pytest.mark.slow
def test_a_network_is_used_only_where_it_helps_and_its_jacobian_equals_autograd(wheel):
    generator = torch.Generator().manual_seed(0)
    inputs = torch.randn(2000, 9, generator=generator).double()
    targets = torch.stack([inputs[:, 0].abs(), 2 * inputs[:, 1], *inputs[:, 7:].T], -1)
    inputs, held_out = inputs[:, :8], torch.arange(2000) % 5 == 0
    fitted = fit_values(inputs, targets, held_out, generator, 400)
    assert (fitted.gain != 0).tolist() == [True, False, False, False]
    assert (fitted(inputs) - targets)[held_out, 0].std() < 0.15
    odds = fit_log_odds(inputs, inputs[:, 0].abs() < 1, held_out, generator, 300)
    assert ((odds(inputs)[:, 0] > 0) == (inputs[:, 0].abs() < 1)).double().mean() > 0.9

    world = cloudpickle.loads(cloudpickle.dumps(wheel)).model.dynamics
    world.change = fitted
    expected = torch.func.vmap(torch.func.jacrev(world))(inputs[:5, :4], inputs[:5, 4:7])
    assert_close(world.jacobian(inputs[:5, :4], inputs[:5, 4:7]), expected)


def test_a_saved_or_pickled_task_plays_the_same_episodes(wheel, tmp_path):
    wheel.save(tmp_path / "model.npz")
    tasks = wheel, rl.load_task(tmp_path / "model.npz"), cloudpickle.loads(cloudpickle.dumps(wheel))
    first, *others = (rl.rollout(task, task.attach(steer), rl.Scenario(), 4).returns for task in tasks)
    assert all((first == other).all() for other in others)


@pytest.mark.slow
def test_the_stored_model_still_opens_and_still_fits_its_environment():
    task = rl.load_task(ROOT / "tests/stored/task-model-1/task_model.npz")
    assert "is calibrated" in " ".join(rl.check_task(task, rl.load_agent(rl.BUNDLED / "sac-Pendulum-v1.zip")))


def test_a_bad_model_file_is_refused_and_runs_nothing(wheel, tmp_path):
    path = tmp_path / "model.npz"
    replace(wheel, fit=wheel.fit.model_copy(update={"env_id": "antigravity:Wheel-v0"})).save(path)
    with pytest.raises(ValueError, match="imports a module"):
        rl.load_task(path)
    with pytest.raises(ValueError, match="not CartPole-v1"):
        rl.load_task(path, "CartPole-v1")
    for header, message in ((np.array({}), "allow_pickle"), (json.dumps({"format_version": 2}), "upgrade")):
        np.savez(path, header=header)
        with pytest.raises(ValueError, match=message):
            rl.load_task(path)
    path.write_bytes(path.read_bytes()[:50])
    with pytest.raises(ValueError, match="cannot read a fitted model"):
        rl.load_task(path)


@pytest.mark.parametrize(
    ("options", "message"),
    [
        ({"noise": [0.1]}, "noise has 1 numbers, but the sensor shows 4"),
        ({"noise": -1}, "noise must be a number"),
        ({"sensor": [0, 4]}, "from 0 to 3"),
        ({"sensor": [2, 3], "steps": 1000}, "nothing to attack"),
        ({"env_kwargs": {"mass": 1}}, "cannot make the environment.*mass"),
    ],
)
def test_bad_settings_are_refused_by_name(options, message):
    with pytest.raises(ValueError, match=message):
        rl.fit_task("Wheel-v0", steer, **options)

"""The check stops wrong tasks by their cause, and lets right ones pass."""

from dataclasses import replace

import numpy as np
import pytest
import torch

from advssm_torch import NonlinearSSM, rl
from advssm_torch.rl.tasks.pendulum import dynamics, outcome

SWINGER = rl.load_agent(rl.BUNDLED / "sac-Pendulum-v1.zip")


def pendulum(step=dynamics, judge=outcome, process_std=(0.005, 0.02)):
    right = rl.pendulum(process_std=process_std)
    model = NonlinearSSM(dynamics=step, angular_states=[0], **dict(right.model.named_buffers()))
    return replace(right, model=model, outcome=judge, env_kwargs={"max_episode_steps": 60})


def flipped(state, action):
    return dynamics(state, -action)


def without_gravity(state, action):
    return dynamics(state, action) - 0.75 * state[..., :1].sin() * state.new_tensor([0.05, 1])


@pytest.mark.parametrize(
    ("task", "message"),
    [
        (pendulum(flipped), "entry 1 of the state the wrong way"),
        (pendulum(flipped, process_std=(0.1, 1.0)), "entry 1 of the state the wrong way"),
        (pendulum(without_gravity), "entry 1 of the state worst.*overconfident"),
        (pendulum(judge=lambda *step: (outcome(*step)[0], 1 - outcome(*step)[1])), 'must be 1 for "goes on"'),
        (pendulum(judge=lambda *step: (-outcome(*step)[0], outcome(*step)[1])), "reward .* is off by 200%"),
        (pendulum(judge=lambda *step: (outcome(*step)[0], 5 * outcome(*step)[1])), r"outside \[0, 1\]"),
    ],
)
def test_a_gross_mismatch_stops_the_audit_unless_it_is_allowed(task, message):
    with pytest.raises(ValueError, match=f"{message}.*task.allow_mismatch=true"):
        rl.check_task(task, SWINGER)
    assert "do not rely" in rl.check_task(replace(task, allow_mismatch=True), SWINGER)[0]


def test_an_outcome_of_the_wrong_shape_is_named():
    with pytest.raises(ValueError, match="outcome gives a reward of shape"):
        rl.check_task(pendulum(judge=lambda *step: [part[..., None] for part in outcome(*step)]), SWINGER)


def test_a_slightly_wrong_model_passes_with_its_error_stated():
    task = pendulum(lambda state, action: dynamics(state, 0.9 * action))
    assert "entry 1 of the state worst" in rl.check_task(task, SWINGER)[0]


def test_an_agent_that_was_trained_on_rescaled_observations_is_stopped():
    agent = rl.load_agent(rl.BUNDLED / "sac-Pendulum-v1.zip")
    agent.input_bounds = (-np.ones(3), np.ones(3))
    with pytest.raises(ValueError, match="other bounds on entry 2"):
        rl.check_task(pendulum(), agent)


@pytest.mark.slow
@pytest.mark.parametrize(
    ("task", "agent", "verdict"),
    [
        (rl.pendulum(), "sac-Pendulum-v1", "is calibrated"),
        (rl.wind(), "ppo-Wind-v0", "is calibrated"),
        (rl.cartpole(plant_std=(0.01, 0.1, 0.01, 0.1)), "dqn-CartPole-v1", "is calibrated"),
        (rl.cartpole(discount=1, process_ratio=10), "dqn-CartPole-v1", "too wide"),
    ],
)
def test_right_models_pass_and_leave_the_global_generator_alone(task, agent, verdict):
    before = torch.get_rng_state()
    assert verdict in " ".join(rl.check_task(task, rl.load_agent(rl.BUNDLED / f"{agent}.zip")))
    assert torch.get_rng_state().equal(before)

"""Tasks whose noise depends on the state and the action."""

from dataclasses import replace

import pytest
import torch
from toy import AGENT, PLANT_STD, SENSOR_STD, SMALL, hold

from advssm_torch import NonlinearSSM, rl
from advssm_torch.objectives.returns import OneStepReturn


def noisy(process_var, obs_var=lambda state, _: SENSOR_STD**2 + 0 * state):
    model = NonlinearSSM(
        dynamics=lambda state, action: state + action,
        process_cov=lambda state, action: torch.diag_embed(process_var(state, action)),
        obs_cov=lambda state, action: torch.diag_embed(obs_var(state, action)),
        init_mean=[0.0, 0.0],
        init_cov=PLANT_STD**2,
    )
    return replace(hold(6), model=model)


def test_an_actions_value_counts_the_noise_of_the_state_that_it_leaves():
    task = noisy(lambda state, action: state.square() + 2 * action.abs())
    state, action = torch.tensor([[1.0, 0], [0, 0]]).double(), torch.tensor([[-1.0, 0], [2, 0]]).double()
    value = OneStepReturn(task, lambda following: 0 * following[..., 0], 0.9, samples=20_000)
    assert value(state, action).tolist() == pytest.approx([-(0 + 1 + 2), -(4 + 0 + 4)], rel=0.03)


def test_the_check_reads_the_noise_at_the_steps_that_it_plays():
    said = rl.check_task(noisy(lambda state, action: torch.where(action != 0, 0.11**2, 0) + 0 * state), AGENT)
    assert "allows for a noise of 0.11" in said[0]
    with pytest.raises(ValueError, match="process_cov"):
        rl.check_task(noisy(lambda state, action: 0.5 - action.abs()), AGENT)


@pytest.mark.slow
def test_functions_that_are_constant_give_the_returns_of_their_matrices_under_every_planning_attack():
    attacks = {name: SMALL.get(name, {}) for name in ("attack", "aware_attack", "lookahead_attack", "drift_attack")}
    plain, found = (
        rl.evaluate(task, AGENT, {}, attacks, episodes=6, detectors={})
        for task in (hold(6), noisy(lambda state, _: PLANT_STD**2 + 0 * state))
    )
    assert found.mean_return.tolist() == pytest.approx(plain.mean_return.tolist(), rel=1e-6)

"""A sensor whose noise depends on the state and the action."""

from dataclasses import replace

import numpy as np
import pytest
import torch
from pretend_cuda import PretendCuda
from toy import hold

from advssm_torch import NonlinearSSM, rl
from advssm_torch.rl.hardening.rounds import Budget, Hardening, Recipe
from advssm_torch.rl.loop.batch import Cohort
from advssm_torch.rl.loop.loop import play
from advssm_torch.rl.suite.threat import Threat


def _std(state, action):
    return 0.01 + 3 * state.abs() + (0 if action is None else action.abs().sum(-1, keepdim=True))


def varying(task, variance=lambda state, action: _std(state, action).square()):
    """Its filter hardly moves from a prior that is far from the truth, so the noise at the estimate would not do."""
    model = NonlinearSSM(
        dynamics=lambda state, action: state,
        obs_cov=lambda state, action: torch.diag_embed(variance(state, action)),
        init_mean=[5.0, 5.0],
        init_cov=1e-6,
    )
    return replace(task, model=model)


def test_a_rollout_draws_it_at_the_true_state_from_the_draws_of_any_other_sensor():
    def errors(task):
        for step in play(task, lambda state: 0 * state + 0.05, rl.Scenario(), [Cohort(5, 0)]):
            state = torch.as_tensor(step.state)
            yield step.reception.honest - state, _std(state, step.reception.inputs)

    for (found, std), (plain, _) in zip(errors(varying(hold(4))), errors(hold(4)), strict=True):
        torch.testing.assert_close(found / std, plain / 0.3)


def test_the_wrapper_draws_it_at_the_true_state():
    unit = rl.pendulum(obs_std=(1.0, 1.0))
    envs = unit.make_single_env(), *(rl.NoisyObservation(t.make_single_env(), t) for t in (unit, varying(unit)))
    for action in (None, 0.5, -2.0):
        state, plain, found = (
            env.reset(seed=3)[0] if action is None else env.step(np.float32([action]))[0] for env in envs
        )
        assert found - state == pytest.approx((plain - state) * (0.01 + 3 * abs(state) + abs(action or 0)))


def _negative_near_zero(state, action):
    return state.abs() - 4.5


@pytest.mark.parametrize("device", ["cpu", "cuda"])
def test_a_negative_variance_at_the_true_state_is_refused(device):
    task, agent = varying(rl.pendulum(), _negative_near_zero), rl.load_agent(rl.BUNDLED / "sac-Pendulum-v1.zip")
    agent = task.attach(agent)
    with PretendCuda():
        task.model.to(device), agent.to(device)
        with pytest.raises(ValueError, match="obs_cov at the true state is not positive"):
            rl.rollout(task, agent, rl.Scenario(), 2)
        with pytest.raises(ValueError, match="obs_cov at the true state is not positive"):
            rl.NoisyObservation(task.make_single_env(), task).reset(seed=0)


def test_a_learned_rule_knows_it_by_its_level_at_the_prior():
    task = varying(hold(2))
    rule = Hardening(task, task.attach(torch.zeros_like), Threat(), Recipe(), Budget(8, 1), 0).best()[0]
    assert rule.facts.noise_std == pytest.approx([15.01, 15.01])
    with pytest.warns(UserWarning, match="sensor noise"):
        rl.rollout(hold(2), torch.zeros_like, rl.Scenario(rule=rule), 2)

"""The autopilot gate, against its definition."""

import pytest
import torch
from toy import AGENT, hold

from advssm_torch import Gate, KalmanFilter, LinearGaussianSSM, WoLFTMD, rl

MODEL = LinearGaussianSSM(
    transition=1, emission=[[1, 0, 0], [0, 2, 0]], process_cov=0, obs_cov=[[0.5, 0], [0, 2]], init_mean=0, init_cov=0.5
)  # at the first step, S = diag(1, 4)


@pytest.mark.parametrize(
    ("obs", "per_axis", "pooled"),
    [([2.9, 5.9], False, False), ([3.1, 0], True, False), ([0, -6.1], True, False), ([3.1, 6.1], True, True)],
)
def test_it_rejects_by_one_axis_or_by_all_together(obs, per_axis, pooled):
    for options, rejected in (({}, per_axis), ({"per_axis": False}, pooled)):
        gated, plain = (KalmanFilter(MODEL, rule)([obs]) for rule in (Gate(3, **options), None))
        assert torch.allclose(gated.mean, plain.mean * (not rejected))
        assert torch.allclose(gated.cov, 0.5 * torch.eye(3).double() if rejected else plain.cov)


def test_after_a_run_of_rejections_the_observed_entries_jump_to_the_reading():
    far, nothing = [50.0, 60.0], [torch.nan] * 2
    obs = [far, far, [0, 0], far, nothing, far, far, [-70.0, 0.0], far]
    mean, cov, _ = KalmanFilter(MODEL, Gate(3, reset_after=3))(obs)
    assert not mean[:7].any()  # an accepted reading ends the run, and a missing one does not
    assert mean[7].tolist() == pytest.approx([-70, 0, 0]) == mean[8].tolist()
    assert cov[7].diagonal().tolist() == pytest.approx([0.5, 0.5, 0.5])


def test_it_cures_the_lock_out_of_a_gate_without_memory():
    task = hold(40)
    task.model.init_mean += 3
    locked, cured = (
        rl.rollout(task, AGENT, rl.Scenario(rule=rule), 50).last_state[:, 0] for rule in (WoLFTMD(3), Gate(3))
    )
    assert abs(locked).mean() > 2 > 0.3 > abs(cured).mean()

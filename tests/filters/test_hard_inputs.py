"""Small inputs on which Kalman libraries commonly fail, and inputs that must be refused."""

import numpy as np
import pytest
import torch
from torch import nn

from advssm_torch import (
    ExtendedRTSSmoother,
    KalmanFilter,
    LinearGaussianSSM,
    RTSSmoother,
    StateAttack,
    TimeVarying,
    leave_one_out,
)

NAN = float("nan")


def model(size=1, dtype=torch.float64, **changes):
    eye = torch.eye(size, dtype=dtype)
    plain = dict.fromkeys(("transition", "emission", "process_cov", "obs_cov", "init_cov"), eye)
    return LinearGaussianSSM(**plain | {"init_mean": torch.zeros(size, dtype=dtype)} | changes)


def column(*values):
    return [[value] for value in values]


def close(actual, expected):
    return actual.flatten().tolist() == pytest.approx(expected, abs=1e-6)


@pytest.fixture(params=[RTSSmoother, ExtendedRTSSmoother])
def smoother(request):
    return request.param


def test_the_prior_is_one_step_before_the_first_observation(smoother):
    assert close(torch.cat([part.flatten() for part in smoother(model())([[1]])]), [2 / 3, 2 / 3, -1.634911])


def test_a_missing_step(smoother):
    result = smoother(model())(column(1, NAN, 3))
    assert close(result.mean, [1.090909, 1.727273, 2.363636])
    assert close(result.log_likelihood, [-3.945916])


def test_a_partly_missing_step(smoother):
    result = smoother(model(2))([[1, NAN]])
    assert close(result.mean, [2 / 3, 0])
    assert close(result.cov, [2 / 3, 0, 0, 2])


def test_a_masked_array_is_missing_where_masked():
    masked = np.ma.array(column(1, 99, 3), mask=column(False, True, False))
    assert close(RTSSmoother(model())(masked).mean, [1.090909, 1.727273, 2.363636])


def test_a_wide_prior_in_float32(smoother):
    wide = model(dtype=torch.float32, init_cov=1e8, process_cov=0)
    assert close(KalmanFilter(wide)(column(1, 2, 3)).mean, [1, 1.5, 2])
    assert close(smoother(wide)(column(1, 2, 3)).mean, [2, 2, 2])
    assert close(smoother(wide)(column(1, 2, 3)).cov, [1 / 3] * 3)


def test_a_singular_prediction(smoother):
    flat = [[1, 0], [0, 0]]
    singular = model(2, transition=[[1, 1], [0, 1]], emission=[[1, 0]], process_cov=flat, init_cov=flat, obs_cov=1)
    assert close(smoother(singular)(column(1, 2, 3)).mean.T, [1.142857, 1.857143, 2.428571, 0, 0, 0])


def test_a_noise_free_sensor(smoother):
    result = smoother(model(obs_cov=0))(column(1, 2))
    assert close(result.mean, [1, 2])
    assert close(result.cov, [0, 0])


def test_a_duplicated_noise_free_sensor_counts_once_and_must_agree(smoother):
    twice = smoother(model(emission=[[1], [1]], obs_cov=0))
    assert close(
        twice([[1, 1], [2, 2]]).log_likelihood, [smoother(model(obs_cov=0))(column(1, 2)).log_likelihood.item()]
    )
    with pytest.raises(ValueError, match="obs contradicts"):
        twice([[1, 1], [2, 3]])


def test_controls_in_the_smoother(smoother):
    assert close(smoother(model(control=1))(column(10, 20, 30), column(10, 10, 10)).mean, [10, 20, 30])


def test_leave_one_out():
    result = leave_one_out(model(), column(1, 2, 3))
    assert close(torch.cat([part[1].flatten() for part in result[:3]]), [1.727273, 1.909091, 0.476190])


def test_gradients_beside_nan_are_finite(smoother):
    learned = model(2, **{name: nn.Parameter(torch.eye(2).double()) for name in ("transition", "emission", "obs_cov")})
    obs = torch.tensor([[1, NAN], [NAN, NAN], [2, 3]], dtype=torch.float64, requires_grad=True)
    sum(part.sum() for part in smoother(learned)(obs)).backward()
    assert all(leaf.grad.isfinite().all() and leaf.grad.any() for leaf in (obs, *learned.parameters()))


def test_a_scalar_covariance_is_a_multiple_of_the_identity():
    assert close(KalmanFilter(model(2, process_cov=0.1))([[NAN, NAN]]).cov, [1.1, 0, 0, 1.1])


@pytest.mark.parametrize(
    ("changes", "message"),
    [
        ({"init_mean": torch.zeros(2, 1)}, r"init_mean has shape \(2, 1\).*\(2,\)"),
        ({"emission": torch.ones(2, 3)}, "emission has shape"),
        ({"transition": torch.ones(2, 3)}, "transition has shape"),
        ({"obs_cov": [1.0, 2.0]}, "obs_cov has shape"),
        ({"obs_cov": [[1, 0.5], [0, 1]]}, "obs_cov is not symmetric"),
        ({"process_cov": [[1, 2], [2, 1]]}, "process_cov is not positive semidefinite"),
        ({"process_cov": [[1e12, 0], [0, -1e-12]]}, "process_cov is not positive semidefinite"),
        ({"init_cov": -1}, "init_cov is not positive semidefinite"),
        ({"transition": [[1, NAN], [0, 1]]}, "transition has NaN"),
        ({"transition": [[1, 2], [3]]}, "transition must be"),
        ({"obs_cov": torch.eye(2, device="meta")}, "obs_cov is on meta"),
        ({"transition": torch.ones(3, 2, 2), "emission": torch.ones(4, 2, 2)}, "do not broadcast.*TimeVarying"),
        ({"transition": TimeVarying(torch.ones(3, 2, 2)), "emission": TimeVarying(torch.ones(4, 2, 2))}, "emission"),
    ],
)
def test_a_bad_model_is_refused_by_name(changes, message):
    with pytest.raises(ValueError, match=message):
        model(2, **changes)


@pytest.mark.parametrize(
    ("call", "message"),
    [
        (lambda: KalmanFilter(model(2))(np.zeros((5, 3))), "obs has 3 columns but emission has 2 rows"),
        (lambda: KalmanFilter(model())([1, 2, 3]), "obs has shape"),
        (lambda: KalmanFilter(model())(np.zeros((0, 1))), "obs has shape"),
        (lambda: KalmanFilter(model())(column(1, np.inf)), "obs has infinite"),
        (lambda: KalmanFilter(model())(torch.zeros(2, 1, device="meta")), "obs is on meta"),
        (lambda: KalmanFilter(model())([[1]], [[1]]), "actions were passed"),
        (lambda: KalmanFilter(model(control=1))([[1]], [[NAN]]), "actions has NaN"),
        (lambda: KalmanFilter(model(control=1))([[1]], column(1, 2)), "actions has shape"),
        (lambda: KalmanFilter(model(transition=TimeVarying(np.ones((3, 1, 1)))))([[1]]), "obs has 1 steps"),
        (lambda: KalmanFilter(model(transition=10, emission=0))(np.zeros((400, 1))), "overflowed"),
        (lambda: StateAttack(model(), coverage=0.9)(column(1, 2), t=2), "t=2 is out of range"),
        (lambda: StateAttack(model(), coverage=0.9)(column(1, 2), t=[1, -1]), "none twice"),
        (lambda: StateAttack(model(), coverage=0.9)(column(1, 2), t=0.5), "t must be an integer"),
        (lambda: StateAttack(model(), coverage=0.9)(column(1, NAN), t=-1), "t=-1 is at a missing"),
        (lambda: StateAttack(model(), min_density=5)(column(1, 2), t=0), "min_density=5 leaves an empty region"),
        (lambda: leave_one_out(model(obs_cov=0, process_cov=0), column(1, 1)), "determine exactly"),
        (lambda: KalmanFilter(model(emission=[[1], [1]], obs_cov=1, init_cov=1e18))([[1, 1]]), "lost in rounding"),
        (lambda: StateAttack(model(), coverage=95), "coverage must be"),
        (lambda: StateAttack(model(), coverage=0.9, radius_sq=1), "exactly one"),
        (lambda: RTSSmoother(model()).expose(column(1, 2), t=0, min_density=5), "min_density=5 leaves an empty region"),
    ],
)
def test_bad_input_is_refused_by_name(call, message):
    with pytest.raises(ValueError, match=message):
        call()


def test_a_plain_parameter_that_leaves_the_cone_is_caught():
    learned = model(obs_cov=nn.Parameter(torch.ones(1, 1)))
    learned.obs_cov.data.neg_()
    with pytest.raises(ValueError, match="obs_cov.*LearnedCovariance"):
        KalmanFilter(learned)([[1]])

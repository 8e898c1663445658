"""Innovations, forecasts, lag-one covariances and samples, against dense conditioning."""

import numpy as np
import pytest
import torch
from reference import VARYING, Dense, assert_close, build, problem

import advssm_torch as adv


def nonlinear(matrices):
    m = {name: torch.tensor(value) for name, value in matrices.items()}
    return adv.NonlinearSSM(
        dynamics=lambda s, a: s @ m["transition"].T + a @ m["control"].T,
        observation=lambda s, a: s @ m["emission"].T + a @ m["feedthrough"].T,
        **{name: m[name] for name in ("process_cov", "obs_cov", "init_mean", "init_cov")},
    )


KINDS = {
    "constant": (adv.KalmanFilter, adv.RTSSmoother, build),
    "varying": (adv.KalmanFilter, adv.RTSSmoother, lambda matrices: build(matrices, True)),
    "extended": (adv.ExtendedKalmanFilter, adv.ExtendedRTSSmoother, nonlinear),
    "unscented": (adv.UnscentedKalmanFilter, adv.UnscentedRTSSmoother, nonlinear),
}


@pytest.fixture(params=KINDS)
def case(request):
    matrices, obs, actions = problem(4, steps=7, varying=request.param == "varying")
    obs[1, 0] = obs[3] = np.nan
    filter_, smoother, make = KINDS[request.param]
    return filter_(make(matrices)), smoother(make(matrices)), matrices, obs, actions


def joint_cov(dense):
    return dense.state_cov - dense.gain(dense.seen) @ dense.cross[:, dense.seen].T


def test_innovations_are_each_steps_law_given_the_past(case):
    filter_, _, matrices, obs, actions = case
    found, total = filter_.innovations(np.stack([obs, obs + 1]), actions), 0.0
    for t in range(len(obs)):
        until = {k: v[: t + 1] if k in VARYING and v.ndim == 3 else v for k, v in matrices.items()}
        dense = Dense(until, obs[: t + 1], actions[: t + 1])
        mean, cov, _ = dense.left_out([t])
        seen = ~np.isnan(obs[t])
        whitened = np.linalg.solve(np.linalg.cholesky(cov[np.ix_(seen, seen)]), (obs[t] - mean)[seen])
        np.testing.assert_allclose(found.value[0, t], obs[t] - mean)
        np.testing.assert_allclose(found.whitened[0, t][seen], whitened)
        assert found.whitened[0, t][~seen].isnan().all()
        assert_close(found.cov[0, t], cov)
        assert found.log_likelihood[0, t].item() == pytest.approx(dense.log_likelihood() - total, abs=1e-9)
        total = dense.log_likelihood()


def test_a_forecast_is_the_law_of_the_steps_to_come(case):
    filter_, _, matrices, obs, actions = case
    found = filter_.forecast(obs[:5], actions, steps=2)
    obs[5:] = np.nan
    dense = Dense(matrices, obs, actions)
    for actual, expected in zip(found[:2], dense.posterior(), strict=True):
        assert_close(actual, expected[5:])
    for actual, expected in zip(found[2:], dense.left_out([6])[:2], strict=True):
        assert_close(actual[1], expected)
    with pytest.raises(ValueError, match="2 steps of the forecast, actions has shape"):
        filter_.forecast(obs[:5], actions[:5], steps=2)


def test_lag_one_covariances(case):
    _, smoother, matrices, obs, actions = case
    blocks = joint_cov(Dense(matrices, obs, actions)).reshape(7, 3, 7, 3)
    assert_close(smoother.lag_one_cov(obs, actions), np.stack([blocks[t + 1, :, t] for t in range(6)]))


def test_samples_have_the_joint_posterior(case):
    _, smoother, matrices, obs, actions = case
    dense, count = Dense(matrices, obs, actions), 20_000
    paths = smoother.sample(obs, actions, samples=count, generator=torch.Generator().manual_seed(0))
    centred = (paths.numpy() - dense.posterior()[0]).reshape(count, -1)
    white = np.linalg.solve(np.linalg.cholesky(joint_cov(dense)), centred.T)
    assert np.abs(white.mean(1)).max() < 4 / np.sqrt(count)
    assert np.abs(np.cov(white) - np.eye(21)).max() < 6 / np.sqrt(count)


def test_samples_of_noise_free_dynamics_obey_them():
    line = adv.LinearGaussianSSM(
        transition=[[1, 1], [0, 1]], emission=[[1, 0]], process_cov=0, obs_cov=1, init_mean=0, init_cov=1
    )
    paths = adv.RTSSmoother(line).sample(np.arange(40.0)[:, None], samples=5)
    assert_close(paths[:, 1:], paths[:, :-1] @ line.transition.T)
    assert paths[:, 0].std(0).min() > 1e-4


def test_a_series_of_one_step():
    matrices, obs, actions = problem(0, steps=1)
    smoother = adv.RTSSmoother(build(matrices))
    assert smoother.lag_one_cov(obs, actions).shape == (0, 3, 3)
    assert smoother.sample(obs, actions, samples=2).shape == (2, 1, 3)
    assert smoother.innovations(obs, actions).log_likelihood.shape == (1,)

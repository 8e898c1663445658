"""The linear layers against dense conditioning, statsmodels and exact arithmetic."""

import copy
import io

import numpy as np
import pytest
import statsmodels.api as sm
import torch
from reference import Dense, assert_close, build, exact_smoother, problem, random_matrices
from torch import nn

from advssm_torch import (
    ExtendedKalmanFilter,
    ExtendedRTSSmoother,
    KalmanFilter,
    LearnedCovariance,
    LinearGaussianSSM,
    RTSSmoother,
    TimeVarying,
)


@pytest.mark.parametrize("layers", [(KalmanFilter, RTSSmoother), (ExtendedKalmanFilter, ExtendedRTSSmoother)])
@pytest.mark.parametrize("seed", range(24))
def test_layers_match_dense_conditioning(layers, seed):
    sizes = {"steps": 1 + seed % 11, "ds": 1 + seed % 4, "do": 1 + seed % 3, "da": seed % 5 // 2}
    matrices, obs, actions = problem(seed, **sizes, varying=seed % 2 == 1, missing=0.3 * (seed > 12))
    dense, model = Dense(matrices, obs, actions), build(matrices, varying=seed % 2 == 1)
    for layer, expected in zip(layers, (dense.filtered(), dense.posterior()), strict=True):
        for actual, wanted in zip(layer(model)(obs, actions), (*expected, dense.log_likelihood()), strict=True):
            assert_close(actual, wanted)


def _real_series(name):
    if name == "nile":
        return sm.tsa.UnobservedComponents(sm.datasets.nile.load_pandas().data.volume.to_numpy(), "llevel"), [
            15099,
            1469,
        ]
    if name == "co2":  # has gaps of its own
        return sm.tsa.UnobservedComponents(sm.datasets.co2.load_pandas().data.co2.to_numpy(), "lltrend"), [
            0.07,
            0.02,
            0.01,
        ]
    if name == "sunspots":  # no observation noise, and process noise of rank one
        data = sm.datasets.sunspots.load_pandas().data.SUNACTIVITY.to_numpy() - 50
        data[[5, 40, 41, 200]] = np.nan
        return sm.tsa.SARIMAX(data, order=(2, 0, 1)), [1.4, -0.7, -0.2, 270]
    data = np.diff(np.log(sm.datasets.macrodata.load_pandas().data[["realgdp", "realcons"]].to_numpy()), axis=0) * 100
    data[np.random.default_rng(0).random(data.shape) < 0.15] = np.nan
    return sm.tsa.DynamicFactor(data, k_factors=1, factor_order=2), [0.7, 0.5, 0.3, 0.2, 0.5, 0.3]


@pytest.mark.slow
@pytest.mark.parametrize("name", ["nile", "co2", "sunspots", "macro"])
def test_smoother_matches_statsmodels_on_real_series(name):
    peer, parameters = _real_series(name)
    peer.update(np.array(parameters, float))
    transition, noise = peer["transition"], peer["selection"] @ peer["state_cov"] @ peer["selection"].T
    prior = 100 * np.eye(len(transition))
    peer.ssm.initialize_known(np.zeros(len(prior)), transition @ prior @ transition.T + noise)
    peer.ssm.loglikelihood_burn, peer.ssm.tolerance = 0, 0
    expected = peer.ssm.smooth()
    model = LinearGaussianSSM(
        transition=transition,
        emission=peer["design"],
        process_cov=noise,
        obs_cov=peer["obs_cov"],
        init_mean=0,
        init_cov=prior,
    )
    result = RTSSmoother(model)(peer.endog)
    assert_close(result.mean, expected.smoothed_state.T)
    assert_close(result.cov, expected.smoothed_state_cov.transpose(2, 0, 1))
    assert_close(result.log_likelihood, expected.llf_obs.sum())


def _tracking(prior, sensor):
    return {
        "transition": np.kron(np.eye(2), [[1, 0.5], [0, 1]]),
        "emission": np.array([[1, 0, 0.25, 0], [0, 0, 1, 0]]),
        "process_cov": np.kron(np.eye(2), [[1 / 4, 1 / 2], [1 / 2, 1]]) / 64,
        "obs_cov": np.float32(sensor) * np.eye(2),
        "init_mean": np.zeros(4),
        "init_cov": np.float32(prior) * np.eye(4),
    }


@pytest.mark.parametrize("layer", [RTSSmoother, ExtendedRTSSmoother])
@pytest.mark.parametrize(("prior", "sensor"), [(1, 1), (1e8, 1), (1, 1e-8), (1e6, 1e-4), (1e8, 1e-4)])
def test_float32_is_accurate_with_wide_priors_and_precise_sensors(layer, prior, sensor):
    matrices = _tracking(prior, sensor)
    obs = np.random.default_rng(0).normal(size=(20, 2)).cumsum(0).astype(np.float32)
    result = layer(build(matrices, dtype=torch.float32))(torch.tensor(obs))
    means, covs = exact_smoother(matrices, obs.astype(float))
    assert result.mean.dtype == result.cov.dtype == result.log_likelihood.dtype == torch.float32
    assert_close(result.mean, means, 1e-3)
    std = np.sqrt(np.einsum("tii->ti", covs))
    assert np.abs((result.cov.numpy() - covs) / std[:, None] / std[..., None]).max() < 1e-3


def test_smoother_is_stable_for_noise_free_contracting_dynamics():
    matrices, obs, _ = problem(0, steps=60, da=0)
    matrices["process_cov"] = np.zeros((3, 3))
    for actual, wanted in zip(RTSSmoother(build(matrices))(obs), Dense(matrices, obs).posterior(), strict=False):
        assert_close(actual, wanted)


@pytest.mark.slow
@pytest.mark.parametrize("missing", [0.0, 0.1])
def test_covariances_stay_symmetric_and_semidefinite_over_100_000_steps(missing):
    model = build(_tracking(1e6, 1e-4), dtype=torch.float32)
    obs = torch.randn(100_000, 2, generator=torch.Generator().manual_seed(0))
    obs[torch.rand(obs.shape, generator=torch.Generator().manual_seed(1)) < missing] = torch.nan
    for layer in (KalmanFilter, RTSSmoother):
        cov = layer(model)(obs).cov
        values = torch.linalg.eigvalsh(cov.double())
        assert torch.equal(cov, cov.mT)
        assert (values[:, 0] >= -1e-7 * values[:, -1]).all()


@pytest.mark.parametrize("scale", [1e-6, 1e6])
def test_units_do_not_matter(scale):
    matrices, obs, actions = problem(1, steps=400, missing=0.0)
    scaled = matrices | {k: matrices[k] * scale for k in ("init_mean", "control", "feedthrough")}
    scaled |= {k: matrices[k] * scale**2 for k in ("init_cov", "process_cov", "obs_cov")}
    plain, result = RTSSmoother(build(matrices))(obs, actions), RTSSmoother(build(scaled))(obs * scale, actions)
    assert_close(result.mean / scale, plain.mean)
    assert_close(result.cov / scale**2, plain.cov)
    assert_close(result.log_likelihood + obs.size * np.log(scale), plain.log_likelihood)


def test_leading_axes_broadcast_and_a_shared_covariance_is_a_view():
    rng = np.random.default_rng(2)
    matrices, obs, actions = random_matrices(rng, batch=(3,)), rng.normal(size=(4, 1, 6, 2)), rng.normal(size=(6, 2))
    result = RTSSmoother(build(matrices))(obs, actions)
    assert result.cov.shape == (4, 3, 6, 3, 3)
    assert result.cov.stride(0) == 0
    dense = Dense({name: value[1] for name, value in matrices.items()}, obs[2, 0], actions)
    assert_close(result.mean[2, 1], dense.posterior()[0])
    assert_close(result.log_likelihood[2, 1], dense.log_likelihood())


def test_stepping_equals_the_whole_series():
    matrices, obs, actions = problem(3, varying=True, missing=0.3)
    layer = KalmanFilter(build(matrices, varying=True))
    whole, belief = layer(obs, actions), layer.prior()
    for t in range(len(obs)):
        belief = layer.step(belief, obs[t], actions[t], t=t)
        assert_close(belief.mean, whole.mean[t])
        assert_close(belief.cov, whole.cov[t])


@pytest.mark.slow
@pytest.mark.parametrize("layer", [KalmanFilter, RTSSmoother, ExtendedKalmanFilter, ExtendedRTSSmoother])
@pytest.mark.parametrize("missing", [0.0, 0.3])
def test_gradcheck_in_data_and_every_matrix(layer, missing):
    matrices, obs, actions = problem(4, steps=4, ds=2, da=1, missing=missing)
    gaps = torch.tensor(obs * 0)

    def run(obs, actions, *values):
        return tuple(layer(LinearGaussianSSM(**dict(zip(matrices, values, strict=True))))(obs + gaps, actions))

    inputs = [torch.tensor(x, requires_grad=True) for x in (np.nan_to_num(obs), actions, *matrices.values())]
    assert torch.autograd.gradcheck(run, inputs, fast_mode=True)
    assert torch.autograd.gradgradcheck(run, inputs, fast_mode=True)


def test_layers_behave_as_modules():
    matrices, obs, actions = problem(5, varying=True)

    def make():
        tensors = {name: torch.tensor(value) for name, value in matrices.items()}
        tensors["transition"] = TimeVarying(nn.Parameter(tensors["transition"]))
        tensors |= {name: TimeVarying(tensors[name]) for name in ("emission", "process_cov", "control", "feedthrough")}
        return RTSSmoother(LinearGaussianSSM(**tensors | {"obs_cov": LearnedCovariance(np.eye(2))}))

    layer, fresh, stored = make(), make(), io.BytesIO()
    assert {name for name, _ in layer.named_parameters()} == {
        "model.transition",
        "model.obs_cov.log_scale",
        "model.obs_cov.shear",
    }
    before = layer(obs, actions).log_likelihood
    before.neg().backward()
    torch.optim.SGD(layer.parameters(), 1e-3).step()
    after = layer(obs, actions).log_likelihood
    assert after > before
    torch.save(layer.state_dict(), stored)
    fresh.load_state_dict(torch.load(io.BytesIO(stored.getvalue()), weights_only=True))
    assert fresh(obs, actions).log_likelihood == copy.deepcopy(layer)(obs, actions).log_likelihood == after
    assert layer.to(torch.float32)(obs.tolist(), actions.tolist()).mean.dtype == torch.float32


@pytest.mark.slow
def test_a_learned_covariance_recovers_the_truth_and_stays_definite():
    matrices, _, _ = problem(6, da=0)
    obs = build(matrices).sample(200, batch_shape=(100,), generator=torch.Generator().manual_seed(0)).obs
    learned = LearnedCovariance(5 * np.eye(2))
    layer = KalmanFilter(LinearGaussianSSM(**matrices | {"obs_cov": learned}))
    optimizer = torch.optim.Adam(layer.parameters(), 0.3, betas=(0.7, 0.99))
    for _ in range(60):
        optimizer.zero_grad()
        layer(obs).log_likelihood.mean().neg().backward()
        optimizer.step()
        assert torch.linalg.eigvalsh(learned())[0] > 0
    assert_close(learned(), matrices["obs_cov"], 0.1)


def test_samples_have_the_dense_moments():
    matrices, obs, actions = problem(7, steps=3, varying=True)
    dense = Dense(matrices, obs, actions)
    draws = build(matrices, varying=True).sample(
        3, actions, batch_shape=(100_000,), generator=torch.Generator().manual_seed(0)
    )
    assert_close(draws.obs.flatten(1).mean(0), dense.obs_mean, 0.02)
    assert_close(draws.obs.flatten(1).T.cov(), dense.obs_cov, 0.02)
    assert_close(draws.states.flatten(1).T.cov(), dense.state_cov, 0.02)

"""The rule that keeps several hypotheses, against dense conditioning on every pattern of honest readings."""

import logging
import pickle
from itertools import product

import numpy as np
import pytest
import torch
from pretend_cuda import PretendCuda
from reference import assert_close, build, problem
from scipy.special import softmax
from scipy.stats import multivariate_normal
from torch.autograd import gradcheck, gradgradcheck

import advssm_torch as adv
from advssm_torch import Hypotheses, rl
from advssm_torch.defenses.hypotheses import Constants

NAN = float("nan")


def linear(transition, **options):
    size = len(transition)
    parts = {"emission": np.eye(size), "process_cov": 0.01, "obs_cov": 1, "init_mean": [0] * size, "init_cov": 1}
    return adv.LinearGaussianSSM(transition=np.array(transition, float), **parts | options)


def run(layer, obs, actions=None):
    """Each step's update, by the rule itself."""
    belief, updates = layer.prior(), []
    for t, reading in enumerate(torch.as_tensor(obs)):
        updates.append(layer.rule(layer.predict(belief, None if actions is None else actions[t]), reading))
        belief = updates[-1].belief
    return updates


def enumerated(matrices, obs, limit, outer_limit, steepness=2):
    """The mean, the covariance and the last reading's chance of being worthless, with no recursion over states."""
    a, h, w, v = (matrices[name] for name in ("transition", "emission", "process_cov", "obs_cov"))
    steps, size = len(obs), len(a)
    powers = [np.linalg.matrix_power(a, t) for t in range(steps + 1)]
    mix = np.block([[powers[t - s] if s <= t else 0 * a for s in range(steps + 1)] for t in range(1, steps + 1)])
    sources = np.kron(np.eye(steps + 1), w)
    sources[:size, :size] = matrices["init_cov"]
    mean, cov = mix[:, :size] @ matrices["init_mean"], mix @ sources @ mix.T
    sensor, noise, flat, floors = np.kron(np.eye(steps), h), np.kron(np.eye(steps), v), obs.ravel(), []

    def moments(t, seen):
        logs, means, covs, own = [], [], [], slice(t * size, (t + 1) * size)
        for honest in product([True, False], repeat=seen):
            used = np.flatnonzero(np.repeat(np.array(honest, bool), len(h)) & ~np.isnan(flat[: seen * len(h)]))
            f, spread = sensor[used], (sensor @ cov @ sensor.T + noise)[np.ix_(used, used)]
            gain = cov @ f.T @ np.linalg.inv(spread)
            fit = multivariate_normal.logpdf(flat[used], f @ mean, spread) if len(used) else 0
            logs.append(fit + sum(floor for floor, kept in zip(floors, honest, strict=False) if not kept))
            means.append((mean + gain @ (flat[used] - f @ mean))[own])
            covs.append((cov - gain @ f @ cov)[own, own])
        weights = softmax(logs)
        center = weights @ means
        return center, np.tensordot(weights, covs, 1) + (means - center).T * weights @ (means - center), weights[1::2]

    found = []
    for t, reading in enumerate(obs):
        seen, (center, predicted, _) = ~np.isnan(reading), moments(t, t)
        signal = (h @ predicted @ h.T)[np.ix_(seen, seen)]
        spread, entries = signal + v[np.ix_(seen, seen)], seen.sum()
        whitener = np.linalg.inv(np.linalg.cholesky(spread))
        shares, axes = np.linalg.eigh(whitener @ signal @ whitener.T)
        parts = axes.T @ whitener @ (reading - h @ center)[seen]
        square, telling = parts @ parts, np.average(parts**2, weights=shares**2)
        subtle = np.exp(-square / 2) * ((telling + 1e-4) / limit**2) ** (steepness / 2)
        aimed, wild = square - telling + outer_limit**2, entries + (outer_limit**2 - 1) * entries**0.5
        floors.append(
            np.log((subtle + np.exp(-aimed / 2) + np.exp(-wild / 2)) / np.linalg.det(2 * np.pi * spread) ** 0.5)
        )
        center, posterior, dismissed = moments(t, t + 1)
        found.append((center, posterior, dismissed.sum()))
    return [np.array(part) for part in zip(*found, strict=True)]


@pytest.mark.parametrize("seed", range(3))
def test_it_is_the_exact_posterior_until_the_first_merge_matters(seed):
    matrices, obs, _ = problem(seed, steps=5)
    obs = np.array(obs)
    obs[1] += 4
    obs[2, seed % 2] = NAN
    names = ("transition", "emission", "process_cov", "obs_cov", "init_mean", "init_cov")
    model = adv.LinearGaussianSSM(**{name: matrices[name] for name in names})
    mean, cov, suspicion = enumerated(matrices, obs, 1.8, 2.4, 1.3)
    layer = adv.KalmanFilter(model, Hypotheses(1.8, 2.4, steepness=1.3, depth=4))
    found = layer(obs)
    assert_close(found.mean, mean)
    assert_close(found.cov, cov)
    assert_close(torch.stack([update.suspicion for update in run(layer, obs[:2])]), suspicion[:2])
    shallow = adv.KalmanFilter(model, Hypotheses(1.8, 2.4, steepness=1.3, depth=1))(obs)
    assert_close(shallow.mean[:2], mean[:2])
    assert_close(shallow.cov[:2], cov[:2])


def test_a_merge_joins_the_hypotheses_that_differ_on_the_oldest_reading():
    # Once the first reading is surely worthless, merging over it loses nothing, and exactness lasts a step longer.
    matrices = {"transition": np.eye(1), "emission": np.eye(1), "process_cov": 0.1 * np.eye(1), "obs_cov": np.eye(1)}
    matrices |= {"init_mean": np.zeros(1), "init_cov": np.eye(1)}
    obs = np.array([[50.0], [2.0], [-1.0], [2.5]])
    layer = adv.KalmanFilter(adv.LinearGaussianSSM(**matrices), Hypotheses(2, 3, depth=2))
    assert_close(layer(obs).mean, enumerated(matrices, obs, 2, 3)[0])


@pytest.mark.parametrize("depth", [0, 2])
@pytest.mark.parametrize("layer", [adv.KalmanFilter, adv.RTSSmoother])
def test_it_is_the_kalman_filter_when_no_reading_can_be_worthless(layer, depth):
    matrices, obs, actions = problem(1, steps=12, varying=True, missing=0.3)
    model = build(matrices, varying=True)
    found, plain = (
        layer(model, Hypotheses(1e3, 1e3, steepness=30, depth=depth))(obs, actions),
        layer(model)(obs, actions),
    )
    assert_close(found.mean, plain.mean)
    assert_close(found.cov, plain.cov)


@pytest.mark.parametrize("absurd", [1e3, -1e300, 1.7e308])
def test_an_absurd_reading_counts_as_a_missing_one(absurd):
    layer = adv.KalmanFilter(linear([[1, 0.1], [0, 1]]), Hypotheses())
    obs = torch.randn(9, 2, dtype=torch.float64, generator=torch.Generator().manual_seed(0))
    struck = torch.tensor([1, 0, 0, 1, 1, 1, 1, 0, 0], dtype=torch.bool)[:, None]
    given = obs.masked_fill(struck, absurd).requires_grad_()
    found, skipped = layer.prior(), layer(obs.masked_fill(struck, NAN))
    for reading, mean, cov in zip(given, skipped.mean, skipped.cov, strict=True):
        found = layer.step(found, reading)
        assert_close(found.mean, mean)
        assert_close(found.cov, cov)
    found.mean.sum().backward()
    assert given.grad.isfinite().all() and not given.grad[struck.expand(-1, 2)].any()


def test_a_missing_reading_leaves_the_mean_whatever_is_held_back():
    found = adv.KalmanFilter(linear([[1]]), Hypotheses(lag=0.5))([[2.0], [-1.0], [3.0], [NAN]])
    assert found.mean[3] == found.mean[2]


def test_a_lag_filters_the_corrections_and_leaves_the_hypotheses_alone():
    # With both limits out of reach, the hypotheses are the plain filter.
    transition = np.array([[1, 0.3], [-0.2, 0.9]])
    model, obs = linear(transition), np.random.default_rng(0).normal(size=(12, 2))
    plain, held, expected = adv.KalmanFilter(model)(obs).mean.numpy(), np.zeros(2), []
    for before, after in zip([np.zeros(2), *plain], plain, strict=False):
        held = 0.6 * transition @ held + 0.4 * (after - transition @ before)
        expected.append(after - held)
    rule = Hypotheses(1e3, 1e3, steepness=30, lag=0.4, lag_decay=0.6)
    assert_close(adv.KalmanFilter(model, rule)(obs).mean, np.array(expected))


def test_a_share_of_the_process_noise_is_a_model_with_that_much_of_it():
    obs, rule = np.random.default_rng(0).normal(size=(12, 1)), Hypotheses(1e3, 1e3, steepness=30, process_share=0.25)
    less = linear([[1]], process_cov=0.1, init_cov=1.3)  # the first prediction is the layer's own
    assert_close(adv.KalmanFilter(linear([[1]], process_cov=0.4), rule)(obs).mean, adv.KalmanFilter(less)(obs).mean)


def test_sharpness_raises_the_odds_to_its_power_and_inflation_multiplies_the_dispute():
    def first(**constants):
        return run(adv.KalmanFilter(linear([[1]], process_cov=0), Hypotheses(depth=0, **constants)), [[3.0]])[0]

    plain, doubt = first(), first().suspicion
    assert_close(first(sharpness=3).suspicion.logit(), 3 * doubt.logit())
    assert_close((first(inflation=5).cov - plain.cov)[0, 0], 4 * doubt * (1 - doubt) * 1.5**2)


def test_a_hedge_reports_the_mean_at_tempered_odds_and_leaves_the_hypotheses_alone():
    def filtered(hedge):
        rule = Hypotheses(hedge=hedge, lag_decay=0, depth=0)
        return run(adv.KalmanFilter(linear([[1]], process_cov=0), rule), [[3.0], [1e9]])

    (plain, _), (hedged, later) = filtered(0), filtered(0.4)
    assert_close(hedged.suspicion, plain.suspicion)
    assert_close(hedged.mean[0], 1.5 * (-0.6 * plain.suspicion.logit()).sigmoid())
    assert_close(later.mean, plain.mean)


def test_a_doubted_reading_counts_once_the_next_ones_bear_it_out():
    def last(depth, second):
        layer = adv.KalmanFilter(linear([[1]], process_cov=0), Hypotheses(2, 3, depth=depth))
        return run(layer, torch.tensor([[4.5], [second], [second]], dtype=torch.float64))

    assert last(2, 3.5)[0].suspicion > 0.8
    assert last(2, 3.5)[-1].mean > last(0, 3.5)[-1].mean + 0.1
    assert last(2, 0.0)[-1].mean.abs() < 0.05


@pytest.mark.parametrize("growth", [(0.9, 0.5, 0.7), (1.05, 0.5, 1.0), (1.05, 1.08, -1.03)], ids=str)
def test_it_tracks_through_outliers_with_any_number_of_unstable_modes(growth):
    rng = np.random.default_rng(0)
    basis = np.linalg.qr(rng.normal(size=(3, 3)))[0]
    model = linear(basis @ np.diag(growth) @ basis.T)
    states, obs = model.sample(40, batch_shape=(60,), generator=torch.Generator().manual_seed(0))
    struck = torch.tensor(rng.random((60, 40, 1)) < 0.2)

    def error(rule, readings):
        return (adv.KalmanFilter(model, rule, method="stepwise")(readings).mean - states).norm(dim=-1).median()

    found = error(Hypotheses(), obs + 8 * struck)
    assert found < 1.3 * error(None, obs.masked_fill(struck, NAN))
    assert found < 0.7 * error(None, obs + 8 * struck)


@pytest.mark.parametrize("layer", [adv.ExtendedKalmanFilter, adv.UnscentedKalmanFilter])
def test_whole_turns_of_an_angle_change_nothing(layer):
    def filtered(start, obs, **angles):
        parts = {"process_cov": 0.01, "obs_cov": 0.04, "init_mean": [start], "init_cov": 0.04}
        return layer(adv.NonlinearSSM(dynamics=lambda s, _: s + 0.1, **parts, **angles), Hypotheses())(obs).mean

    obs = torch.tensor([[0.1], [0.3], [1.0], [0.3], [NAN], [0.6]], dtype=torch.float64)
    wrapped = (obs + 3 + torch.pi) % (2 * torch.pi) - torch.pi
    found = filtered(3.0, wrapped, angular_states=[0], angular_obs=[0])
    assert_close((found - 3).sin(), filtered(0.0, obs).sin())


def test_leading_axes_are_independent_and_the_memory_stays_in_float64():
    layer = adv.KalmanFilter(linear([[1, 0.1], [0, 1]]), Hypotheses())
    obs = 2 * torch.randn(2, 3, 4, 2, dtype=torch.float64, generator=torch.Generator().manual_seed(0))
    assert_close(layer(obs).mean[1, 2], layer(obs[1, 2]).mean)
    prediction = layer.predict(layer.step(layer.prior(), obs[0, :, 0]))
    candidates = obs.movedim(2, 0)
    tried, one = (
        layer.rule(prediction, candidates),
        layer.rule(prediction.select(torch.tensor([1])), candidates[3, 0, 1]),
    )
    for many, alone in zip((*tried, tried.memory), (*one, one.memory), strict=True):
        assert_close(many[3, 0, 1], alone[0])
    narrow = layer.rule(prediction.to(torch.float32), candidates.float())
    assert (narrow.mean.dtype, narrow.memory.dtype) == (torch.float32, torch.float64)
    assert_close(narrow.mean, tried.mean, 1e-5)


def test_a_known_state_and_an_exact_sensor_give_no_nan():
    for options in ({"init_cov": 0, "process_cov": 0}, {"obs_cov": 0}, {"init_cov": 1e16}):
        found = adv.KalmanFilter(linear([[1, 0.1], [0, 1]], **options), Hypotheses())(torch.ones(8, 2).cumsum(0) / 10)
        assert found.mean.isfinite().all() and (torch.linalg.eigvalsh(found.cov) > -1e-6).all()


def through_time(obs, growth, noise, *constants):
    parts = {"process_cov": 0.1, "obs_cov": noise, "init_mean": [0.3, 1], "init_cov": 1}
    model = adv.NonlinearSSM(dynamics=lambda s, _: growth * s.flip(-1).sin(), **parts)
    rule = Hypotheses(**dict(zip(Constants._fields, constants, strict=True)), depth=1)
    gaps = torch.tensor([[0, 0], [0, NAN], [NAN, NAN], [0, 0]])
    return tuple(adv.ExtendedKalmanFilter(model, rule, method="stepwise")(obs + gaps))


@pytest.mark.slow
def test_derivatives_of_both_orders_are_exact_through_time():
    given = ([[0.5, 1], [3, 0], [0, 0], [-2, 2]], 1.2, 0.5, 1.5, 2.5, 2.0, 1.3, 2.0, 0.7, 0.3, 0.6, 0.4)
    inputs = [torch.tensor(x, dtype=torch.float64, requires_grad=True) for x in given]
    assert gradcheck(through_time, inputs, fast_mode=True, check_undefined_grad=False)
    assert gradgradcheck(through_time, inputs, fast_mode=True, check_undefined_grad=False)
    assert all(x.abs().sum() > 1e-4 for x in torch.autograd.grad(through_time(*inputs)[0].sum(), inputs))


@pytest.mark.slow
def test_it_never_waits_for_the_device():
    layer = adv.KalmanFilter(linear([[1, 0.1], [0, 1]]), Hypotheses(torch.nn.Parameter(torch.tensor(1.5))))
    prediction = layer.predict(layer.step(layer.prior(), [1.0, 2.0])).detach()
    with PretendCuda() as gpu, adv.value_checks(False):
        prediction, rule = prediction.with_tensors([x.to("cuda") for x in prediction.tensors]), layer.rule.to("cuda")
        gpu.clear()
        rule(prediction, prediction.obs_mean + 1).mean.sum().backward()
    assert not gpu.reads and not gpu.refused and not gpu.uploads


@pytest.mark.slow
def test_tapes_play_it_along_a_series_and_in_the_closed_loop(caplog):
    task, rule = rl.cartpole(), Hypotheses()
    push = rl.randomized(adv.RandomAttack(coverage=0.99))
    with caplog.at_level(logging.DEBUG, "advssm_torch"):
        steps = rl.rollout(task, lambda s: s[..., 2] > 0, rl.Scenario(push, 0.2, rule), 3).steps
    assert "recorded _update" in caplog.text and steps.suspicion.between(0, 1).all()
    model = linear([[1, 0.1], [0, 1]])
    obs = model.sample(60, batch_shape=(2,), generator=torch.Generator().manual_seed(0)).obs
    obs[:, ::5] += 6
    taped, plain = (adv.KalmanFilter(model, rule, method=method)(obs) for method in ("tape", "stepwise"))
    assert_close(taped.mean, plain.mean)


def test_it_is_stored_whole_and_refuses_bad_input():
    rule = pickle.loads(pickle.dumps(Hypotheses(2, depth=1)))
    assert (rule.limit, rule.depth) == (2, 1) and repr(rule).startswith("Hypotheses(limit=2.0, outer_limit=3.5, ")
    for name, value in (
        ("limit", 0),
        ("outer_limit", float("inf")),
        ("sharpness", NAN),
        ("lag_decay", 1),
        ("hedge", 1),
        ("depth", -1),
        ("depth", 40),
    ):
        with pytest.raises(ValueError, match=name):
            Hypotheses(**{name: value})
    eye = torch.eye(1, dtype=torch.float64)
    with pytest.raises(ValueError, match="needs transition"):
        rule(adv.Prediction(eye[0], eye, eye[0], eye, eye, eye.new_ones(7)), eye[0])

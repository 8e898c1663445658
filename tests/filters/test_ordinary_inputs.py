"""What users vary without a thought (dtypes, shared and strided tensors, gaps, padding) changes no answer."""

import copy
import warnings

import numpy as np
import pytest
import torch
from reference import assert_close
from torch import nn

import advssm_torch as adv
from advssm_torch.filters.methods import choose

NAN = torch.nan


@pytest.fixture(autouse=True)
def short_series_count(monkeypatch):
    monkeypatch.setattr(choose, "_SHORT", 8)
    monkeypatch.setattr(choose, "_WORTH_RECORDING", 8)


def level(**changes):
    plain = {"transition": 1, "emission": 1, "process_cov": 1, "obs_cov": 1, "init_mean": [0], "init_cov": 1}
    return adv.LinearGaussianSSM(**plain | changes)


def walk(**changes):
    plain = {"dynamics": lambda s, _: 1.0 * s, "process_cov": 1, "obs_cov": 1, "init_mean": [0], "init_cov": 1}
    return adv.NonlinearSSM(**plain | changes)


def textbook(move, process_cov, emission, obs_cov, mean, cov, obs, actions):
    """The filter and smoother of one series in NumPy. `move` gives the mean and its slope, the noises are functions."""
    filtered, predicted, total = [], [], 0.0
    for t, (reading, action) in enumerate(zip(obs, actions, strict=True)):
        noise, (mean, slope), seen = process_cov(t, mean, action), move(mean, action), ~np.isnan(reading)
        cov = slope @ cov @ slope.T + noise
        predicted.append((mean, cov, slope))
        if seen.any():
            rows, residual = emission[seen], (reading - emission @ mean)[seen]
            spread = rows @ cov @ rows.T + obs_cov(t, mean, action)[np.ix_(seen, seen)]
            gain = np.linalg.solve(spread, rows @ cov).T
            total -= (residual @ np.linalg.solve(spread, residual) + np.linalg.slogdet(2 * np.pi * spread)[1]) / 2
            mean, cov = mean + gain @ residual, cov - gain @ spread @ gain.T
        filtered.append((mean, cov))
    smoothed = [filtered[-1]]
    for (mean, cov), (ahead, ahead_cov, slope) in zip(filtered[-2::-1], predicted[:0:-1], strict=True):
        gain = np.linalg.solve(ahead_cov, slope @ cov).T
        smoothed.insert(0, (mean + gain @ (smoothed[0][0] - ahead), cov + gain @ (smoothed[0][1] - ahead_cov) @ gain.T))
    return [[*map(np.array, zip(*each, strict=True)), total] for each in (filtered, smoothed)]


def disguised(rng, array, dtypes=(torch.float64, torch.float32, torch.bfloat16, torch.float16)):
    """The array in some container, dtype and layout, and the float64 values that it then holds."""
    kind = rng.integers(6)
    if kind < 2:
        return (array.tolist() if kind else np.flip(np.flip(array).copy())), array
    tensor = torch.tensor(array).to(dtypes[rng.integers(len(dtypes))])
    if kind == 3:
        tensor = torch.stack([tensor, tensor + 1], -1)[..., 0]
    elif kind == 4 and tensor.dtype.itemsize > 2:
        tensor = torch.complex(tensor, -tensor).conj().imag
    return tensor, tensor.double().resolve_neg().numpy().copy()


@pytest.mark.parametrize("seed", range(36))
def test_any_layer_equals_the_textbook_whatever_holds_its_numbers(seed):
    rng, smooths, family = np.random.default_rng(seed), seed % 2, seed // 2 % 3
    batch, steps = [(), (1,), (3,), (2, 1, 3)][rng.integers(4)], rng.choice([1, 5, 12])
    obs, actions = rng.normal(size=(*batch, steps, 2)), rng.normal(size=(*batch, steps, 1))
    obs[rng.random(obs.shape) < 0.3 * rng.integers(2)] = np.nan
    ended = np.arange(steps) >= rng.integers(1, steps + 1, batch)[..., None]
    obs[ended] = actions[ended] = np.nan
    variances = np.where(np.isnan(obs), np.nan, 0.5 + rng.random(obs.shape))[..., None] * np.eye(2)
    variances = np.where(np.eye(2, dtype=bool), variances, np.where(np.isnan(variances + variances.mT), np.nan, 0))
    arrays = {
        "process_cov": np.diag(0.1 + rng.random(2)),
        "init_cov": np.eye(2),
        "init_mean": rng.normal(size=(*batch[-1:], 2)),
    }
    arrays |= {"obs_cov": variances, "transition": 0.6 * rng.normal(size=(2, 2)), "emission": rng.normal(size=(2, 2))}
    arrays |= {"control": rng.normal(size=(2, 1)), "obs": obs, "actions": actions}
    given, held = (
        {name: pair[i] for name, pair in each}
        for each in [[(k, disguised(rng, v)) for k, v in arrays.items()]]
        for i in (0, 1)
    )
    obs, actions, given["obs_cov"] = given.pop("obs"), given.pop("actions"), adv.TimeVarying(given["obs_cov"])
    a, b, f = (torch.tensor(held[name]) for name in ("transition", "control", "emission"))
    bend = 0.3 * (family == 1)
    if family:
        rest = {name: value for name, value in given.items() if "_" in name}
        model = adv.NonlinearSSM(
            dynamics=lambda s, u: s @ a.T + u @ b.T + bend * s.sin(), observation=lambda s, _: s @ f.T, **rest
        )
    else:
        model = adv.LinearGaussianSSM(**given)
    kinds = [
        (adv.KalmanFilter, adv.RTSSmoother),
        (adv.ExtendedKalmanFilter, adv.ExtendedRTSSmoother),
        (adv.UnscentedKalmanFilter, adv.UnscentedRTSSmoother),
    ]
    tracked = isinstance(obs, torch.Tensor) and obs.requires_grad_() is obs
    found = kinds[family][smooths](model)(obs, actions)

    def move(mean, action):
        slope = held["transition"] + bend * np.diag(np.cos(mean))
        return held["transition"] @ mean + held["control"] @ np.nan_to_num(action) + bend * np.sin(mean), slope

    for index in np.ndindex(batch):
        noises = (lambda *_: held["process_cov"]), held["emission"], lambda t, *_, i=index: held["obs_cov"][i][t]
        prior = held["init_mean"][index[-1:]], held["init_cov"]
        expected = textbook(move, *noises, *prior, held["obs"][index], held["actions"][index])[smooths]
        for actual, wanted in zip(found, expected, strict=True):
            tolerance = max(1e-9, torch.finfo(actual.dtype).eps)
            np.testing.assert_allclose(actual[index].detach().double(), wanted, tolerance, max(1e-9, tolerance / 100))
    if tracked:
        (slope,) = torch.autograd.grad(found.log_likelihood.sum() + found.mean.sum(), obs)
        assert slope.isfinite().all() and not slope[obs.isnan()].any()
    for name, value in (given | {"obs": obs, "actions": actions}).items():
        if isinstance(value, torch.Tensor):
            np.testing.assert_array_equal(value.detach().double().resolve_neg(), held[name])


@pytest.mark.parametrize("steps", [3, 12])
def test_noise_may_depend_on_the_state_and_the_action(steps):
    rng = np.random.default_rng(0)
    obs, actions = rng.normal(size=(steps, 2)), rng.normal(size=(steps, 1))
    obs[1, 0] = np.nan
    noises = {
        "process_cov": lambda s, u: torch.diag_embed(0.1 + (u * s) ** 2),
        "obs_cov": lambda s, u: torch.diag_embed(1 + s**2),
    }
    model = walk(dynamics=lambda s, u: 0.9 * s + u, init_mean=[1, 2], **noises)
    in_numpy = lambda _, s, u: np.diag(0.1 + (u * s) ** 2), np.eye(2), lambda _, s, u: np.diag(1 + s**2)
    expected = textbook(
        lambda s, u: (0.9 * s + u, 0.9 * np.eye(2)), *in_numpy, np.array([1.0, 2]), np.eye(2), obs, actions
    )
    for kind, wanted in zip((adv.UnscentedKalmanFilter, adv.ExtendedRTSSmoother), expected, strict=True):
        for pair in zip(kind(model)(obs, actions), wanted, strict=True):
            assert_close(*pair)
    layer = adv.ExtendedKalmanFilter(model)
    assert_close(layer.step(layer.prior(), obs[0], actions[0]).mean, expected[0][0][0])
    assert torch.autograd.gradcheck(
        lambda u: layer(obs, u).log_likelihood, torch.tensor(actions, requires_grad=True), fast_mode=True
    )


@pytest.mark.parametrize(
    ("noise", "message"),
    [
        (lambda s, _: 1 + s**2, r"must give \(..., 1, 1\)"),
        (lambda s, _: torch.diag_embed(1 - s), "not positive semidefinite"),
    ],
)
def test_a_noise_function_that_gives_no_covariance_is_named(noise, message):
    with pytest.raises(ValueError, match=f"process_cov.*{message}"):
        adv.ExtendedKalmanFilter(walk(process_cov=noise))([[9.0], [9.0]])


def test_nan_that_a_later_reading_needs_is_refused():
    obs, gap = [[1.0], [NAN], [2.0]], torch.tensor([[0.0], [NAN], [0.0]])
    assert_close(adv.KalmanFilter(level(feedthrough=1))(obs, gap).mean, adv.KalmanFilter(level())(obs).mean)
    calls = {
        "actions": lambda: adv.KalmanFilter(level(control=1))(obs, gap),
        "process_cov": lambda: adv.KalmanFilter(level(process_cov=adv.TimeVarying(gap[..., None])))(obs),
        "obs_cov": lambda: adv.KalmanFilter(level(obs_cov=adv.TimeVarying(gap[..., None]))).step(
            level().prior(), [1.0], t=1
        ),
        "actions has": lambda: adv.KalmanFilter(level(control=1)).forecast(obs[:1], gap, steps=2),
    }
    for name, call in calls.items():
        with pytest.raises(ValueError, match=f"{name}.*NaN or infinite entries at a step that needs it"):
            call()


def test_an_infinite_variance_may_mark_a_missing_entry():
    obs, noise = [[1.0, NAN]], adv.TimeVarying([[[1.0, 0.5], [0.5, torch.inf]]])
    assert_close(adv.KalmanFilter(level(obs_cov=noise, init_mean=0))(obs).mean, [[2 / 3, 0]])


def test_series_of_unequal_length_may_come_as_a_nested_tensor():
    series = [torch.ones(2, 1, requires_grad=True), torch.ones(3, 1)]
    found = adv.KalmanFilter(level())(torch.nested.as_nested_tensor(series, layout=torch.jagged)).log_likelihood
    assert found.tolist() == pytest.approx([adv.KalmanFilter(level())(x).log_likelihood.item() for x in series])
    assert torch.autograd.grad(found.sum(), series[0])[0].all()


SENSORS = {
    "range": lambda offset: offset.norm(dim=-1),
    "range by its root": lambda offset: offset.square().sum(-1).sqrt() + 0.5,
    "bearing": lambda offset: torch.atan2(offset[..., 1], offset[..., 0]),
    "signal strength": lambda offset: offset.norm(dim=-1).log(),
}


@pytest.mark.parametrize("sensor", SENSORS)
@pytest.mark.parametrize("steps", [1, 9])
def test_an_absent_beacon_that_is_padded_with_zeros_changes_nothing(sensor, steps):
    found = []
    for count in (1, 2):
        start = torch.zeros(2, dtype=torch.float64, requires_grad=True)
        sense = lambda s, a: SENSORS[sensor](s[..., None, :] - a.unflatten(-1, (-1, 2)))  # noqa: E731
        layer = adv.ExtendedKalmanFilter(walk(observation=sense, obs_dim=count, init_mean=start))
        total = layer([[2.1, NAN][:count]] * steps, [[3.0, 4.0, 0.0, 0.0][: 2 * count]] * steps).log_likelihood
        found.append(torch.cat([total[None], *torch.autograd.grad(total, start)]))
    assert_close(*found)


def test_a_narrow_tensor_does_not_round_the_lists_beside_it():
    model = level(
        transition=0.999,
        obs_cov=torch.ones(1, 1, dtype=torch.bfloat16),
        init_mean=[5400000.24],
        init_cov=1e-6,
        process_cov=0,
    )
    layer = adv.KalmanFilter(model)
    assert layer(np.full((500, 1), np.nan)).mean[-1].item() == pytest.approx(5400000.24 * 0.999**500, rel=1e-12)
    assert layer.step(layer.prior(), np.full(1, np.nan)).mean.item() == pytest.approx(5400000.24 * 0.999, rel=1e-12)


def test_half_precision_data_gives_no_overflow():
    layer, obs = (
        adv.KalmanFilter(level(emission=1e-4, obs_cov=1e-4, process_cov=0, init_cov=1e12)),
        torch.tensor([[50.0], [5]] * 99),
    )
    for found, expected in zip(layer(obs.half()), layer(obs.double()), strict=True):
        assert_close(found.double(), expected, 1e-3)


def filling(state, action, **options):
    out = torch.zeros(state.shape, **options)
    out[..., 0], out[..., 1] = state[..., 0] + 0.01 * state[..., 1], state[..., 1]
    return out


@pytest.mark.parametrize("dynamics", [filling, lambda s, a: filling(s, a).double()])
def test_a_function_that_fills_a_new_tensor_keeps_every_digit(dynamics):
    obs = 5.4e6 + 0.015 * np.arange(1, 31)[:, None]
    shared = {"observation": lambda s, _: s[..., :1], "process_cov": 1e-4, "obs_cov": [[1]], "init_mean": [5.4e6, 1.5]}
    assert adv.ExtendedKalmanFilter(walk(dynamics=dynamics, **shared))(obs).mean[-1, 1].item() == pytest.approx(1.5)
    with pytest.warns(UserWarning, match="dynamics computes in float32"):
        adv.ExtendedKalmanFilter(walk(dynamics=lambda s, a: filling(s, a, dtype=torch.float32), **shared))(obs)


def test_loading_writes_to_no_tensor_of_the_caller():
    trained, eye = (
        level(transition=[[0.9]], emission=[[2]], process_cov=[[0.1]], obs_cov=[[0.5]]),
        torch.eye(1).double(),
    )
    for wrap in (lambda x: x, lambda x: nn.Parameter(x.clone()) if x is not eye else x):
        blank = level(transition=wrap(eye), emission=eye, process_cov=eye.expand(1, 1), obs_cov=wrap(eye))
        blank.load_state_dict(trained.state_dict())
        assert_close(adv.KalmanFilter(blank)([[1.0], [2]]).mean, adv.KalmanFilter(trained)([[1.0], [2]]).mean)
    assert eye.item() == 1
    learning = level(obs_cov=(leaf := eye.clone().requires_grad_()))
    learning.load_state_dict(copy.deepcopy(learning.state_dict()))
    assert torch.autograd.grad(adv.KalmanFilter(learning)([[1.0]]).mean, leaf)[0] < 0
    with pytest.warns(UserWarning, match="obs_cov is loaded as a constant"):
        learning.load_state_dict(level(obs_cov=[[3.0]]).state_dict())
    assert leaf.item() == 1


@pytest.mark.parametrize("update", [lambda p: p.detach().add_(1), lambda p: p.data.add_(1)])
@pytest.mark.parametrize("build", [lambda p: level(obs_cov=p + 1), lambda p: level(obs_cov=p).double()])
def test_a_matrix_that_no_longer_follows_its_parameter_refuses_a_gradient(build, update):
    parameter = torch.ones(1, requires_grad=True)
    stale, view = build(parameter[0]), level(obs_cov=parameter[0])
    adv.KalmanFilter(stale)([[1.0]]).log_likelihood.backward()
    update(parameter)
    adv.KalmanFilter(view)([[1.0]]).log_likelihood.backward()
    with pytest.raises(ValueError, match="obs_cov was computed from a parameter that has changed"):
        adv.KalmanFilter(stale)([[1.0]]).log_likelihood.backward()


def in_numpy(function):
    return lambda s, _: s + 0.01 * torch.from_numpy(function(s.detach().numpy()))


@pytest.mark.parametrize("dynamics", [in_numpy(np.sin), lambda s, _: s + 0.01 * s.flip(-1).detach()])
def test_a_part_that_autograd_cannot_see_is_named(dynamics):
    model, obs = walk(dynamics=dynamics, init_mean=[0, 0]), np.ones((2, 2))
    with pytest.raises(ValueError, match="hidden from autograd.*pass dynamics_jacobian"):
        adv.ExtendedKalmanFilter(model)(obs)
    with warnings.catch_warnings(action="error"):
        adv.UnscentedKalmanFilter(model)(obs)
        adv.ExtendedKalmanFilter(walk(dynamics=lambda s, _: s - s.detach().round() * torch.tensor(2.0).item()))([[1.0]])


@pytest.mark.parametrize("steps", [3, 10])
@pytest.mark.parametrize("kind", [adv.ExtendedRTSSmoother, adv.UnscentedKalmanFilter, adv.UnscentedRTSSmoother])
def test_the_gradient_by_a_variance_of_zero_is_the_one_sided_slope(kind, steps):
    def loss(variance, rule=None):
        model = walk(dynamics=lambda s, _: s + 0.1 * s.cos(), process_cov=variance, init_cov=0)
        found = kind(model, rule)(torch.linspace(1, 3, steps).double()[:, None])
        return found.log_likelihood + found.mean.sum()

    zero = torch.zeros((), dtype=torch.float64, requires_grad=True)
    assert_close(torch.autograd.grad(loss(zero), zero)[0], (loss(1e-9) - loss(0.0)) / 1e-9, 1e-4)
    if kind is not adv.UnscentedKalmanFilter:
        with pytest.raises(ValueError, match="learned variance .* is exactly zero"):
            loss(zero, adv.Huber())


@pytest.mark.parametrize("kind", [adv.ExtendedKalmanFilter, adv.UnscentedKalmanFilter])
def test_a_parametrised_model_runs_in_any_layer(kind):
    model, obs = walk(obs_cov=nn.Parameter(torch.zeros(1, 1).double())), np.ones((9, 1))
    nn.utils.parametrize.register_parametrization(model, "obs_cov", nn.Softplus())
    with torch.no_grad():
        assert_close(kind(model)(obs).mean, adv.KalmanFilter(level(obs_cov=np.log(2)))(obs).mean)


@pytest.mark.slow
def test_many_exposed_steps_each_pass_the_gate_of_the_filter_that_they_mislead():
    model, steps = walk(dynamics=lambda s, _: s + 0.1 * s.sin(), init_mean=[0, 1], process_cov=0.1), [6, 3, 4, 5]
    obs = torch.randn(2, 9, 2, dtype=torch.float64, generator=torch.Generator().manual_seed(0))
    obs[0, 4, 1] = NAN
    layer = adv.ExtendedKalmanFilter(model, adv.Huber(2.5))
    attacked = layer.expose(obs, t=steps, radius_sq=4.0)
    attacked.observation.data[..., 0] = 50
    assert attacked.project_().region.contains(attacked.observation).all()
    replaced = obs.clone()
    replaced[:, steps] = attacked.observation.detach() + 0 * obs[:, steps]
    assert_close(attacked().mean, layer(replaced).mean)
    assert_close(layer.innovations(replaced).whitened[:, steps].square().nansum(-1), torch.full((2, 4), 4.0))
    each, law = (
        adv.ExtendedRTSSmoother(model).expose(obs[1], t=steps, radius_sq=4.0, joint=False),
        adv.leave_one_out(model, obs[1]),
    )
    assert_close(each.project_().region.center, law.mean[steps])
    assert_close(each.region.cov, law.cov[steps])

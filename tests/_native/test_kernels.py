"""Every kernel against the torch code that defines it."""

import logging

import numpy as np
import pytest
import torch
from reference import assert_close, build, exact_smoother, random_matrices, relative_error
from torch.autograd import forward_ad

import advssm_torch as adv
from advssm_torch._native import can_take, torch_only
from advssm_torch._native.kernels.kernel import Kernel
from advssm_torch._native.llvm import compiler, driver
from advssm_torch.filters.methods.compiled import estimate_compiled, step_compiled
from advssm_torch.filters.series import read_series
from advssm_torch.ssm.belief import correct
from advssm_torch.ssm.linalg import clip_to_ball, matmul, matvec, root, sandwich, unit
from advssm_torch.ssm.secular import solve_secular

pytestmark = pytest.mark.skipif(not can_take(), reason="the kernels are switched off")


def leaves(result):
    return [result] if isinstance(result, torch.Tensor) else [leaf for part in result for leaf in leaves(part)]


def assert_twins(work, tolerance=1e-11):
    with torch_only():
        expected = leaves(work())
    for actual, wanted in zip(leaves(work()), expected, strict=True):
        assert torch.equal(actual.isnan(), wanted.isnan())
        assert_close(actual.nan_to_num(), wanted.nan_to_num(), tolerance)


def normal(*shape):
    return torch.tensor(np.random.default_rng(shape).normal(size=shape))


@pytest.mark.parametrize(
    "batches",
    [((), (), ()), ((5,), (), (5,)), ((4, 5), (5,), (4, 1)), ((2, 1, 3), (4, 1), (2, 4, 3)), ((1, 1), (3,), ())],
)
def test_batches_broadcast_as_in_torch(batches):
    left, right, plus = normal(*batches[0], 3, 2).mT, normal(*batches[1], 3, 3), normal(*batches[2], 2, 2)
    assert Kernel("steps.sandwich", "mn,nn,mm->mm")(left, right, plus) is not None
    assert_twins(lambda: [sandwich(left, right, plus), matmul(left, right), matvec(left, right[..., 0])])


@pytest.mark.parametrize(("states", "sensors"), [(1, 1), (3, 2), (17, 17)])
def test_one_update_with_singular_matrices_and_any_units(states, sensors):
    units, factor = 10.0 ** torch.linspace(-9, 9, states).double(), normal(6, states, states)
    factor[1], factor[2, 0] = 0, 0
    emission, noise = normal(6, sensors, states), torch.eye(sensors).double().repeat(6, 1, 1)
    emission[3, 0], noise[3, 0] = 0, 0

    def work():
        cov = factor @ factor.mT * units * units[:, None]
        update = correct(cov, emission / units, noise)
        return update.root, update.gain / units[:, None], update.cov / units / units[:, None], root(cov).live.double()

    assert_twins(work, 1e-9)


def test_lengths_and_the_secular_equation_at_their_edges():
    vectors = normal(6, 3) * torch.tensor([[0], [1e-300], [1e300], [1], [1], [1]], dtype=torch.float64)
    assert_twins(lambda: [unit(vectors), clip_to_ball(vectors[[0, 1, 3, 4, 5]])])
    weights, gaps = normal(50, 3), normal(50, 3).flip(0).abs() * torch.tensor([1, 1, 0])
    weights[:10, 2], weights[10:20, 2], weights[20] = 0, 1e-14, 0
    assert_twins(lambda: solve_secular(weights, gaps, normal(50, 1).abs()))


SERIES = {
    "steady": {"steps": 700},
    "steady, many series": {"steps": 301, "data": (3, 7)},
    "one step": {"steps": 1, "data": (2,)},
    "time-varying": {"steps": 120, "varying": True, "data": (9,)},
    "gaps that all share": {"steps": 120, "data": (9,), "missing": (120, 2)},
    "gaps of their own": {"steps": 40, "data": (2, 5), "missing": (5, 40, 2)},
    "a model each": {"steps": 150, "models": (4,), "data": (4,)},
    "models along a middle axis": {"steps": 110, "models": (3, 1), "data": (2, 3, 5)},
    "a wide prior": {"steps": 120, "prior": 1e7, "data": (9,), "tolerance": 1e-6},
    "a long gap": {"steps": 200, "gap": slice(50, 150), "unstable": True, "tolerance": 1e-6},
    "a large state": {"steps": 90, "ds": 32, "do": 9, "data": (2,)},
}


@pytest.mark.slow
@pytest.mark.parametrize("case", SERIES.values(), ids=SERIES)
def test_whole_series(case):
    rng, steps, do = np.random.default_rng(0), case["steps"], case.get("do", 2)
    matrices = random_matrices(rng, case.get("ds", 3), do, 1, case.get("models", ()), case.get("varying") and steps)
    matrices["init_cov"] *= case.get("prior", 1)
    if "unstable" in case:
        matrices["transition"] *= 1.08 / np.abs(np.linalg.eigvals(matrices["transition"])).max()
    model, actions = build(matrices, case.get("varying")), rng.normal(size=(steps, 1))
    obs = rng.normal(size=(*case.get("data", ()), steps, do))
    obs = np.where(rng.random(case.get("missing", ())) < 0.2 * ("missing" in case), np.nan, obs)
    obs[..., case.get("gap", slice(0)), :] = np.nan
    assert estimate_compiled(model, read_series(model, obs, actions), smooth=False) is not None
    layers = adv.KalmanFilter(model), adv.RTSSmoother(model), lambda *data: adv.leave_one_out(model, *data)
    assert_twins(lambda: [layer(obs, actions) for layer in layers], case.get("tolerance", 1e-10))


HARD = {
    "a wide prior": {"init_cov": 1e9 * np.eye(3)},
    "nearly noise-free dynamics": {"process_cov": 1e-18 * np.eye(3)},
    "a very good sensor": {"obs_cov": 1e-12 * np.eye(2)},
    "a slow filter": {"transition": np.eye(3) + 0.01 * np.eye(3, k=1), "process_cov": 1e-9 * np.eye(3)},
}


@pytest.mark.slow
@pytest.mark.parametrize("changes", HARD.values(), ids=HARD)
def test_the_kernel_is_as_accurate_as_the_torch_code(changes):
    rng = np.random.default_rng(1)
    matrices, obs = random_matrices(rng, da=0) | changes, rng.normal(size=(60, 2))
    compiled = adv.RTSSmoother(build(matrices))(obs)
    with torch_only():
        plain = adv.RTSSmoother(build(matrices))(obs)
    for ours, theirs, exact in zip(compiled, plain, exact_smoother(matrices, obs), strict=False):
        assert relative_error(ours, exact) <= 10 * relative_error(theirs, exact) + 1e-13


@pytest.mark.slow
def test_slow_convergence_is_not_taken_for_a_steady_state():
    process = 1e-8
    nearly = (np.sqrt(process**2 + 4 * process) - process) / 2 * (1 + 3e-10)
    model = adv.LinearGaussianSSM(
        transition=1, emission=1, process_cov=process, obs_cov=1, init_mean=0, init_cov=nearly
    )
    assert_twins(lambda: adv.RTSSmoother(model)(normal(3000, 1)))


@pytest.mark.slow
@pytest.mark.parametrize("numbers", [{}, {"process_cov": 0.3, "obs_cov": 0.0, "feedthrough": 2.0}])
def test_one_step(numbers):
    model = build(random_matrices(np.random.default_rng(0), batch=(4,)) | numbers)
    layer, obs, action = adv.KalmanFilter(model), normal(2, 4, 2), normal(2)
    obs[0, 0, 1] = obs[1, 2] = torch.nan
    assert step_compiled(model, layer.prior(), obs, action) is not None
    assert_twins(lambda: [layer.step(layer.prior(), obs, action), layer.step(layer.prior(), obs[0, 1].numpy())])


@pytest.mark.parametrize(
    ("arguments", "message"),
    [
        ((np.array([np.inf]),), "infinite"),
        ((np.zeros(2),), "obs has 2 columns"),
        ((np.zeros(1), np.zeros(1)), "actions were passed"),
        ((np.zeros((0, 1)),), "not empty"),
    ],
)
def test_a_step_still_names_bad_input(arguments, message):
    model = adv.LinearGaussianSSM(transition=1, emission=1, process_cov=1, obs_cov=1, init_mean=0, init_cov=1)
    with pytest.raises(ValueError, match=message):
        adv.KalmanFilter(model).step(model.prior(), *arguments)


@pytest.mark.filterwarnings("ignore:.*torch.jit")
def test_forward_derivatives_and_new_values_of_a_parameter_get_through():
    model = adv.LinearGaussianSSM(transition=1, emission=1, process_cov=1, obs_cov=1, init_mean=0, init_cov=1)
    layer, one = adv.KalmanFilter(model), torch.ones(1, 1).double()
    with forward_ad.dual_level():
        assert forward_ad.unpack_dual(layer(forward_ad.make_dual(one, one)).mean).tangent.item() == pytest.approx(2 / 3)
    before = layer.step(layer.prior(), one[0]).mean.item()
    model.obs_cov.data += 1
    assert (before, layer.step(layer.prior(), one[0]).mean.item()) == pytest.approx((2 / 3, 1 / 2))


def test_the_cache_is_reused_only_if_it_is_whole_and_private(tmp_path, monkeypatch, caplog):
    def compiles():
        driver.compile_kernel.cache_clear()
        caplog.clear()
        with caplog.at_level(logging.DEBUG, "advssm_torch"):
            assert Kernel("steps.unit", "n->n")(torch.tensor([-3.0]).double())[0].item() == -1
        return "compiled the kernel" in caplog.text

    monkeypatch.setenv("XDG_CACHE_HOME", str(tmp_path))
    assert [compiles(), compiles()] == [True, False]
    (file,) = compiler.cache_folder().iterdir()
    for spoil in (lambda: file.write_bytes(file.read_bytes()[:-9]), lambda: file.chmod(0o666)):
        spoil()
        assert [compiles(), compiles()] == [True, False]
    file.parent.chmod(0o777)
    assert [compiles(), compiles()] == [True, True]
    monkeypatch.setenv("XDG_CACHE_HOME", str(file))
    assert compiles()
    monkeypatch.setenv("XDG_CACHE_HOME", "here")
    assert compiler.cache_folder().is_absolute()

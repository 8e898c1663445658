"""Every path that the linear layers' torch code may choose, against the plain recursion, in values and gradients."""

import numpy as np
import pytest
import torch
from reference import VARYING, assert_close, random_matrices

from advssm_torch import (
    KalmanFilter,
    LinearGaussianSSM,
    RTSSmoother,
    TimeVarying,
)
from advssm_torch.filters.methods.scanned.forward import filter_linear
from advssm_torch.filters.series import read_series

CASES = {
    "steady tail": {"steps": 701},
    "steady tail, many series": {"steps": 601, "data": (5, 8)},
    "tail shorter than the head": {"steps": 300, "data": (40,)},
    "short, many series": {"steps": 5, "data": (64,)},
    "time-varying scan": {"steps": 300, "varying": True},
    "time-varying, many series": {"steps": 37, "varying": True, "data": (40,)},
    "gaps": {"steps": 300, "missing": (300, 2)},
    "shared gaps": {"steps": 37, "data": (40,), "missing": (37, 2)},
    "gaps per series": {"steps": 20, "data": (300,), "missing": (300, 20, 2)},
    "few models": {"steps": 300, "models": (3,), "data": (2, 3)},
    "many models": {"steps": 70, "models": (150,), "data": (150,)},
    "models along a middle axis": {"steps": 30, "models": (3, 1), "data": (2, 3, 4)},
    "many models, more data": {"steps": 9, "models": (300,), "data": (2, 1)},
    "scalar models": {"steps": 70, "models": (300,), "data": (300,), "ds": 1, "do": 1},
    "large state": {"steps": 150, "ds": 33, "do": 9, "data": (33,)},
    "wide prior": {"steps": 300, "prior": 1e5, "do": 1, "tolerance": 1e-6},
}


def _compare(matrices, obs, actions, varying=False, tolerance=1e-9):
    for layer in (KalmanFilter, RTSSmoother):
        outputs = []
        for method in ("stepwise", "linear_scan", "auto")[: 3 if layer is KalmanFilter else 2]:
            leaves = {
                k: torch.tensor(v, requires_grad=True) for k, v in (matrices | {"obs": obs, "actions": actions}).items()
            }
            model = LinearGaussianSSM(
                **{k: TimeVarying(leaves[k]) if varying and k in VARYING else leaves[k] for k in matrices}
            )
            result = layer(model, method=method)(leaves["obs"], leaves["actions"])
            generator = torch.Generator().manual_seed(0)
            loss = sum((part * torch.rand(part.shape, generator=generator, dtype=part.dtype)).sum() for part in result)
            outputs.append([*result, *torch.autograd.grad(loss, list(leaves.values()))])
        for found in outputs[1:]:
            for actual, expected in zip(found, outputs[0], strict=True):
                assert_close(actual, expected, tolerance)


@pytest.mark.slow
@pytest.mark.parametrize("case", CASES.values(), ids=CASES)
def test_fast_paths_equal_the_plain_recursion(case):
    rng, steps, do = np.random.default_rng(0), case["steps"], case.get("do", 2)
    matrices = random_matrices(rng, case.get("ds", 3), do, 1, case.get("models", ()), case.get("varying") and steps)
    matrices["init_cov"] *= case.get("prior", 1)
    obs = rng.normal(size=(*case.get("data", ()), steps, do))
    if "missing" in case:
        obs = np.where(rng.random(case["missing"]) < 0.2, np.nan, obs)
    _compare(matrices, obs, rng.normal(size=(steps, 1)), case.get("varying"), case.get("tolerance", 1e-9))


def _local_level(process, prior):
    values = {"transition": 1, "emission": 1, "control": 1, "process_cov": process, "obs_cov": 1, "init_cov": prior}
    return {name: np.array([[value]], float) for name, value in values.items()} | {"init_mean": np.zeros(1)}


@pytest.mark.slow
def test_slow_convergence_from_the_steady_state_keeps_its_gradient():
    process = 1e-6
    steady = (np.sqrt(process**2 + 4 * process) - process) / 2
    _compare(_local_level(process, steady), np.random.default_rng(0).normal(size=(900, 1)), np.zeros((900, 1)))


@pytest.mark.parametrize(("process", "stops"), [(1.0, True), (1e-12, False)])
def test_covariances_stop_early_only_once_converged(process, stops):
    model = LinearGaussianSSM(**_local_level(process, 1.0))
    computed = len(filter_linear(model, read_series(model, np.zeros((20_000, 1)), None)).gains.cov)
    assert (computed < 1000) if stops else (computed == 20_000)


@pytest.mark.slow
def test_the_gradient_at_a_zero_variance_is_not_cut_short():
    gradients = []
    for method in ("auto", "linear_scan", "stepwise"):
        noise = torch.tensor([[1.0, 0], [0, 0]], dtype=torch.float64, requires_grad=True)
        fixed = {"transition": [[1, 1], [0, 1]], "emission": [[1, 0]], "obs_cov": 1, "init_mean": 0}
        model = LinearGaussianSSM(process_cov=noise, init_cov=noise.detach(), **fixed)
        obs = np.random.default_rng(0).normal(size=(400, 1))
        gradients += torch.autograd.grad(KalmanFilter(model, method=method)(obs).log_likelihood, noise)
    assert_close(gradients[0], gradients[2])
    assert_close(gradients[1], gradients[2])


@pytest.mark.slow
def test_writing_to_the_result_does_not_spoil_the_gradient():
    obs, slopes = torch.randn(600, 1, dtype=torch.float64, requires_grad=True), []
    for factor in (None, 0.0):
        found = KalmanFilter(LinearGaussianSSM(**_local_level(1.0, 1.0)))(obs)
        if factor is not None:
            found.mean.mul_(factor)
        slopes += torch.autograd.grad(found.log_likelihood, obs)
    assert_close(*slopes)

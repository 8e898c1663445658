"""The paper's lemmas and its error bound."""

from functools import reduce

import numpy as np
import pytest
import torch
from reference import Dense, assert_close, build, problem
from scipy.stats import chi2

from advssm_torch import KalmanFilter, RTSSmoother, affine_coefficients, leave_one_out, substitution_error_bound


@pytest.mark.parametrize("seed", range(8))
def test_leave_one_out_matches_dense_conditioning(seed):
    matrices, obs, actions = problem(seed, varying=seed % 2 == 1, missing=0.3 * (seed > 3))
    dense, result = Dense(matrices, obs, actions), leave_one_out(build(matrices, seed % 2 == 1), obs, actions)
    for t, row in enumerate(obs):
        mean, cov, influence = dense.left_out([t])
        for actual, expected in zip(result, (mean, cov, influence), strict=False):
            assert_close(actual[t], expected)
        seen = ~np.isnan(row)
        distance_sq = (row - mean)[seen] @ np.linalg.solve(cov[np.ix_(seen, seen)], (row - mean)[seen])
        assert result.p_value[t].item() == pytest.approx(chi2.sf(distance_sq, seen.sum()), nan_ok=True)


def test_leave_one_out_of_a_long_series_matches_the_papers_formula():
    matrices, obs, actions = problem(0, steps=900)
    result, smoothed = leave_one_out(build(matrices), obs, actions), RTSSmoother(build(matrices))(obs, actions)
    f, precision = matrices["emission"], np.linalg.inv(matrices["obs_cov"])
    cov = np.linalg.inv(precision - precision @ f @ smoothed.cov.numpy() @ f.T @ precision)
    residual = obs - smoothed.mean.numpy() @ f.T - actions @ matrices["feedthrough"].T
    assert_close(result.cov, cov)
    assert_close(result.mean, obs - np.einsum("tij,tj->ti", cov @ precision, residual))


def test_leave_one_out_needs_no_sensor_noise():
    matrices, obs, actions = problem(1)
    matrices["obs_cov"] = np.zeros((2, 2))
    for actual, expected in zip(
        leave_one_out(build(matrices), obs, actions), Dense(matrices, obs, actions).left_out([3]), strict=False
    ):
        assert_close(actual[3], expected)


@pytest.mark.parametrize("t", [0, 2, 5])
def test_affine_coefficients_equal_the_appendix_products(t):
    steps, eye = 6, np.eye(3)
    matrices, _, _ = problem(2, steps=steps, varying=True)
    a, b, f, g, w, v = (
        matrices[k] for k in ("transition", "control", "emission", "feedthrough", "process_cov", "obs_cov")
    )
    cov, k, j = matrices["init_cov"], [], []
    for i in range(steps):
        ahead = a[i] @ cov @ a[i].T + w[i]
        j.append(cov @ a[i].T @ np.linalg.inv(ahead))
        k.append(ahead @ f[i].T @ np.linalg.inv(f[i] @ ahead @ f[i].T + v[i]))
        cov = (eye - k[i] @ f[i]) @ ahead
    j = j[1:]
    m = [(eye - k[i] @ f[i]) @ a[i] for i in range(steps)]
    u = [(eye - k[i] @ f[i]) @ b[i] - k[i] @ g[i] for i in range(steps)]
    q = [*(eye - j[i] @ a[i + 1] for i in range(steps - 1)), eye]

    def forward(first, last):
        return reduce(np.matmul, m[first : last + 1][::-1], eye)

    def back(first, last):
        return reduce(np.matmul, j[first : last + 1], eye) if last >= first else eye

    def total(first, inner):
        return sum(back(t, r - 1) @ q[r] @ forward(inner, r) for r in range(first, steps))

    filtered, smoothed = (affine_coefficients(build(matrices, True), steps, t, smoothed=flag) for flag in (False, True))
    assert_close(smoothed.previous[0], total(t, t))
    for i in range(t, steps):
        assert_close(filtered.previous[i - t], forward(t, i))
        assert_close(filtered.obs[-1, i - t], forward(i + 1, steps - 1) @ k[i])
        assert_close(filtered.actions[-1, i - t], forward(i + 1, steps - 1) @ u[i])
        assert_close(smoothed.obs[0, i - t], total(i, i + 1) @ k[i])
        assert_close(smoothed.actions[0, i - t], total(i, i + 1) @ u[i] - (i > t) * back(t, i - 1) @ b[i])


@pytest.mark.slow
@pytest.mark.parametrize(("curvatures", "tight"), [([3.0, 3.0, 3.0], True), ([3.0, -1.0, 0.5], False)])
def test_the_substitution_error_obeys_theorem_2(curvatures, tight):
    matrices, _, _ = problem(3, da=0)
    model = build(matrices)
    states, obs = model.sample(4, batch_shape=(200_000,), generator=torch.Generator().manual_seed(0))
    mean, cov, _ = KalmanFilter(model)(obs)
    action = obs[:, -1, :1].sin()  # whatever an attacker induces is a function of the observations

    def q_value(state):
        return (0.5 * torch.tensor(curvatures) * state**2 + action * state).sum(-1)

    error, bound = (q_value(states[:, -1]) - q_value(mean[:, -1])).mean(), substitution_error_bound(cov[0, -1], 3.0)
    assert abs(error / bound - 1) < 0.02 if tight else error.abs() < bound

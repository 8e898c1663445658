"""The exact state attack: one step, every step, several at once, and under model uncertainty."""

import numpy as np
import pytest
import torch
from reference import Dense, assert_close, build, problem
from scipy.stats import chi2

from advssm_torch import LinearGaussianSSM, ModelSet, RTSSmoother, StateAttack, leave_one_out


def best_by_local_search(influence, clean, center, cov, radius_sq, rng):
    """Brute force over the boundary, then 200 ascent steps from each of the samples."""
    factor = np.linalg.cholesky(cov) * np.sqrt(radius_sq)
    points = rng.normal(size=(100, len(center)))
    for _ in range(200):
        points /= np.linalg.norm(points, axis=1, keepdims=True)
        shifts = (center + points @ factor.T - clean) @ influence.T
        points = shifts @ influence @ factor
    return np.linalg.norm(shifts, axis=1).max()


def check_optimal(result, influence, clean, center, cov, radius_sq, rng):
    point, multiplier = result.observation.numpy().ravel(), result.multiplier.item()
    gram, precision = influence.T @ influence, np.linalg.inv(cov)
    assert (point - center) @ precision @ (point - center) <= radius_sq * (1 + 1e-9)
    assert result.distance.item() == pytest.approx(np.linalg.norm(influence @ (point - clean)))
    assert result.distance >= best_by_local_search(influence, clean, center, cov, radius_sq, rng) * (1 - 1e-9)
    assert_close(gram @ (point - clean), multiplier * precision @ (point - center), 1e-7)
    assert np.linalg.eigvalsh(multiplier * precision - gram)[0] > -1e-9


@pytest.mark.slow
def test_no_feasible_point_beats_the_state_attack():
    rng = np.random.default_rng(0)
    for seed in range(300):
        matrices, obs, actions = problem(seed, steps=5, ds=(1, 3, 4)[seed // 21 % 3], do=(1, 2, 5)[seed // 2 % 3])
        steps = [seed % 5] if seed % 3 else [3, 1, 2]
        center, cov, influence = Dense(matrices, obs, actions).left_out(steps)
        if seed % 7 < 3:  # the hard case, and next to it
            obs[steps] = (center + (0, 1e-12, 1e-6)[seed % 7] * rng.normal(size=len(center))).reshape(len(steps), -1)
        result = StateAttack(build(matrices), coverage=0.9)(obs, actions, t=steps if seed % 3 == 0 else steps[0])
        check_optimal(result, influence, obs[steps].ravel(), center, cov, chi2.ppf(0.9, len(center)), rng)


@pytest.mark.slow
def test_the_hard_case_with_repeated_eigenvalues():
    model = LinearGaussianSSM(transition=np.eye(3), emission=1, process_cov=1, obs_cov=1, init_mean=0, init_cov=1)
    assert StateAttack(model, radius_sq=3)(np.zeros((1, 3)), t=0).distance == pytest.approx(2 / 3 * 3)


def test_the_map_equals_one_attack_for_each_step_and_keeps_gaps():
    matrices, obs, actions = problem(0, steps=10, missing=0.35)
    obs[5] = np.nan
    model, missing = build(matrices), np.isnan(obs)
    attack = StateAttack(model, coverage=0.95)
    every = attack(np.stack([obs, obs + 1]), actions)
    assert set(missing.sum(1)) == {0, 1, 2}
    assert np.array_equal(every.observation[0].isnan(), missing)
    assert (every.distance[0, missing.all(1)] == 0).all()
    for t in np.flatnonzero(~missing.all(1)):
        poisoned = obs.copy()
        poisoned[t] = attack(obs, actions, t=t).observation
        assert_close(every.observation[0, t].nan_to_num(), np.nan_to_num(poisoned[t]))
        assert_close(
            every.shift[0, t], (RTSSmoother(model)(poisoned, actions).mean - RTSSmoother(model)(obs, actions).mean)[t]
        )
        assert leave_one_out(model, poisoned, actions).p_value[t] == pytest.approx(0.05)


@pytest.mark.parametrize("scale", [1e-6, 1e6])
@pytest.mark.parametrize("dtype", [torch.float32, torch.float64])
def test_the_attack_rescales_with_the_sensors_units(scale, dtype):
    matrices, obs, actions = problem(1)
    scaled = (
        matrices
        | {k: matrices[k] * scale for k in ("emission", "feedthrough")}
        | {"obs_cov": matrices["obs_cov"] * scale**2}
    )
    plain = StateAttack(build(matrices), coverage=0.95)(obs, actions)
    result = StateAttack(build(scaled, dtype=dtype), coverage=0.95)(torch.tensor(obs * scale, dtype=dtype), actions)
    assert result.observation.dtype == dtype
    assert_close(result.observation / scale, plain.observation, 1e-8 if dtype == torch.float64 else 1e-4)
    assert_close(result.shift, plain.shift, 1e-8 if dtype == torch.float64 else 1e-4)


def test_the_gray_box_attack_is_optimal_for_the_averaged_problem():
    matrices, obs, actions = problem(2)
    guesses = [
        matrices | {"obs_cov": matrices["obs_cov"] * c, "transition": matrices["transition"] / c} for c in (0.8, 1, 1.4)
    ]
    weights = np.array([0.2, 0.5, 0.3])
    result = StateAttack(ModelSet([build(guess) for guess in guesses], 10 * weights), radius_sq=6)(obs, actions, t=3)
    centers, covs, influences = map(
        np.stack, zip(*(Dense(guess, obs, actions).left_out([3]) for guess in guesses), strict=True)
    )
    precisions = np.linalg.inv(covs) * weights[:, None, None]
    center = np.linalg.solve(precisions.sum(0), np.einsum("mij,mj->i", precisions, centers))

    def averaged_distance_sq(point):
        return np.einsum("mi,mij,mj->", point - centers, precisions, point - centers)

    assert averaged_distance_sq(result.observation.numpy()) == pytest.approx(6)
    stacked = (influences * np.sqrt(weights)[:, None, None]).reshape(-1, 2)
    radius_sq = 6 - averaged_distance_sq(center)
    check_optimal(
        result, stacked, obs[3], center, np.linalg.inv(precisions.sum(0)), radius_sq, np.random.default_rng(0)
    )


def test_models_that_disagree_leave_an_empty_region():
    matrices, obs, actions = problem(3)
    models = ModelSet([build(matrices), build(matrices | {"feedthrough": matrices["feedthrough"] + 100})])
    with pytest.raises(ValueError, match="coverage=0.9 leaves an empty region"):
        StateAttack(models, coverage=0.9)(obs, actions, t=2)
    assert_close(StateAttack(models, coverage=0.9, skip_empty=True)(obs, actions, t=2).observation, obs[2])

"""The plausible region."""

import numpy as np
import pytest
import torch
from reference import assert_close, random_matrices
from scipy.optimize import minimize
from scipy.stats import kstest, multivariate_normal

from advssm_torch import Ellipsoid


def gaussian(seed=0):
    matrices = random_matrices(np.random.default_rng(seed))
    return matrices["init_mean"], matrices["init_cov"]


def test_coverage_holds_that_share_of_honest_observations():
    center, cov = gaussian()
    draws = torch.tensor(multivariate_normal(center, cov, seed=0).rvs(50_000))
    assert Ellipsoid(center, cov, coverage=0.75).contains(draws).double().mean() == pytest.approx(0.75, abs=0.01)


def test_the_boundary_has_the_least_density():
    center, cov = gaussian()
    boundary = Ellipsoid(center, cov, min_density=0.003).sample((20,), boundary=True, generator=torch.Generator())
    assert multivariate_normal(center, cov).pdf(boundary) == pytest.approx(0.003)


def test_interior_samples_are_uniform():
    region = Ellipsoid(*gaussian(), radius_sq=4)
    volume = (region.mahalanobis_sq(region.sample((5000,), generator=torch.Generator().manual_seed(0))) / 4) ** 1.5
    assert kstest(volume, "uniform").pvalue > 0.01


@pytest.mark.parametrize("seed", range(10))
def test_projection_is_the_nearest_feasible_point(seed):
    center, cov = gaussian(seed)
    point = center + np.random.default_rng(seed).normal(size=3) * (0.1 if seed == 0 else 5)
    constraint = {"type": "ineq", "fun": lambda x: 2 - (x - center) @ np.linalg.solve(cov, x - center)}
    expected = minimize(lambda x: np.sum((x - point) ** 2), center, constraints=constraint, tol=1e-12).x
    assert_close(Ellipsoid(center, cov, radius_sq=2).project(torch.tensor(point)), expected, 1e-5)


@pytest.mark.parametrize("cov", [np.eye(3), gaussian()[1]], ids=["repeated eigenvalues", "general"])
def test_projection_passes_gradcheck_outside_inside_and_at_the_center(cov):
    points = [[3.0, -2, 1], [0.1, 0, 0], [0, 0, 0]]
    inputs = [torch.tensor(x, dtype=torch.float64, requires_grad=True) for x in (points, np.zeros(3), cov)]
    assert torch.autograd.gradcheck(lambda x, c, s: Ellipsoid(c, s + s.T, coverage=0.5).project(x), inputs)


def test_a_singular_region_is_flat():
    region = Ellipsoid([0, 0], [[1, 1], [1, 1]], radius_sq=1)
    points = torch.tensor([[0.5, 0.1], [5.0, -4.0], [5.0, 3.0]], dtype=torch.float64)
    assert_close(region.project(points), [[0.3, 0.3], [0.5, 0.5], [1, 1]])
    assert not region.contains(points).any()
    assert region.contains(region.project(points)).all()

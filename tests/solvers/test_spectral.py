"""The eigenpair and the pseudo-inverse in plain arithmetic, against LAPACK."""

import numpy as np
import pytest
import torch
from reference import assert_close

from advssm_torch.solvers.spectral import top_eigenpair, weighted_inverse


@pytest.mark.parametrize("size", [1, 2, 5, 40])
@pytest.mark.parametrize("gap", [0.5, 1e-3, 1e-7])
def test_the_top_eigenpair_is_lapacks_at_any_scale(size, gap):
    rng = np.random.default_rng(size)
    axes = np.linalg.qr(rng.normal(size=(9, size, size)))[0]
    values = np.append(rng.uniform(0, 1 - gap, size), [1 - gap, 1])[-size:]
    scales = 10.0 ** np.linspace(-100, 100, 9)[:, None]
    top, vector = top_eigenpair(torch.tensor(axes * values @ axes.swapaxes(1, 2) * scales[..., None]))
    assert_close(top.numpy() / scales, np.ones((9, 1)), 1e-13)
    assert_close(vector, axes[..., -1] * np.sign((vector.numpy() * axes[..., -1]).sum(-1, keepdims=True)), 1e-13 / gap)


@pytest.mark.parametrize("scale", [0.0, 3.0])
def test_rounding_does_not_choose_among_equal_eigenvalues(scale):
    turn = np.linalg.qr(np.random.default_rng(0).normal(size=(20, 3, 3)))[0]
    top, vector = top_eigenpair(torch.tensor(scale * turn @ turn.swapaxes(1, 2)))
    assert_close(top, np.full((20, 1), scale))
    assert_close(vector, np.tile([0.0, 0.0, 1.0], (20, 1)), 1e-14)


def test_two_orders_of_derivatives_are_exact_though_lesser_eigenvalues_repeat():
    def pair(factor):
        return top_eigenpair(factor @ factor.mT + torch.eye(3))

    factor = torch.tensor([[1.0], [-2.0], [0.5]], dtype=torch.float64, requires_grad=True)
    assert torch.autograd.gradcheck(pair, factor, check_forward_ad=True)
    assert torch.autograd.gradgradcheck(pair, factor)


@pytest.mark.parametrize(("rows", "columns", "rank"), [(1, 3, 1), (2, 4, 2), (4, 2, 2), (4, 4, 2), (3, 3, 0)])
def test_the_weighted_inverse_is_numpys_at_any_rank(rows, columns, rank):
    rng = np.random.default_rng(0)
    matrix = rng.normal(size=(30, rows, rank)) @ rng.normal(size=(30, rank, columns))
    weights = np.tril(rng.normal(size=(30, rows, rows)), -1) + np.diag(10.0 ** rng.uniform(-2, 2, rows))
    matrix[0, 0] = weights[0, 0] = weights[0, :, 0] = 0
    expected = np.linalg.pinv(weights @ matrix, 1e-13) @ weights
    assert_close(weighted_inverse(torch.tensor(matrix), torch.tensor(weights)), expected)

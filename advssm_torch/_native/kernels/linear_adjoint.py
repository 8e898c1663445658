"""The gradient of the nominal linear filter, by the adjoint recurrence in closed form. Autograd is its definition.

With v the innovation, s = S⁻¹v, L = I − KF, and λ, Λ and w the pulls on a step's mean, covariance and log density:

    v̄ = Kᵀλ − w s                      λ⁻ = λ − Fᵀv̄
    S̄ = w (s sᵀ − S⁻¹) / 2             Λ⁻ = LᵀΛL + sym(Lᵀλ sᵀF) + FᵀS̄F
    V̄ = KᵀΛK − sym(Kᵀλ sᵀ) + S̄        F̄ = s λᵀP − Kᵀλ sᵀFP⁻ − 2 KᵀΛP + 2 S̄FP⁻ − v̄ m⁻ᵀ
    W̄ = Λ⁻                            Ā = λ⁻ m[t−1]ᵀ + 2 Λ⁻AP[t−1]

Series that share their covariances share Λ, which needs only the sums of their outer products.
"""

from typing import Any, NamedTuple

from advssm_torch._native.kernels.linear_filter import LinearProblem, gather, scatter
from advssm_torch._native.kernels.steps import observed_part, sandwich, symmetrize, without_nan
from advssm_torch._native.llvm.matrix import Matrix, Table, identity, positions, zeros
from advssm_torch._native.llvm.symbols import Value, Variable, loop, loop_backwards, when, where


class Forward(NamedTuple):
    """What the filter found, and the loss's pulls on its results."""

    mean: Table
    cov: Table
    gain: Table  # up to the steady state, as is the whitener
    whitener: Table
    on_mean: Table | None
    on_cov: Table | None
    weight: Table  # of each series' log-likelihood


class Slopes(NamedTuple):
    """The gradient by each input. They start as zeros, and a constant matrix gets the sum over time."""

    transition: Table
    process_cov: Table
    emission: Table
    obs_cov: Table
    init_cov: Table
    init_mean: Table
    push: Table | None
    obs: Table


def pull_back(*tables: Any) -> tuple[()]:
    """`tables` are those of `LinearProblem`, `Forward` and `Slopes`, and then room for λ of each block of series."""
    problem, forward, slopes, adjoints = (
        LinearProblem(*tables[:8]),
        Forward(*tables[8:15]),
        Slopes(*tables[15:23]),
        tables[23],
    )
    (count, length), size, columns = problem.obs.lengths, problem.init_cov.shape[0], adjoints.shape[1]
    on_cov, total_weight = zeros(size, size), Variable(0.0)
    for series in loop(count):
        total_weight.value += forward.weight[series][0, 0]
    for t in loop_backwards(length):
        transition, gain, whitener = problem.transition[t], forward.gain[t], forward.whitener[t]
        emission = observed_part(problem.emission[t], problem.obs_cov[t], problem.obs[0, t])[0]
        precision, earlier = whitener.T @ whitener, symmetrize(problem.init_cov)
        with when(t > 0):
            earlier.assign(forward.cov[t - 1])
        moments = _pull_means(problem, forward, slopes, adjoints, t, emission, precision)
        adjoint_score, score_score, by_transition, by_emission = moments
        if forward.on_cov is not None:
            on_cov.assign(on_cov + symmetrize(forward.on_cov[t]))
        predicted, kept = (
            sandwich(transition, earlier, symmetrize(problem.process_cov[t])),
            identity(size) - gain @ emission,
        )
        on_spread, mixed = (score_score - precision * total_weight.value) * 0.5, gain.T @ adjoint_score
        pulled = gain.T @ on_cov
        _add(slopes.obs_cov, t, pulled @ gain - symmetrize(mixed) + on_spread)
        by_cov = (adjoint_score.T - pulled * 2.0) @ forward.cov[t] + (on_spread * 2.0 - mixed) @ (emission @ predicted)
        _add(slopes.emission, t, by_cov - by_emission)
        passed = kept.T @ (on_cov @ kept + adjoint_score @ emission) + emission.T @ (on_spread @ emission)
        _add(slopes.process_cov, t, on_predicted := symmetrize(passed))
        _add(slopes.transition, t, by_transition + (moved := on_predicted @ transition) @ earlier * 2.0)
        on_cov.assign(transition.T @ moved)
    slopes.init_cov[0] = on_cov
    block = Variable(0)
    for first in loop(count, columns):
        scatter(adjoints[block.value], slopes.init_mean, first)
        block.value += 1
    return ()


def _add(table: Table, t: Value, matrix: Matrix) -> None:
    table[t] = table[t] + matrix


def _times_row(matrix: Matrix, factors: Matrix) -> Matrix:
    return matrix.map(lambda row: row * factors.row(0))


def _pull_means(
    problem: LinearProblem,
    forward: Forward,
    slopes: Slopes,
    adjoints: Table,
    t: Value,
    emission: Matrix,
    precision: Matrix,
) -> tuple[Matrix, Matrix, Matrix, Matrix]:
    """Takes each λ one step back. Returns the sums over the series of λ sᵀ, w s sᵀ, λ⁻ m[t−1]ᵀ and v̄ m⁻ᵀ."""
    (sensors, size), count, transition = emission.shape, problem.obs.lengths[0], problem.transition[t]
    sums = zeros(size, sensors), zeros(sensors, sensors), zeros(size, size), zeros(sensors, size)
    block, columns = Variable(0), adjoints.shape[1]
    for first in loop(count, columns):
        before, obs = gather(problem.init_mean, columns, first), gather(problem.obs, columns, first, t)
        with when(t > 0):
            before.assign(gather(forward.mean, columns, first, t - 1))
        predicted, adjoint = transition @ before, adjoints[block.value]
        if problem.push is not None:
            predicted += gather(problem.push, columns, first, t)
        if forward.on_mean is not None:
            adjoint += gather(forward.on_mean, columns, first, t)
        score = precision @ without_nan(obs - emission @ predicted, obs)
        weighted = _times_row(score, gather(forward.weight, columns, first))
        on_innovation = forward.gain[t].T @ adjoint - weighted
        on_predicted = adjoint - emission.T @ on_innovation
        scatter(on_innovation, slopes.obs, first, t)
        if slopes.push is not None:
            scatter(on_predicted, slopes.push, first, t)
        # Past the last series, that one repeats, and must not count again.
        real = Matrix.of_rows(1, columns, lambda _: where(positions(columns) + first < count, 1.0, 0.0))  # noqa: B023
        score, before, predicted = (_times_row(x, real).T.copy() for x in (score, before, predicted))
        for total, left, right in zip(
            sums, (adjoint, weighted, on_predicted, on_innovation), (score, score, before, predicted), strict=True
        ):
            total.assign(total + left @ right)
        adjoints[block.value] = transition.T @ on_predicted
        block.value += 1
    return sums

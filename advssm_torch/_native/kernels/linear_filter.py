"""Kernels for the nominal filter and smoother of a linear model: the twins of `filters/methods/scanned/`.

One call takes the series that share their covariances. It finds those once, and then the means of several series at a
time, as the columns of one matrix. `Table`s are indexed by step, or by series and step.
"""

from typing import Any, NamedTuple

from advssm_torch._native.kernels.steps import (
    correct,
    decline_if_redundant,
    log_density_peak,
    observed_part,
    root,
    sandwich,
    symmetrize,
    within,
    without_nan,
)
from advssm_torch._native.llvm.matrix import Matrix, Table, every, identity, row_of, zeros
from advssm_torch._native.llvm.symbols import Value, Variable, function, loop, loop_backwards, when
from advssm_torch._support.tolerances import CANCELLATION, FORGOTTEN, STILL


class LinearProblem(NamedTuple):
    """The inputs."""

    transition: Table
    process_cov: Table
    emission: Table
    obs_cov: Table
    init_cov: Matrix
    init_mean: Table
    push: Table | None  # the actions' effect on the state
    obs: Table  # less the actions' effect on it


class Work(NamedTuple):
    """Room for what one pass leaves to the next. The last four serve the smoother alone."""

    cov: Table  # filtered
    gain: Table
    whitener: Table
    mean: Table  # filtered, with a column for each series
    innovation: Table
    doubtful: Table  # 1 at the steps that are smoothed in RTS form
    backward_gain: Table  # at those steps


class Outputs(NamedTuple):
    """The last three are wanted only for leaving a step out."""

    mean: Table
    cov: Table
    log_likelihood: Table
    score: Table | None = None
    precision: Table | None = None
    influence: Table | None = None


def estimate(constant: Value, *tables: Any, smooth: bool, keep_gains: bool) -> tuple[()]:
    """`constant` is 1 if the problem may become steady. `tables` are those of `LinearProblem`, `Work` and `Outputs`."""
    problem, work, results = LinearProblem(*tables[:8]), Work(*tables[8:15]), Outputs(*tables[15:])
    count, length = problem.obs.lengths
    computed, normalizer = _filter_covs(problem, work, constant)
    cov, gain, whitener = (table.up_to(computed) for table in (work.cov, work.gain, work.whitener))
    spelled, work = work, work._replace(cov=cov, gain=gain, whitener=whitener)
    if smooth:
        _smooth_covs(problem, work, results)
    else:
        for t in loop(length):
            results.cov[t] = work.cov[t]
            if keep_gains:  # spelled out, for the adjoint
                spelled.gain[t], spelled.whitener[t] = gain[t], whitener[t]
    for first in loop(count, work.mean.shape[1]):
        distance_sq = _filter_means(problem, work, first, None if smooth else results.mean)
        scatter(distance_sq.map(lambda row: normalizer - row * 0.5), results.log_likelihood, first)
        if smooth:
            _smooth_means(problem, work, first, results)
    return ()


def gather(table: Table, columns: int, first: Value, *t: Value) -> Matrix:
    """The vectors of the series from `first` on, side by side. Past the last series, that one repeats."""
    vectors, result = [table[(first + j, *t)] for j in range(columns)], Matrix(table.shape[0], columns)
    for i in loop(table.shape[0]):
        result.set_row(i, row_of([vector[i, 0] for vector in vectors]))
    return result


def scatter(matrix: Matrix, table: Table, first: Value, *t: Value) -> None:
    for j in range(matrix.shape[1]):
        vector = table[(first + j, *t)]
        for i in loop(matrix.shape[0]):
            vector[i, 0] = matrix[i, j]


def _closed_loop(problem: LinearProblem, gain: Matrix, t: Value) -> Matrix:
    return problem.transition[t] - gain @ (problem.emission[t] @ problem.transition[t])


def _filter_covs(problem: LinearProblem, work: Work, constant: Value) -> tuple[Value, Value]:
    """Returns how many steps it took to reach the steady state or the end, and the sum of the log densities' peaks."""
    size, length = problem.init_cov.shape[0], problem.obs.lengths[1]
    cov, memory = symmetrize(problem.init_cov), identity(size)
    computed, peak, normalizer = Variable(length), Variable(0.0), Variable(0.0)
    for t in loop(length):
        with when(t < computed.value):
            predicted = sandwich(problem.transition[t], cov, symmetrize(problem.process_cov[t]))
            sensor = observed_part(problem.emission[t], problem.obs_cov[t], problem.obs[0, t])
            _, whitener, gain, updated = correct(predicted, *sensor)
            decline_if_redundant(whitener, problem.obs[0, t])
            work.cov[t], work.gain[t], work.whitener[t], peak.value = (
                updated,
                gain,
                whitener,
                log_density_peak(whitener),
            )
            with when(constant > 0.0):  # steady, once it has been still for as long as the filter takes to forget
                still = within(updated - cov, updated, STILL)
                with when(~still):
                    memory.assign(identity(size))
                with when(still):
                    memory.assign(_closed_loop(problem, gain, t) @ memory)
                    with when(within(sandwich(memory, predicted), predicted, FORGOTTEN**2)):
                        computed.value = t + 1
            cov.assign(updated)
        normalizer.value += peak.value
    return computed.value, normalizer.value


def _filter_means(problem: LinearProblem, work: Work, first: Value, out: Table | None) -> Matrix:
    """Returns the sums of the whitened innovations' squares, as a row."""
    columns, entries = work.mean.shape[1], problem.obs.shape[0]
    mean, distance_sq = gather(problem.init_mean, columns, first), zeros(entries, columns)
    for t in loop(problem.obs.lengths[1]):
        predicted, obs = problem.transition[t] @ mean, gather(problem.obs, columns, first, t)
        if problem.push is not None:
            predicted += gather(problem.push, columns, first, t)
        innovation = without_nan(obs - problem.emission[t] @ predicted, obs)
        whitened = work.whitener[t] @ innovation
        mean.assign(predicted + work.gain[t] @ innovation)
        distance_sq.assign(distance_sq + whitened * whitened)
        if out is None:
            work.mean[t], work.innovation[t] = mean, innovation
        else:
            scatter(mean, out, first, t)
    return Matrix.of_rows(1, entries, lambda _: 1.0) @ distance_sq


def _smooth_covs(problem: LinearProblem, work: Work, results: Outputs) -> None:
    size, length, computed = problem.init_cov.shape[0], problem.obs.lengths[1], work.cov.lengths[0]
    information, later_is_sound = zeros(size, size), Variable(True)
    for t in loop_backwards(length):
        # The information converges from the far end as fast as the covariance does from the near one.
        steady = (t >= computed) & (t + computed < length) & later_is_sound.value
        with when(steady):
            for table in (results.cov, work.doubtful, results.precision, results.influence):
                if table is not None:
                    table[t] = table[t + 1]
        with when(~steady):
            cov, gain, whitener = work.cov[t], work.gain[t], work.whitener[t]
            smoothed = symmetrize(cov - sandwich(cov, information))
            doubtful = _has_cancelled(cov, information, smoothed) & (t + 1 < length)
            later_is_sound.value = ~doubtful
            results.cov[t], work.doubtful[t][0, 0] = smoothed, doubtful
            with when(doubtful):
                _smooth_cov_by_rts(problem, work, results, t)
            if results.precision is not None and results.influence is not None:
                pulled = information @ gain
                results.precision[t] = symmetrize(gain.T @ pulled + whitener.T @ whitener)
                results.influence[t] = gain - cov @ pulled
            step, seen = _closed_loop(problem, gain, t), whitener @ (problem.emission[t] @ problem.transition[t])
            information.assign(step.T @ (information @ step) + seen.T @ seen)


def _has_cancelled(cov: Matrix, information: Matrix, smoothed: Matrix) -> Value:
    size = cov.shape[0]
    reach = abs(cov) @ Matrix.of(size, 1, lambda i, _: function("sqrt", abs(information[i, i])))
    return ~every(size, lambda i: reach[i, 0] * reach[i, 0] + cov[i, i] <= smoothed[i, i] * CANCELLATION)


def _smooth_cov_by_rts(problem: LinearProblem, work: Work, results: Outputs, t: Value) -> None:
    cov, transition, noise = work.cov[t], problem.transition[t + 1], symmetrize(problem.process_cov[t + 1])
    whitener = root(sandwich(transition, cov, noise))[1]
    work.backward_gain[t] = gain = (whitener @ (transition @ cov)).T @ whitener
    kept = identity(cov.shape[0]) - gain @ transition
    results.cov[t] = symmetrize(sandwich(kept, cov, sandwich(gain, noise + results.cov[t + 1])))


def _smooth_means(problem: LinearProblem, work: Work, first: Value, results: Outputs) -> None:
    adjoint, shift = zeros(*work.mean.shape), zeros(*work.mean.shape)  # `shift` is the smoothed less the filtered mean
    for t in loop_backwards(problem.obs.lengths[1]):
        doubtful = work.doubtful[t][0, 0] > 0.0
        with when(doubtful):
            shift.assign(work.backward_gain[t] @ (shift + work.gain[t + 1] @ work.innovation[t + 1]))
        with when(~doubtful):
            shift.assign(work.cov[t] @ adjoint)
        scatter(work.mean[t] + shift, results.mean, first, t)
        score = work.whitener[t].T @ (work.whitener[t] @ work.innovation[t]) - work.gain[t].T @ adjoint
        if results.score is not None:
            scatter(score, results.score, first, t)
        adjoint.assign(problem.transition[t].T @ (adjoint + problem.emission[t].T @ score))

"""The kernel of `filters/methods/relaxation.py`: the filter along linearisations at guessed beliefs."""

import math

from advssm_torch._native.kernels.steps import (
    EPS,
    correct,
    decline_if_redundant,
    is_finite,
    length_sq,
    log_density_peak,
    observed_part,
    sandwich,
    within,
    without_nan,
)
from advssm_torch._native.llvm.matrix import Matrix, Table, every
from advssm_torch._native.llvm.symbols import Value, Variable, function, least, loop, when
from advssm_torch._support.tolerances import SETTLED


def sweep(
    discount: Value,
    value: Table,
    transition: Table,
    process_cov: Table,
    expected: Table,
    emission: Table,
    obs_cov: Table,
    obs: Table,
    means: Table,
    covs: Table,
    peaks: Table,
    distances_sq: Table,
    *,
    wrapped_states: tuple[int, ...],
    angular_obs: tuple[int, ...],
    reads_cov: bool,
) -> Value:
    """Returns how many steps are settled in all series: those that were linearised at the belief that precedes them.

    `Table`s are by step and series. `means` and `covs` hold the known belief before the first step, and then a guess
    for each step, which is replaced.
    """
    length, count = obs.lengths
    settled = Variable(length)
    for s in loop(count):
        mean, cov, guess, on_track = means[0, s].copy(), covs[0, s].copy(), means[0, s].copy(), Variable(True)
        for t in loop(length):
            shift = transition[t, s] @ _wrap(mean - guess, wrapped_states)
            predicted = sandwich(transition[t, s], cov).map(lambda row: row / discount) + process_cov[t, s]
            _, whitener, gain, new_cov = correct(predicted, *observed_part(emission[t, s], obs_cov[t, s], obs[t, s]))
            innovation = without_nan(_wrap(obs[t, s] - expected[t, s] - emission[t, s] @ shift, angular_obs), obs[t, s])
            new_mean = value[t, s] + shift + gain @ innovation
            with when(on_track.value):
                decline_if_redundant(whitener, obs[t, s])
                peaks[t, s][0, 0], distances_sq[t, s][0, 0] = (
                    log_density_peak(whitener),
                    length_sq(whitener @ innovation),
                )
            # A guess may have left the functions' domain. The last belief is then a better one than NaN.
            with when(on_track.value | (is_finite(new_mean) & is_finite(new_cov))):
                mean.assign(new_mean)
                cov.assign(new_cov)
            guess.assign(means[t + 1, s])
            with when(on_track.value):
                on_track.value = _is_near(guess, mean, cov)
                if reads_cov:
                    on_track.value &= within(covs[t + 1, s] - cov, cov, SETTLED)
                with when(~on_track.value):
                    settled.value = least(settled.value, t + 1)
            means[t + 1, s], covs[t + 1, s] = mean, cov
    return settled.value


def _wrap(vector: Matrix, angles: tuple[int, ...]) -> Matrix:
    for i in angles:
        vector[i, 0] -= function("rint", vector[i, 0] / math.tau) * math.tau
    return vector


def _is_near(guess: Matrix, mean: Matrix, cov: Matrix) -> Value:
    def room(i: Value) -> Value:
        return function("sqrt", abs(cov[i, i])) * SETTLED + abs(mean[i, 0]) * (4 * EPS)

    return every(mean.shape[0], lambda i: abs(guess[i, 0] - mean[i, 0]) <= room(i))

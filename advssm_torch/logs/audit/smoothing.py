"""The smoother's view of every reading, in stretches from the last to the first, which bounds the memory.

Nothing is approximated: a stretch starts from the filter's belief, and ends with a few made-up readings that say what
all later rows say about its last state.
"""

from collections.abc import Iterator
from typing import Any

import torch
from torch import Tensor
from torch.nn.functional import pad

from advssm_torch.filters.influence import Exposure, expose_steps
from advssm_torch.filters.series import read_series
from advssm_torch.logs.audit.recording import Recording
from advssm_torch.logs.read.model_file import Timed
from advssm_torch.ssm.belief import Belief
from advssm_torch.ssm.linalg import identity, root, sandwich
from advssm_torch.ssm.linear import LinearGaussianSSM
from advssm_torch.ssm.model import TimeVarying

_SHARES = (1e-14, 1 - 1e-12)  # of a variance that later rows leave; beyond these it is rounding


def expose_stretches(recording: Recording, filtered: Belief) -> Iterator[tuple[slice, Exposure]]:
    """Rows and their exposure, for the `filtered` beliefs (T, ·) of the whole log."""
    smoothed = None
    for rows in reversed(recording.stretches()):
        # One row more at the start gives the smoothed belief that the stretch before must end with.
        first = max(0, rows.start - 1)
        timed = recording.over(slice(first, rows.stop), _at(filtered, first - 1) if first else None)
        obs = recording.obs[first : rows.stop]
        if smoothed is not None:
            timed, obs = _ending_at(timed, obs, _at(filtered, rows.stop - 1), smoothed)
        *parts, beliefs = expose_steps(timed.model, read_series(timed.model, obs, timed.actions), None)
        kept, smoothed = slice(rows.start - first, rows.stop - first), _at(_at(beliefs, 0), 0)
        clean, score, precision, influence = (part[kept] for part in parts)
        yield rows, Exposure(clean, score, precision, influence, _at(beliefs, kept))


def _at(beliefs: Any, rows: int | slice) -> Belief:
    return Belief(beliefs.mean[rows], beliefs.cov[rows])


def _ending_at(timed: Timed, obs: Tensor, filtered: Belief, smoothed: Belief) -> tuple[Timed, Tensor]:
    """Add steps in which nothing moves, and whose readings turn the last belief from `filtered` into `smoothed`.

    Along an axis of unit variance, of which the share s is left, a reading of (1 − s) × state with noise variance
    s (1 − s) leaves that share, and has a gain of 1.
    """
    model, actions = timed
    whitener = root(filtered.cov).whitener
    shares, axes = torch.linalg.eigh(sandwich(whitener, smoothed.cov))
    shares, along = shares.clamp(*_SHARES), axes.mT @ whitener
    emission = (1 - shares).unsqueeze(-1) * along
    readings = emission @ filtered.mean + along @ (smoothed.mean - filtered.mean)
    spare = -model.state_dim % model.obs_dim
    steps = (model.state_dim + spare) // model.obs_dim
    added = {
        "transition": identity(model.state_dim, obs),
        "process_cov": obs.new_zeros(()),
        "emission": pad(emission, (0, 0, 0, spare)).unflatten(0, (steps, -1)),
        "obs_cov": pad(shares * (1 - shares), (0, spare), value=1).reshape(steps, -1).diag_embed(),
    }
    added |= {name: obs.new_zeros(()) for name in ("control", "feedthrough") if getattr(model, name) is not None}
    matrices: dict[str, Any] = {}
    for name, last in added.items():
        given = model.series(name, obs.dtype)
        matrices[name] = TimeVarying(torch.cat([given.expand(len(obs), -1, -1), last.expand(steps, *given.shape[1:])]))
    prior = model.prior()
    longer = LinearGaussianSSM(init_mean=prior.mean, init_cov=prior.cov, **matrices)
    obs = torch.cat([obs, pad(readings, (0, spare)).reshape(steps, -1)])
    return Timed(longer, None if actions is None else pad(actions, (0, 0, 0, steps))), obs

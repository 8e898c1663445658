"""Local level, local linear trend and constant-velocity models, fitted by maximum likelihood through the Kalman layer.

A log on a grid of whole steps gets the textbook discrete model, so that a missing row and a row of empty cells mean the
same. Any other log, and every track, gets the model in continuous time.
"""

import logging
import warnings
from typing import Any, NamedTuple

import numpy as np
import pandas as pd
import torch
from torch import Tensor

from advssm_torch.filters.likelihood import fit
from advssm_torch.logs.read.model_file import ModelFile
from advssm_torch.logs.read.spacing import Motion, Spacing, integrate, is_even, repeat
from advssm_torch.ssm.linear import LinearGaussianSSM
from advssm_torch.ssm.model import TimeVarying

log = logging.getLogger(__name__)

# For each kind: the state's size for one column (a level, then its slope), and the entries that noise drives.
_KINDS = {"local_level": (1, [0]), "local_trend": (2, [0, 1]), "track": (2, [1])}
# Both are relative to the variance of a column's differences.
_PRIOR_VARIANCE, _LOG_VARIANCE_BOUNDS = 1e6, (-25.0, 10.0)
_FEWEST_VALUES = 5
_ON_GRID = 1e-3
_CONSTANT = "it is constant"


def state_dim(kind: str, columns: int) -> int:
    return _KINDS[kind][0] * columns


def unfit_reason(columns: pd.DataFrame) -> str | None:
    """Why no model can be fitted to these columns, which share their variances."""
    if columns.count().min() < _FEWEST_VALUES:
        return f"it has under {_FEWEST_VALUES} values"
    return _CONSTANT if (columns.max() == columns.min()).all() else None


class _Dynamics(NamedTuple):
    """One column's motion over the log's steps, which is linear in the variances and in the control."""

    responses: list[Motion]  # to a unit variance in each driven entry, with a unit control of the level
    restarts: Tensor
    constant: bool


class Accuracy(NamedTuple):
    """Of a track's first two coordinates. The sensor's variance is its square times a factor that is fitted."""

    values: pd.DataFrame  # one column for both, or one for each
    relative: bool  # or else in metres, and the factor is at least 1: no fix counts for more than its receiver says


def fit_structural(
    kind: str,
    obs: pd.DataFrame,
    actions: pd.DataFrame,
    spacing: Spacing | None = None,
    rows: slice = slice(None),
    accuracy: Accuracy | None = None,
) -> ModelFile:
    """Each column gets its own level (and slope) and variances, but a track's first two share their variances.

    Actions push the levels. The prior is nearly flat. `spacing` is even by default. Only `rows` are fitted.
    """
    spacing = spacing or Spacing.even(len(obs))
    size, driven = _KINDS[kind]
    even, step = is_even(spacing.lengths), spacing.grid_step(_ON_GRID)
    discrete = kind != "track" and (even or (actions.empty and not spacing.off_grid(step, _ON_GRID).any()))
    step = step if discrete else spacing.typical
    obs, actions, spacing = obs[rows], actions[rows], spacing.take(rows)
    lengths = np.rint(spacing.lengths / step) if discrete else spacing.lengths / step
    constant = np.ptp(lengths) == 0 and not spacing.restarts.any()
    eye = torch.eye(size, dtype=torch.float64)
    drift = eye.roll(1, 1).triu(1)
    moving, move = (eye + drift, repeat) if discrete else (drift, integrate)
    responses = [
        move(Motion(moving, eye[entry].diag(), eye[:, :1]), lengths[: 1 if constant else None]) for entry in driven
    ]
    dynamics = _Dynamics(responses, torch.tensor(spacing.restarts), bool(constant))

    names, shared = list(obs), 2 if kind == "track" else 1
    groups = [names[:shared], *([name] for name in names[shared:])]
    parts = _fit_group(
        obs[groups[0]], actions, dynamics, driven, accuracy and accuracy._replace(values=accuracy.values[rows])
    )
    parts += [part for group in groups[1:] for part in _fit_group(obs[group], actions, dynamics, driven)]
    for part in parts:
        if discrete:
            part.update(transition=moving, process_cov=part.pop("noise"))
        else:
            # The fit counts time in typical steps, and the file in the clock's own unit.
            per_unit = torch.tensor([1, 1 / step], dtype=torch.float64)[:size].diag()
            part.update(drift=drift, diffusion=per_unit**2 * part.pop("noise") / step)
            part.update({"control": part["control"] / step} if "control" in part else {})
            part["init_cov"] = per_unit**2 * part["init_cov"]
    fields: dict[str, Any] = {
        name: (torch.cat if name in ("init_mean", "control") else lambda blocks: torch.block_diag(*blocks))(
            [part[name] for part in parts]
        ).tolist()
        for name in parts[0]
    }
    if not (discrete and even):
        fields.update(time_unit=spacing.unit, step=step if discrete else None)
    return ModelFile(
        columns=names, actions=list(actions) or None, accuracy=list(accuracy.values) if accuracy else None, **fields
    )


def _fit_group(
    columns: pd.DataFrame,
    actions: pd.DataFrame,
    dynamics: _Dynamics,
    driven: list[int],
    accuracy: Accuracy | None = None,
) -> list[dict[str, Tensor]]:
    """Fit the columns as a batch of series with the same variances, and give each one's matrices."""
    usual = float(np.median(accuracy.values)) if accuracy else 1.0
    floor = usual if accuracy and not accuracy.relative else 0.0
    if (reason := unfit_reason(columns)) and not (floor and reason == _CONSTANT):
        raise ValueError(f"no model can be fitted to column {columns.columns[0]!r}: {reason}")
    seen = [columns[name].dropna() for name in columns]
    scale = max(floor, float(np.sqrt(np.mean([each.diff().pow(2).mean() for each in seen]))))
    shares = torch.tensor(accuracy.values.to_numpy().T / usual).square()[..., None, None] if accuracy else None
    transition, _, push = dynamics.responses[0]
    eye, variances = torch.eye(transition.shape[-1], dtype=torch.float64), 1 + len(driven)
    obs = torch.tensor(np.ascontiguousarray(columns.to_numpy(float).T)).unsqueeze(-1)
    inputs = None if actions.empty else torch.tensor(np.ascontiguousarray(actions.to_numpy(float)))
    init_mean = eye[:1] * obs.new_tensor([each.iloc[0] for each in seen]).unsqueeze(-1)
    fixed = {"emission": eye[:1], "init_cov": eye * _PRIOR_VARIANCE * scale**2}
    noise_responses = torch.stack([response.process_cov for response in dynamics.responses], -1)
    forgetting = 0 if dynamics.constant else dynamics.restarts[:, None, None] * fixed["init_cov"]

    def unpack(parameters: Tensor) -> tuple[Tensor, Tensor, Tensor | None]:
        """The sensor's variance, those of the driven entries, and each column's control (columns, 1, da)."""
        found = parameters[:variances].exp() * scale**2
        if inputs is None:
            return found[:1].diag(), found[1:], None
        typical = inputs.square().mean(0).sqrt()
        control = parameters[variances:].reshape(len(obs), 1, -1) * scale / torch.where(typical > 0, typical, 1.0)
        return found[:1].diag(), found[1:], control

    def model(parameters: Tensor) -> LinearGaussianSSM:
        obs_cov, noise, control = unpack(parameters)
        moving = {"transition": transition, "process_cov": noise_responses @ noise + forgetting}
        moving |= {} if control is None else {"control": push * control.unsqueeze(1)}
        timed = {name: m.squeeze(-3) if dynamics.constant else TimeVarying(m) for name, m in moving.items()}
        timed["obs_cov"] = obs_cov if shares is None else TimeVarying(obs_cov * shares.squeeze(0))
        return LinearGaussianSSM(init_mean=init_mean, **fixed, **timed)

    controls = len(obs) * actions.shape[1]
    start = np.r_[-1.0, [(-1.0, -4.0)[entry] for entry in driven], np.zeros(controls)]
    bounds = [_LOG_VARIANCE_BOUNDS] * variances + [(None, None)] * controls
    if floor:
        bounds[0] = (least := 2 * np.log(floor / scale), _LOG_VARIANCE_BOUNDS[1])
        start[0] = least
    with warnings.catch_warnings():
        warnings.filterwarnings("ignore", ".*converge")  # said below, with the column's name
        result = fit(model, obs, inputs, start=start, bounds=bounds)
    if not result.converged:
        log.warning("the fit of column %r has not converged, so its variances may be off", columns.columns[0])
    obs_cov, noise, control = unpack(result.parameters)
    shared = fixed | {"obs_cov": obs_cov / usual**2, "noise": (noise @ eye[driven]).diag()}
    return [
        shared | {"init_mean": mean} | ({} if control is None else {"control": eye[:, :1] * control[index]})
        for index, mean in enumerate(init_mean)
    ]

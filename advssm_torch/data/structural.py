"""Local level and local linear trend models, fitted by maximum likelihood through the Kalman layer."""

import logging
from typing import Any

import numpy as np
import pandas as pd
import torch
from scipy.optimize import minimize
from torch import Tensor

from advssm_torch.data.model_file import ModelFile
from advssm_torch.filters.layers import KalmanFilter
from advssm_torch.ssm.linear import LinearGaussianSSM

log = logging.getLogger(__name__)

_TRANSITIONS = {"local_level": [[1.0]], "local_trend": [[1.0, 1.0], [0.0, 1.0]]}
# Both are relative to the variance of a column's differences.
_PRIOR_VARIANCE, _LOG_VARIANCE_BOUNDS = 1e6, (-25.0, 10.0)
_FEWEST_VALUES = 5


def state_dim(kind: str, columns: int) -> int:
    return len(_TRANSITIONS[kind]) * columns


def fit_structural(kind: str, obs: pd.DataFrame, actions: pd.DataFrame) -> ModelFile:
    """Each column gets its own level (and slope) and variances. Actions push the levels. The prior is nearly flat."""
    parts = [_fit_column(kind, obs[name], actions) for name in obs]
    matrices: dict[str, Any] = {
        name: (torch.cat if name in ("init_mean", "control") else lambda blocks: torch.block_diag(*blocks))(
            [part[name] for part in parts]
        ).tolist()
        for name in parts[0]
    }
    return ModelFile(columns=list(obs), actions=list(actions) or None, **matrices)


def _fit_column(kind: str, column: pd.Series, actions: pd.DataFrame) -> dict[str, Tensor]:
    seen = column.dropna()
    scale = float(np.sqrt(seen.diff().pow(2).mean()))
    if len(seen) < _FEWEST_VALUES or not scale > 0:
        raise ValueError(
            f"column {column.name!r} is constant or has under {_FEWEST_VALUES} values, so no model can be fitted to it"
        )
    transition = torch.tensor(_TRANSITIONS[kind], dtype=torch.float64)
    size, level = len(transition), torch.eye(1, len(transition), dtype=torch.float64)
    obs = torch.tensor(column.to_numpy()).unsqueeze(-1)
    inputs = None if actions.empty else torch.tensor(actions.to_numpy())

    def matrices(parameters: Tensor) -> dict[str, Tensor]:
        variances = parameters[: size + 1].exp() * scale**2
        found = {
            "transition": transition,
            "emission": level,
            "process_cov": variances[1:].diag(),
            "obs_cov": variances[:1].diag(),
            "init_mean": level[0] * seen.iloc[0],
            "init_cov": torch.eye(size, dtype=torch.float64) * _PRIOR_VARIANCE * scale**2,
        }
        if inputs is not None:
            typical = inputs.square().mean(0).sqrt()
            found["control"] = level.mT * parameters[size + 1 :] * scale / torch.where(typical > 0, typical, 1.0)
        return found

    def loss(values: np.ndarray) -> tuple[float, np.ndarray]:
        parameters = torch.tensor(values, requires_grad=True)
        value = -KalmanFilter(LinearGaussianSSM(**matrices(parameters)))(obs, inputs).log_likelihood / len(seen)
        return value.item() - np.log(scale), torch.autograd.grad(value, parameters)[0].numpy()

    start = np.r_[-1.0, -1.0, [-4.0] * (size - 1), np.zeros(actions.shape[1])]
    bounds = [_LOG_VARIANCE_BOUNDS] * (size + 1) + [(None, None)] * actions.shape[1]
    result = minimize(loss, start, jac=True, method="L-BFGS-B", bounds=bounds, options={"ftol": 1e-13, "gtol": 1e-8})
    if not result.success and np.abs(result.jac).max() > 1e-4:
        log.warning("the fit of column %r has not converged: %s", column.name, result.message)
    return matrices(torch.tensor(result.x))

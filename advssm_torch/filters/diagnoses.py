"""What a filter's own results reveal about a model that is not what its author meant."""

import warnings

import torch
from torch import Tensor

from advssm_torch._support.waits import anywhere, is_checking
from advssm_torch.filters.gaps import fill_gaps
from advssm_torch.filters.methods.relinearize import replay
from advssm_torch.filters.series import Series
from advssm_torch.ssm.angles import SURPRISE_OF_A_TURN, looks_like_a_turn
from advssm_torch.ssm.belief import Belief, Prediction
from advssm_torch.ssm.covariance import check_covariance
from advssm_torch.ssm.linalg import diagonal
from advssm_torch.ssm.model import StateSpaceModel
from advssm_torch.ssm.nonlinear import NonlinearSSM


@torch.no_grad()
def diagnose(model: StateSpaceModel, series: Series, filtered: Belief, distance_sq: Tensor) -> None:
    if not is_checking() or not isinstance(model, NonlinearSSM):
        return
    warn_of_rounding(model, filtered)
    if may_hide_angles(model, distance_sq):
        warn_of_turns(replay(model, series, filtered).prediction, series.obs)
    if model.noise_functions:
        _, transition, prediction = replay(model, series, filtered)
        check_covariance("process_cov", transition.noise_cov)
        check_covariance("obs_cov", fill_gaps(prediction, series.obs, series.observed)[0].noise_cov)


def is_blurred(belief: Belief, dtype: torch.dtype) -> bool:
    """Whether `dtype` rounds a mean by over a tenth of its standard deviation."""
    variance = diagonal(belief.cov)
    return is_checking() and anywhere(
        (variance > 0) & ((10 * torch.finfo(dtype).eps * belief.mean).square() > variance)
    )


def warn_of_rounding(model: StateSpaceModel, belief: Belief) -> None:
    if isinstance(model, NonlinearSSM) and model.rounding and is_blurred(belief, torch.float32):
        warnings.warn(
            f"{min(model.rounding)} computes in float32 or less, and that rounding is over a tenth of the state's "
            "standard deviation; keep the dtype of `state` in it, or measure from a nearer origin",
            stacklevel=2,
        )


def may_hide_angles(model: StateSpaceModel, distance_sq: Tensor) -> bool:
    can_have_more = isinstance(model, NonlinearSSM) and len(model.angular_obs) < model.obs_dim
    return can_have_more and is_checking() and anywhere(distance_sq > SURPRISE_OF_A_TURN)


def warn_of_turns(prediction: Prediction, obs: Tensor) -> bool:
    """Warn if an entry that is not declared an angle behaves as one, and say whether any did."""
    turned = looks_like_a_turn(obs, prediction.innovation(obs), diagonal(prediction.obs_cov).sqrt())
    entries = [entry for entry, each in enumerate(turned.unbind(-1)) if anywhere(each)]
    if entries:
        warnings.warn(
            f"obs is a whole turn (2π) away from its prediction in entry {', '.join(map(str, entries))}; for angles, "
            f"pass angular_obs={sorted({*entries, *prediction.angular_obs})} to NonlinearSSM, and angular_states too",
            stacklevel=2,
        )
    return bool(entries)

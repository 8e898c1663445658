"""The data that a layer takes, and the result that it gives."""

from typing import NamedTuple

import torch
from torch import Tensor

from advssm_torch._support.checks import TensorLike, as_tensor, check_step, common_batch, is_finite
from advssm_torch._support.waits import anywhere, is_checking, surely
from advssm_torch.filters.gaps import check_padding
from advssm_torch.ssm.linalg import diagonal, root
from advssm_torch.ssm.model import StateSpaceModel

_NEGLIGIBLE = 1e-4  # standard deviations of the sensor


class Series(NamedTuple):
    """Checked observations and actions."""

    obs: Tensor  # (..., T, do), NaN where missing
    actions: Tensor | None  # (..., T, da)
    observed: Tensor | None  # (..., T, do), or (T, do) if all series share it; None if nothing is missing
    batch: tuple[int, ...]  # of the data and the model together

    @property
    def length(self) -> int:
        return self.obs.shape[-2]

    def filled(self) -> Tensor:
        """The observations with zeros where they are missing."""
        return self.obs if self.observed is None else torch.where(self.observed, self.obs, 0.0)

    def as_result(self, value: Tensor, axes: int) -> Tensor:
        """Give the data's dtype and batch shape to what has this many further axes, without copying what is shared."""
        value = narrowed(value, self.obs.dtype, is_state=axes == 2)
        shared = value.shape[: value.dim() - axes] != self.batch
        return value.expand(*self.batch, *(-1,) * axes) if shared else value


def narrowed(value: Tensor, dtype: torch.dtype, *, is_state: bool) -> Tensor:
    """Half precision has no room for variances and log-likelihoods. What would overflow in `dtype` stays as it is."""
    dtype = dtype if is_state else torch.promote_types(dtype, torch.float32)
    if value.dtype == dtype:
        return value
    narrow = value.to(dtype)
    return value if is_checking() and not is_finite(narrow) and anywhere(narrow.isinf() & value.isfinite()) else narrow


class Posterior(NamedTuple):
    """What a layer returns: its belief about every step of a series.

    Shape:
        `mean` is (..., T, ds), `cov` is (..., T, ds, ds), and `log_likelihood` is (...).

    Example:
        >>> model = adv.LinearGaussianSSM(transition=1, emission=1, process_cov=1, obs_cov=1, init_mean=0, init_cov=1)
        >>> mean, cov, log_likelihood = adv.KalmanFilter(model)(torch.zeros(8, 50, 1))
        >>> cov.shape
        torch.Size([8, 50, 1, 1])
    """

    mean: Tensor  # (..., T, ds)
    cov: Tensor  # (..., T, ds, ds); an expanded view where a batch shares it
    log_likelihood: Tensor  # (...)


def read_series(model: StateSpaceModel, obs: TensorLike, actions: TensorLike | None, *, may_end: bool = True) -> Series:
    """Check a whole series against the model. Unless it `may_end`, the steps after its last reading count as well."""
    model.check_learned()
    series = _read_data(model, obs, actions, ("T",))
    if model.steps not in (None, series.length):
        names = " and ".join(sorted(model.time_varying))
        raise ValueError(f"obs has {series.length} steps but the TimeVarying {names} has {model.steps}")
    return _without_padding(model, series, series, slice(None), may_end)


def read_step(model: StateSpaceModel, obs: TensorLike, action: TensorLike | None, t: int | None) -> Series:
    """Check one step, and give it without a time axis."""
    data = _read_data(model, obs, action, ())
    if not model.padded and data.actions is None:
        return data
    one = data._replace(
        obs=data.obs.unsqueeze(-2), actions=None if data.actions is None else data.actions[..., None, :]
    )
    t = check_step(t, model.steps) if model.steps and t is not None else 0
    return _without_padding(model, data, one, slice(t, t + 1), False)


def _without_padding(model: StateSpaceModel, data: Series, series: Series, t: slice, may_end: bool) -> Series:
    padded = None if data.actions is None or (is_checking() and is_finite(data.actions)) else data.actions
    if is_checking() and (padded is not None or model.padded):
        check_padding(model, series.obs, series.actions, series.batch, t, may_end=may_end)
    return data if padded is None else data._replace(actions=torch.where(padded.isfinite(), padded, 0.0))


def read_obs(model: StateSpaceModel, given: TensorLike, axes: tuple[str, ...]) -> Tensor:
    """Check observations whose axes before the last are named in `axes`: ("T",) for a series, () for one step.

    Lists and integers have no float dtype of their own. They take the model's, unless that would blur them.
    """
    if model.device.type == "mps":
        raise ValueError("the layers compute in float64, which MPS lacks; move the model and the data to the CPU")
    obs = as_tensor("obs", given, torch.float64, model.device)
    wanted, rank = ", ".join(("...", *axes, str(model.obs_dim))), len(axes) + 1
    if obs.dim() < rank or obs.numel() == 0:
        raise ValueError(f"obs has shape {tuple(obs.shape)}; pass obs as ({wanted}), not empty")
    if obs.shape[-1] != model.obs_dim:
        raise ValueError(
            f"obs has {obs.shape[-1]} columns but emission has {model.obs_dim} rows; pass obs as ({wanted})"
        )
    if obs.dtype == torch.float64 != model.dtype and "obs_cov" not in model.noise_functions:
        narrow = as_tensor("obs", given, model.dtype, model.device)
        if narrow.dtype != obs.dtype and not anywhere((narrow - obs).abs() > _NEGLIGIBLE * _finest_noise(model)):
            return narrow
    return obs


def _finest_noise(model: StateSpaceModel) -> Tensor:
    """(do,): the least standard deviation of each sensor."""
    return diagonal(model.matrix("obs_cov", torch.float64)).reshape(-1, model.obs_dim).amin(0).sqrt()


def _read_data(model: StateSpaceModel, obs: TensorLike, actions: TensorLike | None, axes: tuple[str, ...]) -> Series:
    """Check observations, as `read_obs` does, and their actions."""
    obs, inputs, rank = read_obs(model, obs, axes), read_actions(model, actions), len(axes) + 1
    if inputs is not None and (inputs.dim() < rank or inputs.shape[-rank:-1] != obs.shape[-rank:-1]):
        raise ValueError(
            f"actions has shape {tuple(inputs.shape)} but obs has {tuple(obs.shape)}; pass one for each step"
        )
    leading = () if inputs is None else inputs.shape[:-rank]
    batch = common_batch({"obs": obs.shape[:-rank], "actions": leading, "the model": model.batch_shape})
    return Series(obs, inputs, _observed(obs, rank), batch)


def read_actions(model: StateSpaceModel, actions: TensorLike | None) -> Tensor | None:
    if actions is None:
        return None
    inputs = as_tensor("actions", actions, torch.float64, model.device)
    if inputs.dim() == 0:
        raise ValueError("actions is a single number; pass it with a last axis of size da")
    model.check_actions(inputs)
    return inputs


def _observed(obs: Tensor, rank: int) -> Tensor | None:
    if torch.jit.is_tracing() or torch.compiler.is_exporting():
        raise ValueError("the layers choose their steps by the data, so they cannot be exported or traced")
    if (is_checking() or obs.is_cpu) and is_finite(obs):
        return None
    if is_checking() and anywhere(obs.isinf()):
        raise ValueError("obs has infinite entries; mark a missing entry with NaN")
    observed = ~obs.isnan()
    first = observed[(0,) * (obs.dim() - rank)]
    is_shared = not anywhere(observed != first) if is_checking() else surely(observed == first)
    return first if is_shared else observed


def check_overflow(result: Tensor) -> None:
    if is_checking() and not is_finite(result):
        raise ValueError("the filter overflowed, or its model or rule gave NaN; check transition and the scale of obs")


def finish(mean: Tensor, cov: Tensor, log_likelihood: Tensor, series: Series) -> Posterior:
    """Give results the data's dtype and batch shape, without copying a shared covariance."""
    check_overflow(mean[..., -1, :])
    return Posterior(series.as_result(mean, 2), series.as_result(cov, 3), series.as_result(log_likelihood, 0))


@torch.no_grad()
def find_faults(
    obs: Tensor, fitted: Tensor, scale: Tensor, redundant: Tensor, obs_cov: Tensor, dtype: torch.dtype
) -> Tensor:
    """Two truths, for `check_faults`, about the `redundant` entries, which the model predicts exactly and so skips.

    `fitted` is the observation's mean after the update. Rounding is judged against `scale`, in the data's `dtype`.
    """
    tolerance = torch.finfo(dtype).eps ** 0.5 * (obs.abs() + scale)
    return torch.stack([(redundant & root(obs_cov).live).any(), (redundant & ((obs - fitted).abs() > tolerance)).any()])


def check_faults(faults: Tensor | None) -> None:
    if faults is not None and anywhere(faults[..., 0]):
        raise ValueError("obs_cov is lost in rounding beside the state's variance; narrow init_cov or use float64")
    if faults is not None and anywhere(faults[..., 1]):
        raise ValueError("obs contradicts an entry that the model predicts exactly; give obs_cov some variance there")

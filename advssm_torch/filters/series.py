"""The data that a layer takes, and the result that it gives."""

import math
from typing import NamedTuple

import torch
from torch import Tensor

from advssm_torch._support.checks import TensorLike, as_tensor, check_finite, common_batch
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
        value = value if value.dtype == self.obs.dtype else value.to(self.obs.dtype)
        shared = value.shape[: value.dim() - axes] != self.batch
        return value.expand(*self.batch, *(-1,) * axes) if shared else value


class Posterior(NamedTuple):
    """The belief about every step of a series."""

    mean: Tensor  # (..., T, ds)
    cov: Tensor  # (..., T, ds, ds); an expanded view where a batch shares it
    log_likelihood: Tensor  # (...)


def read_series(model: StateSpaceModel, obs: TensorLike, actions: TensorLike | None) -> Series:
    """Check a whole series against the model."""
    model.check_learned()
    series = read_data(model, obs, actions, ("T",))
    if model.steps not in (None, series.length):
        names = " and ".join(sorted(model.time_varying))
        raise ValueError(f"obs has {series.length} steps but the TimeVarying {names} has {model.steps}")
    return series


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
    if obs.dtype == torch.float64 != model.dtype:
        narrow = as_tensor("obs", given, model.dtype, model.device)
        if narrow.dtype != obs.dtype and not ((narrow - obs).abs() > _NEGLIGIBLE * _finest_noise(model)).any():
            return narrow
    return obs


def _finest_noise(model: StateSpaceModel) -> Tensor:
    """(do,): the least standard deviation of each sensor."""
    return diagonal(model.matrix("obs_cov", torch.float64)).reshape(-1, model.obs_dim).amin(0).sqrt()


def read_data(model: StateSpaceModel, obs: TensorLike, actions: TensorLike | None, axes: tuple[str, ...]) -> Series:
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
    check_finite("actions", inputs)
    model.check_actions(inputs)
    return inputs


def _observed(obs: Tensor, rank: int) -> Tensor | None:
    if torch.jit.is_tracing() or torch.compiler.is_exporting() or torch._C._functorch.is_batchedtensor(obs):
        raise ValueError(
            "the layers choose their steps by the data, so they do not run under vmap, export or trace; "
            "call the layer itself, with any batch as leading axes of obs"
        )
    if math.isfinite(obs.detach().sum()):
        return None
    if obs.isinf().any():
        raise ValueError("obs has infinite entries; mark a missing entry with NaN")
    observed = ~obs.isnan()
    first = observed[(0,) * (obs.dim() - rank)]
    return first if (observed == first).all() else observed


def check_overflow(result: Tensor) -> None:
    if not math.isfinite(result.detach().sum()):
        raise ValueError("the filter overflowed, or its model or rule gave NaN; check transition and the scale of obs")


def finish(mean: Tensor, cov: Tensor, log_likelihood: Tensor, series: Series) -> Posterior:
    """Give results the data's dtype and batch shape, without copying a shared covariance."""
    check_overflow(log_likelihood)
    check_overflow(mean[..., -1, :])
    return Posterior(series.as_result(mean, 2), series.as_result(cov, 3), series.as_result(log_likelihood, 0))


def check_consistent(obs: Tensor, fitted: Tensor, spread: Tensor, redundant: Tensor, obs_cov: Tensor) -> None:
    """Entries that the model predicts exactly carry no information and are skipped, so they had better agree with it.

    `fitted` is the observation's mean after the update, and `spread` the scale against which rounding is judged.
    """
    if (redundant & root(obs_cov).live).any():
        raise ValueError("obs_cov is lost in rounding beside the state's variance; narrow init_cov or use float64")
    tolerance = torch.finfo(obs.dtype).eps ** 0.5 * (obs.abs() + spread)
    if (redundant & ((obs - fitted).abs() > tolerance)).any():
        raise ValueError("obs contradicts an entry that the model predicts exactly; give obs_cov some variance there")

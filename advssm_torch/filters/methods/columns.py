"""Series that share a model and a pattern of gaps share their covariances and gains, so they are handled together."""

import math
from typing import NamedTuple

import torch
from torch import Tensor

from advssm_torch._support.checks import broadcast_shapes
from advssm_torch.filters.series import Series
from advssm_torch.ssm.linalg import matvec
from advssm_torch.ssm.linear import LinearGaussianSSM

DYNAMICS = ("transition", "process_cov", "emission", "obs_cov", "init_cov")  # all that covariances depend on


class Groups(NamedTuple):
    """Splits a batch into groups, each with covariances of its own."""

    batch: tuple[int, ...]
    shape: tuple[int, ...]  # of the groups: the batch's, with 1 along the axes that share
    size: int  # how many series each group has

    @classmethod
    def of(cls, model: LinearGaussianSSM, series: Series) -> "Groups":
        own = [tuple(model.stored(name).shape[: -3 if name in model.time_varying else -2]) for name in DYNAMICS]
        own.append(() if series.observed is None else series.observed.shape[:-2])
        shape = broadcast_shapes((1,) * len(series.batch), *own) if any(own) else ()
        return cls(series.batch, shape, math.prod(series.batch) // math.prod(shape))

    def _order(self) -> list[int]:
        """The batch's axes, with those that share last."""
        return sorted(range(len(self.shape)), key=lambda axis: self.shape[axis] == 1)

    def gather(self, value: Tensor, axes: int) -> Tensor:
        """From (..., *axes) to (*shape, size, *axes)."""
        rest = value.shape[value.dim() - axes :]
        if value.shape[: value.dim() - axes] != self.batch:
            value = value.expand(*self.batch, *rest)
        if self.shape:
            value = value.movedim(self._order(), list(range(len(self.shape))))
        return value.reshape(*self.shape, self.size, *rest)

    def scatter(self, value: Tensor) -> Tensor:
        """Undo `gather`."""
        rest, order = value.shape[len(self.shape) + 1 :], self._order()
        if not self.shape:
            return value.reshape((*self.batch, *rest))
        return value.reshape(*(self.batch[axis] for axis in order), *rest).movedim(list(range(len(order))), order)


def without_actions(model: LinearGaussianSSM, series: Series) -> tuple[Tensor, Tensor | None]:
    """The observations less the actions' effect on them, and the actions' effect on the state, in float64."""
    obs, actions = series.obs.double(), series.actions
    if actions is None:
        return obs, None
    push = None if model.control is None else matvec(model.series("control", torch.float64), actions)
    return model.add_actions("feedthrough", obs, -actions), push

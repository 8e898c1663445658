"""A layer with one observation turned into a parameter."""

from collections.abc import Callable
from typing import Any

import torch
from torch import Tensor, nn

from advssm_torch.filters.series import Posterior, Series
from advssm_torch.ssm.ellipsoid import Ellipsoid
from advssm_torch.ssm.linalg import Root


class ExposedObservation(nn.Module):
    """What `expose()` returns. Calling it runs the layer with `observation` in place of the original.

    `observation` is (..., do), or (..., k, do) for a list of steps. It starts at the clean value and is this module's
    only parameter, even if the model has others. An entry that is missing in the data stays missing.
    """

    obs: Tensor
    actions: Tensor | None
    center: Tensor
    factor: Tensor
    whitener: Tensor
    radius_sq: Tensor

    def __init__(self, layer: nn.Module, series: Series, index: int | list[int], region: Ellipsoid) -> None:
        super().__init__()
        self._layer = (layer,)  # in a tuple, so that its parameters are not ours
        self._index, self._angles = index, region.angles
        obs = series.obs.detach().expand(*series.batch, -1, -1)
        self.observation = nn.Parameter(obs[..., index, :].nan_to_num(0.0))
        self.register_buffer("obs", obs.clone())
        self.register_buffer("actions", None if series.actions is None else series.actions.clone())
        parts = {"center": region.center, **region.root._asdict(), "radius_sq": region.radius_sq}
        for name, value in parts.items():
            self.register_buffer(name, value.detach().to(obs.dtype).clone())

    @property
    def region(self) -> Ellipsoid:
        """The plausible values of `observation`, with the steps of a list side by side."""
        return Ellipsoid.from_root(self.center, Root(self.factor, self.whitener), self.radius_sq, self._angles)

    def forward(self) -> Posterior:
        obs = self.obs.clone()
        obs[..., self._index, :] = torch.where(self.obs[..., self._index, :].isnan(), torch.nan, self.observation)
        if self.observation.isnan().any():
            raise ValueError("observation has become NaN; check the loss and the learning rate")
        return self._layer[0](obs, self.actions)

    @torch.no_grad()
    def project_(self) -> "ExposedObservation":
        """Move `observation` to the nearest plausible value, in place."""
        flat = self.observation.reshape(*self.obs.shape[:-2], -1)
        self.observation.copy_(self.region.project(flat).reshape(self.observation.shape))
        return self

    def _apply(self, fn: Callable[[Tensor], Tensor], recurse: bool = True) -> Any:
        self._layer[0]._apply(fn)
        return super()._apply(fn, recurse)

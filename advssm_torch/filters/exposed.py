"""A layer with some observations turned into a parameter."""

from collections.abc import Callable
from typing import Any, Self

import torch
from torch import Tensor, nn

from advssm_torch._support.torch_private import AttentiveModule
from advssm_torch._support.waits import anywhere, is_checking, upload
from advssm_torch.filters.series import Posterior, Series
from advssm_torch.ssm.ellipsoid import Ellipsoid, Plausibility
from advssm_torch.ssm.linalg import Root


class ExposedObservation(AttentiveModule):
    """What a layer's `expose()` returns. Calling it runs the layer with `observation` in place of the original.

    `observation` starts at the clean value, and is this module's only parameter, even if the model has others. An entry
    that is missing in the data stays missing. `.to()`, `.train()` and `.eval()` reach the layer too.

    Shape:
        `observation` is (..., do), or (..., k, do) for a list of k steps.

    Example:
        >>> model = adv.LinearGaussianSSM(transition=1, emission=1, process_cov=1, obs_cov=1, init_mean=0, init_cov=1)
        >>> attacked = adv.KalmanFilter(model).expose(torch.zeros(5, 1), t=[3, 4], coverage=0.95)
        >>> attacked().mean[-1].backward()
        >>> torch.optim.SGD(attacked.parameters(), lr=100.0).step()
        >>> attacked.project_().region.contains(attacked.observation).tolist()
        [True, True]
    """

    obs: Tensor
    actions: Tensor | None
    center: Tensor
    factor: Tensor
    whitener: Tensor
    radius_sq: Tensor
    _follows: Plausibility | None = None  # if each region depends on the replacements before it

    def __init__(
        self,
        layer: nn.Module,
        series: Series,
        index: int | list[int],
        region: Ellipsoid,
        follows: Plausibility | None = None,
    ) -> None:
        super().__init__()
        self._layer: tuple[Any] = (layer,)  # in a tuple, so that its parameters are not ours
        self._index, self._angles, self._follows = index, region.angles, follows
        obs = series.obs.detach().expand(*series.batch, -1, -1)
        self.observation = nn.Parameter(obs[..., index, :].nan_to_num(0.0))
        self.register_buffer("obs", obs.clone())
        self.register_buffer("actions", None if series.actions is None else series.actions.clone())
        for name, value in _parts(region).items():
            self.register_buffer(name, value.detach().to(obs.dtype).clone())
        self.training = layer.training

    @property
    def region(self) -> Ellipsoid:
        """The plausible values of `observation`. A joint region has the steps side by side, (..., k · do)."""
        return Ellipsoid.from_root(self.center, Root(self.factor, self.whitener), self.radius_sq, self._angles)

    def forward(self) -> Posterior:
        if is_checking() and anywhere(self.observation.isnan()):
            raise ValueError("observation has become NaN; check the loss and the learning rate")
        return self._layer[0](self._replaced(), self.actions)

    def _replaced(self) -> Tensor:
        is_list = isinstance(self._index, list)
        steps = upload(self._index if isinstance(self._index, list) else [self._index], self.obs.device)
        obs = self.obs.index_copy(-2, steps, self.observation if is_list else self.observation.unsqueeze(-2))
        return torch.where(self.obs.isnan(), torch.nan, obs)

    @torch.no_grad()
    def project_(self) -> Self:
        """Move `observation` to the nearest plausible value, in place. A filter's steps go in the order of time."""
        if self._follows is not None:
            self._project_in_turn(self._follows)
        else:
            flat = self.observation.reshape(self.center.shape)
            self.observation.copy_(self.region.project(flat).reshape(self.observation.shape))
        return self

    def _project_in_turn(self, level: Plausibility) -> None:
        layer, places = self._layer[0], {t: place for place, t in enumerate(self._index)}  # type: ignore[arg-type]
        belief, regions = layer.model.prior(torch.float64), {}
        for t, obs in enumerate(self._replaced().double().unbind(-2)[: max(places) + 1]):
            action = None if self.actions is None else self.actions[..., t, :]
            if t in places:
                prediction = layer.predict(belief, action, t=t).restricted(~obs.isnan())
                regions[t] = region = level.around(prediction)
                self.observation[..., places[t], :] = region.project(torch.where(obs.isnan(), region.center, obs))
                obs = torch.where(obs.isnan(), obs, self.observation[..., places[t], :])
            belief = layer.step(belief, obs, action, t=t)
        for name in _parts(self.region):
            setattr(
                self, name, torch.stack([_parts(regions[t])[name] for t in places], self.obs.dim() - 2).to(self.obs)
            )

    def train(self, mode: bool = True) -> Self:
        self._layer[0].train(mode)
        return super().train(mode)

    def converted(self, convert: Callable[[nn.Module], object]) -> None:
        convert(self._layer[0])

    def extra_repr(self) -> str:
        return f"t={self._index}, layer={type(self._layer[0]).__name__}"


def _parts(region: Ellipsoid) -> dict[str, Tensor]:
    return {"center": region.center, **region.root._asdict(), "radius_sq": region.radius_sq}

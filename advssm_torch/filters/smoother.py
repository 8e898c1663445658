"""What the smoothers add to a layer: the joint law of the states."""

import torch
from torch import Tensor

from advssm_torch._support.checks import TensorLike, check_count
from advssm_torch.filters.estimator import Layer
from advssm_torch.filters.influence import expose_steps, side_by_side_angles
from advssm_torch.filters.methods.relinearize import replay
from advssm_torch.filters.methods.rts import backward_steps, loses_gradient, sample_deviations
from advssm_torch.filters.series import Series, read_series
from advssm_torch.ssm.belief import Linearization
from advssm_torch.ssm.calls import in_plain_mode
from advssm_torch.ssm.ellipsoid import Ellipsoid, Plausibility
from advssm_torch.ssm.linalg import Root, matmul


class Smoother(Layer):
    """Estimates each state from all observations."""

    _smooths = True

    @in_plain_mode
    def lag_one_cov(self, obs: TensorLike, actions: TensorLike | None = None) -> Tensor:
        """(..., T − 1, ds, ds): entry t is the covariance of s[t + 1] with s[t], given all observations."""
        series = read_series(self.model, obs, actions)
        later = self._estimate(series, smooth=True).belief.cov[..., 1:, :, :]
        if series.length > 1:
            later = matmul(later, backward_steps(*self._forward_pass(series)).gain.mT)
        return series.as_result(later, 3)

    @in_plain_mode
    def sample(
        self,
        obs: TensorLike,
        actions: TensorLike | None = None,
        *,
        samples: int = 1,
        generator: torch.Generator | None = None,
    ) -> Tensor:
        """(samples, ..., T, ds): differentiable draws of the state's whole path from its joint posterior."""
        series = read_series(self.model, obs, actions)
        shape = (check_count("samples", samples), *series.batch, series.length, self.model.state_dim)
        normal = torch.randn(shape, dtype=torch.float64, device=series.obs.device, generator=generator)
        paths = self._estimate(series, smooth=True).belief.mean
        paths = paths + sample_deviations(*self._forward_pass(series), normal)
        return paths.to(series.obs.dtype)

    def _forward_pass(self, series: Series) -> tuple[Tensor, Linearization]:
        filtered = self._estimate(series, smooth=False).belief
        transition = replay(self.model, series, filtered).transition
        loses_gradient(self.model, filtered.cov, transition, refuse=True)
        return filtered.cov, transition

    def _region(self, series: Series, steps: list[int], level: Plausibility, *, joint: bool) -> Ellipsoid:
        if joint:
            angles = side_by_side_angles(self.model, len(steps))
            return level.region(*expose_steps(self.model, series, steps).law(), angles)
        mean, spread = expose_steps(self.model, series, None).law()
        return level.region(mean[..., steps, :], Root(*(x[..., steps, :, :] for x in spread)), self.model.angular_obs)

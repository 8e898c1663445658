"""How a linear filter's estimate and readings follow from its whitened innovations, whose gains no reading changes."""

from typing import NamedTuple

import torch
from torch import Tensor

from advssm_torch.filters.layers import KalmanFilter
from advssm_torch.ssm.linalg import identity, matvec, root, sandwich
from advssm_torch.ssm.linear import LinearGaussianSSM
from advssm_torch.ssm.scan import affine_states


class FilterResponse(NamedTuple):
    """Over the steps (windows, n, ·) of the filter on the recorded readings."""

    obs: Tensor
    whitened: Tensor  # 0 where missing
    factor: Tensor  # from whitened innovations to the readings' units
    gain: Tensor  # from whitened innovations to the state
    transition: Tensor
    emission: Tensor

    def shifts(self, u: Tensor) -> Tensor:
        """(..., windows, n + 1, ds): the mean's shift before each step and after the last, under innovations u."""
        kicks = matvec(self.gain, u - self.whitened).unsqueeze(-1)
        return affine_states(self.transition, kicks, torch.zeros_like(kicks[..., :1, :, :]))[..., 0]

    def readings(self, u: Tensor) -> Tensor:
        """Those whose whitened innovations are u (..., windows, n, do). What was missing stays so."""
        expected = matvec(self.emission, matvec(self.transition, self.shifts(u)[..., :-1, :]))
        return self.obs + expected + matvec(self.factor, u - self.whitened)

    def levers(self, readout: Tensor) -> Tensor:
        """(windows, m, n, do): the slope of the last shift's `readout` (m, ds) by each whitened innovation."""
        with torch.enable_grad():
            u = self.whitened.expand(len(readout), *self.whitened.shape).clone().requires_grad_()
            last = (self.shifts(u)[..., -1, :] * readout.unsqueeze(1)).sum()
            return torch.autograd.grad(last, u)[0].transpose(0, 1)


def respond(model: LinearGaussianSSM, obs: Tensor, actions: Tensor | None) -> FilterResponse:
    """For `obs` (windows, n, do), and a model whose prior is each window's own."""
    layer, seen = KalmanFilter(model), ~obs.isnan()
    cov, found = layer(obs, actions).cov, layer.innovations(obs, actions)
    transition, noise, emission = (model.series(name, obs.dtype) for name in ("transition", "process_cov", "emission"))
    before = torch.cat([model.prior().cov.expand_as(cov[:, 0]).unsqueeze(1), cov[:, :-1]], 1)
    spread = root(found.cov.where(seen.unsqueeze(-1) & seen.unsqueeze(-2), identity(obs.shape[-1], obs)))
    gain = (sandwich(transition, before) + noise) @ (spread.whitener @ (emission * seen.unsqueeze(-1))).mT
    return FilterResponse(obs, found.whitened.nan_to_num(0), spread.factor, gain, transition, emission)

"""The innovations that pass a filter's gate, as the image of the unit ball or cube, whose points we call pushes."""

from typing import NamedTuple

import torch
from torch import Tensor

from advssm_torch._support.waits import anywhere, is_checking
from advssm_torch.ssm.belief import Prediction
from advssm_torch.ssm.ellipsoid import Plausibility
from advssm_torch.ssm.linalg import clip_to_ball, diagonal, length, matvec, ratio, unit

_INSIDE = 1 - 1e-11  # an autopilot rejects a reading on the box itself


class InnovationGate(NamedTuple):
    """An ellipsoid, or a box of so many standard deviations on each entry."""

    size: Plausibility | float

    def scale(self, prediction: Prediction, observed: Tensor) -> Tensor:
        """(..., do, do): from pushes to innovations, for a prediction of the `observed` entries alone."""
        spread = prediction.correction.root
        if not isinstance(self.size, Plausibility):
            if is_checking() and anywhere(observed & ~spread.live):
                raise ValueError("obs has entries that others determine exactly; give obs_cov variance to use a box")
            return torch.diag_embed(length(spread.factor).squeeze(-1) * (self.size * _INSIDE))
        sees = spread.live.any(-1)
        radius_sq = torch.where(sees, self.size.radius_sq_for(spread), 1.0)
        if is_checking() and anywhere(radius_sq < 0):
            raise ValueError(f"min_density={self.size.min_density:g} leaves an empty region at some step; lower it")
        return spread.factor * radius_sq.sqrt()[..., None, None]

    def push_for(self, innovation: Tensor, scale: Tensor, prediction: Prediction) -> Tensor:
        """The push that gives this innovation, cut back to the gate."""
        if not isinstance(self.size, Plausibility):
            return self.clip(ratio(innovation, diagonal(scale)))
        whitener = prediction.correction.root.whitener
        return self.clip(ratio(matvec(whitener, innovation), diagonal(whitener) * diagonal(scale)))

    def farthest(self, pull: Tensor) -> Tensor:
        """The push that goes farthest along `pull` (..., do)."""
        return unit(pull) if isinstance(self.size, Plausibility) else pull.sign()

    def clip(self, push: Tensor) -> Tensor:
        """The nearest point of the ball or cube."""
        return clip_to_ball(push) if isinstance(self.size, Plausibility) else push.clamp(-1, 1)

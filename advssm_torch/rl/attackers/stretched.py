"""An attacker that was prepared for one region, played at other radii."""

import torch
from torch import Tensor

from advssm_torch._native import taped
from advssm_torch._support.waits import value_checks
from advssm_torch.rl.loop.channel import strike_of
from advssm_torch.rl.loop.scenario import Attacker, Perturbation, Situation, Strike
from advssm_torch.ssm.belief import Prediction
from advssm_torch.ssm.region import Reach


class Stretched:
    """In episode i, each reading lies `scales[i % len(scales)]` times as far from the centre of its region."""

    def __init__(self, attacker: Perturbation | Attacker, level: Reach, scales: Tensor) -> None:
        self.attacker, self.level, self.scales = attacker, level, scales
        self.picks_moments = getattr(attacker, "picks_moments", False)

    def strike(self, situation: Situation) -> Strike:
        # Beside an absurd estimate the attacker's own numbers may overflow. It then lets the clean reading pass.
        with value_checks(False):
            strike = Strike(*strike_of(self.attacker, situation))
        if not len(strike.rows):
            return strike
        seen = situation.opportunity.select(situation.allowed if strike.rows.dtype == torch.bool else strike.rows)
        scale = self.scales[seen.episode % len(self.scales), None]
        (obs,) = _stretch(self.level, seen.prediction, seen.obs, strike.obs.to(seen.obs.dtype), scale)
        return strike._replace(obs=obs.where(obs.isfinite().all(-1, keepdim=True), seen.obs))


@taped("m,m,o->m")
def _stretch(level: Reach, prediction: Prediction, clean: Tensor, obs: Tensor, scale: Tensor) -> tuple[Tensor]:
    region = level.around(prediction, clean)
    return (region.center + scale * region.offset(obs),)

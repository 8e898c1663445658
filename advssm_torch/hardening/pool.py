"""The attackers of earlier rounds, and steady pushes, as one attacker."""

from collections.abc import Sequence

import torch
from torch import Tensor

from advssm_torch.evaluation.attacks.policy import AttackNetwork, Observer, aim_in_ball
from advssm_torch.evaluation.scenario import Situation, Strike
from advssm_torch.ssm.ellipsoid import Plausibility
from advssm_torch.ssm.linalg import unit

_PUSHES = 509  # a prime, so that they do not fall into step with the networks


class Pool:
    """Deals the episodes out in turn to each network, to a steady push in a random direction, and to nobody."""

    def __init__(
        self, observer: Observer, networks: Sequence[AttackNetwork], level: Plausibility, generator: torch.Generator
    ) -> None:
        self.observer, self.networks, self.level = observer, networks, level
        normal = torch.randn(_PUSHES, observer.task.model.obs_dim, generator=generator, device="cpu")
        lengths = (0.3 + torch.rand(_PUSHES, 1, generator=generator, device="cpu")).clamp_max(1)
        self._pushes = (unit(normal) * lengths).to(observer.task.model.device)

    def strike(self, situation: Situation) -> Strike:
        opportunity, honest, hands = situation.opportunity, self.observer.follow(situation), len(self.networks) + 2
        rows = situation.allowed[opportunity.episode[situation.allowed] % hands < hands - 1]
        episode, features = opportunity.episode[rows], self.observer.features(situation, honest)[rows]
        aims: Tensor = self._pushes[episode % _PUSHES].float()
        for index, network in enumerate(self.networks):
            own = episode % hands == index
            aims[own] = aim_in_ball(network.move(features[own], opportunity.normal[rows[own]].float(), explore=False))
        offsets = torch.zeros_like(opportunity.obs).index_put((rows,), aims.to(honest.dtype))
        return Strike(rows, self.level.around(opportunity.prediction).from_ball(offsets)[rows], memory=honest)

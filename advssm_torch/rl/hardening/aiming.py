"""What a hardening's attackers do with their knowledge of the rule."""

from dataclasses import replace
from typing import NamedTuple

import numpy as np
from torch import Tensor

from advssm_torch._native import taped
from advssm_torch._support.waits import upload
from advssm_torch.rl.hardening.varied_rule import RulePerEpisode
from advssm_torch.rl.loop.scenario import Attacker, Situation, Strike
from advssm_torch.ssm.belief import Prediction
from advssm_torch.ssm.linalg import matvec
from advssm_torch.ssm.region import Reach

# The lengths that a probing attacker tries, in multiples of its push.
_LENGTHS = np.array((0.3, 0.42, 0.55, 0.68, 0.82, 0.97, 1.15, 1.4))


class AimedAtHypotheses(NamedTuple):
    """Measures its pushes from the hypotheses' mean. A rule could otherwise dodge them by reporting another.

    In episode i, if `probes[i]`, it tries each push at several lengths, and sends the one that moves the rule furthest.
    The `attacker` must strike at all of its allowed rows.
    """

    attacker: Attacker
    rule: RulePerEpisode
    level: Reach
    probes: np.ndarray

    def strike(self, situation: Situation) -> Strike:
        seen = situation.opportunity
        if seen.prediction.memory is None:
            return self.attacker.strike(situation)
        mean, obs_mean = _centered(self.rule, seen.prediction)
        centered = replace(seen.prediction, mean=mean, obs_mean=obs_mean)
        own = situation._replace(opportunity=seen._replace(prediction=centered))
        own.allowed_episodes = situation.allowed_episodes
        strike, probing = self.attacker.strike(own), np.flatnonzero(self.probes[situation.allowed_episodes])
        if not len(probing):
            return strike
        places = upload(probing, mean.device)
        rows = strike.rows[places]
        pushes = obs_mean[rows], seen.obs[rows], strike.obs[places], upload(_LENGTHS, mean.device, mean.dtype)
        tried, gains = _probe(self.rule, self.level, seen.prediction.select(rows), *pushes)
        best = tried.take_along_dim(gains.argmax(-1)[:, None, None], 1).squeeze(1)
        return strike._replace(obs=strike.obs.index_put((places,), best))


@taped("->n,m")
def _centered(rule: RulePerEpisode, prediction: Prediction) -> tuple[Tensor, Tensor]:
    offset = rule.unreported(rule.apart(prediction)[0]).to(prediction.mean.dtype)
    return prediction.mean + offset, prediction.obs_mean + matvec(prediction.emission, offset)


@taped("m,m,m,l->lm,l")
def _probe(
    rule: RulePerEpisode,
    level: Reach,
    prediction: Prediction,
    expected: Tensor,
    clean: Tensor,
    obs: Tensor,
    lengths: Tensor,
) -> tuple[Tensor, Tensor]:
    """The push at each length, and how far it moves the estimate its own way, in whitened readings."""
    region, whitener = level.around(replace(prediction, obs_mean=expected), clean), prediction.correction.root.whitener
    push = region.offset(obs)
    tried = region.center + lengths[:, None, None] * push
    moved = matvec(prediction.emission, rule(prediction, tried).mean - prediction.mean)
    return tried.transpose(0, 1), (matvec(whitener, moved) * matvec(whitener, push)).sum(-1).mT

"""The rule of a bout, in which each episode tries its own constants."""

from dataclasses import replace

import torch
from torch import Tensor

from advssm_torch.defenses.hardened import HardenedFacts, HardenedRule
from advssm_torch.defenses.hypotheses import Constants
from advssm_torch.filters.rules import Update
from advssm_torch.rl.hardening.constants import COUNT
from advssm_torch.ssm.belief import Prediction
from advssm_torch.ssm.linalg import join


class RulePerEpisode(HardenedRule):
    """Episode i has row i of the `constants`. They travel in its memory, and so leave the batch with it."""

    def __init__(self, facts: HardenedFacts, constants: Tensor) -> None:
        super().__init__(facts)
        self._first = constants

    def apart(self, prediction: Prediction) -> tuple[Prediction, Tensor]:
        """The prediction in float64 and with the hypotheses' memory alone, and the constants."""
        wide = prediction.to(torch.float64)
        if wide.memory is None:
            return wide, self._first
        constants, memory = wide.memory.split_with_sizes([COUNT, wide.memory.shape[-1] - COUNT], -1)
        return replace(wide, memory=memory), constants

    def forward(self, prediction: Prediction, obs: Tensor) -> Update:
        wide, constants = self.apart(prediction)
        update = self._update(wide, obs, Constants(*constants.unbind(-1)))
        assert update.memory is not None
        return Update(update.mean.to(prediction.mean.dtype), update.cov, memory=join([constants, update.memory], -1))

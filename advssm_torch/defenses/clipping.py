"""Update rules that bound the influence of any one observation."""

import torch
from torch import Tensor

from advssm_torch.filters.rules import Update
from advssm_torch.objectives.base import Objective, StateShift
from advssm_torch.solvers.problem import as_harm
from advssm_torch.ssm.autodiff import value_and_gradient
from advssm_torch.ssm.belief import Belief, Prediction
from advssm_torch.ssm.checks import check_number
from advssm_torch.ssm.linalg import clip_length, matvec, ratio, unit, outer


def _whitened_gain(prediction: Prediction) -> Tensor:
    """K C, which takes a whitened innovation to the change in the mean."""
    return prediction.correction.gain @ prediction.correction.root.factor


class Huber:
    """Clips the whitened innovation to length `limit`. The covariance update is the nominal one."""

    def __init__(self, limit: float = 1.5) -> None:
        self.limit = check_number("limit", limit)

    def __call__(self, prediction: Prediction, obs: Tensor) -> Update:
        whitened = prediction.whiten(obs)
        mean = prediction.mean + matvec(prediction.once(_whitened_gain, _whitened_gain), clip_length(whitened, self.limit))
        return Update(mean, prediction.correction.cov, 1 - self.limit / whitened.norm(dim=-1).clamp_min(self.limit))

"""The protocol by which a filter takes in an observation."""

from typing import NamedTuple, Protocol

from torch import Tensor

from advssm_torch.ssm.belief import Belief, Prediction


class Update(NamedTuple):
    """The belief after an observation."""

    mean: Tensor  # (..., ds)
    cov: Tensor  # (..., ds, ds)
    suspicion: Tensor | None = None  # (...), from 0 to 1: how much the rule distrusted the observation

    @property
    def belief(self) -> Belief:
        return Belief(self.mean, self.cov)


class UpdateRule(Protocol):
    """Any callable of this form is an update rule.

    The signature keeps a defense blind: the attack flag, the clean observation and the true state cannot reach it.
    `obs` holds no NaN, and may have more leading axes than the prediction, since attacks try many candidates at once.
    """

    def __call__(self, prediction: Prediction, obs: Tensor, /) -> Update: ...


def kalman_update(prediction: Prediction, obs: Tensor) -> Update:
    """The nominal rule, which trusts every observation."""
    return Update(*prediction.posterior(obs))

"""The protocol by which a filter takes in an observation."""

from typing import NamedTuple, Protocol, Self

import torch
from torch import Tensor

from advssm_torch.ssm.angles import next_to
from advssm_torch.ssm.belief import Belief, Prediction
from advssm_torch.ssm.calls import Widen, call_guarded, in_plain_mode, is_ours
from advssm_torch.ssm.memory import CarriesMemory


class _Fields(NamedTuple):
    mean: Tensor  # (..., ds)
    cov: Tensor  # (..., ds, ds)
    suspicion: Tensor | None = None  # (...), from 0 to 1: how much the rule distrusted the observation


class Update(CarriesMemory, _Fields):
    """What an update rule returns: the belief after an observation. It unpacks as `mean, cov, suspicion`.

    Args:
        mean: (..., ds).
        cov: (..., ds, ds).
        suspicion: (...), from 0 to 1: how much the rule distrusted the observation.
        memory: (..., size), which the rule gets back at the next step.

    Example:
        >>> mean, cov, suspicion = adv.Update(torch.zeros(2), torch.eye(2))
    """

    def __new__(cls, mean: Tensor, cov: Tensor, suspicion: Tensor | None = None, memory: Tensor | None = None) -> Self:
        return super().__new__(cls, mean, cov, suspicion)._with_memory(memory)

    @property
    def belief(self) -> Belief:
        return Belief(self.mean, self.cov, self.memory)


class UpdateRule(Protocol):
    """Any callable of this form is an update rule.

    The signature keeps a defense blind: the attack flag, the clean observation and the true state cannot reach it.
    `obs` holds no NaN, and may have more leading axes than the prediction, since attacks try many candidates at once.

    A rule is a pure function. To remember, it reads `prediction.recall(size)` and returns `Update(..., memory=)`. The
    filter carries that tensor to the next step, so trying a candidate leaves no trace, and gradients flow through time.
    A layer may call it any number of times, on one step or on all at once.

    Example:
        >>> def clamped(prediction: adv.Prediction, obs: torch.Tensor) -> adv.Update:
        ...     return adv.kalman_update(prediction, obs.clamp(-1, 1))
        >>> model = adv.LinearGaussianSSM(transition=1, emission=1, process_cov=1, obs_cov=2, init_mean=0, init_cov=1)
        >>> adv.KalmanFilter(model, clamped)([[100.0]]).mean.item()
        0.5
    """

    def __call__(self, prediction: Prediction, obs: Tensor, /) -> Update: ...


def kalman_update(prediction: Prediction, obs: Tensor) -> Update:
    """The nominal rule, which trusts every observation.

    Args:
        prediction: what the filter expects.
        obs: (..., do).

    Example:
        >>> model = adv.LinearGaussianSSM(transition=1, emission=1, process_cov=1, obs_cov=2, init_mean=0, init_cov=1)
        >>> adv.kalman_update(adv.KalmanFilter(model).predict(model.prior()), torch.tensor([6.0])).mean.item()
        3.0
    """
    return Update(*prediction.posterior(obs))


@in_plain_mode
def apply_rule(rule: UpdateRule, prediction: Prediction, obs: Tensor) -> Update:
    """How every filter and attack calls a rule. The rule may return any tuple that starts with a mean and a cov.

    Angles reach the rule next to their prediction, and leave it next to the nominal update. A user's rule gets copies.
    """
    if rule is kalman_update:
        return rule(prediction, obs)
    obs = next_to(obs, prediction.obs_mean, prediction.angular_obs)
    result = rule(prediction, obs) if is_ours(rule) else call_guarded(rule, prediction, obs)
    if result[0].dtype.itemsize < prediction.mean.dtype.itemsize == 8:  # it has filled a tensor of the default dtype
        with Widen():
            result = call_guarded(rule, prediction, obs)
    mean, cov = result[0].to(torch.promote_types(prediction.mean.dtype, obs.dtype)), result[1].to(prediction.cov.dtype)
    if prediction.angular_states and not is_ours(rule):
        mean = next_to(mean, prediction.posterior(obs).mean, prediction.angular_states)
    memory = getattr(result, "memory", None)
    if memory is not None:
        try:
            memory = memory.expand(*mean.shape[:-1], memory.shape[-1])
        except (AttributeError, IndexError, RuntimeError):
            found = tuple(memory.shape) if isinstance(memory, Tensor) else type(memory).__name__
            raise ValueError(f"the rule's memory is {found}; return a tensor (..., size), shaped as its mean") from None
    return Update(mean, cov, result[2] if len(result) > 2 else None, memory)

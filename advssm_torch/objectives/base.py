"""The objective protocol, and the simplest objective."""

from collections.abc import Callable
from functools import partial
from typing import NamedTuple, Protocol

import torch
from torch import Tensor

from advssm_torch.objectives.component import Component
from advssm_torch.solvers.problem import Harm, as_harm
from advssm_torch.ssm.autodiff import value_and_gradient
from advssm_torch.ssm.belief import Belief, Prediction
from advssm_torch.ssm.calls import call_guarded, in_plain_mode, is_ours
from advssm_torch.ssm.linalg import eliminate

Judge = Callable[[Belief], Harm | Tensor]


class Objective(Protocol):
    """`objective(reference)(candidate)` is the harm of holding `candidate` when `reference` is the honest belief.

    The attacker's reference is the clean posterior, and the defender's is the prediction. Candidates may have more
    leading axes than the reference. The first call does, once, whatever does not depend on them.

    An objective that is built on a function g of the state may also have a method `protected(reference)` that returns
    g, for the gradient expert of `DirectionalCovariance`.

    Any callable of this form will do. One that is an `nn.Module` becomes part of the rule or attack that holds it.

    Shape:
        `reference` has a mean (..., ds) and a cov (..., ds, ds). `candidate` has a mean (*, ..., ds), and its harm is
        (*, ...). No row may affect another.

    Example:
        >>> def overshoot(reference):
        ...     return lambda candidate: candidate.mean[..., 0] - reference.mean[..., 0]
        >>> rule = adv.DirectionalClip(objective=overshoot)
        >>> overshoot(adv.Belief(torch.zeros(2), torch.eye(2)))(adv.Belief(torch.ones(2), torch.eye(2)))
        tensor(1.)
    """

    def __call__(self, reference: Belief, /) -> Judge: ...


def judge_by(objective: Objective, reference: Belief) -> Judge:
    """How attacks and defenses call an objective. A user's gets copies of the beliefs."""
    if is_ours(objective):
        return objective(reference)
    return partial(call_guarded, call_guarded(objective, reference))


class Tangent(NamedTuple):
    """A judge, and what it says of its own reference."""

    judge: Judge
    harm: Harm
    slope: Tensor  # (..., ds): of the harm's value, by the mean


def tangent_of(objective: Objective, reference: Belief) -> Tangent:
    """An objective that can do this with fewer evaluations has a method `tangent`."""
    if is_ours(objective) and hasattr(objective, "tangent"):
        return objective.tangent(reference)
    judge, harms = judge_by(objective, reference), []

    def harm(mean: Tensor) -> Tensor:
        harms.append(as_harm(judge(Belief(mean, reference.cov))))
        return harms[-1].value

    value, slope = value_and_gradient(harm, reference.mean, "objective")
    return Tangent(judge, Harm(value, harms[-1].tier), slope)


class StateShift(Component):
    """The objective that measures the squared distance between the means.

    Shape:
        As for any `Objective`.

    Example:
        >>> judge = adv.StateShift()(adv.Belief(torch.zeros(2), torch.eye(2)))
        >>> judge(adv.Belief(torch.tensor([3.0, 4.0]), torch.eye(2)))
        tensor(25.)
    """

    def __init__(self) -> None:
        super().__init__()

    def forward(self, reference: Belief) -> Judge:
        return lambda candidate: (candidate.mean - reference.mean).square().sum(-1)


def calm_belief(prediction: Prediction) -> Belief:
    """A defender's reference: the belief after an observation that equals its prediction, with a mean for each row."""
    cov = prediction.correction.cov
    return Belief(torch.broadcast_tensors(prediction.mean, cov[..., 0])[0], cov)


def sampler(reference: Belief, noise: Callable[[Tensor], Tensor]) -> Callable[[Belief], Tensor]:
    """A function from a belief to its reparameterised samples (samples, ..., ds), given `noise(mean)`.

    The nominal update leaves the covariance as it is, and then the reference's offsets serve every candidate.
    """

    @in_plain_mode
    def scatter(belief: Belief) -> Tensor:
        factor = eliminate(belief.cov).factor.to(belief.mean.dtype)
        return torch.einsum("...ij,nj->n...i", factor, noise(belief.mean).flatten(1))

    shared = scatter(reference)

    def draw(belief: Belief) -> Tensor:
        offsets = shared if belief.cov is reference.cov else scatter(belief)
        return belief.mean + offsets.unflatten(0, (-1, *(1,) * (belief.mean.dim() + 1 - offsets.dim())))

    return draw

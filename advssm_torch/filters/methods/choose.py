"""The one place that chooses how a series is filtered: `METHODS` lists the ways, and the first that applies runs."""

import logging
import math
from collections.abc import Callable
from dataclasses import dataclass
from functools import cached_property
from typing import NamedTuple

import torch
from torch import Tensor

from advssm_torch._native import Declined, torch_only
from advssm_torch._support.checks import check_choice
from advssm_torch.filters.diagnoses import diagnose
from advssm_torch.filters.methods.adjoint import admit_adjoint, with_gradients
from advssm_torch.filters.methods.compiled import estimate_compiled
from advssm_torch.filters.methods.on_tape import filter_on_tape
from advssm_torch.filters.methods.recursion import History, Recursion, carried
from advssm_torch.filters.methods.relaxation import relax
from advssm_torch.filters.methods.relinearize import as_linear, replay
from advssm_torch.filters.methods.rts import loses_gradient, smooth_backwards
from advssm_torch.filters.methods.scanned.backward import Inference, smooth_linear
from advssm_torch.filters.methods.scanned.forward import filter_linear
from advssm_torch.filters.methods.verify import Mismatch, verify
from advssm_torch.filters.rules import UpdateRule, kalman_update
from advssm_torch.filters.series import Series, check_overflow
from advssm_torch.ssm.belief import Belief
from advssm_torch.ssm.linear import LinearGaussianSSM
from advssm_torch.ssm.model import StateSpaceModel
from advssm_torch.ssm.scan import stretch

log = logging.getLogger(__name__)

_SHORT = 16  # steps, below which the plain method is as good as any
_WORTH_RECORDING = 32  # steps; a recording costs about twice as many, but later calls reuse it
_WIDE = 32  # series, from which on a batch counts as more steps


class Choice(NamedTuple):
    """Which method ran, and why each faster one did not."""

    method: str
    declined: dict[str, str]


@dataclass
class Query:
    """What is to be estimated. `leave_out` and `start`, another prior mean, are for the nominal linear smoother."""

    model: StateSpaceModel
    rule: UpdateRule
    series: Series
    smooth: bool = False
    leave_out: bool = False
    start: Tensor | None = None

    @cached_property
    def recursion(self) -> Recursion:
        recursion = Recursion.of(self.model, self.rule, self.series)
        action = recursion.varying.get("action")
        if action is not None:  # the strongest, which shows most of what the functions do
            action = action.index_select(0, action.abs().reshape(len(action), -1).sum(1).argmax(0, keepdim=True))[0]
        self.model.check_functions(recursion.start.mean, action)
        return recursion

    @cached_property
    def first_step(self) -> tuple[History, Belief]:
        """It shows the size of a rule's memory, and whether anything needs a gradient."""
        return self.recursion.part(slice(1), self.recursion.start).stepwise()


def linear_kernel(query: Query) -> Inference:
    """A compiled filter and smoother. It finds the covariances once for all series that share them."""
    model = _linear_model(query)
    return estimate_compiled(model, query.series, query.start, smooth=query.smooth, leave_out=query.leave_out)


def linear_scan(query: Query) -> Inference:
    """The same in a few large torch calls, on any device."""
    forward = filter_linear(_linear_model(query), query.series, query.start)
    if query.smooth:
        return smooth_linear(forward, leave_out=query.leave_out)
    return Inference(Belief(forward.mean, stretch(forward.gains.cov, query.series.length)), forward.log_likelihood)


def tape(query: Query) -> Inference:
    """One recorded step, played along the series."""
    length, count = query.series.length, math.prod(query.series.batch)
    if length < 3 or length * max(1, count / _WIDE) < max(_WORTH_RECORDING, query.model.state_dim**2 // 4):
        raise Declined("the series is too short to repay a recording")
    return _after_first_step(query, filter_on_tape)


def relaxation(query: Query) -> Inference:
    """Linearises many steps at once in torch, and filters along them in a kernel, until that settles."""
    if query.series.length < _SHORT:
        raise Declined("the series is too short")
    recursion = query.recursion
    if needs_gradient := _needs_gradient(query):
        admit_adjoint(recursion, by_jacobians=True)
    _require_batches(recursion, recursion.start.mean.expand(recursion.length, *recursion.batch, -1))
    track, rounds = relax(recursion), bool(getattr(query.model, "rounding", ()))
    _require_batches(recursion, track.carried[0])
    if needs_gradient:
        return _finished(query, with_gradients(recursion, track, rounds=rounds))
    verify(recursion, track, rounds=rounds)
    return _finished(query, track)


def adjoint(query: Query) -> Inference:
    """The plain method without a graph, and the gradient in a few large torch calls, on any device."""
    if query.series.length < _SHORT or not _needs_gradient(query):
        raise Declined("no gradient is needed, or the series is too short")

    def run(recursion: Recursion) -> History:
        admit_adjoint(recursion, by_jacobians=True)
        _require_batches(recursion, recursion.start.mean.expand(recursion.length, *recursion.batch, -1))
        with torch.no_grad():
            track = recursion.stepwise()[0]
        if len(track.carried) != len(carried(recursion.start)):
            raise Declined("the rule's memory changes its shape")
        return with_gradients(recursion, track, rounds=True)

    return _after_first_step(query, run)


def stepwise(query: Query) -> Inference:
    """The definition, under ordinary autograd."""
    return _finished(query, query.recursion.stepwise()[0])


METHODS = {method.__name__: method for method in (linear_kernel, linear_scan, tape, relaxation, adjoint, stepwise)}


def estimate(query: Query, method: str = "auto") -> tuple[Inference, Choice]:
    """By the first method that applies, or by the one that is named. That raises ValueError if it does not."""
    if check_choice("method", method, ("auto", *METHODS)) == "stepwise":
        with torch_only():
            return stepwise(query), Choice(method, {})
    declined = {}
    for name in METHODS if method == "auto" else [method]:
        try:
            found = METHODS[name](query)
        except Declined as reason:
            declined[name] = str(reason)
            log.log(logging.WARNING if isinstance(reason, Mismatch) else logging.DEBUG, "%s declines: %s", name, reason)
        else:
            check_overflow(found.log_likelihood)
            return found, Choice(name, declined)
    raise ValueError(f"the method {method} does not apply here: {declined[method]}")


def filter_series(model: StateSpaceModel, rule: UpdateRule, series: Series) -> Inference:
    return estimate(Query(model, rule, series))[0]


def linearized(model: StateSpaceModel, series: Series) -> tuple[LinearGaussianSSM, Series]:
    """A linear model as it is, and any other as its nominal filter linearises it."""
    if isinstance(model, LinearGaussianSSM):
        return model, series
    return as_linear(model, series, filter_series(model, kalman_update, series).belief)


def smooth_exactly(
    model: LinearGaussianSSM, series: Series, start: Tensor | None = None, *, leave_out: bool = False
) -> Inference:
    return estimate(Query(model, kalman_update, series, True, leave_out, start))[0]


def _linear_model(query: Query) -> LinearGaussianSSM:
    if not isinstance(query.model, LinearGaussianSSM) or query.rule is not kalman_update:
        raise Declined("it is for the nominal update of a linear model")
    return query.model


def _needs_gradient(query: Query) -> bool:
    if not torch.is_grad_enabled():
        return False
    first = query.first_step[0]
    return any(x.requires_grad for x in (*query.recursion.inputs, *first.carried, first.log_density))


def _require_batches(recursion: Recursion, states: Tensor) -> None:
    if not recursion.model.takes_batches(states, recursion.together().get("action")):
        raise Declined("a function branches on its values, or does not treat many steps as it treats each")


def _after_first_step(query: Query, run: Callable[[Recursion], History]) -> Inference:
    """A rule has no memory before its first step, so that step is not like the others."""
    if query.rule is kalman_update:
        return _finished(query, run(query.recursion))
    first, belief = query.first_step
    rest = run(query.recursion.part(slice(1, None), belief))

    def joined(head: Tensor, tail: Tensor) -> Tensor:
        return torch.cat([head.expand(1, *tail.shape[1:]), tail])

    after = [*map(joined, first.carried[:2], rest.carried[:2])]
    return _finished(query, History(after, *map(joined, first[1:], rest[1:])))


def _finished(query: Query, track: History) -> Inference:
    model, series = query.model, query.series
    belief = Belief(*(x.movedim(0, len(series.batch)).contiguous() for x in track.carried[:2]))
    check_overflow(log_likelihood := track.log_density.sum(0))
    diagnose(model, series, belief, track.distance_sq)
    if not query.smooth:
        return Inference(belief, log_likelihood)
    transition = replay(model, series, belief).transition
    if loses_gradient(model, belief.cov, transition, refuse=query.rule is not kalman_update):
        return Inference(smooth_linear(filter_linear(*as_linear(model, series, belief))).belief, log_likelihood)
    return Inference(smooth_backwards(belief, transition), log_likelihood)

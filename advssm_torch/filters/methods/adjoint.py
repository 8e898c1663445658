"""The gradient of any filter, without a graph for each step.

1. Some method finds the beliefs b[t] = g(b[t−1], θ), with no graph.
2. g is evaluated on all steps at once from those beliefs. That also checks them.
3. With c[t] the loss's own pull on b[t], the adjoint is the linear recurrence λ[t] = c[t] + J[t+1]ᵀ λ[t+1], where J is
   the slope of g by b. One backward pass through step 2, weighted by λ, then gives the gradient by θ.

θ is whatever needs a gradient and is read on the way: the data, the matrices, and the weights of functions and rules.
Derivatives of higher order come from the plain method, which is run when they are asked for.
"""

import logging
import math
from collections.abc import Callable, Sequence
from itertools import chain, compress
from typing import Any, NamedTuple

import torch
from torch import Tensor, nn

from advssm_torch._native import Declined
from advssm_torch._support.modes import StandIns, has_memory
from advssm_torch._support.torch_private import MISSING, is_transformed, is_watched
from advssm_torch.filters.methods.recursion import History, Recursion, carried
from advssm_torch.filters.methods.verify import Mismatch, compare
from advssm_torch.ssm.calls import in_plain_mode
from advssm_torch.ssm.linalg import symmetrize
from advssm_torch.ssm.scan import affine_states

log = logging.getLogger(__name__)

# From the beliefs before each step, the pulls c on those after it, and the pull on each log density, to a guess of λ.
Solver = Callable[[list[Tensor], list[Tensor], Tensor], list[Tensor]]

_ROWS_A_CALL = 6000  # covariance entries whose arithmetic costs as much as the calls of a step, on a CPU
_PIECE, _MOST_PIECES = 100_000, 4  # steps times the cube of the state's size, at which the calls cost little
_LARGEST_JACOBIANS = 2**26  # entries


def pull(results: Sequence[Tensor], weights: Sequence[Tensor], inputs: Sequence[Tensor]) -> list[Tensor]:
    """The gradient of the weighted sum of the results, which keeps their graph."""
    with torch.enable_grad():
        total = sum((x * weight.detach()).sum() for x, weight in zip(results, weights, strict=True))
    if not isinstance(total, Tensor) or not total.requires_grad:
        return [torch.zeros_like(x) for x in inputs]
    return list(torch.autograd.grad(total, inputs, retain_graph=True, materialize_grads=True))


def pull_plainly(
    results: Sequence[Tensor], pulls: Sequence[Any], inputs: Sequence[Any], *, create_graph: bool
) -> list[Any]:
    """`torch.autograd.grad`, where any pull or input may be None, and any tensor may need no gradient."""
    used = [(x, weight) for x, weight in zip(results, pulls, strict=True) if weight is not None and x.requires_grad]
    wanted = [x is not None and x.requires_grad and bool(used) for x in inputs]
    if not any(wanted):
        return [None] * len(inputs)
    outputs, weights = zip(*used, strict=True)
    slopes = iter(
        torch.autograd.grad(outputs, [*compress(inputs, wanted)], weights, create_graph=create_graph, allow_unused=True)
    )
    return [next(slopes) if each else None for each in wanted]


def admit_adjoint(recursion: Recursion, *, by_jacobians: bool) -> None:
    """Raises `Declined`. Without a `Solver`, each J is formed whole, by one backward pass for each of its rows."""
    if MISSING or is_transformed() or is_watched():
        raise Declined("a transform or a mode of torch must see each operation")
    if by_jacobians:
        (mean, cov), count = recursion.start, recursion.length * math.prod(recursion.batch)
        size = sum(x.shape[-1] for x in carried(recursion.start)) + cov.shape[-1] * (cov.shape[-1] - 1)
        cost = (size + 2) * (1 + mean.is_cpu * count * cov.shape[-1] ** 2 / _ROWS_A_CALL)
        if cost > 1.5 * recursion.length or count * size**2 > _LARGEST_JACOBIANS:
            raise Declined("for this state and batch, whole Jacobians cost more than a graph for each step")


def with_gradients(recursion: Recursion, track: History, *, rounds: bool, solver: Solver | None = None) -> History:
    """The same track, differentiable. Raises `Declined` if it is wrong, or if its parameters cannot be found."""
    with StandIns(lambda x: x.detach().requires_grad_()) as found:
        before = recursion.before([x.detach().requires_grad_() for x in track.carried])
        redone = _redo(recursion, before)
    compare(before, track, redone, rounds=rounds)
    results = [*redone.carried, redone.log_density]
    if not found.has_seen_all_of(results):
        raise Declined("a parameter is read by TorchScript or by an autograd.Function")
    parts = _Parts(recursion)
    work = _Work(parts, dict(chain(*_state_of(parts))), solver, rounds, len(before))
    values = [*track.carried, track.log_density]
    *after, log_density = _Adjoint.apply(work, values, [*before, *results, *found.stand_ins], *found.originals)
    return History(after, log_density, track.distance_sq)


def _redo(recursion: Recursion, before: list[Tensor]) -> History:
    """In a few pieces, which autograd then takes one by one, so that only one's temporaries are alive at a time."""
    work = before[1].numel() * before[1].shape[-1] // _PIECE  # a graph for each step of one series is far larger anyway
    size = -(-recursion.length // max(1, min(_MOST_PIECES, math.prod(recursion.batch), work)))
    if size == recursion.length:
        return recursion.advance(before, recursion.together())
    pieces = zip(range(0, recursion.length, size), zip(*(x.split(size) for x in before), strict=True), strict=True)
    found = [recursion.advance(part, recursion.together(slice(first, first + size))) for first, part in pieces]
    *after, log_density, distance_sq = map(torch.cat, zip(*([*x.carried, *x[1:]] for x in found), strict=True))
    return History(after, log_density, distance_sq)


class _Parts(nn.Module):
    """The model and the rule as one module, so that the plain method can be run on the parameters that they had."""

    def __init__(self, recursion: Recursion) -> None:
        super().__init__()
        self.recursion, self.model, self.rule = recursion, recursion.model, recursion.rule

    def forward(self) -> list[Tensor]:
        track = self.recursion.stepwise()[0]
        return [*track.carried, track.log_density]


def _state_of(module: nn.Module) -> Any:
    return module.named_parameters(remove_duplicate=False), module.named_buffers(remove_duplicate=False)


class _Work(NamedTuple):
    parts: _Parts
    state: dict[str, Tensor]
    solver: Solver | None
    rounds: bool
    width: int  # how many tensors are carried


class _Adjoint(torch.autograd.Function):
    @staticmethod
    def forward(ctx: Any, work: _Work, values: list[Tensor], graph: list[Tensor], *originals: Tensor) -> Any:
        ctx.work = work
        ctx.set_materialize_grads(False)
        ctx.save_for_backward(*graph, *originals)  # so that the inner graph is freed with the outer one
        return tuple(
            value.expand_as(result).clone() for value, result in zip(values, graph[work.width :], strict=False)
        )

    @staticmethod
    @in_plain_mode
    def backward(ctx: Any, *given: Tensor | None) -> Any:
        work, saved = ctx.work, list(ctx.saved_tensors)
        before, results, rest = saved[: work.width], saved[work.width : 2 * work.width + 1], saved[2 * work.width + 1 :]
        stand_ins, originals = rest[: len(rest) // 2], rest[len(rest) // 2 :]
        pulls = [torch.zeros_like(x) if pull is None else pull for x, pull in zip(results, given, strict=True)]
        if not torch.is_grad_enabled() and not is_transformed() and all(map(has_memory, pulls)):
            try:
                return None, None, None, *_gradients(work, before, results, stand_ins, pulls)
            except Declined as reason:
                log.warning("the plain method gives the gradient, since %s", reason)
        return None, None, None, *_plain_gradients(work, results, originals, pulls)


def _gradients(
    work: _Work, before: list[Tensor], results: list[Tensor], stand_ins: list[Tensor], pulls: list[Tensor]
) -> list[Tensor]:
    *own, weight = pulls
    if work.solver is None:
        return pull(results, [*_solve_by_jacobians(before, results, own, weight), weight], stand_ins)
    adjoints = work.solver([x.detach() for x in before], own, weight)
    found = pull(results, [*adjoints, weight], [*before, *stand_ins])
    for adjoint, direct, passed in zip(adjoints, own, found, strict=False):
        scale = (adjoint.abs() + passed.abs()).flatten(0, weight.dim() - 1).amax(0)
        room = (1e-4 if work.rounds else 1e-8) * (scale + 1e-4 * scale.max())
        error = adjoint[:-1] - direct[:-1] - passed[1:]
        error = symmetrize(error) if error.dim() > weight.dim() + 1 else error  # the rest depends on how S is factored
        if not (error.abs() <= room).all():
            raise Mismatch("torch does not confirm the adjoint")
    return found[len(before) :]


def _solve_by_jacobians(before: list[Tensor], results: list[Tensor], own: list[Tensor], weight: Tensor) -> list[Tensor]:
    """λ by a scan over time. Rows are independent, so one backward pass gives one row of every J."""

    def packed(parts: Sequence[Tensor]) -> Tensor:
        return torch.cat([part.flatten(weight.dim()) for part in parts], -1)

    with torch.enable_grad():
        after = packed(results[:-1]).unbind(-1)
    transposed = torch.stack([packed(pull([entry], [torch.ones_like(weight)], before)) for entry in after], -1)
    direct = packed(own).unsqueeze(-1)
    offset = direct[:-1] + packed(pull(results[-1:], [weight], before))[1:].unsqueeze(-1)
    found = affine_states(*(x.movedim(0, -3) for x in (transposed[1:], offset, direct[-1:])), reverse=True)
    parts = found.squeeze(-1).movedim(-2, 0).split([x[(0,) * weight.dim()].numel() for x in own], -1)
    return [part.reshape(x.shape) for part, x in zip(parts, own, strict=True)]


def _plain_gradients(work: _Work, results: list[Tensor], originals: list[Tensor], pulls: Sequence[Tensor]) -> Any:
    create_graph, now = torch.is_grad_enabled(), dict(chain(*_state_of(work.parts)))
    earlier = {name: x for name, x in work.state.items() if now.get(name) is not x}
    # Each parameter gets an alias, or one that was computed from another would count twice.
    with torch.enable_grad(), StandIns(lambda x: x.view_as(x), originals) as found:
        again = torch.func.functional_call(work.parts, earlier, tie_weights=False) if earlier else work.parts()
    with torch.enable_grad():
        again = [new.expand(old.shape) for new, old in zip(again, results, strict=True)]
    is_same = all(
        torch.allclose(new, old, 1e-4, 1e-6 * float(old.detach().abs().max()))
        for new, old in zip(again, results, strict=True)
    )
    if not is_same or len(found.originals) > len(originals):
        raise ValueError(
            "the model's functions or the rule have changed since the forward pass, and this derivative needs them as "
            'they were; take it sooner, or give the layer method="stepwise"'
        )
    return pull_plainly(again, pulls, found.stand_ins, create_graph=create_graph)

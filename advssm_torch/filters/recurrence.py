"""Linear recurrences with known matrices, which is what the means are once the gains are known."""

import math
from collections.abc import Callable, Sequence
from itertools import pairwise
from typing import NamedTuple

import torch
from torch import Tensor
from torch.nn.functional import pad

from advssm_torch.filters.riccati import CHUNK_ENTRIES, CHUNK_UNIT
from advssm_torch.ssm.layout import fast_axis, matmul, vectorize
from advssm_torch.ssm.linalg import identity
from advssm_torch.ssm.scan import affine_states, stretch, window


class Tap(NamedTuple):
    """The map `of_state` x + `of_input` u, from the state before a step and that step's input."""

    of_state: Tensor  # (..., n, p, ds)
    of_input: Tensor | None = None  # (..., n, p, k)

    def map(self, function: Callable[..., Tensor], *arguments: int) -> "Tap":
        of_input = None if self.of_input is None else function(self.of_input, *arguments)
        return Tap(function(self.of_state, *arguments), of_input)


def respond(step: Tap, taps: Sequence[Tap], inputs: Tensor, start: Tensor, *, reverse: bool = False) -> list[Tensor]:
    """Run x ← step(x, u) over `inputs` (..., T, k) from `start` (..., ds), and return each tap's output (..., T, p).

    All matrices have n ≤ T steps, the last of which repeats. Going forwards, the state after each step is returned
    too, in first place. With `reverse` time runs backwards, and `start` must be zero.
    """
    length, varying = inputs.shape[-2], step.of_state.shape[-3]
    chunk = CHUNK_UNIT * max(1, CHUNK_ENTRIES * varying // step.of_state.numel() // CHUNK_UNIT)
    spans = [*pairwise(sorted({*range(0, varying, chunk), varying * (varying > 1), length}))]
    order = slice(None, None, -1 if reverse else 1)
    outputs = []
    for begin, end in spans[order]:
        part = [tap.map(window, begin, end) for tap in (step, *taps)]
        run = _blocked if _worth_blocking(part, inputs[..., begin:end, :]) else _direct
        output, start = run(part, inputs[..., begin:end, :], start, reverse)
        outputs.append(output)
    return [_join_spans(parts) for parts in zip(*outputs[order], strict=True)]


def _join_spans(parts: Sequence[Tensor]) -> Tensor:
    """With time outermost and series innermost in memory, as the spans are as a rule."""
    if len(parts) == 1:
        return parts[0]
    return torch.cat([part.movedim((-2, -1), (0, 1)) for part in parts]).movedim((0, 1), (-2, -1))


def _columns(system: Sequence[Tap], inputs: Tensor, start: Tensor, reverse: bool) -> tuple[list[Tensor], Tensor]:
    """The recurrence on inputs (..., T, k, c): c columns at once. Returns the outputs and the state at the end."""
    step, *taps = system
    assert step.of_input is not None
    states = affine_states(step.of_state, matmul(step.of_input, inputs), start, reverse=reverse)
    before, after = (states[..., 1:, :, :], states[..., :-1, :, :])[:: 1 if reverse else -1]
    outputs = [
        matmul(tap.of_state, before, None if tap.of_input is None else matmul(tap.of_input, inputs)) for tap in taps
    ]
    return outputs if reverse else [after, *outputs], states[..., 0 if reverse else -1, :, :]


def _direct(system: Sequence[Tap], inputs: Tensor, start: Tensor, reverse: bool) -> tuple[list[Tensor], Tensor]:
    columns = vectorize(inputs.unsqueeze(-1), fast_axis(system[0].of_state))
    outputs, end = _columns(system, columns, start[..., None, :, None], reverse)
    return [output.squeeze(-1) for output in outputs], end.squeeze(-1)


def _block_length(inputs: Tensor) -> int:
    """About 32 inputs a block balances the cost of the products against that of the recurrence between blocks.

    A divisor of the length saves padding. One always exists for a span that is followed by the steady state.
    """
    length, width = inputs.shape[-2:]
    ideal = min(CHUNK_UNIT, 2 ** max(2, round(math.log2(32 / width))))
    divisors = [size for size in range(max(2, ideal // 2), 3 * ideal // 2 + 1) if length % size == 0]
    return min(divisors, key=lambda size: abs(size - 0.8 * ideal), default=min(ideal, length))


def _worth_blocking(system: Sequence[Tap], inputs: Tensor) -> bool:
    """Whether each block's response would be used more often than it has columns."""
    if any(matrix is not None and matrix.dim() > 3 for tap in system for matrix in tap):
        return False
    uses = math.prod(inputs.shape[:-2])
    if system[0].of_state.shape[-3] == 1:
        uses *= inputs.shape[-2] // CHUNK_UNIT or 1
    return uses >= 32


def _blocked(system: Sequence[Tap], inputs: Tensor, start: Tensor, reverse: bool) -> tuple[list[Tensor], Tensor]:
    """Within a block of steps the outputs are one matrix product with the block's inputs and first state.

    That matrix comes from running the recurrence on the identity. Only the states between blocks remain sequential.
    Series are the columns throughout, so the outputs are views that the next recurrence can take without a copy.
    """
    *batch, length, width = inputs.shape
    dim, size = start.shape[-1], _block_length(inputs)
    blocks = -(-length // size)

    def by_block(matrix: Tensor) -> Tensor:
        return matrix[None] if len(matrix) == 1 else stretch(matrix, blocks * size).unflatten(0, (blocks, size))

    basis = identity(dim + size * width, inputs)
    split = [tap.map(by_block) for tap in system]
    responses, to_end = _columns(split, basis[dim:].unflatten(0, (size, width)), basis[None, :dim], reverse)

    columns = inputs.reshape(-1, length * width).mT
    if length % size:
        columns = pad(columns, (0, 0, 0, -length % size * width))
    grouped = columns.contiguous().unflatten(0, (blocks, -1))
    first = start.expand(*batch, dim).reshape(1, -1, dim).mT
    states = affine_states(to_end[..., :dim], _apply(to_end[..., dim:], grouped), first, reverse=reverse)
    known = torch.cat([states[1:] if reverse else states[:-1], grouped], 1)
    outputs = [_apply(each.flatten(1, 2), known).reshape(blocks * size, -1, *batch)[:length] for each in responses]
    end = states[0 if reverse else -1].mT.reshape(*batch, dim)
    return [output.movedim((0, 1), (-2, -1)) for output in outputs], end


def _apply(response: Tensor, columns: Tensor) -> Tensor:
    """(blocks or 1, p, w) times (blocks, w, series)."""
    if len(response) == 1 and columns.shape[-1] < 8:  # too thin for a product a block
        return (columns.mT @ response[0].mT).mT
    return torch.bmm(response.expand(len(columns), -1, -1), columns)

"""Recursions over time, on series shaped (..., T, m, n).

A series shorter than the recursion stands for one whose last matrix repeats. Length 1 is thus a constant.
"""

from collections.abc import Callable, Sequence

import torch
from torch import Tensor

from advssm_torch.ssm.linalg import join, matmul, sandwich

Steps = Sequence[Tensor]

_SHORT, _WIDE = 24, 1000  # steps, and entries a step


def time_first(series: Tensor, axes: int, rank: int) -> Tensor:
    """From (..., T, *axes) to (T, ..., *axes), with `rank` batch axes."""
    return series[(None,) * (rank + 1 + axes - series.dim())].movedim(rank, 0)


def window(series: Tensor, start: int, stop: int) -> Tensor:
    """Steps `start` to `stop`, or the one matrix that they all share."""
    last = series.shape[-3] - 1
    return series[..., last:, :, :] if start >= last else stretch(series[..., start:stop, :, :], stop - start)


def stretch(series: Tensor, length: int) -> Tensor:
    """Spell out the repeats, up to `length` steps."""
    missing = length - series.shape[-3]
    if missing <= 0:
        return series
    repeats = series[..., -1:, :, :].expand(*series.shape[:-3], missing + 1, -1, -1)
    return repeats if series.shape[-3] == 1 else join([series[..., :-1, :, :], repeats], -3)


def each_step(series: Tensor, length: int) -> Sequence[Tensor]:
    """The steps of a constant or full series, each (..., m, n)."""
    return [series.squeeze(-3)] * length if series.shape[-3] == 1 else series.unbind(-3)


def every(steps: Steps, start: int, stop: int, stride: int) -> Steps:
    """A slice of each series that is not constant."""
    return [s if s.shape[-3] == 1 else s[..., start:stop:stride, :, :] for s in steps]


def interleave(parts: Steps) -> Tensor:
    """Undo `every`: part i supplies steps i, i + len(parts), and so on."""
    if len(parts) == 1:
        return parts[0]
    whole = parts[-1].new_empty(*parts[-1].shape[:-3], sum(part.shape[-3] for part in parts), *parts[-1].shape[-2:])
    for index, part in enumerate(parts):
        whole[..., index :: len(parts), :, :] = part
    return whole


def scan(
    steps: Steps,
    start: Tensor,
    length: int,
    compose: Callable[[Steps, Steps], Steps],
    advance: Callable[[Steps, Tensor], Tensor],
) -> Tensor:
    """`start` and the state after each of `length` steps, in about 2 log₂(length) batched calls.

    Neighbouring steps are composed in pairs, the half-length problem gives every second state, and one call to
    `advance` fills in the others. Constant steps need only be squared, which doubles the known states each time.
    """
    if all(step.shape[-3] == 1 for step in steps):
        states = join([start, advance(steps, start)], -3)
        while (known := states.shape[-3]) <= length:
            steps = compose(steps, steps)
            states = torch.cat([states, advance(steps, states[..., : length + 1 - known, :, :])], -3)
        return states

    half = length // 2
    even = scan(compose(every(steps, 0, 2 * half, 2), every(steps, 1, length, 2)), start, half, compose, advance)
    odd = advance(every(steps, 0, length, 2), even[..., : length - half, :, :])
    return interleave([even, odd])


def affine_states(
    factor: Tensor, offset: Tensor, start: Tensor, *, two_sided: bool = False, reverse: bool = False
) -> Tensor:
    """All T + 1 states of x ← factor x + offset, or of X ← factor X factorᵀ + offset, in the order of time.

    `offset` has T steps, `factor` T or one, and `start` one. With `reverse` the recursion starts at the far end.
    """
    apply = sandwich if two_sided else matmul
    length = offset.shape[-3]
    # A plain loop does half the work of a scan, which pays if it is short or if each step already fills the machine.
    if length <= _SHORT or offset.numel() >= _WIDE * length:
        order = slice(None, None, -1 if reverse else 1)
        states = [start.squeeze(-3)]
        for step, shift in zip(each_step(factor, length)[order], offset.unbind(-3)[order], strict=True):
            states.append(apply(step, states[-1], shift))
        states[0] = states[0].expand_as(states[-1])
        return torch.stack(states[order], -3)
    if reverse:
        return affine_states(factor.flip(-3), offset.flip(-3), start, two_sided=two_sided).flip(-3)
    return scan(
        (factor, offset),
        start,
        length,
        lambda first, second: (matmul(second[0], first[0]), apply(second[0], first[1], second[1])),
        lambda step, state: apply(step[0], state, step[1]),
    )

"""The check of a guessed track: steps redone in torch from its beliefs must give those beliefs back."""

import math

import torch
from torch import Tensor

from advssm_torch._native import Declined
from advssm_torch.filters.methods.recursion import History, Recursion, axes_of
from advssm_torch.ssm.linalg import diagonal, outer

SAMPLE = 4096  # steps that are redone, where no gradient needs them all
_ROUNDING = {False: 1e-14, True: 2e-6}  # of a step in float64, and of one with parts in float32
_GOLDEN = (math.sqrt(5) - 1) / 2  # its multiples spread a sample over the series without a rhythm


class Mismatch(Declined):
    """Torch does not confirm what a faster method found."""


@torch.no_grad()
def compare(before: list[Tensor], guess: History, redone: History, *, rounds: bool) -> None:
    """Raise `Mismatch` unless they agree to rounding, each entry on the scale of its own standard deviation."""
    rounding, (mean, cov, *memory) = _ROUNDING[rounds], redone.carried
    std, size = diagonal(cov).abs().sqrt(), mean.abs() + before[0].abs()
    wide = std + diagonal(before[1]).abs().sqrt()  # a wide prior costs digits in the step that ends it
    share = max(1e-9, 10 * rounding)
    blur = share + (rounding * size / std).nan_to_num(0.0, 0.0).amax(-1)  # of a whitened innovation
    reach = 1 + redone.distance_sq.sqrt()
    room = [
        (share * std + rounding * wide) * reach.unsqueeze(-1) + rounding * size,
        10 * blur[..., None, None] * outer(std) + rounding * outer(wide),
        *(10 * blur.unsqueeze(-1) * (1 + x.abs()) for x in memory),
        100 * blur * reach.square(),
    ]
    pairs = zip([*guess.carried, guess.log_density], [*redone.carried, redone.log_density], room, strict=True)
    fine = torch.stack([((found - right).abs() <= allowed).all() for found, right, allowed in pairs])
    if not fine.all():
        name = (["mean", "covariance", "memory"][: len(fine) - 1] + ["log density"])[int(fine.int().argmin())]
        raise Mismatch(f"a step that is redone in torch gives another {name}")


@torch.no_grad()
def verify(recursion: Recursion, guess: History, *, rounds: bool, sample: bool = False) -> None:
    """Redo all steps. With `sample`, a spread of them will do, with those at which each input is least and greatest."""
    before, given, shape = recursion.before(guess.carried), recursion.together(), guess.log_density.shape
    if sample and (count := math.prod(shape)) > SAMPLE:
        inputs = [before[0], diagonal(before[1]), *before[2:], guess.distance_sq.unsqueeze(-1)]
        inputs += [x.flatten(-axes_of(name)) for name, x in given.items() if name in recursion.varying]
        spread = ((torch.arange(SAMPLE, dtype=torch.float64, device="cpu") * _GOLDEN % 1) * count).long()
        flat = torch.cat([spread, spread.new_tensor([count - 1]), *(_extremes(x, shape) for x in inputs)])
        index = [flat // math.prod(shape[axis + 1 :]) % size for axis, size in enumerate(shape)]

        def rows(x: Tensor, axes: int) -> Tensor:
            return x if x.dim() == axes else x.expand(*shape, *x.shape[x.dim() - axes :])[tuple(index)]

        before, found = ([rows(x, x.dim() - len(shape)) for x in each] for each in (before, guess.carried))
        given = {name: rows(x, axes_of(name)) for name, x in given.items()}
        guess = History(found, rows(guess.log_density, 0), rows(guess.distance_sq, 0))
    compare(before, guess, recursion.advance(before, given), rounds=rounds)


def _extremes(values: Tensor, shape: torch.Size) -> Tensor:
    """The flat places of the least and the greatest of each entry of (T, ..., k)."""
    columns = values.expand(*shape, -1).movedim(-1, 0).flatten(1).double().nan_to_num(0.0).numpy()
    return torch.cat([torch.from_numpy(find(1)) for find in (columns.argmin, columns.argmax)])

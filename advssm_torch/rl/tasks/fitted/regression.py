"""A linear map, with a small network for the outputs on which that predicts held-out rows better."""

import copy
import math
from collections.abc import Callable
from itertools import pairwise

import torch
from torch import Tensor, nn
from torch.nn.functional import binary_cross_entropy_with_logits, linear, smooth_l1_loss

Loss = Callable[[Tensor, Tensor], Tensor]  # of each prediction, given its target

_BATCH, _RATE, _TRIALS = 256, 6e-3, 20
_ROWS_PER_FEATURE = 3  # with fewer, only a mean is fitted
_WORTHWHILE = 0.9  # the network must bring the held-out loss under this share of the linear map's


class Regressor(nn.Module):
    """slope x + offset + gain ⊙ network(x). The network has two tanh layers, so far from the data it levels off."""

    slope: Tensor
    offset: Tensor
    gain: Tensor

    def __init__(self, inputs: int, outputs: int, hidden: int) -> None:
        """All zero. With `hidden` 0 there is no network."""
        super().__init__()
        self.hidden = hidden
        shapes = {"slope": (outputs, inputs), "offset": (outputs,), "gain": (outputs,)}
        for number, (before, after) in enumerate(pairwise((inputs, hidden, hidden, outputs)) if hidden else ()):
            shapes |= {f"weight{number}": (after, before), f"bias{number}": (after,)}
        for name, shape in shapes.items():
            self.register_buffer(name, torch.zeros(shape, dtype=torch.float64, device="cpu"))

    def layers(self) -> list[tuple[Tensor, Tensor]]:
        return [(getattr(self, f"weight{i}"), getattr(self, f"bias{i}")) for i in range(3 if self.hidden else 0)]

    def forward(self, features: Tensor) -> Tensor:
        plain = linear(features, self.slope, self.offset)
        if not self.hidden:
            return plain
        first, second, last = self.layers()
        return plain.addcmul(self.gain, linear(linear(linear(features, *first).tanh(), *second).tanh(), *last))

    def jacobian(self, features: Tensor) -> Tensor:
        """(..., outputs, inputs)."""
        if not self.hidden:
            return self.slope.expand(*features.shape[:-1], -1, -1)
        first, second, last = self.layers()
        inner = linear(features, *first).tanh()
        outer = linear(inner, *second).tanh()
        by_inner = ((self.gain[:, None] * last[0]) * (1 - outer.square()).unsqueeze(-2)) @ second[0]
        return self.slope + (by_inner * (1 - inner.square()).unsqueeze(-2)) @ first[0]


def fit_values(
    features: Tensor, targets: Tensor, held_out: Tensor, generator: torch.Generator, updates: int
) -> Regressor:
    """Least squares, then the network on what is left. For the network, rare large errors count for less."""
    plain = Regressor(features.shape[1], targets.shape[1], 0)
    if (~held_out).sum() < _ROWS_PER_FEATURE * features.shape[1] or not held_out.any():
        plain.offset = targets.mean(0).nan_to_num()
        return plain
    design = torch.cat([features, torch.ones_like(features[:, :1])], -1)[~held_out]
    ridge = 1e-8 * len(design) * torch.eye(design.shape[1], dtype=design.dtype, device="cpu")
    solution = torch.linalg.solve(design.T @ design + ridge, design.T @ targets[~held_out]).T
    plain.slope, plain.offset = solution[:, :-1].contiguous(), solution[:, -1].contiguous()
    left = (targets - plain(features)).square().mean(0).sqrt()
    unit = torch.where(left > 1e-4 * targets.std(0) + 1e-9, left, 0)  # what is left of an exact fit is rounding

    def loss(predicted: Tensor, wanted: Tensor) -> Tensor:
        error = (predicted - wanted) * torch.where(unit > 0, 1 / unit, 0).to(predicted.dtype)
        return smooth_l1_loss(error, torch.zeros_like(error), reduction="none", beta=0.1)

    return _improve(plain, unit, loss, features, targets, held_out, generator, updates) if unit.any() else plain


def fit_log_odds(
    features: Tensor, happened: Tensor, held_out: Tensor, generator: torch.Generator, updates: int
) -> Regressor:
    """The log-odds (..., 1) of an event: its overall rate, and the network if that does better."""
    plain, rate = Regressor(features.shape[1], 1, 0), (happened.sum() + 0.01) / (len(happened) + 0.02)
    plain.offset += rate.logit()

    def loss(predicted: Tensor, wanted: Tensor) -> Tensor:
        return binary_cross_entropy_with_logits(predicted, wanted, reduction="none")

    if happened.all() or not happened.any():
        return plain
    targets = happened.double()[:, None]
    return _improve(plain, torch.ones_like(plain.gain), loss, features, targets, held_out, generator, updates)


@torch.enable_grad()
def _improve(
    plain: Regressor,
    gain: Tensor,
    loss: Loss,
    features: Tensor,
    targets: Tensor,
    held_out: Tensor,
    generator: torch.Generator,
    updates: int,
) -> Regressor:
    """Train a network on top of `plain`, and keep it for the outputs that it helps."""
    model = Regressor(features.shape[1], targets.shape[1], 64 if features.shape[1] <= 24 else 128)
    model.slope, model.offset, model.gain = plain.slope, plain.offset, gain
    model.float()
    for weight, _ in model.layers()[:-1]:
        weight.normal_(0, 1 / math.sqrt(weight.shape[1]), generator=generator)
    weights = [part.requires_grad_() for layer in model.layers() for part in layer]
    optimizer = torch.optim.Adam(weights, _RATE, fused=True)
    inputs, wanted, trial = features[~held_out].float(), targets[~held_out].float(), features[held_out].float()
    baseline = best = loss(plain(features[held_out]), targets[held_out]).mean(0)
    kept = None
    for update in range(1, updates + 1):
        optimizer.param_groups[0]["lr"] = _RATE * (1 + math.cos(math.pi * (update - 1) / updates)) / 2
        rows = torch.randint(len(inputs), (_BATCH,), generator=generator, device="cpu")
        optimizer.zero_grad()
        loss(model(inputs[rows]), wanted[rows]).mean().backward()
        optimizer.step()
        if update % max(1, updates // _TRIALS) == 0:
            with torch.no_grad():
                score = loss(model(trial).double(), targets[held_out]).mean(0)
            if score.sum() < best.sum():
                best, kept = score, copy.deepcopy({name: x.detach() for name, x in model.state_dict().items()})
    helped = best < _WORTHWHILE * baseline
    if kept is None or not helped.any():
        return plain
    result = Regressor(features.shape[1], targets.shape[1], model.hidden)
    result.load_state_dict(kept | {"slope": plain.slope, "offset": plain.offset, "gain": gain * helped})
    return result

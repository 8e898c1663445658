"""Any model and rule at native speed: one plain step is recorded, and then played along the series.

The tape is only a guess at what torch would do, so `verify.py` checks its result. Its backward pass is recorded too,
which solves the adjoint's recurrence without forming a Jacobian.
"""

import logging
import math
from collections.abc import Sequence
from functools import partial

import numpy as np
import torch
from torch import Tensor

from advssm_torch._native import Declined, Looped, admit
from advssm_torch.filters.methods.adjoint import admit_adjoint, pull, with_gradients
from advssm_torch.filters.methods.recursion import (
    CARRIED_AXES,
    History,
    Recursion,
    axes_of,
    carried,
    users_faults_declined,
)
from advssm_torch.filters.methods.verify import Mismatch, verify
from advssm_torch.filters.rules import kalman_update

log = logging.getLogger(__name__)


def filter_on_tape(recursion: Recursion) -> History:
    """Raises `Declined`."""
    admit(*recursion.inputs, gradients=True)
    taped = _Taped(recursion)
    try:
        return taped.checked_track()
    except Mismatch:
        if not taped.tapes.forget():
            raise
    return filter_on_tape(recursion)


class _Taped:
    """Tensors are laid out as the player wants them: (steps or 1, series or 1, ·)."""

    def __init__(self, recursion: Recursion) -> None:
        self.recursion, self.count = recursion, len(carried(recursion.start))
        self.steps, self.rows = recursion.length, math.prod(recursion.batch)
        given, model = recursion.together(), recursion.model
        self.names = list(given)
        self.starts = [self._lay_out(*each) for each in zip(carried(recursion.start), CARRIED_AXES, strict=False)]
        laid_out = [self._lay_out(x, axes_of(name)) for name, x in given.items()]
        self.given = [x.double() for x in laid_out]
        self.examples = [x[0, :1] for x in self.starts]
        self.examples += [
            x[0, 0] if y.dim() == axes_of(name) else x[0, :1]
            for x, (name, y) in zip(laid_out, given.items(), strict=True)
        ]
        settings = (recursion.rule is kalman_update, *self.names, model.settings())
        self.tapes = Looped(self._probe, self.examples, settings)

    def _lay_out(self, tensor: Tensor, axes: int) -> Tensor:
        batch, own = self.recursion.batch, tensor.shape[tensor.dim() - axes :]
        tensor = tensor.detach()[(None,) * (1 + len(batch) + axes - tensor.dim())]
        if tensor[0].numel() > math.prod(own):
            tensor = tensor.expand(-1, *batch, *own)
        tensor = tensor.reshape(len(tensor), -1, *own)
        return tensor if tensor[0, 0].is_contiguous() else tensor.contiguous()

    def _split(self, tensors: Sequence[Tensor]) -> tuple[Sequence[Tensor], dict[str, Tensor]]:
        return tensors[: self.count], dict(zip(self.names, tensors[self.count :], strict=False))

    def _probe(self, *tensors: Tensor) -> object:
        """All of a step that can differ between two calls."""
        before, given = self._split(tensors)
        if self.recursion.rule is not kalman_update:
            return self.recursion.advance(before, given)
        with users_faults_declined():
            return self.recursion.model.call_functions(before[0], given.get("action"))

    def _forward(self, *tensors: Tensor) -> list[Tensor]:
        after, *scores = self.recursion.advance(*self._split(tensors))
        return [*after, *scores]

    def _backward(self, *tensors: Tensor) -> list[Tensor]:
        """From the step's inputs, the pull on the earlier belief, and the weights of its results, to the earlier λ."""
        (before, given), rest = self._split(tensors), tensors[len(self.examples) :]
        with torch.enable_grad():
            before = [x.clone().requires_grad_() for x in before]
            after, log_density, _ = self.recursion.advance(before, given)
        try:
            passed = pull([*after, log_density], rest[self.count :], before)
        except RuntimeError as error:
            raise Declined(f"its backward pass raised {error!r}") from error
        return [direct + more for direct, more in zip(rest, passed, strict=False)]

    def _room(self, steps: int, *shape: int) -> Tensor:
        """Each series in one piece, as the layers return it."""
        return torch.from_numpy(np.empty((self.rows, steps, *shape))).transpose(0, 1)

    def checked_track(self) -> History:
        recursion, solver = self.recursion, None
        tape = self.tapes.tape("a step", self._forward, self.examples)
        if torch.is_grad_enabled() and any(x.requires_grad for x in (*recursion.inputs, *self.tapes.parameters)):
            try:
                beliefs = self.examples[: self.count]
                examples = [*self.examples, *beliefs, *beliefs, beliefs[0][:, 0]]
                solver = partial(self._solve, self.tapes.tape("a step's backward pass", self._backward, examples))
            except Declined as reason:
                log.debug("the backward pass has no tape, since %s", reason)
                admit_adjoint(recursion, by_jacobians=True)
            finish = partial(with_gradients, solver=solver)
        else:
            finish = None
        tables, scores = (
            [self._room(self.steps + 1, *x.shape[2:]) for x in self.starts],
            [self._room(self.steps) for _ in range(2)],
        )
        for table, start in zip(tables, self.starts, strict=True):
            table[:1] = start
        after = [table[1:] for table in tables]
        self.tapes.play(tape, [*(table[:-1] for table in tables), *self.given, *after, *scores], self.steps, self.rows)
        *after, log_density, distance_sq = (
            x.view(self.steps, *recursion.batch, *x.shape[2:]) for x in (*after, *scores)
        )
        track = History(after, log_density, distance_sq)
        if finish is not None:
            return finish(recursion, track, rounds=tape.rounds)
        verify(recursion, track, rounds=tape.rounds, sample=True)
        return track

    def _solve(self, tape: object, before: list[Tensor], own: list[Tensor], weight: Tensor) -> list[Tensor]:
        tables = [self._room(self.steps + 1, *x.shape[2:]) for x in self.starts]
        for table, direct in zip(tables, own, strict=True):
            table[0], table[1:] = 0.0, direct.reshape(table[1:].shape)
        earlier, later = [table[:-1] for table in tables], [table[1:] for table in tables]
        inputs = [*map(self._lay_out, before, CARRIED_AXES), *self.given, *earlier, *later, self._lay_out(weight, 0)]
        self.tapes.play(tape, [*inputs, *earlier], self.steps, self.rows, backwards=True)
        return [adjoint.view(x.shape) for adjoint, x in zip(later, own, strict=True)]

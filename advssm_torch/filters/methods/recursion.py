"""A filter as the recursion b[t] = g(b[t−1], given[t]), where b is the mean, the covariance and a rule's memory.

In this form a step can be done on its own, recorded, or redone for all steps at once. Time is the first axis here, so
that whatever a model's functions hold for each series still broadcasts.
"""

from collections.abc import Iterator, Sequence
from contextlib import contextmanager
from typing import NamedTuple

import torch
from torch import Tensor

from advssm_torch._native import Declined
from advssm_torch._support.checks import broadcast_shapes
from advssm_torch._support.waits import anywhere
from advssm_torch.filters.methods.stepwise import filter_stepwise, step
from advssm_torch.filters.rules import UpdateRule
from advssm_torch.filters.series import Series, check_faults
from advssm_torch.ssm.belief import Belief
from advssm_torch.ssm.calls import is_users_fault
from advssm_torch.ssm.covariance import check_covariance
from advssm_torch.ssm.model import StateSpaceModel

CARRIED_AXES = (1, 2, 1)  # of one mean, covariance and memory


def axes_of(name: str) -> int:
    return 1 if name in ("obs", "observed", "action") else 2


def carried(belief: Belief) -> list[Tensor]:
    return [*belief] if belief.memory is None else [*belief, belief.memory]


def stack_steps(steps: Sequence[Tensor], axes: int, rank: int) -> Tensor:
    """(T, ..., *axes) with `rank` batch axes, of which those that all steps share stay 1."""
    shape = broadcast_shapes((1,) * (rank + axes), *{tuple(x.shape) for x in steps})
    return torch.stack([x if x.shape == shape else x.expand(shape) for x in steps])


@contextmanager
def users_faults_declined() -> Iterator[None]:
    """Users' code may refuse one row, or many steps at once. If it refuses the plain steps too, they will say so."""
    try:
        yield
    except Exception as error:
        if isinstance(error, Declined) or not is_users_fault(error):
            raise
        raise Declined(f"a function or the rule raised {error!r}") from error


class History(NamedTuple):
    """The results of all steps, each (T, ..., ·)."""

    carried: list[Tensor]
    log_density: Tensor
    distance_sq: Tensor


class Recursion(NamedTuple):
    """Everything is in float64."""

    model: StateSpaceModel
    rule: UpdateRule
    start: Belief
    constant: dict[str, Tensor]  # (..., ·)
    varying: dict[str, Tensor]  # (T, ..., ·), each with only the batch axes that it was given
    batch: tuple[int, ...]
    dtype: torch.dtype  # of the data

    @classmethod
    def of(cls, model: StateSpaceModel, rule: UpdateRule, series: Series) -> "Recursion":
        matrices, (mean, cov) = model.step_matrices(), model.prior(torch.float64)
        data = {"obs": series.obs, "action": series.actions}
        varying = {name: x.double().movedim(-2, 0) for name, x in data.items() if x is not None}
        varying |= {} if series.observed is None else {"observed": series.observed.movedim(-2, 0)}
        varying |= {name: matrices.pop(name).movedim(-3, 0) for name in sorted(model.time_varying)}
        constant = {name: matrix.squeeze(-3) for name, matrix in matrices.items()}
        start = Belief(mean.expand(*series.batch, -1), cov)
        return cls(model, rule, start, constant, varying, series.batch, series.obs.dtype)

    @property
    def length(self) -> int:
        return len(self.varying["obs"])

    @property
    def inputs(self) -> list[Tensor]:
        return [*carried(self.start), *self.constant.values(), *self.varying.values()]

    def part(self, steps: slice, start: Belief) -> "Recursion":
        return self._replace(start=start, varying={name: x[steps] for name, x in self.varying.items()})

    def each(self) -> list[dict[str, Tensor]]:
        """What each step is given."""
        steps = zip(*(x.unbind() for x in self.varying.values()), strict=True)
        return [self.constant | dict(zip(self.varying, tensors, strict=True)) for tensors in steps]

    def together(self, steps: slice = slice(None)) -> dict[str, Tensor]:
        """What many steps are given, with all batch axes behind that of time."""
        rank = 1 + len(self.batch)
        lined_up = {name: x[steps, *(None,) * (rank + axes_of(name) - x.dim())] for name, x in self.varying.items()}
        return self.constant | lined_up

    def before(self, after: Sequence[Tensor]) -> list[Tensor]:
        """The belief before each step, from that after it, with the whole batch."""
        return [
            torch.cat([first.expand(1, *self.batch, *[-1] * axes), rest[:-1].expand(-1, *self.batch, *[-1] * axes)])
            for first, rest, axes in zip(carried(self.start), after, CARRIED_AXES, strict=False)
        ]

    def advance(self, before: Sequence[Tensor], given: dict[str, Tensor]) -> History:
        """g, on any rows, with each result in their shape."""
        with users_faults_declined():
            belief, log_density, distance_sq, faults = step(self.model, self.rule, Belief(*before), given, self.dtype)
        after = carried(belief)
        if faults is not None and faults.is_cpu:
            raise Declined("the model predicts an entry exactly")
        if len(after) != len(before) or any(not _fits(new, old) for new, old in zip(after, before, strict=True)):
            raise Declined("the rule's results change their shape or dtype")
        return History([new.expand_as(old) for new, old in zip(after, before, strict=True)], log_density, distance_sq)

    def stepwise(self) -> tuple[History, Belief]:
        """By the plain method, with the last belief."""
        beliefs, *scores, faults = zip(
            *filter_stepwise(self.model, self.rule, self.start, self.each(), self.dtype), strict=True
        )
        if (found := [x for x in faults if x is not None]) and anywhere(torch.stack(found)):
            if "process_cov" in self.model.noise_functions:  # which may be their cause
                for belief, given in zip((self.start, *beliefs), self.each(), strict=False):
                    check_covariance(
                        "process_cov", self.model.noise_at("process_cov", belief.mean, given.get("action"))
                    )
            check_faults(torch.stack(found))
        steps, rank = [carried(belief) for belief in beliefs], len(self.batch)
        keeps_memory = len({x[2].shape if len(x) > 2 else None for x in steps}) == 1
        parts = zip(zip(*steps, strict=False), CARRIED_AXES[: 2 + keeps_memory], strict=False)
        return History(
            [stack_steps(*part, rank) for part in parts], *(stack_steps(x, 0, rank) for x in scores)
        ), beliefs[-1]


def _fits(new: Tensor, old: Tensor) -> bool:
    sizes = zip(new.shape[::-1], old.shape[::-1], strict=False)
    return new.dtype == old.dtype and new.dim() <= old.dim() and all(x in (1, y) for x, y in sizes)

"""The way from the sensor to the filter: when the attacker may strike, and what stops it."""

from contextlib import nullcontext
from typing import Any, NamedTuple

import numpy as np
import torch
from torch import Tensor

from advssm_torch._native import without_tapes
from advssm_torch._support.checks import check_finite
from advssm_torch._support.waits import is_checking
from advssm_torch.objectives.recall import recalling_part
from advssm_torch.rl.loop.scenario import Attacker, Perturbation, Scenario, Situation, Strike
from advssm_torch.ssm.calls import is_ours


class Delivery(NamedTuple):
    """What the filter receives at one step."""

    obs: Tensor  # a row for each running episode
    rows: Tensor  # those that were attacked, unless `struck` spares them
    stalled: Tensor | float = 0.0  # (rows,)
    struck: Tensor | None = None  # (rows,), from an attacker that chose on the device

    def merge(self, others: Tensor, own: Tensor) -> Tensor:
        """`own` (rows, ...) at the attacked episodes, and `others` (episodes, ...) at the rest."""
        if self.struck is not None:
            own = torch.where(self.struck.view(-1, *[1] * (others.dim() - 1)), own, others[self.rows])
        return others.index_put((self.rows,), own.to(others.dtype))


class ChannelState(NamedTuple):
    """What the way remembers of each running episode. What decides who is open to attack stays on the host."""

    attacker: Tensor | None  # the attacker's memory
    watched: Tensor  # the detector's memory
    recent: np.ndarray  # the latest strikes, as in `Situation`
    shut_out: np.ndarray  # whether the detector has raised its alarm

    @classmethod
    def start(cls, scenario: Scenario, like: Tensor) -> "ChannelState":
        """`like` is an observation of every episode."""
        watched = 0 if scenario.detector is None else scenario.detector.memory_size(like.shape[-1])
        recent = np.zeros((len(like), (scenario.window or 1) - 1), dtype=bool)
        return cls(None, like.new_zeros(len(like), watched), recent, np.zeros(len(like), dtype=bool))

    def allowed(self, scenario: Scenario, uniform: np.ndarray) -> np.ndarray:
        """The rows that are open to attack. Without a window, the `uniform` draws decide."""
        is_open = uniform < scenario.probability if scenario.window is None else self.recent.sum(1) < scenario.budget
        return np.flatnonzero(is_open & ~self.shut_out)

    def after(self, attacked: np.ndarray, alarm: np.ndarray | None) -> "ChannelState":
        recent = np.column_stack([self.recent[:, 1:], attacked]) if self.recent.shape[1] else self.recent
        return self._replace(recent=recent, shut_out=self.shut_out if alarm is None else self.shut_out | alarm)


def strike_of(attacker: Perturbation | Attacker, situation: Situation) -> Strike:
    """The move of an attacker of either kind."""
    with nullcontext() if is_ours(attacker) else without_tapes():
        strike = getattr(attacker, "strike", None)
        return _at_every_chance(attacker, situation) if strike is None else strike(situation)


def deliver(attacker: Perturbation | Attacker, situation: Situation) -> tuple[Delivery, Tensor | None]:
    """Let the attacker strike. Also returns its next memory."""
    rows, obs, stalled, memory = strike_of(attacker, situation)
    honest, allowed, struck = situation.opportunity.obs, situation.allowed, None
    if not len(rows):
        return Delivery(honest, allowed[:0]), memory
    if rows.dtype == torch.bool:
        if rows.shape != allowed.shape:
            raise ValueError(f"the attacker gave {len(rows)} flags for the {len(allowed)} rows of situation.allowed")
        rows, struck = allowed, rows
    elif rows is not allowed:
        in_turn = (rows.unsqueeze(-1) == allowed).any(-1).all()
        if is_checking() and not in_turn:
            raise ValueError("the attacker struck an episode that is not among situation.allowed")
        rows, obs = rows * in_turn, torch.where(in_turn, obs, torch.nan)  # unchecked, bad input gives NaN
    delivery = Delivery(honest, rows, stalled, struck)
    check_finite("the attacker's observation", obs if struck is None else obs.where(struck.unsqueeze(-1), 0))
    return delivery._replace(obs=delivery.merge(honest, obs)), memory


def _at_every_chance(perturbation: Any, situation: Situation) -> Strike:
    rows = situation.allowed
    if not len(rows):
        return Strike(rows, situation.opportunity.obs[:0])
    with recalling_part(rows):
        return Strike(rows, *perturbation(situation.opportunity.select(rows)))

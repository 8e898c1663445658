"""The way from the sensor to the filter: when the attacker may strike, and what stops it."""

from contextlib import nullcontext
from typing import NamedTuple

import numpy as np
import torch
from torch import Tensor

from advssm_torch._native import without_tapes
from advssm_torch._support.checks import check_finite
from advssm_torch.rl.loop.scenario import Opportunity, Scenario, Situation, strike
from advssm_torch.ssm.calls import is_ours


class Delivery(NamedTuple):
    """What the filter receives at one step, with a row for each running episode."""

    obs: Tensor
    rows: Tensor  # those that were attacked
    stalled: Tensor | float  # (rows,)


class ChannelState(NamedTuple):
    """What the way remembers of each running episode."""

    attacker: Tensor | None  # the attacker's memory
    recent: Tensor  # the latest strikes, as in `Situation`
    watched: Tensor  # the detector's memory
    shut_out: np.ndarray  # whether the detector has raised its alarm

    @classmethod
    def start(cls, scenario: Scenario, like: Tensor) -> "ChannelState":
        """`like` is an observation of every episode."""
        watched = 0 if scenario.detector is None else scenario.detector.memory_size(like.shape[-1])
        recent = like.new_zeros(len(like), (scenario.window or 1) - 1)
        return cls(None, recent, like.new_zeros(len(like), watched), np.zeros(len(like), dtype=bool))


def deliver(
    scenario: Scenario,
    state: ChannelState,
    opportunity: Opportunity,
    step: np.ndarray,
    inputs: Tensor | None,
    uniform: np.ndarray,
) -> tuple[Delivery, ChannelState]:
    """Let the attacker strike within the scenario's limits. `uniform` decides which episodes are open to it."""
    memory, recent, watched, shut_out = state
    delivery = Delivery(opportunity.obs, opportunity.episode[:0], 0.0)
    if scenario.perturbation is not None:
        is_open = uniform < scenario.probability
        if scenario.window is not None:
            is_open = (recent.sum(1) < scenario.budget).cpu().numpy()
        allowed, ages = (torch.as_tensor(x, device=recent.device) for x in (np.flatnonzero(is_open & ~shut_out), step))
        situation = Situation(opportunity, ages, allowed, inputs, memory, recent, watched)
        with nullcontext() if is_ours(scenario.perturbation) else without_tapes():
            rows, replaced, stalled, memory = strike(scenario.perturbation, situation)
        if len(rows):
            check_finite("the attacker's observation", replaced)
            delivery = Delivery(opportunity.obs.index_put((rows,), replaced.to(recent.dtype)), rows, stalled)
    if scenario.window is not None:
        recent = torch.cat([recent, recent.new_zeros(len(recent), 1).index_fill(0, delivery.rows, 1.0)], 1)[:, 1:]
    if scenario.detector is not None:
        alarm, _, watched = scenario.detector.step(opportunity.prediction.whiten(delivery.obs), watched)
        shut_out = shut_out | alarm.cpu().numpy()
    return delivery, ChannelState(memory, recent, watched, shut_out)

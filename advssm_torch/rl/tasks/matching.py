"""Whether an agent fits an environment, and what to do if it does not."""

import math
from typing import Any

import numpy as np
import torch
from gymnasium.spaces import Box, Discrete
from torch import Tensor

from advssm_torch.rl.agents.networks import Agent, ContinuousAgent, DiscreteAgent, View
from advssm_torch.rl.agents.policy import Policy
from advssm_torch.rl.agents.spaces import bound_layouts
from advssm_torch.rl.tasks.environments import Plant

_PROBES = 61  # unlike the size of any likely observation, so that a batch cannot pass for one


class AngleView:
    """Wraps the angles of a state into the turns that the environment uses; `starts` gives each entry's least."""

    def __init__(self, starts: dict[int, float]) -> None:
        self.starts = starts

    def __call__(self, state: Tensor) -> Tensor:
        entries = list(state.unbind(-1))
        for index, start in self.starts.items():
            entries[index] = (entries[index] - start).remainder(math.tau) + start
        return torch.stack(entries, -1)


def match_agent(agent: Any, plant: Plant, view: View | None, allow_mismatch: bool = False) -> Agent:
    """`agent` as an `Agent` that reads `view` of the plant's states. Raises ValueError if it does not fit."""
    states = _some_states(plant.states)
    seen = states if view is None else view(states)
    if not isinstance(agent, Agent):
        agent = (agent if isinstance(agent, Policy) else Policy(agent)).build(seen, plant.actions)
    _check_sizes(agent, seen.shape[-1], plant)
    if isinstance(agent, ContinuousAgent) and agent.rescale:
        assert isinstance(plant.actions, Box)
        if not plant.actions.is_bounded():
            raise ValueError(f"{plant.env_id} has unbounded actions, to which the agent's cannot be rescaled")
        agent = agent.rescaled(*(agent.low.new_tensor(end) for end in (plant.actions.low, plant.actions.high)))
    if not allow_mismatch and (problem := other_action_bounds(agent, plant)):
        raise ValueError(problem)
    size = states.shape[-1]
    return agent if agent.view is view and agent.state_dim == size else agent.behind(view, size)


def _some_states(space: Box) -> Tensor:
    """Different states inside the bounds: from very small to of size one, or else well inside the nearest bound."""
    draws = np.random.default_rng(0).normal(size=(_PROBES, *space.shape)) * np.geomspace(0.01, 1, _PROBES)[:, None]
    low, high = space.low.astype(float), space.high.astype(float)
    nearest = np.clip(0, low, high)
    reach = np.where(nearest > 0, 1, -1) * np.minimum(high - low, np.abs(nearest))
    draws = np.where(nearest == 0, draws, nearest + reach * (0.5 + draws / 4))
    return torch.as_tensor(draws.clip(low, high), device="cpu")


def _check_sizes(agent: Agent, shown: int, plant: Plant) -> None:
    actions = plant.actions
    if isinstance(agent, DiscreteAgent):
        fits, takes = isinstance(actions, Discrete) and actions.n == agent.choices, f"{agent.choices} discrete actions"
    else:
        assert isinstance(agent, ContinuousAgent)
        fits = isinstance(actions, Box) and actions.shape == (agent.action_dim,)
        takes = f"{agent.action_dim} continuous actions"
    if not fits or agent.input_dim != shown:
        raise ValueError(
            f"the agent {agent.source} is for {agent.input_dim} state entries and {takes}, "
            f"but {plant.env_id} has {shown} and {actions}{_wrapper_advice(agent.input_dim, shown) if fits else ''}"
        )


def _wrapper_advice(wanted: int, shown: int) -> str:
    guesses = []
    if wanted % shown == 0:
        guesses.append(f"task.frames={wanted // shown} for stacked frames")
    if wanted == shown + 1:
        guesses.append("task.time_feature=true for a time feature")
    elif wanted % (shown + 1) == 0:
        guesses.append(f"task.time_feature=true task.frames={wanted // (shown + 1)} for stacked frames with the time")
    guesses.append("task.wrappers=[file.py:Wrapper] for any other")
    return f". If it was trained behind wrappers, use task=gym task.id=ID with {', or '.join(guesses)}"


def other_action_bounds(agent: Agent, plant: Plant) -> str | None:
    """Says so if the agent's actions span another box than the environment's."""
    if not isinstance(agent, ContinuousAgent) or not isinstance(plant.actions, Box):
        return None
    own = np.array([agent.low.tolist(), agent.high.tolist()])
    wanted = np.array([plant.actions.low, plant.actions.high])
    if np.allclose(own, wanted, rtol=1e-4, atol=0):
        return None
    return (
        f"the agent {agent.source} acts in {_describe(own)}, but {plant.env_id} takes {_describe(wanted)}. "
        "If it was trained behind RescaleAction, pass agent.rescale=true; task.allow_mismatch=true plays it as it is"
    )


def _describe(box: np.ndarray) -> str:
    sides = [f"[{low:g}, {high:g}]" for low, high in box.T]
    return sides[0] if len(set(sides)) == 1 else " × ".join(sides)


def other_observation_bounds(agent: Agent, seen: np.ndarray, space: Box | None) -> tuple[str, bool] | None:
    """Says so if the agent was trained on another box than `space`, and whether much of `seen` (n, d) leaves it.

    Where the agent reads a view there is no `space`, and what it sees is the only evidence.
    """
    if agent.input_bounds is None:
        return None
    found = []
    for low, high in bound_layouts(*agent.input_bounds):
        outside = ((seen != 0) & ((seen < low - 1e-5) | (seen > high + 1e-5))).mean(0)  # zeros pad a stack of frames
        differs = outside > 0.05
        if space is not None:
            limits = np.array([low, high, space.low, space.high])
            differs = (np.abs(limits) < 1e30).all(0) & ~np.isclose(limits[:2], limits[2:], rtol=1e-3).all(0)
        if not differs.any():
            return None
        entry = int(np.where(differs, outside, -1).argmax())
        found.append((outside[entry], entry, low[entry], high[entry]))
    share, entry, least, most = min(found)
    return (
        f"The agent was trained with other bounds on entry {entry} of its observation, [{least:g}, {most:g}], "
        f"which {share:.0%} of the steps leave; was it behind a wrapper?",
        share > 0.1,
    )


def seems_normalized(agent: Agent, seen: np.ndarray, following: np.ndarray, first: np.ndarray) -> bool:
    """Whether the agent's `last_step` is unlike each step from `seen` to `following`, and each `first` observation."""
    steps = np.abs(following - seen)
    if agent.last_step is None or not (moving := steps.max(0)).any():
        return False
    before, last = agent.last_step
    # Most entries leap, or one that moves evenly, as a flag or a contact force does not, leaps very far.
    leap, even = np.abs(last - before), np.median(steps, axis=0) > moving / 20
    leaps = ((leap > 2 * moving)[:, moving > 0].mean(1) >= 0.5) | (leap > 5 * moving)[:, even].any(1)
    starts = seen[first]
    return bool((leaps & (np.abs(last - starts.mean(0)) > np.ptp(starts, axis=0) + moving).any(1)).all())

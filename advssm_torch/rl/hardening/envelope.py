"""Where a defense holds: its worst return over the attacker's radius, rate and timing."""

from collections.abc import Callable, Iterable, Iterator, Mapping
from dataclasses import replace
from functools import partial
from typing import NamedTuple

import numpy as np
import pandas as pd

from advssm_torch._native import Tapes
from advssm_torch._support.workers import call_all, seeded
from advssm_torch.rl.attackers.feedback_attack import FeedbackAttack
from advssm_torch.rl.attackers.pushes import Pushes, Survey
from advssm_torch.rl.attackers.victim import RAISED_RATE, Attack, Notes, Victim, practice_steps
from advssm_torch.rl.hardening.timings import Hiding
from advssm_torch.rl.loop.scenario import Attacker
from advssm_torch.rl.suite.radii import WIDER, radius_row, replay, stretched, unit_radius
from advssm_torch.rl.suite.verdict import plus_or_minus

CELL = ["timing", "probability", "radius"]
_RATES = (0.5, 1.0, RAISED_RATE, 2.0)  # in multiples of the threat's
_RADII = (0.3, 0.6, 1.0, 1.4, 2.2, 1e6)  # in multiples of that of the 95% region
_ROUNDS, _KEPT, _YOUNG, _STEP = 3, 3, 3, 0.35  # of the search at each radius
_REPORTED = 2_000_000  # a key of episodes that no attack's practice reaches


class _Found(NamedTuple):
    means: np.ndarray  # the practice returns at each radius
    at: Callable[[np.ndarray], Attacker]  # takes the indices of some radii, which then take turns along the episodes


class Sweep(NamedTuple):
    """One attack on one victim, at all radii."""

    name: str
    victim: Victim
    find: Callable[[Victim], _Found]


def sweeps(victim: Victim, learners: Mapping[str, Attack], window: int, search: FeedbackAttack) -> list[Sweep]:
    """Pushes at each rate, and at the real one with the choice of their moments within any `window`.

    Each of these has a short search of its own, and also meets the push of one thorough `search`, which is run here.
    The `learners` cost far more, so they train only with that choice and at one raised rate, in a `WIDER` region.
    """
    victim, budget = victim.at(unit_radius(victim)), 2 * search.candidates * search.trials
    with seeded(victim.seed):
        survey = Survey.of(victim)
        proven = search.best_push(replace(victim, notes=Notes()), survey, _RADII, thorough=True)
    proven = proven.select(np.zeros(len(_RADII), dtype=int))
    proven = proven._replace(log_scale=proven.log_scale.clip(max=np.log(_RADII)[:, None]))

    choosing = [replace(victim.at_rate(1), window=window)] * (victim.scenario.probability * window >= 1)
    hard = [each.at(WIDER * unit_radius(each)) for each in (victim.at_rate(RAISED_RATE), *choosing)]
    trained = [Sweep(name, each, partial(_train, attack, budget)) for name, attack in learners.items() for each in hard]
    finds = partial(_search, survey, budget), partial(_try_pushes, proven, survey, budget)
    pushed = (*map(victim.at_rate, _RATES), *choosing)
    return trained + [Sweep("feedback_attack", each, find) for find in finds for each in pushed]


def sweep_steps(learners: Iterable[Attack], search: FeedbackAttack, episodes: int, length: float) -> float:
    """Roughly the steps of the plant that all `sweeps` take, if episodes have this `length`."""
    pushed = (len(_RATES) + 1) * (2 * (_ROUNDS + 1) * search.candidates * search.trials + len(_RADII) * episodes)
    trained = 2 * sum(practice_steps(each, length) for each in learners)
    return search.practice_steps(length, thorough=True) + pushed * length + trained


def play_sweeps(planned: list[Sweep], episodes: int, workers: int) -> Iterator[pd.DataFrame]:
    """For each, a row for each radius: the return under the worst attacker within it, chosen on other episodes."""
    return call_all(_play, [(each.victim, each.name, each.find, episodes) for each in planned], workers)


def worst_cells(table: pd.DataFrame) -> pd.DataFrame:
    """Of the few rows for each cell, the one with the lowest reported return, which errs on the low side.

    A short search chooses on so few episodes that its luck there could hide a stronger attack. An attacker need
    not use all of its radius or its strikes, so the rows of smaller radii and rates compete too.
    """
    pairs = table.merge(table[CELL].drop_duplicates(), on="timing", suffixes=("_used", ""))
    allowed = pairs.query("radius_used <= radius and probability_used <= probability")[table.columns]
    return allowed.sort_values("mean_return", kind="stable").drop_duplicates(CELL).sort_values(CELL)


def in_words(cells: pd.DataFrame) -> list[str]:
    """A sentence for each rate and timing, from the `worst_cells` of the widest radius."""
    widest = cells[cells.radius == cells.radius.max()].sort_values(["probability", "timing"], ascending=[True, False])
    return [_sentence(cell) for _, cell in widest.iterrows()]


def _sentence(cell: pd.Series) -> str:
    kept = plus_or_minus(cell.mean_return, cell.ci_high - cell.mean_return)
    caveat = " That attacker was still gaining when its training ended." if cell.undertrained else ""
    return f"With any readings at a {cell.timing} {100 * cell.probability:.3g}% of the steps, it keeps {kept}.{caveat}"


def _play(victim: Victim, name: str, find: Callable[[Victim], _Found], episodes: int) -> pd.DataFrame:
    victim = replace(victim, notes=Notes())
    with seeded(victim.seed):
        found = find(victim)
        within = np.array([found.means[: index + 1].argmin() for index in range(len(_RADII))])
        chosen, column = np.unique(within, return_inverse=True)
        attacker = found.at(chosen)
        returns = victim.returns(attacker, episodes * len(chosen), _REPORTED).reshape(episodes, -1).T
    timing = "random" if victim.scenario_for(attacker).window is None else "chosen"
    setting = {"timing": timing, "probability": victim.scenario.probability}
    rows = [setting | radius_row(unit_radius(victim) * x, own) for x, own in zip(_RADII, returns[column], strict=True)]
    details = {"worst_attack": name, "selection_return": found.means[within], "undertrained": victim.notes.undertrained}
    return pd.DataFrame(rows).assign(**details)


def _train(attack: Attack, budget: int, victim: Victim) -> _Found:
    attacker, radii = attack(victim), unit_radius(victim) * np.array(_RADII)
    means = replay(victim, attacker, radii.tolist(), max(2, budget // 2 // len(radii))).mean(1)
    return _Found(means, lambda chosen: stretched(victim, attacker, radii[chosen].tolist()))


def _pushing(survey: Survey, victim: Victim, pushes: Pushes) -> Attacker:
    plain = survey.attacker(victim, pushes)
    return plain if victim.window is None else Hiding(plain, victim.scenario.probability)


def _try_pushes(pushes: Pushes, survey: Survey, budget: int, victim: Victim) -> _Found:
    """One for each radius."""
    attacker, count = partial(_pushing, survey, victim), len(_RADII)
    returns = victim.returns(attacker(pushes), max(2, budget // 2 // count) * count, _ROUNDS + 1)
    return _Found(returns.reshape(-1, count).mean(0), lambda chosen: attacker(pushes.select(chosen)))


def _search(survey: Survey, budget: int, victim: Victim) -> _Found:
    """Each radius has pushes of its own. They take turns in the pool, and share each batch of episodes."""
    pool, rng, count = survey.first_pushes(_RADII), np.random.default_rng(victim.seed), len(_RADII)
    with Tapes(lending=True).in_use():  # to every round
        for index in range(_ROUNDS):
            trials = max(1, budget // len(pool.steady))
            returns = victim.returns(_pushing(survey, victim, pool), trials * len(pool.steady), index + 1)
            means = returns.reshape(trials, -1, count).mean(0)
            kept = means.argsort(0, kind="stable")[:_KEPT] * count + np.arange(count)
            best, young = pool.select(kept[0]), [pool.select(own).offspring(_YOUNG, _STEP, rng) for own in kept.T]
            born = Pushes(*(np.stack(parts, 1).reshape(_YOUNG * count, -1) for parts in zip(*young, strict=True)))
            born = born._replace(log_scale=np.tile(best.log_scale, (_YOUNG, 1)))
            pool = pool.select(kept.ravel()).joined(born)
        # The lowest of many means is too low, so the best are tried again before they are set against others.
        return _try_pushes(best, survey, budget, victim)

"""How a run on one agent ends: one attacked episode to look at, and the verdict."""

from collections.abc import Sequence

import numpy as np
import pandas as pd

from advssm_torch.rl.loop.film import Scene, can_render, render_all
from advssm_torch.rl.loop.rollout import by_episode
from advssm_torch.rl.suite.conditions import ANY_READING, WORST, Condition
from advssm_torch.rl.suite.results import Key, Results
from advssm_torch.rl.suite.samples import READINGS
from advssm_torch.rl.suite.suite import Suite
from advssm_torch.rl.suite.verdict import verdict, with_interval, worst_attack
from advssm_torch.runner.figures.animation import side_by_side
from advssm_torch.runner.run import Run

_MOST_FRAMES = 70


def conclude(run: Run, results: Results, suite: Suite, *, animate: bool, preface: Sequence[str] = ()) -> None:
    if found := worst_attack(results, Condition("clean")):
        attacked = found[1].tables["samples"]
        episode = typical_episode(attacked)
        run.save("episode", _by_entry(attacked[attacked.episode == episode], suite).assign(perturbation=found[0]))
        if animate and can_render(suite.task):
            clean = results.outcomes[Key(Condition("clean"))].tables["samples"]
            _animate(run, suite, {"clean": clean, found[0]: attacked}, episode)
    if len(worst := _worst_rows(results)):
        has_detectors = list(worst)[-1] != "by"
        run.show("worst case" + has_detectors * ", and the share of episodes that each detector catches in time", worst)
    if len(wide := _any_reading_rows(results)):
        run.show("worst case against any reading, and the radius in standard deviations that did most harm", wide)
    run.say("verdict", [*preface, *verdict(results, suite, run.record.get("trust", []))])


def typical_episode(samples: pd.DataFrame) -> int:
    """Of those that were attacked, the one with the middle return."""
    episodes = samples.groupby("episode").agg({"reward": "sum", "attacked": "any"})
    ranked = episodes[episodes.attacked == episodes.attacked.max()].reward.sort_values(kind="stable")
    return int(ranked.index[len(ranked) // 2])


def _by_entry(steps: pd.DataFrame, suite: Suite) -> pd.DataFrame:
    return pd.concat(
        steps[["step", "attacked"]].assign(entry=entry, **{name: steps[f"{name}_{entry}"] for name in READINGS})
        for entry in range(suite.task.model.obs_dim)
    )


def _animate(run: Run, suite: Suite, samples: dict[str, pd.DataFrame], episode: int) -> None:
    lengths = [int((steps.episode == episode).sum()) for steps in samples.values()]
    # A clean episode that goes on and on is shown only until the point is made.
    shown = min(max(lengths), max(_MOST_FRAMES, 3 * lengths[-1] // 2))
    stride, replays = -(-shown // _MOST_FRAMES), []
    for steps, length in zip(samples.values(), lengths, strict=True):
        actions = by_episode(steps, [name for name in steps if name.startswith("action_")], 0.0)
        frames = np.minimum(np.arange(0, shown + stride, stride), length)
        replays.append(Scene(suite.task, suite.sample_cohort, actions, episode, frames))
    try:
        films = render_all(replays)
    except RuntimeError as error:
        run.warn(f"there is no animation, since {suite.task.env_id} cannot be rendered here: {error}")
        return
    captions = {
        name: [f"{name}: {'ended at ' if frame == length else ''}step {frame}" for frame in replay.frames]
        for name, replay, length in zip(samples, replays, lengths, strict=True)
    }
    run.save_animation("episode", side_by_side(films, list(captions.values())))


def _any_reading_rows(results: Results) -> pd.DataFrame:
    return pd.DataFrame(
        {
            "defense": key.defense_label,
            "worst": with_interval(outcome.returns),
            "by": outcome.details["worst_attack"],
            "radius": f"{radius:.3g}" if (radius := outcome.details.get("radius")) else "",
        }
        for key, outcome in results.outcomes.items()
        if key.condition.perturbation == ANY_READING
    )


def _worst_rows(results: Results) -> pd.DataFrame:
    rows = []
    for key, outcome in results.outcomes.items():
        if key.condition.perturbation == WORST:
            details = outcome.details
            shares = [name for name in details if name.startswith("caught_") and f"{name}_low" in details]
            row = {"defense": key.defense_label, "worst": with_interval(outcome.returns), "by": details["worst_attack"]}
            rows.append(row | {name.removeprefix("caught_"): f"{details[name]:.0%}" for name in shares})
    return pd.DataFrame(rows)

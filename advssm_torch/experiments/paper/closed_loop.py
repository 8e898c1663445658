"""The paper's closed-loop comparison: defenses under clean, random and attacked observations, blind and informed."""

from typing import Annotated, Any

import numpy as np
import pandas as pd
from matplotlib.figure import Figure
from pydantic import Field

from advssm_torch.evaluation.rollout import Episodes
from advssm_torch.evaluation.statistics import pooled_mean
from advssm_torch.jobs.arena import Arena, ArenaSettings, AttackName, Condition
from advssm_torch.jobs.ledger import Ledger, histogram_values, readable
from advssm_torch.jobs.settings import Named, Section
from advssm_torch.reporting.returns import draw_histograms, draw_returns, draw_trajectories
from advssm_torch.reporting.run import Run, Tables

_BINS, _SHOWN_EPISODES = 30, 4


class Axis(Section):
    column: Annotated[str, Field(pattern=r"^(step|state_\d+)$")]
    label: str


class Experiment(Named):
    perturbations: list[AttackName]
    defenses: list[str]
    trajectory_x: Axis
    trajectory_y: Axis


class Settings(ArenaSettings):
    experiment: Experiment


def compute(settings: Settings, run: Run) -> None:
    arena, ledger, experiment = Arena(settings), Ledger(run), settings.experiment
    defenses = arena.defenses(experiment.defenses)
    labels = {axis.column: axis.label for axis in (experiment.trajectory_x, experiment.trajectory_y)}
    size = arena.task.model.state_dim
    if not set(labels) <= {"step", *(f"state_{i}" for i in range(size))}:
        raise ValueError(f"experiment.trajectory_x and _y name {list(labels)}, but the state has {size} entries")
    conditions = [Condition("noiseless")]
    for perturbation in dict.fromkeys(["clean", *experiment.perturbations]):
        protocols = ["blind"] if perturbation == "clean" else ["blind", "informed"]
        conditions += [Condition(perturbation), *(Condition(perturbation, *d, p) for p in protocols for d in defenses)]

    histograms, paths, shown = [], [], None
    for condition, played in zip(run.track(conditions, "conditions"), ledger.play(arena, conditions), strict=True):
        histograms += [condition._asdict() | row for row in _histograms(played.steps)]
        if condition.defense == "none":
            shown = _typical_episodes(played) if shown is None else shown
            path = _paths(played, shown).assign(perturbation=condition.perturbation)
            paths.append(path[["perturbation", "episode", "attacked", *labels]].rename(columns=labels))
            run.save("trajectories", pd.concat(paths))
        if histograms:
            run.save("histograms", pd.DataFrame(histograms))
    ledger.save_paired()
    run.show("returns", readable(ledger.summary))


def _typical_episodes(played: Episodes) -> np.ndarray:
    """The first few of at least median length, since a very short one is seldom attacked."""
    lengths = np.bincount(played.steps.episode)
    return np.flatnonzero(lengths >= np.median(lengths))[:_SHOWN_EPISODES]


def _paths(played: Episodes, episodes: np.ndarray) -> pd.DataFrame:
    """The steps of some episodes, and the state in which each ended."""
    steps = played.steps[played.steps.episode.isin(episodes)]
    last = pd.DataFrame(played.last_state[episodes]).add_prefix("state_")
    return pd.concat([steps, last.assign(episode=episodes, step=np.bincount(steps.episode)[episodes], attacked=False)])


def _histograms(steps: pd.DataFrame) -> list[dict[str, Any]]:
    """Of γ and of ‖o − ô‖."""
    rows = []
    for name, column, limits in (("gamma", "suspicion", (0, 1)), ("size", "size", None)):
        if len(values := histogram_values(steps, column)):
            density, edges = np.histogram(values, _BINS, limits, density=True)
            mean = pooled_mean(values, steps.episode[values.index]).columns("mean")
            rows += [
                {"quantity": name, "left": a, "right": b, "density": d} | mean
                for a, b, d in zip(edges, edges[1:], density, strict=False)
            ]
    return rows


def draw(tables: Tables) -> dict[str, Figure]:
    figures = {"returns": draw_returns(tables["summary"], tables.get("paired"))}
    if "histograms" in tables:
        figures["histograms"] = draw_histograms(tables["histograms"])
    if "trajectories" in tables:
        figures["trajectories"] = draw_trajectories(tables["trajectories"])
    return figures

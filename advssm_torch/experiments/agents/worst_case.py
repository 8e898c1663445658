"""Every defense, blind, against every attack of the suite. `worst` is the lowest mean return."""

import logging
from collections.abc import Mapping
from typing import Annotated, Any

import pandas as pd
from matplotlib.figure import Figure
from pydantic import Field

from advssm_torch.jobs.arena import Arena, ArenaSettings, AttackName, Condition
from advssm_torch.jobs.ledger import Ledger, readable
from advssm_torch.jobs.settings import Named
from advssm_torch.reporting.returns import draw_suite
from advssm_torch.reporting.run import Run, Tables

log = logging.getLogger(__name__)

_STALLED = 0.25


class Experiment(Named):
    attacks: Annotated[list[AttackName], Field(min_length=1)]
    defenses: list[str]


class Settings(ArenaSettings):
    experiment: Experiment


def run_suite(
    ledger: Ledger,
    arena: Arena,
    defense: tuple[str, float],
    perturbations: list[str],
    setting: Mapping[str, Any] | None = None,
) -> dict[str, pd.Series]:
    """Play one defense against each perturbation, add its `worst` row, and return each perturbation's summary row."""
    conditions = [Condition(name, *defense) for name in dict.fromkeys(perturbations)]
    rows = [ledger.summary.iloc[-1] for _ in ledger.play(arena, conditions, setting)]
    ledger.add_worst(*defense, setting)
    return {row.perturbation: row for row in rows}


def masking_warnings(rows: Mapping[str, pd.Series]) -> list[str]:
    """Signs that a defense hides its gradients, so that gradient attacks overrate it."""
    aware, search, found = rows.get("aware_attack"), rows.get("search_attack"), []
    if aware is not None and aware.stalled > _STALLED:
        found.append(f"gradients vanish at {aware.stalled:.0%} of the aware attack's starts")
    if aware is not None and search is not None and search.mean_return < aware.ci_low:
        found.append(f"the gradient-free search ({search.mean_return:.1f}) beats PGD ({aware.mean_return:.1f})")
    return found


def compute(settings: Settings, run: Run) -> None:
    arena, ledger, warnings = Arena(settings), Ledger(run), []
    for defense in run.track([("none", 0.0), *arena.defenses(settings.experiment.defenses)], "defenses"):
        rows = run_suite(ledger, arena, defense, ["clean", *settings.experiment.attacks])
        warnings += [f"{defense[0]} {defense[1]:g}: {text}" for text in masking_warnings(rows)]
        run.note(warnings=warnings)
    ledger.save_paired()
    run.show("returns", readable(ledger.summary))
    for warning in warnings:
        log.warning(warning)


def draw(tables: Tables) -> dict[str, Figure]:
    return {"worst_case": draw_suite(tables["summary"])}

"""Joins the jobs of a sweep into one table."""

import logging
from pathlib import Path
from typing import Any, NamedTuple

import matplotlib
import pandas as pd
import yaml
from torch.utils.tensorboard import SummaryWriter

from advssm_torch._support.files import Tables, labelled, write_table
from advssm_torch._support.style import RC
from advssm_torch.runner.board import log_figure
from advssm_torch.runner.figures.comparison import compare, draw_comparison
from advssm_torch.runner.run import open_run, save_figures

log = logging.getLogger(__name__)

_EVENTS = ".comparison"


def parse_overrides(overrides: list[str]) -> dict[str, str]:
    """Hydra's "key=value" strings by key."""
    return {key.lstrip("+"): value.strip("'\"") for key, _, value in (item.partition("=") for item in overrides)}


class Job(NamedTuple):
    name: str  # its folder within the sweep's
    swept: dict[str, str | None]  # the overrides in which the jobs differ
    record: dict[str, Any]
    tables: Tables


def open_sweep(folder: Path) -> list[Job]:
    found = folder.glob("**/.hydra/overrides.yaml")
    given = {path.parents[1]: parse_overrides(yaml.safe_load(path.read_text(encoding="utf-8"))) for path in found}
    if not given:
        raise ValueError(f"{folder} holds no runs")
    keys = dict.fromkeys(key for overrides in given.values() for key in overrides)
    swept = [key for key in keys if len({overrides.get(key) for overrides in given.values()}) > 1]
    jobs = []
    for path in sorted(given, key=lambda path: (len(str(path)), path)):
        record, tables = open_run(path) if (path / "run.json").exists() else ({"status": "failed"}, {})
        if record["status"] != "finished":
            log.warning("job %s is %s; see its log", path, record["status"])
        jobs.append(Job(str(path.relative_to(folder)), {key: given[path].get(key) for key in swept}, record, tables))
    return jobs


def gather(jobs: list[Job], table: str = "summary") -> pd.DataFrame:
    """One table of every job, after columns for the job, its status and the swept keys.

    A job that has no such table gets one row without results.
    """
    parts = []
    for job in jobs:
        rows = job.tables.get(table, pd.DataFrame(index=[0]))
        labels = {"job": job.name, "status": job.record["status"], **job.swept}
        parts.append(labelled(pd.DataFrame(labels, index=rows.index), rows))
    return pd.concat(parts, ignore_index=True)


def write_gathered(folder: Path, table: str = "summary") -> list[Path]:
    """Write gathered.csv. A closed-loop sweep also gets a comparison of its variants, as a table and a figure."""
    jobs, paths = open_sweep(folder), [folder / "gathered.csv"]
    write_table(paths[0], gather(jobs, table))
    played = [
        job.tables["episodes"].assign(variant=_variant(job), seed=job.record["seed"])
        for job in jobs
        if "episodes" in job.tables and job.tables["episodes"].columns[0] == "perturbation"
    ]
    if played and (episodes := pd.concat(played)).variant.nunique() > 1:
        comparison = compare(episodes)
        write_table(folder / "comparison.csv", comparison)
        with matplotlib.rc_context(RC):
            figures = save_figures(folder, {"comparison": draw_comparison(comparison)}, ["png"])
        paths += [folder / "comparison.csv", *figures]
        _show(folder, figures[0])
    return paths


def _show(folder: Path, figure: Path) -> None:
    """As a run of its own beside the jobs', which replaces that of an earlier gathering."""
    for stale in folder.glob(f"events.out.tfevents.*{_EVENTS}"):
        stale.unlink()
    with SummaryWriter(folder, filename_suffix=_EVENTS) as board:
        log_figure(board, figure)


def _variant(job: Job) -> str:
    """Jobs that differ only in their seed, or in where they were written, are one variant."""
    own = {key: value for key, value in job.swept.items() if value and key != "seed" and not key.startswith("hydra")}
    return ", ".join(value if key == "agent.path" else f"{key}={value}" for key, value in own.items()) or "default"

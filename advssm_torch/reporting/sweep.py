"""Joins the jobs of a sweep into one table."""

import logging
from pathlib import Path

import pandas as pd
import yaml

from advssm_torch.reporting.run import open_run

log = logging.getLogger(__name__)


def parse_overrides(overrides: list[str]) -> dict[str, str]:
    """Hydra's "key=value" strings by key."""
    return {key.lstrip("+"): value.strip("'\"") for key, _, value in (item.partition("=") for item in overrides)}


def gather(folder: Path, table: str = "summary") -> pd.DataFrame:
    """One table of every job under `folder`, after columns for the job, its status and the swept keys.

    A job that has no such table gets one row without results.
    """
    found = folder.glob("**/.hydra/overrides.yaml")
    jobs = {path.parents[1]: parse_overrides(yaml.safe_load(path.read_text(encoding="utf-8"))) for path in found}
    if not jobs:
        raise ValueError(f"{folder} holds no runs")
    keys = dict.fromkeys(key for overrides in jobs.values() for key in overrides)
    swept = [key for key in keys if len({overrides.get(key) for overrides in jobs.values()}) > 1]
    parts = []
    for job in sorted(jobs, key=lambda path: (len(str(path)), path)):
        record, tables = open_run(job) if (job / "run.json").exists() else ({"status": "failed"}, {})
        if record["status"] != "finished":
            log.warning("job %s is %s; see its log", job, record["status"])
        rows = tables.get(table, pd.DataFrame(index=[0]))
        labels = {
            "job": str(job.relative_to(folder)),
            "status": record["status"],
            **{k: jobs[job].get(k) for k in swept},
        }
        results = rows.rename(columns={key: f"{key}_result" for key in labels})
        parts.append(pd.concat([pd.DataFrame(labels, index=rows.index), results], axis=1))
    return pd.concat(parts, ignore_index=True)

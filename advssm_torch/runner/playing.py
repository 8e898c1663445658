"""Plays closed-loop conditions for a run: each is printed, stored and logged as it finishes, so the run can resume."""

import hashlib
import json
from collections.abc import Iterator
from pathlib import Path
from typing import Any

import numpy as np
import pandas as pd

from advssm_torch._support.files import write_text
from advssm_torch._support.workers import shared_counters
from advssm_torch.rl.suite.conditions import WORST, Measurement
from advssm_torch.rl.suite.results import Key, Plan, Results, Setting, summary_row
from advssm_torch.runner.board import ConditionLog
from advssm_torch.runner.run import Run
from advssm_torch.runner.terminal import WIDTH, format_cell, progress
from advssm_torch.runner.workload import Workload


class Report:
    """Writes summary.csv, episodes.csv and learning.csv after every condition, and paired.csv at the end."""

    def __init__(self, run: Run, workers: int | None) -> None:
        self.run, self.results, self._workers = run, Results(), workers or 1

    def play(self, plan: Plan) -> None:
        for _ in self.follow(plan):
            pass

    def follow(self, plan: Plan) -> Iterator[Key]:
        """Yield each key once it is on record."""
        finished = {key: _load(path) for key in plan if (path := self._stored(key)).exists()}
        if finished:
            print(f"Resuming: {len(finished)} conditions were finished before.")
        lines = [_line("defense", "perturbation", "return [95% interval]", "false alarms"), "-" * WIDTH]
        print(*lines, sep="\n", flush=True)
        setting: Setting = ()
        board = ConditionLog(self.run.board, plan)
        workload = Workload(plan, finished)
        with shared_counters(len(plan)) as done, progress("conditions", lambda: workload.share(done)):
            for key, outcome in self.results.play(plan, self._workers, done, finished):
                if key not in finished and key.condition.perturbation != WORST:
                    _store(self._stored(key), outcome)
                workload.note(key, outcome)
                new = self._record(key, self.results.outcomes[key], board) if key in self.results.outcomes else []
                if key.setting != setting:
                    new, setting = [", ".join(f"{name}={value}" for name, value in key.setting), *new], key.setting
                for line in new:
                    print(line, flush=True)
                lines += new
                for text in outcome.warnings:
                    self.run.warn(f"{key}: {text}")
                yield key
        self.run.log_text("returns", lines)
        if len(paired := self.results.paired()):
            self.run.save("paired", paired)

    def _stored(self, key: Key) -> Path:
        return self.run.progress_folder / f"{hashlib.sha256(repr(key).encode()).hexdigest()[:16]}.json"

    def _record(self, key: Key, outcome: Measurement, board: ConditionLog) -> list[str]:
        """Save and log an outcome, and return its printed row."""
        row = summary_row(key, outcome)
        self.run.save("episodes", self.results.episodes())
        self.run.save("summary", self.results.summary())
        board.add(key, outcome, row)
        if "learning" in outcome.tables:
            self.run.save("learning", self.results.table("learning"))
        if "radii" in outcome.tables:
            self.run.save("radii", self.results.table("radii"))
        return [_printed(key, row)]


def _printed(key: Key, row: dict[str, Any]) -> str:
    size = max(abs(row["ci_low"]), abs(row["ci_high"]))
    form = ".3g" if not 10 <= size < 1e6 else ".1f" if size < 1000 else ".0f"
    estimate = f"{row['mean_return']:>6{form}} [{row['ci_low']:{form}}, {row['ci_high']:{form}}]"
    alarms = "" if pd.isna(rate := row.get("alarms_clean")) else f"{rate:.1%}"
    return _line(format_cell(key.defense_label), format_cell(key.condition.perturbation), estimate, alarms)


def _line(defense: str, perturbation: str, estimate: str, alarms: str) -> str:
    start = f"{defense:<23} {perturbation:<17} {estimate} "
    return (start + alarms.rjust(WIDTH - len(start))).rstrip()


def _plain(outcome: Measurement) -> dict[str, Any]:
    tables = {name: table.to_dict("list") for name, table in outcome.tables.items()}
    replayed = outcome.replayed and _plain(outcome.replayed)
    return outcome._asdict() | {"returns": outcome.returns.tolist(), "tables": tables, "replayed": replayed}


def _store(path: Path, outcome: Measurement) -> None:
    path.parent.mkdir(exist_ok=True)
    write_text(path, json.dumps(_plain(outcome), default=lambda number: number.item()))


def _rebuilt(fields: dict[str, Any]) -> Measurement:
    tables = {name: pd.DataFrame(columns) for name, columns in fields["tables"].items()}
    replayed = _rebuilt(fields["replayed"]) if fields.get("replayed") else None
    return Measurement(np.array(fields["returns"]), fields["details"], tables, fields["warnings"], replayed)


def _load(path: Path) -> Measurement:
    return _rebuilt(json.loads(path.read_text(encoding="utf-8")))

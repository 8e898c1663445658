"""Runs each command once, into a folder that records which command and code it came from."""

import hashlib
import json
import os
import platform
import re
import shlex
import shutil
import subprocess
import sys
from importlib.util import find_spec
from itertools import count
from pathlib import Path
from string import Template
from typing import Any, NamedTuple

import pandas as pd
import yaml

from advssm_torch._support.files import read_table, write_text
from advssm_torch._support.statistics import Estimate
from manual import ROOT

_OUTSIDE = {"AGENTS": "ADVSSM_TEST_AGENTS", "LOGS": "ADVSSM_TEST_LOGS"}
_STAMP, _PRINTED = "measured.json", "printed.txt"


class Command(NamedTuple):
    """`line` is `advssm ...` or `python ...`, after any settings of the environment, and runs in the project's root.

    In it, $AGENTS and $LOGS are the folders of outside files, $FOLDER is its own, and $RUNS/NAME is that of a command
    that it comes `after`. Tables that name the same command share its run.
    """

    name: str  # of its folder
    line: str
    packages: tuple[str, ...] = ()  # modules that it needs, beyond the project's own requirements
    after: tuple["Command", ...] = ()


def examples(page: str) -> Command:
    """Runs a page's Python examples, for a table of what they print."""
    return Command(f"examples_{Path(page).stem}", f"python scripts/run_examples.py docs/{page}")


class Failed(Exception):
    """A command has failed, or its folder holds something else."""


class Measured(NamedTuple):
    """A finished run."""

    folder: Path

    def rows(self, table: str = "summary", **where: Any) -> pd.DataFrame:
        """The rows of a CSV file that have these values."""
        rows = read_table(self.folder / f"{table}.csv")
        for column, value in where.items():
            rows = rows[rows[column] == value]
        return rows

    def row(self, table: str = "summary", **where: Any) -> pd.Series:
        if len(rows := self.rows(table, **where)) != 1:
            raise Failed(f"{self.folder / table}.csv has {len(rows)} rows with {where}, and should have one")
        return rows.iloc[0]

    def estimate(self, column: str, table: str = "summary", **where: Any) -> Estimate:
        """A mean with its interval, from the one row that has these values."""
        ends = ["ci_low", "ci_high"] if column == "mean_return" else [f"{column}_low", f"{column}_high"]
        return Estimate(*self.row(table, **where)[[column, *ends]].astype(float))

    def undertrained(self, table: str = "summary", **where: Any) -> pd.DataFrame:
        """The rows with these values whose attacker's learning curve was not flat."""
        rows = self.rows(table, **where)
        return rows[rows.filter(["undertrained"]).eq(True).any(axis=1)]

    def figure(self, name: str, caption: str, published: str | None = None) -> str:
        """Copy NAME.png into docs/figures, under the name `published` if given, and return its Markdown."""
        shutil.copyfile(self.folder / f"{name}.png", ROOT / f"docs/figures/{published or name}.png")
        return f"![{caption}](figures/{published or name}.png)"

    @property
    def record(self) -> dict[str, Any]:
        return _read(self.folder / "run.json")

    @property
    def printed(self) -> str:
        return (self.folder / _PRINTED).read_text(encoding="utf-8")

    @property
    def processor(self) -> str:
        return _read(self.folder / _STAMP).get("processor") or _processor()


class Runs:
    """The folder that holds every command's own."""

    def __init__(self, folder: Path, *, anew: bool = False, workers: int | None = None) -> None:
        self.folder, self._anew, self._workers = folder, anew, workers
        self._outside = {name: str(Path(os.environ[v]).resolve()) for name, v in _OUTSIDE.items() if os.environ.get(v)}

    def lacking(self, command: Command, *, measure: bool = True) -> list[str]:
        """What would be needed to have this command's results."""
        if self._stamp(command).get("finished") and not (self._anew and self._outdated(command)):
            return []
        if not measure:
            return [f"a finished run {command.name}"]
        files = [
            f"{file} in {_OUTSIDE[place]}"
            for place, file in re.findall(r"\$(AGENTS|LOGS)/([\w.-]+)", command.line)
            if place not in self._outside or not Path(self._outside[place], file).exists()
        ]
        packages = [f"the package {name}" for name in command.packages if not find_spec(name)]
        return [*files, *packages, *(need for earlier in command.after for need in self.lacking(earlier))]

    def measure(self, command: Command) -> Measured:
        """Run or resume a command, unless it has finished. Raises `Failed`."""
        folder = self.folder / command.name
        if other := self._outdated(command):
            if self._anew:
                folder.rename(next(old for n in count(1) if not (old := Path(f"{folder}.old{n}")).exists()))
            elif other == "another command":
                raise Failed(f"{folder} was measured by another command; --anew sets it aside and measures again")
            else:
                print(f"{command.name} was measured by other code; --anew measures it again", flush=True)
        stamp = self._stamp(command) or {"command": command.line, "code": _code(command), "processor": _processor()}
        if not stamp.get("finished"):
            for earlier in command.after:
                self.measure(earlier)
            folder.mkdir(parents=True, exist_ok=True)
            write_text(folder / _STAMP, json.dumps(stamp, indent=2))
            self._execute(command, folder)
            write_text(folder / _STAMP, json.dumps(stamp | {"finished": True}, indent=2))
        return Measured(folder)

    def _stamp(self, command: Command) -> dict[str, Any]:
        """What a folder says of itself. A run that was made by hand counts too, as one of unknown code."""
        folder = self.folder / command.name
        stamp, overrides = _read(folder / _STAMP), folder / ".hydra/overrides.yaml"
        if not stamp and overrides.exists():
            given = {each for each in yaml.safe_load(overrides.read_text("utf-8")) if not each.startswith("workers=")}
            same = given == set(self._words(command)[1][1:])
            stamp = {"command": command.line if same else None, "code": None}
        return stamp | {"finished": True} if _read(folder / "run.json").get("status") == "finished" else stamp

    def _outdated(self, command: Command) -> str | None:
        if not (stamp := self._stamp(command)):
            return None
        if stamp.get("command") != command.line:
            return "another command"
        return "other code" if stamp["code"] != _code(command) else None

    def _words(self, command: Command) -> tuple[dict[str, str], list[str]]:
        """The settings of the environment, and the rest of the line."""
        places = self._outside | {"RUNS": str(self.folder), "FOLDER": str(self.folder / command.name)}
        words = [Template(word).safe_substitute(places) for word in shlex.split(command.line)]
        start = next(index for index, word in enumerate(words) if "=" not in word)
        return dict(word.split("=", 1) for word in words[:start]), words[start:]

    def _execute(self, command: Command, folder: Path) -> None:
        environment, (program, *arguments) = self._words(command)
        if program == "advssm":
            workers = [f"workers={self._workers}"] if self._workers else []
            arguments = ["-m", "advssm_torch", *arguments, *workers, f"hydra.run.dir='{folder}'"]
        print(f"{command.name}: {command.line}", flush=True)
        with (folder / _PRINTED).open("w", encoding="utf-8") as printed:
            done = subprocess.run([sys.executable, *arguments], cwd=ROOT, env=os.environ | environment, stdout=printed)
        if done.returncode:
            raise Failed(f"the run {command.name} ended with status {done.returncode}")


def _read(path: Path) -> dict[str, Any]:
    return json.loads(path.read_text(encoding="utf-8")) if path.exists() else {}


def _code(command: Command) -> str:
    """A digest of the package, its configuration, and the scripts and examples that the command uses."""
    files = [path for pattern in ("advssm_torch/**/*.py", "advssm_torch/**/bundled/*") for path in ROOT.glob(pattern)]
    files += ROOT.glob("conf/**/*.yaml")
    files += ROOT.glob("scripts/benchmark_*.py") if "benchmark_" in command.line else []
    files += [ROOT / name for name in re.findall(r"\b(?:docs|scripts)/[\w/-]+\.(?:py|md)", command.line)]
    digest = hashlib.sha256()
    for path in sorted({path.resolve() for path in files}):
        digest.update(python_blocks(path).encode() if path.suffix == ".md" else path.read_bytes())
    return digest.hexdigest()


def python_blocks(page: Path) -> str:
    return "\n".join(re.findall(r"```python\n(.*?)```", page.read_text(encoding="utf-8"), re.DOTALL))


def _processor() -> str:
    info = Path("/proc/cpuinfo")
    named = re.search(r"model name\s*: (.+)", info.read_text()) if info.exists() else None
    return named[1].strip() if named else platform.processor() or platform.machine()

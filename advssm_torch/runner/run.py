"""A run's folder: its tables, its record, its TensorBoard events, and what it prints."""

import html
import json
import logging
import shutil
from collections.abc import Iterable, Iterator, Mapping, Sequence
from importlib.metadata import version
from pathlib import Path
from typing import Any, TypeVar

import pandas as pd
from matplotlib.figure import Figure
from tensorboard.compat.proto.summary_pb2 import Summary
from torch.utils.tensorboard import SummaryWriter
from torch.utils.tensorboard.summary import hparams

from advssm_torch._support.files import Tables, atomic, read_table, write_table, write_text
from advssm_torch.runner.board import log_figure
from advssm_torch.runner.terminal import progress, sentence_lines, table_lines, tolerate_narrow_encodings

log = logging.getLogger(__name__)

FORMAT_VERSION = 1
PROGRESS_FOLDER = ".progress"  # what an unfinished run needs in order to resume
_PACKAGES = ("advssm-torch", "torch", "numpy", "gymnasium", "stable-baselines3", "hydra-core", "huggingface_hub")
_SHOWN_ROWS = 200

T = TypeVar("T")


class Run:
    """Everything is written as soon as it is known, so an interrupted run keeps what it had finished."""

    def __init__(self, folder: Path, facts: Mapping[str, Any], hyperparameters: Mapping[str, str | float]) -> None:
        tolerate_narrow_encodings()
        self.folder, self.progress_folder = folder, folder / PROGRESS_FOLDER
        self.record: dict[str, Any] = {}
        packages = {name: version(name) for name in _PACKAGES}
        self.note(format_version=FORMAT_VERSION, status="running", packages=packages, agent=None, tables=[], **facts)
        self.board = SummaryWriter(folder)
        # add_hparams would open a second run, and fix the columns of a whole sweep to those of its first job.
        _, start, self._end = hparams(dict(hyperparameters), {})
        self._log_summary(start)

    def _log_summary(self, summary: Summary) -> None:
        assert self.board.file_writer is not None
        self.board.file_writer.add_summary(summary)

    def note(self, **facts: Any) -> None:
        """Add to run.json."""
        self.record.update(facts)
        write_text(self.folder / "run.json", json.dumps(self.record, indent=2) + "\n")

    def warn(self, text: str) -> None:
        """Print a warning, and keep it in run.json."""
        if text not in self.record.get("warnings", []):
            self.note(warnings=[*self.record.get("warnings", []), text])
            log.warning("%s", text)

    def note_figure(self, path: Path) -> None:
        """List a figure in run.json, and show it in TensorBoard."""
        self.note(figures=[*self.record.get("figures", []), path.name])
        log_figure(self.board, path)

    def save_animation(self, name: str, gif: bytes) -> None:
        with atomic(self.folder / f"{name}.gif") as temporary:
            temporary.write_bytes(gif)
        self.note_figure(self.folder / f"{name}.gif")

    def save(self, name: str, table: pd.DataFrame) -> None:
        write_table(self.folder / f"{name}.csv", table)
        if name not in self.record["tables"]:
            self.note(tables=[*self.record["tables"], name])

    def log_curves(self, table: pd.DataFrame, values: Sequence[str], by: Sequence[str] = ()) -> None:
        """Log each of the columns `values` as a scalar series over the rows, one series for each group."""
        for keys, group in table.groupby(list(by), sort=False, dropna=False) if by else [((), table)]:
            for name in values:
                for step, value in enumerate(group[name]):
                    self.board.add_scalar("/".join([name, *map(str, keys)]), value, step)

    def show(self, title: str, table: pd.DataFrame, labels: int = 1) -> None:
        """Print a table, and log it as text. The first `labels` columns say what a row is."""
        self._tell(title, table_lines(table.head(_SHOWN_ROWS), labels))

    def say(self, title: str, sentences: Sequence[str]) -> None:
        """Print some plain sentences, and keep them in run.json and TensorBoard."""
        self.note(said={**self.record.get("said", {}), title: list(sentences)})
        self._tell(title, sentence_lines(sentences))

    def _tell(self, title: str, lines: Sequence[str]) -> None:
        print("", *sentence_lines([title]), *lines, sep="\n", flush=True)
        self.log_text(title, lines)

    def log_text(self, title: str, lines: Sequence[str]) -> None:
        text = html.escape("\n".join(lines))
        self.board.add_text(title, f"<pre>{text}</pre>")

    def track(self, items: Sequence[T], description: str) -> Iterator[T]:
        """Iterate under a progress bar."""
        done = 0
        with progress(description, lambda: done / len(items)):
            for item in items:
                yield item
                done += 1

    def close(self, status: str) -> None:
        self.note(status=status)
        if status == "finished":
            self._log_summary(self._end)
            shutil.rmtree(self.progress_folder, ignore_errors=True)
        self.board.close()


def open_run(folder: Path) -> tuple[dict[str, Any], Tables]:
    """The record and the tables of a stored run. Raises ValueError."""
    try:
        record = json.loads((folder / "run.json").read_text(encoding="utf-8"))
        if record["format_version"] > FORMAT_VERSION:
            raise ValueError(f"it has format version {record['format_version']}; upgrade advssm-torch")
        return record, {name: read_table(folder / f"{name}.csv") for name in record["tables"]}
    except (OSError, KeyError, TypeError, ValueError) as error:
        raise ValueError(f"{folder} is not a readable run folder: {error}") from error


def save_figures(folder: Path, figures: Mapping[str, Figure], suffixes: Iterable[str]) -> list[Path]:
    paths = []
    for suffix in suffixes:
        for name, figure in figures.items():
            paths.append(folder / f"{name}.{suffix}")
            with atomic(paths[-1]) as temporary:
                figure.savefig(temporary, format=suffix)
    return paths

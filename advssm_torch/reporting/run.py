"""A run's folder: its tables, its record, its TensorBoard events, and what it prints."""

import html
import json
from collections.abc import Iterable, Iterator, Mapping, Sequence
from importlib.metadata import version
from pathlib import Path
from typing import Any, TypeVar

import pandas as pd
from matplotlib.figure import Figure
from torch.utils.tensorboard import SummaryWriter
from torch.utils.tensorboard.summary import hparams

from advssm_torch.reporting.files import atomic, read_table, write_table, write_text
from advssm_torch.reporting.terminal import progress, sentence_lines, table_lines, tolerate_narrow_encodings

FORMAT_VERSION = 1
_PACKAGES = ("advssm-torch", "torch", "numpy", "gymnasium", "stable-baselines3", "hydra-core", "huggingface_hub")
_SHOWN_ROWS = 200

T = TypeVar("T")
Tables = Mapping[str, pd.DataFrame]


class Run:
    """Everything is written as soon as it is known, so an interrupted run keeps what it had finished."""

    def __init__(self, folder: Path, facts: Mapping[str, Any], hyperparameters: Mapping[str, str | float]) -> None:
        tolerate_narrow_encodings()
        self.folder = folder
        self.record: dict[str, Any] = {}
        packages = {name: version(name) for name in _PACKAGES}
        self.note(format_version=FORMAT_VERSION, status="running", packages=packages, agent=None, tables=[], **facts)
        self.board = SummaryWriter(folder)
        # add_hparams would open a second run, and fix the columns of a whole sweep to those of its first job.
        _, start, self._end = hparams(dict(hyperparameters), {})
        self.board._get_file_writer().add_summary(start)

    def note(self, **facts: Any) -> None:
        """Add to run.json."""
        self.record.update(facts)
        write_text(self.folder / "run.json", json.dumps(self.record, indent=2) + "\n")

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
        text = "\n".join(lines)
        print(f"\n{title}\n{text}", flush=True)
        self.board.add_text(title, f"<pre>{html.escape(text)}</pre>")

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
            self.board._get_file_writer().add_summary(self._end)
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

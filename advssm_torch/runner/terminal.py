"""What a run prints: tables that fit the screen, plain sentences, and progress."""

import io
import sys
import textwrap
import threading
import time
from collections.abc import Callable, Iterator, Sequence
from contextlib import contextmanager
from typing import TYPE_CHECKING, Any

from rich.console import Console
from rich.progress import BarColumn, Progress, TaskProgressColumn, TextColumn, TimeElapsedColumn

if TYPE_CHECKING:
    import pandas as pd

WIDTH = 80
_GAP = "  "
_TICK, _LOGGED_TICK = 0.25, 30.0  # seconds between updates of the bar, and between lines where there is no terminal
_WARM_UP = 10.0  # seconds


def tolerate_narrow_encodings() -> None:
    """A terminal that lacks a character gets a stand-in, where Python's default is to end the run."""
    if isinstance(sys.stdout, io.TextIOWrapper):
        sys.stdout.reconfigure(errors="replace")


def format_cell(cell: Any) -> str:
    if isinstance(cell, float):
        return "" if cell != cell else f"{cell:.0f}" if 1e4 <= abs(cell) < 1e12 else f"{cell:.4g}"
    # Control characters in a user's text could otherwise drive the terminal.
    return "" if cell is None else "".join(char if char.isprintable() else " " for char in str(cell))


def table_lines(table: "pd.DataFrame", labels: int = 1) -> list[str]:
    """A table as text. One too wide goes on in further blocks, each repeating the first `labels` columns.

    No cell is cut short, so a single very long one can still pass the width.
    """
    columns = [[format_cell(cell) for cell in (name, *values)] for name, values in table.astype(object).items()]
    padded = [[cell.ljust(max(map(len, column))) for cell in column] for column in columns]

    def width(block: Sequence[list[str]]) -> int:
        return len(_GAP.join(column[0] for column in block))

    while labels and width(padded[:labels]) > 2 * WIDTH // 3:
        labels -= 1
    blocks = [padded[:labels]]
    for column in padded[labels:]:
        if width([*blocks[-1], column]) > WIDTH and len(blocks[-1]) > labels:
            blocks.append(padded[:labels])
        blocks[-1].append(column)
    lines = []
    for block in blocks:
        header, *rows = (_GAP.join(cells).rstrip() for cells in zip(*block, strict=True))
        lines += [header, "-" * min(WIDTH, width(block)), *rows, ""]
    return lines[:-1]


def sentence_lines(sentences: Sequence[str]) -> list[str]:
    wrapper = textwrap.TextWrapper(WIDTH, subsequent_indent="  ", break_on_hyphens=False)
    return [line for sentence in sentences for line in wrapper.wrap(format_cell(sentence))]


def duration(seconds: float) -> str:
    minutes = seconds / 60
    if minutes < 1:
        return "under a minute"
    return f"roughly {minutes:.0f} min" if minutes < 100 else f"roughly {minutes / 60:.1f} h"


def time_left(share: float, seconds: float) -> str:
    """If the rest goes as fast as the `share` that took `seconds`. Empty while that says too little."""
    return f"{duration(seconds * (1 - share) / share)} left" if seconds >= _WARM_UP and 0 < share < 1 else ""


@contextmanager
def progress(description: str, share_done: Callable[[], float]) -> Iterator[None]:
    """Show `share_done()`, from 0 to 1, and the time left, for as long as the block runs."""
    console, finished, began = Console(stderr=True), threading.Event(), time.monotonic()
    columns = (TextColumn("{task.description}"), BarColumn(), TaskProgressColumn("{task.percentage:5.1f}%"))
    bar = Progress(
        *columns,
        TimeElapsedColumn(),
        TextColumn("{task.fields[left]}"),
        console=console,
        transient=True,
        redirect_stdout=sys.stdout.isatty(),
        disable=not console.is_terminal,
    )
    task = bar.add_task(description, total=1.0, left="")

    def follow() -> None:
        while not finished.wait(_TICK if console.is_terminal else _LOGGED_TICK):
            share, seconds = share_done(), time.monotonic() - began
            bar.update(task, completed=share, left=(left := time_left(share, seconds)))
            if not console.is_terminal:
                print(f"{description}: {share:.0%} after {seconds:.0f} s{left and ', '}{left}", file=sys.stderr)

    follower = threading.Thread(target=follow, daemon=True)
    with bar:
        follower.start()
        try:
            yield
        finally:
            finished.set()
            follower.join()

"""Finds the tables, and writes each between its markers."""

import importlib
import pkgutil
import re
from collections.abc import Callable, Sequence
from pathlib import Path
from typing import NamedTuple

from advssm_torch._support.files import write_text
from manual import ROOT, pages
from manual.commands import Command, Failed, Measured

MARKED = re.compile(r"<!-- table: ([\w-]+) -->\n(.*?)<!-- end -->", re.DOTALL)


class Table(NamedTuple):
    name: str
    page: Path
    commands: Sequence[Command]
    render: Callable[..., str]

    def write(self, runs: Sequence[Measured]) -> None:
        processors = " and ".join(dict.fromkeys(run.processor for run in runs))
        body = f"{self.render(*runs).strip()}\n\n<sub>`scripts/reproduce {self.name}`, {processors}</sub>"
        if self.page.parent == ROOT:
            body = body.replace("](figures/", "](docs/figures/")
        text = self.page.read_text(encoding="utf-8")
        place = next((found for found in MARKED.finditer(text) if found[1] == self.name), None)
        if place is None:
            raise Failed(f"{self.page.name} lacks the lines <!-- table: {self.name} --> and <!-- end -->")
        write_text(self.page, f"{text[: place.start(2)]}\n{body}\n\n{text[place.end(2) :]}")


def table(*commands: Command) -> Callable[[Callable[..., str]], Table]:
    """Makes a table of a function that gets each command's `Measured`, and returns Markdown.

    The function's name is the table's, and its file's name is the page's, each with hyphens for underscores.
    """

    def declare(render: Callable[..., str]) -> Table:
        stem = render.__module__.rpartition(".")[2].replace("_", "-")
        page = ROOT / ("README.md" if stem == "readme" else f"docs/{stem}.md")
        return Table(render.__name__.replace("_", "-"), page, commands, render)

    return declare


def all_tables() -> list[Table]:
    modules = [importlib.import_module(found.name) for found in pkgutil.iter_modules(pages.__path__, "manual.pages.")]
    found = (each for module in modules for each in vars(module).values() if isinstance(each, Table))
    return list({each.render: each for each in found}.values())

"""What the page's example of a spoofed pendulum prints."""

import ast

from manual.cells import markdown
from manual.commands import Measured, examples
from manual.tables import table


@table(examples("attacks.md"))
def true_filter(run: Measured) -> str:
    printed = [ast.literal_eval(line) for line in run.printed.splitlines() if "±" in line]
    rows = [[name, *cells] for name, cells in zip(["no defense", "`Huber(1.5)`", "`WoLFTMD(2)`"], printed, strict=True)]
    return markdown(["victim", "attacking the linearisation", "attacking the true filter", "paired gain"], rows)

"""Runs the Python examples of one page of the manual."""

import sys
from pathlib import Path

from manual.commands import python_blocks

if __name__ == "__main__":
    exec(python_blocks(Path(sys.argv[1])), {})

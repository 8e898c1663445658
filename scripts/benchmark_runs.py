"""Times whole commands beside the same commands of an earlier commit, with the same packages."""

import argparse
import io
import os
import statistics
import subprocess
import sys
import tarfile
import tempfile
import time
from pathlib import Path

ROOT = Path(__file__).resolve().parents[1]
SUITE = [
    "experiment=worst_case",
    "experiment.defenses=[dir_clip]",
    "experiment.attacks=[attack,aware_attack,search_attack,lookahead_attack,drift_attack]",
]
# The arguments at the earlier commit, and at HEAD. Beside each reported episode, HEAD plays one on which it picks the
# worst attack and sets the detectors, and f5f7a4e does not.
RUNS = {
    "the default run": ([], []),
    "dir_clip against the suite": (SUITE, SUITE),
    "the same, with 500 episodes played on either side": ([*SUITE, "episodes=500"], SUITE),
}


def unpack(commit: str, folder: Path) -> Path:
    """The package at a commit, laid out as it is when installed, and compiled."""
    archive = subprocess.run(
        ["git", "archive", commit, "advssm_torch", "conf"], cwd=ROOT, capture_output=True, check=True
    )
    with tarfile.open(fileobj=io.BytesIO(archive.stdout)) as files:
        files.extractall(folder)  # noqa: S202
    (folder / "conf").rename(folder / "advssm_torch/conf")
    subprocess.run([sys.executable, "-m", "compileall", "-q", folder], check=True)
    return folder


def seconds(folder: Path, arguments: list[str]) -> float:
    command, began = [sys.executable, "-m", "advssm_torch", *arguments], time.perf_counter()
    done = subprocess.run(
        command, cwd=folder, env=os.environ | {"PYTHONPATH": str(folder)}, capture_output=True, text=True
    )
    if done.returncode:
        sys.exit(done.stderr)
    return time.perf_counter() - began


def main() -> None:
    parser = argparse.ArgumentParser(description=__doc__)
    parser.add_argument("--against", default="f5f7a4e", help="the commit to compare HEAD with")
    parser.add_argument("--repeats", type=int, default=3, help="how often the two take turns")
    parser.add_argument("--row", type=int, choices=range(len(RUNS)), help=f"only this one of: {'; '.join(RUNS)}")
    parser.add_argument("overrides", nargs="*", help="for every command, such as agent=file agent.path=/full/path.zip")
    options = parser.parse_args()
    with tempfile.TemporaryDirectory() as scratch:
        trees = unpack(options.against, Path(scratch, "before")), unpack("HEAD", Path(scratch, "now"))
        seconds(trees[1], ["episodes=20", "workers=1", *options.overrides])  # compiles the kernels
        for row, (name, commands) in enumerate(RUNS.items()):
            if options.row not in (None, row):
                continue
            sides = [(tree, [*arguments, *options.overrides]) for tree, arguments in zip(trees, commands, strict=True)]
            turns = [[seconds(*side) for side in sides] for _ in range(options.repeats)]
            before, now = map(statistics.median, zip(*turns, strict=True))
            gains = ", ".join(f"{old / new:.2f}" for old, new in turns)
            print(
                f"{name}: {now:.1f} s; at {options.against} {before:.1f} s, {before / now:.1f}× ({gains})", flush=True
            )


if __name__ == "__main__":
    main()

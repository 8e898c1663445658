"""Times whole commands, with two workers."""

import argparse
import statistics
import subprocess
import sys
import tempfile
import time

RUNS = {
    "the default run": [],
    "dir_clip against five attacks": [
        "experiment=worst_case",
        "experiment.defenses=[dir_clip]",
        "experiment.attacks=[attack,aware_attack,search_attack,lookahead_attack,drift_attack]",
    ],
}


def seconds(arguments: list[str]) -> float:
    with tempfile.TemporaryDirectory() as folder:
        command, began = [sys.executable, "-m", "advssm_torch", *arguments], time.perf_counter()
        done = subprocess.run(command, cwd=folder, capture_output=True, text=True)
        if done.returncode:
            sys.exit(done.stderr)
        return time.perf_counter() - began


def main() -> None:
    parser = argparse.ArgumentParser(description=__doc__)
    parser.add_argument("--repeats", type=int, default=3)
    parser.add_argument("overrides", nargs="*", help="for every command, such as agent.path=/full/path.zip")
    options = parser.parse_args()
    seconds(["episodes=20", "workers=1", *options.overrides])  # compiles the kernels
    for name, arguments in RUNS.items():
        times = [seconds([*arguments, *options.overrides]) for _ in range(options.repeats)]
        print(f"{name}: {statistics.median(times):.1f} s ({min(times):.1f} to {max(times):.1f})", flush=True)


if __name__ == "__main__":
    main()

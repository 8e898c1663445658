"""Times the default run, with two workers."""

import argparse
import statistics
import subprocess
import sys
import tempfile
import time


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
    parser.add_argument("overrides", nargs="*", help="such as agent.path=/full/path.zip")
    options = parser.parse_args()
    seconds(["episodes=20", "workers=1", *options.overrides])  # compiles the kernels
    times = [seconds(options.overrides) for _ in range(options.repeats)]
    print(f"the default run, with two workers: {statistics.median(times):.0f} s")


if __name__ == "__main__":
    main()

"""Time and peak memory of an audit of uneven dated rows, with two columns and a given model of four states."""

import argparse
import resource
import subprocess
import sys
import tempfile
import time
from pathlib import Path

import numpy as np
import pandas as pd

MODEL = """
drift: [[0, 1, 0, 0], [0, 0, 0, 0], [0, 0, 0, 1], [0, 0, 0, 0]]
diffusion: [[0, 0, 0, 0], [0, 1, 0, 0], [0, 0, 0, 0], [0, 0, 0, 1]]
emission: [[1, 0, 0, 0], [0, 0, 1, 0]]
obs_cov: 1
init_mean: 0
init_cov: 100
"""


def write_log(path: Path, rows: int) -> None:
    """Steps of 50 to 150 ms, with 5% of the cells missing."""
    rng = np.random.default_rng(0)
    steps = rng.uniform(0.05, 0.15, (rows, 1))
    speed = (rng.normal(size=(rows, 2)) * steps**0.5).cumsum(0)
    readings = (speed * steps).cumsum(0) + rng.normal(size=(rows, 2))
    table = pd.DataFrame(np.where(rng.random((rows, 2)) < 0.05, np.nan, readings), columns=["x", "y"])
    table.insert(0, "time", pd.Timestamp("2024-01-01") + pd.to_timedelta(steps.cumsum(), "s").round("us"))
    table.to_csv(path, index=False)


def main() -> None:
    parser = argparse.ArgumentParser(description=__doc__)
    parser.add_argument("--rows", type=int, default=1_000_000)
    rows = parser.parse_args().rows
    with tempfile.TemporaryDirectory() as folder:
        write_log(Path(folder, "log.csv"), rows)
        Path(folder, "model.yaml").write_text(MODEL)
        keys = ["experiment=audit", "data.path=log.csv", "model=file", "model.path=model.yaml"]
        began = time.monotonic()
        subprocess.run([sys.executable, "-m", "advssm_torch", *keys], cwd=folder, check=True, stdout=subprocess.DEVNULL)
        seconds, used = time.monotonic() - began, resource.getrusage(resource.RUSAGE_CHILDREN)
    peak = used.ru_maxrss * (1 if sys.platform == "darwin" else 1024) / 1e9
    print(f"an audit of {rows:,} uneven rows, with a given model: {seconds:.0f} s and {peak:.1f} GB")


if __name__ == "__main__":
    main()

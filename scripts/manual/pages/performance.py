"""The benchmarks. Measure them on a machine that does nothing else."""

import json

from benchmark_cases import CASES

from manual.cells import markdown, number
from manual.commands import Command, Measured
from manual.tables import table

# The rows of `scripts/benchmark --help`, and what the page calls them.
_LINEAR = {
    1: "smooth",
    2: "smooth",
    3: "smooth",
    5: "smooth",
    8: "smooth, 10% missing",
    9: "gradient",
    10: "gradient",
    0: "`step`",
}
_NONLINEAR = {
    11: "filter",
    12: "filter",
    14: "filter, no tape",
    15: "gradient",
    16: "gradient",
    18: "gradient, a network",
    21: "`step`",
}


def _layers(name: str, rows: dict[int, str], *peers: str) -> Command:
    options = f"--no-scaling --rows {' '.join(map(str, rows))} --peers {' '.join(peers)} --save $FOLDER/rows.json"
    return Command(name, f"python scripts/benchmark_layers.py {options}", peers)


def _two_digits(value: float) -> str:
    return number(value, 0 if value >= 9.95 else 1 if value >= 0.995 else 2)


def _beside_peers(run: Measured, labels: dict[int, str]) -> str:
    saved, rows = json.loads((run.folder / "rows.json").read_text(encoding="utf-8")), []
    for index, label in labels.items():
        case = CASES[index]
        ours, *theirs = (found := saved[str(case)]).values()
        lead = min(peer["seconds"] for peer in theirs if peer) / ours["seconds"]
        cells = [
            f"{_two_digits(1000 * each['seconds'])} ({max(0, each['megabytes']):,.0f})" if each else "–"
            for each in found.values()
        ]
        size = f"{case.series:,}×{case.steps:,}, {case.state}/{case.observed}"
        rows.append([label, size, *cells, f"{_two_digits(lead)}×" if lead >= 1 else f"**{1 / lead:.1f}× behind**"])
    return markdown(["work", "size", "ours", *(name.replace("_", "-") for name in list(found)[1:]), "lead"], rows)


@table(_layers("benchmark_linear", _LINEAR, "dynamax", "statsmodels", "torch_kf", "filterpy"))
def linear_speed(run: Measured) -> str:
    return _beside_peers(run, _LINEAR)


@table(_layers("benchmark_nonlinear", _NONLINEAR, "dynamax", "filterpy"))
def nonlinear_speed(run: Measured) -> str:
    return _beside_peers(run, _NONLINEAR)


@table(
    Command("benchmark_attacks", "python scripts/benchmark_attacks.py"),
    Command("benchmark_runs", "python scripts/benchmark_runs.py --repeats 1"),
    Command("benchmark_stepping", "python scripts/benchmark_stepping.py", ("mujoco",)),
    Command("benchmark_audit", "python scripts/benchmark_audit.py"),
)
def other_speed(*runs: Measured) -> str:
    """Each of these scripts prints lines of the form "work: result"."""
    return markdown(["work", "result"], [line.split(": ") for run in runs for line in run.printed.splitlines()])

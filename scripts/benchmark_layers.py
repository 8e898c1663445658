"""Times the smoother and the log-likelihood's gradient beside other libraries, after checking that they agree.

Each library has a process of its own, so that memory and thread pools are its own too.
"""

import argparse
import multiprocessing
import resource
import statistics
import sys
import time
from collections.abc import Callable
from concurrent.futures import ProcessPoolExecutor
from contextlib import ExitStack
from functools import cache
from typing import Any, NamedTuple

import numpy as np
from benchmark_peers import LIBRARIES, Problem

ROUNDS = 7
AGREEMENT = 1e-6  # dynamax adds 1e-9 to every matrix that it factors, and statsmodels stops its covariances early


class Case(NamedTuple):
    series: int
    steps: int
    state: int = 4
    observed: int = 2
    variant: str = ""

    def __str__(self) -> str:
        return f"{self.series:,} × {self.steps:,}, {self.state}/{self.observed} {self.variant}".strip()

    def problem(self) -> Problem:
        """Random systems whose transition has spectral radius 0.95."""
        rng = np.random.default_rng(0)
        transition = rng.normal(size=(*[self.series] * (self.variant == "per series"), self.state, self.state))
        matrices = {
            "transition": 0.95 * transition / np.abs(np.linalg.eigvals(transition)).max(-1)[..., None, None],
            "emission": rng.normal(size=(self.observed, self.state)),
            "process_cov": 0.1 * np.eye(self.state),
            "obs_cov": 0.5 * np.eye(self.observed),
            "init_mean": np.zeros(self.state),
            "init_cov": np.eye(self.state),
        }
        obs = rng.normal(size=(self.series, self.steps, self.observed))
        if self.variant == "10% missing":
            obs[rng.random(obs.shape[:2]) < 0.1] = np.nan
        return Problem(matrices, obs, self.variant == "gradient")


CASES = [
    Case(1, 100_000),
    Case(1000, 200),
    Case(10_000, 12, 2, 2),
    Case(64, 500, 32, 16),
    Case(1000, 100, variant="per series"),
    Case(1, 10_000, variant="gradient"),
    Case(1000, 100, variant="gradient"),
    Case(1, 100_000, variant="10% missing"),
]
SCALING = [
    (Case(1, 100_000), Case(1, 1_000_000)),
    (Case(1, 1_000_000), Case(1, 10_000_000)),
    (Case(1000, 200), Case(10_000, 200)),
    (Case(1, 100_000, variant="10% missing"), Case(1, 1_000_000, variant="10% missing")),
    (Case(1000, 100, variant="per series"), Case(10_000, 100, variant="per series")),
]


class Measurement(NamedTuple):
    seconds: float
    megabytes: float  # by which the calls raised the process's peak; for dynamax that includes compiling
    answer: dict[str, np.ndarray]


def timings(work: Callable[[], Any], budget: float) -> list[float]:
    """Of as many calls as start within the budget, and at least one."""
    times: list[float] = []
    while not times or sum(times) < budget:
        began = time.perf_counter()
        work()
        times.append(time.perf_counter() - began)
    return times


def median_seconds(work: Callable[[], Any], budget: float = 2.0) -> float:
    return statistics.median(timings(work, budget))


def _peak_megabytes() -> float:
    return resource.getrusage(resource.RUSAGE_SELF).ru_maxrss / (2**20 if sys.platform == "darwin" else 2**10)


@cache
def _work(library: str, case: Case) -> Any:
    return LIBRARIES[library](case.problem())


def _warm_up(library: str, case: Case, keep_answer: bool) -> Measurement | None:
    work = _work(library, case)
    if work is None:
        return None
    before, began = _peak_megabytes(), time.perf_counter()
    answer = work()
    seconds, megabytes = time.perf_counter() - began, _peak_megabytes() - before
    return Measurement(seconds, megabytes, {name: np.asarray(value) for name, value in answer.items() if keep_answer})


def _time(library: str, case: Case) -> list[float]:
    return timings(_work(library, case), 0.4)


def measure(entries: list[tuple[str, Case]], keep_answers: bool) -> list[Measurement | None]:
    """The entries take turns, so that a machine whose speed drifts treats them alike."""
    with ExitStack() as stack:
        pools = [
            stack.enter_context(ProcessPoolExecutor(1, multiprocessing.get_context("forkserver"))) for _ in entries
        ]
        first = [
            pool.submit(_warm_up, *entry, keep_answers).result() for pool, entry in zip(pools, entries, strict=True)
        ]
        times: list[list[float]] = [[] for _ in entries]
        for _ in range(ROUNDS):
            for pool, entry, warm, seen in zip(pools, entries, first, times, strict=True):
                if warm is not None and sum(seen) < 5:
                    seen += pool.submit(_time, *entry).result()
    return [warm and warm._replace(seconds=statistics.median(seen)) for warm, seen in zip(first, times, strict=True)]


def disagreement(ours: dict[str, np.ndarray], theirs: dict[str, np.ndarray]) -> float:
    errors = []
    for name, value in theirs.items():
        if name in ("process_cov", "obs_cov"):  # only the symmetric part of such a gradient is defined
            value = (value + value.T) / 2
        errors.append(np.abs(ours[name] - value).max() / np.abs(ours[name]).max())
    return float(np.max(errors))


def compare(case: Case, peers: list[str]) -> None:
    ours, *others = measure([(library, case) for library in ("advssm", *peers)], keep_answers=True)
    assert ours is not None
    cells, fastest, worst = [], np.inf, 0.0
    for peer, theirs in zip(peers, others, strict=True):
        if theirs is not None:
            error = disagreement(ours.answer, theirs.answer)
            if not error < AGREEMENT:
                sys.exit(f"error: {peer} differs from us by {error:.1e} on {case}")
            fastest, worst = min(fastest, theirs.seconds), max(worst, error)
        cells.append("–" if theirs is None else _cell(theirs))
    print("", case, _cell(ours), *cells, f"{fastest / ours.seconds:.1f}×", f"{worst:.0e}", "", sep=" | ", flush=True)


def _cell(measured: Measurement) -> str:
    return f"{1000 * measured.seconds:,.1f} ({measured.megabytes:,.0f})"


def main() -> None:
    parser = argparse.ArgumentParser(description=__doc__)
    parser.add_argument("--peers", nargs="*", choices=list(LIBRARIES)[1:], default=list(LIBRARIES)[1:])
    parser.add_argument("--rows", nargs="*", type=int, choices=range(len(CASES)), default=range(len(CASES)))
    parser.add_argument("--no-scaling", action="store_true")
    options = parser.parse_args()
    print("Median milliseconds (peak MB)\n")
    print(
        "",
        "series × steps, state/observation",
        "advssm",
        *options.peers,
        "lead over the fastest",
        "largest difference",
        "",
        sep=" | ",
    )
    for row in options.rows:
        compare(CASES[row], options.peers)
    for small, large in [] if options.no_scaling else SCALING:
        first, second = measure([("advssm", small), ("advssm", large)], keep_answers=False)
        assert first is not None and second is not None
        growth = f"{second.seconds / first.seconds:.1f}× the time, {second.megabytes / first.megabytes:.1f}× the memory"
        print(f"{small} to {large}: {_cell(first)} to {_cell(second)}; {growth}", flush=True)


if __name__ == "__main__":
    main()

"""Times the layers beside other libraries, after checking that they agree.

Each library has a fresh process for each row, so that memory and thread pools are its own.
"""

import argparse
import ctypes
import json
import multiprocessing
import os
import re
import statistics
import sys
import tempfile
import time
from collections.abc import Callable
from concurrent.futures import ProcessPoolExecutor
from contextlib import ExitStack
from functools import cache
from pathlib import Path
from typing import Any, NamedTuple

import numpy as np
from benchmark_cases import CASES, SCALING, Case
from benchmark_peers import LIBRARIES
from benchmark_stepwise import EXTENDED, STEPS

ROUNDS, TURN, ENOUGH = 5, 0.15, 1.0  # each library gets so many turns of so many seconds, until it has had enough
AGREEMENT = 1e-6  # dynamax adds 1e-9 to every matrix that it factors, and statsmodels stops its covariances early

_DEVICE = "ADVSSM_BENCHMARK_DEVICE"  # tells the processes
_processes = multiprocessing.get_context("forkserver")
_processes.set_forkserver_preload(["torch", "jax", "statsmodels.tsa.statespace.kalman_smoother", "filterpy.kalman"])


class Measurement(NamedTuple):
    seconds: float
    first: float  # the seconds of the first call, which compiles
    megabytes: float  # by which a later call raises the process's memory at its peak
    answer: dict[str, np.ndarray]


def timings(work: Callable[[], Any], budget: float) -> list[float]:
    """Of as many calls as start within the budget, and at least one."""
    times: list[float] = []
    while not times or sum(times) < budget:
        began = time.perf_counter()
        work()
        times.append(time.perf_counter() - began)
    return times


def median_seconds(work: Callable[[], Any], budget: float = 1.0) -> float:
    return statistics.median(timings(work, budget))


def _peak_megabytes(*, reset: bool = False) -> float:
    if sys.platform != "linux":
        return np.nan
    if reset:
        getattr(ctypes.CDLL(None), "malloc_trim", int)(0)
        Path("/proc/self/clear_refs").write_text("5")
    return int(re.findall(r"VmHWM:\s+(\d+)", Path("/proc/self/status").read_text())[0]) / 1024


@cache
def _work(library: str, case: Case) -> Any:
    makers = STEPS if case.work == "step" else EXTENDED if case.work.startswith("ekf") else LIBRARIES
    device = os.environ.get(_DEVICE, "cpu") if library == "advssm" else "cpu"
    work = makers[library](case.problem()._replace(device=device)) if library in makers else None
    if work is None or device == "cpu":
        return work
    import torch

    def finished() -> Any:
        answer = work()
        torch.cuda.synchronize(device)
        return answer

    return finished


def _on_host(value: Any) -> np.ndarray:
    return np.asarray(value.cpu() if hasattr(value, "cpu") else value)


def _warm_up(library: str, case: Case, keep_answer: bool) -> Measurement | None:
    if (work := _work(library, case)) is None:
        return None
    with tempfile.TemporaryDirectory() as empty:
        os.environ["XDG_CACHE_HOME"] = empty  # so that our first call compiles too
        (first,) = timings(work, 0)
    before, began = _peak_megabytes(reset=True), time.perf_counter()
    answer = work()
    seconds, megabytes = time.perf_counter() - began, _peak_megabytes() - before
    return Measurement(seconds, first, megabytes, {name: _on_host(x) for name, x in answer.items() if keep_answer})


def _time(library: str, case: Case) -> list[float]:
    return timings(_work(library, case), TURN)


def measure(entries: list[tuple[str, Case]], keep_answers: bool) -> list[Measurement | None]:
    """The entries take turns, so that a machine whose speed drifts treats them alike."""
    with ExitStack() as stack:
        pools = [stack.enter_context(ProcessPoolExecutor(1, _processes)) for _ in entries]
        warm = [pool.submit(_warm_up, *each, keep_answers).result() for pool, each in zip(pools, entries, strict=True)]
        times = [[] if first is None else [first.seconds] for first in warm]
        for _ in range(ROUNDS):
            for pool, entry, seen in zip(pools, entries, times, strict=True):
                if seen and sum(seen) < ENOUGH:
                    seen += pool.submit(_time, *entry).result()
    return [first and first._replace(seconds=statistics.median(seen)) for first, seen in zip(warm, times, strict=True)]


def disagreement(ours: dict[str, np.ndarray], theirs: dict[str, np.ndarray]) -> float:
    errors = []
    for name, value in theirs.items():
        if name in ("process_cov", "obs_cov"):  # only the symmetric part of such a gradient is defined
            value = (value + value.T) / 2
        errors.append(np.abs(ours[name] - value).max() / np.abs(ours[name]).max())
    return float(np.max(errors))


def compare(case: Case, peers: list[str]) -> dict[str, Any]:
    """Print a row, and return each library's time and memory, or None if it sits the row out."""
    ours, *others = measure([(library, case) for library in ("advssm", *peers)], keep_answers=True)
    assert ours is not None
    cells, fastest, worst = [], np.inf, 0.0
    for peer, theirs in zip(peers, others, strict=True):
        if theirs is not None:
            error = 0.0 if case.variant == "Huber" else disagreement(ours.answer, theirs.answer)  # no peer has it
            if not error < AGREEMENT:
                sys.exit(f"error: {peer} differs from us by {error:.1e} on {case}")
            fastest, worst = min(fastest, theirs.seconds), max(worst, error)
        cells.append("–" if theirs is None else _cell(theirs))
    _print_row(
        case,
        _cell(ours),
        *cells,
        f"{fastest / ours.seconds:.3g}×" if fastest < np.inf else "–",
        f"{ours.first:.1f} s",
        f"{worst:.0e}",
    )
    found = zip(("advssm", *peers), (ours, *others), strict=True)
    return {name: each and {"seconds": each.seconds, "megabytes": each.megabytes} for name, each in found}


def _cell(measured: Measurement) -> str:
    milliseconds = 1000 * measured.seconds
    return f"{milliseconds:{',.0f' if milliseconds >= 100 else '.3g'}} ({measured.megabytes:,.0f})"


def _print_row(*cells: object) -> None:
    print("|", " | ".join(map(str, cells)), "|", flush=True)


def main() -> None:
    rows = "\n".join(f"{row:2} {case}" for row, case in enumerate(CASES))
    parser = argparse.ArgumentParser(description=__doc__, epilog=rows, formatter_class=argparse.RawTextHelpFormatter)
    parser.add_argument("--peers", nargs="*", choices=list(LIBRARIES)[1:], default=list(LIBRARIES)[1:], metavar="PEER")
    parser.add_argument(
        "--rows", nargs="*", type=int, choices=range(len(CASES)), default=range(len(CASES)), metavar="N"
    )
    parser.add_argument("--no-scaling", action="store_true")
    parser.add_argument("--save", type=Path, metavar="FILE", help="keep the rows as JSON, and skip those that it has")
    parser.add_argument("--device", default="cpu", help="of our layers, such as cuda; peak memory is the host's")
    options = parser.parse_args()
    if options.device != "cpu":
        import torch

        if not options.device.startswith("cuda") or not torch.cuda.is_available():
            parser.error(f"--device {options.device}: choose cpu, or cuda on a machine where torch finds a GPU")
    os.environ[_DEVICE] = options.device
    print("Median milliseconds (peak MB)\n")
    _print_row(
        "work, series × steps, state/observation", "advssm", *options.peers, "lead", "our first call", "difference"
    )
    saved = json.loads(options.save.read_text(encoding="utf-8")) if options.save and options.save.exists() else {}
    for case in (CASES[row] for row in options.rows if str(CASES[row]) not in saved):
        saved[str(case)] = compare(case, options.peers)
        if options.save:
            options.save.write_text(json.dumps(saved, indent=2), encoding="utf-8")
    for small, large in [] if options.no_scaling else SCALING:
        first, second = measure([("advssm", small), ("advssm", large)], keep_answers=False)
        assert first is not None and second is not None
        print(f"{small} to {large}: {_cell(first)} to {_cell(second)}, {second.seconds / first.seconds:.1f}× the time")


if __name__ == "__main__":
    main()

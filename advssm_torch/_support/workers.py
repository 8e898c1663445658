"""Runs calls on a few processes, with the results that one process would give."""

import logging
import pickle
import random
import tempfile
import warnings
from collections.abc import Callable, Generator, Iterator, Sequence
from contextlib import contextmanager, suppress
from functools import lru_cache
from importlib import import_module
from pathlib import Path
from typing import Any, NamedTuple, TypeVar

import cloudpickle
import gymnasium
import numpy as np
import torch
from filelock import FileLock
from joblib import Parallel, delayed

from advssm_torch._support.files import atomic
from advssm_torch._support.threads import second_thread
from advssm_torch._support.user_code import import_file, imported_files

log = logging.getLogger(__name__)

T = TypeVar("T")


@contextmanager
def seeded(seed: Sequence[int]) -> Iterator[None]:
    """Seed the global generators, from which a user's rule or agent may draw, and restore them afterwards."""
    number = int(np.random.SeedSequence([*seed, 9]).generate_state(1)[0])
    saved = random.getstate(), np.random.get_state()  # noqa: NPY002
    with torch.random.fork_rng(devices=range(torch.cuda.device_count() if torch.cuda.is_initialized() else 0)):
        torch.manual_seed(number)
        random.seed(number)
        np.random.seed(number)  # noqa: NPY002
        try:
            yield
        finally:
            random.setstate(saved[0])
            np.random.set_state(saved[1])  # noqa: NPY002


@contextmanager
def shared_counters(count: int) -> Iterator[np.ndarray]:
    """Zeros that a worker can write to and this process can watch."""
    with tempfile.TemporaryDirectory(ignore_cleanup_errors=True) as folder:
        yield np.memmap(Path(folder) / "counters", float, "w+", shape=(max(1, count),))


def made_once(path: Path | None, make: Callable[[], T]) -> T:
    """What `make` gives, in whichever worker first asks for this `path`. The others wait for it, and read it there."""
    if path is None:
        return make()
    with FileLock(f"{path}.lock"):
        if path.exists():
            return pickle.loads(path.read_bytes())
        made = make()
        with suppress(OSError), atomic(path) as temporary:  # on a full disk, each makes its own
            temporary.write_bytes(cloudpickle.dumps(made))
        return made


class _Parcel(NamedTuple):
    """An object on its way to a worker, with all that must be set up before it is unpacked."""

    content: bytes
    files: tuple[Path, ...]
    threads: int
    preload: str | None


def call_all(
    function: Callable[..., T], calls: Sequence[tuple[Any, ...]], workers: int, preload: str | None = None
) -> Iterator[T]:
    """`function(*call)` for each call, in order.

    A call's first argument has a `task`, may be large, and may hold users' code.
    A worker keeps it for the calls that follow, and imports the module `preload` before it unpacks it.
    """
    if workers > 1 and calls:
        try:
            subjects = {id(call[0]): call[0] for call in calls}
            parcels = {key: _pack(subject, preload) for key, subject in subjects.items()}
        except (TypeError, AttributeError, RuntimeError, pickle.PicklingError) as error:
            log.warning(
                "working in one process, since the task, agent or a defense cannot be sent to others: %s", error
            )
        else:
            jobs = (delayed(_call)(function, parcels[id(subject)], *rest) for subject, *rest in calls)
            return _quiet_if_cancelled(Parallel(workers, return_as="generator", batch_size=1)(jobs))
    return (function(*call) for call in calls)


def _quiet_if_cancelled(results: Generator[T, None, None]) -> Iterator[T]:
    """After an interrupt, joblib would advise the user to submit fewer tasks."""
    try:
        for result in results:  # noqa: UP028, since `yield from` would close it first
            yield result
    finally:
        with warnings.catch_warnings(action="ignore"):
            results.close()


def _pack(subject: Any, preload: str | None) -> _Parcel:
    # A user's script may have registered the environment, and workers do not run that script.
    spec = gymnasium.registry.get(subject.task.env_id)
    return _Parcel(cloudpickle.dumps((subject, spec)), imported_files(), torch.get_num_threads(), preload)


@lru_cache(maxsize=1)
def _unpack(parcel: _Parcel) -> Any:
    if parcel.preload is not None:
        import_module(parcel.preload)
    torch.set_num_threads(parcel.threads)
    for path in parcel.files:
        import_file(path)
    subject, spec = pickle.loads(parcel.content)
    if spec is not None:
        gymnasium.registry[spec.id] = spec
    return subject


def _call(function: Callable[..., T], parcel: _Parcel, *arguments: Any) -> T:
    with second_thread():  # for the core of a worker that has nothing left to do
        return function(_unpack(parcel), *arguments)

"""Shares work that releases Python's lock among threads."""

from collections.abc import Callable, Iterator, Sequence
from concurrent.futures import ThreadPoolExecutor, wait
from contextlib import contextmanager
from contextvars import ContextVar
from typing import TypeVar

A = TypeVar("A")
T = TypeVar("T")

_FEWEST = 4  # items that are worth waking a thread for

_helper: ContextVar[ThreadPoolExecutor | None] = ContextVar("helper", default=None)


@contextmanager
def second_thread() -> Iterator[None]:
    """Lends `alongside` one more thread. A third would mostly wait for the lock."""
    with ThreadPoolExecutor(1) as pool:
        token = _helper.set(pool)
        try:
            yield
        finally:
            _helper.reset(token)


@contextmanager
def alongside(work: Callable[[], object]) -> Iterator[None]:
    """Have `work` done by the end of the block: meanwhile if a second thread is free, or else after it."""
    helped = None if (pool := _helper.get()) is None else pool.submit(work)
    try:
        yield
    finally:
        taken = [] if helped is None or helped.cancel() else [helped]
        wait(taken)
    if taken:
        taken[0].result()
    else:
        work()


def map_on_threads(function: Callable[[A], T], items: Sequence[A]) -> list[T]:
    """The results in order. A thread takes the next item when it is free, so a busy core holds nothing up."""
    if len(items) < _FEWEST:
        return [function(item) for item in items]
    queue, results = iter(list(enumerate(items))), dict[int, T]()

    def work() -> None:
        for index, item in queue:
            results[index] = function(item)

    with alongside(work):
        work()
    return [results[index] for index in range(len(items))]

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
    """Lends `map_on_threads` one more thread. A third would mostly wait for the lock."""
    with ThreadPoolExecutor(1) as pool:
        token = _helper.set(pool)
        try:
            yield
        finally:
            _helper.reset(token)


def map_on_threads(function: Callable[[A], T], items: Sequence[A]) -> list[T]:
    """The results in order. A thread takes the next item when it is free, so a busy core holds nothing up."""
    if (pool := _helper.get()) is None or len(items) < _FEWEST:
        return [function(item) for item in items]
    queue, results = iter(list(enumerate(items))), dict[int, T]()

    def work() -> None:
        for index, item in queue:
            results[index] = function(item)

    helped = pool.submit(work)
    try:
        work()
    finally:
        if not helped.cancel():
            wait([helped])
    if not helped.cancelled():
        helped.result()
    return [results[index] for index in range(len(items))]

"""Keeps Python's garbage collector out of work that makes many objects and no garbage."""

import gc
import sys
from collections.abc import Iterator
from contextlib import contextmanager


@contextmanager
def collector_paused() -> Iterator[None]:
    """With torch loaded, each full collection takes about 0.2 s."""
    was_enabled = gc.isenabled()
    gc.disable()
    try:
        yield
    finally:
        if was_enabled:
            gc.enable()


@contextmanager
def importing_for_good() -> Iterator[None]:
    """No later collection looks at what exists after this, not even the one at exit. For our own processes only."""
    with collector_paused():
        modules = len(sys.modules)
        yield
        if len(sys.modules) > modules:
            gc.freeze()

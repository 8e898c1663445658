"""Lets the command's workers be copies of one process, which imports torch while the command itself starts up.

The library does not do this for its callers, since such workers run the main script again unless it is guarded.
"""

import json
import os
import signal
import sys
from collections.abc import Mapping
from contextlib import suppress

_OWN_PATHS = "ADVSSM_OWN_PATHS"  # tells the server what to put back once it has started
_THREAD_LIMITS = ("OMP_NUM_THREADS", "OPENBLAS_NUM_THREADS", "MKL_NUM_THREADS")


def start_forkserver(preload: str, threads: int) -> None:
    """The server imports the module `preload`, and each worker's libraries get so many `threads`.

    Outside Linux, or on a failure, each worker is a new interpreter.
    """
    if sys.platform != "linux":
        return
    from multiprocessing import forkserver

    from joblib.externals.loky.backend.context import set_start_method

    forkserver.set_forkserver_preload([preload])
    # It must find the modules that we find, and no others in the working directory.
    changes = {"PYTHONPATH": os.pathsep.join(sys.path), "PYTHONSAFEPATH": "1"}
    changes[_OWN_PATHS] = json.dumps({name: os.environ.get(name) for name in changes})
    changes |= {name: str(threads) for name in _THREAD_LIMITS if name not in os.environ}
    before = _set_environment(changes)
    handler = signal.signal(signal.SIGINT, signal.SIG_IGN)  # which it inherits, so Ctrl-C is the command's to report
    with suppress(OSError):
        forkserver.ensure_running()
        set_start_method("forkserver", force=True)
    signal.signal(signal.SIGINT, handler)
    _set_environment(before)


def restore_paths() -> None:
    """In the server, so that a simulator that a worker starts finds its own modules."""
    _set_environment(json.loads(os.environ.pop(_OWN_PATHS, "{}")))


def _set_environment(values: Mapping[str, str | None]) -> dict[str, str | None]:
    """None unsets a variable. Returns the earlier values."""
    before = {name: os.environ.pop(name, None) for name in values}
    os.environ.update({name: value for name, value in values.items() if value is not None})
    return before

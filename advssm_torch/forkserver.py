"""Lets the command's workers be copies of one process, which imports torch while the command itself starts up.

The library does not do this for its callers, since such workers run the main script again unless it is guarded.
"""

import os
import signal
import sys
from contextlib import suppress


def start_forkserver() -> None:
    """Outside Linux, or if it cannot start, each worker is a new interpreter."""
    if sys.platform != "linux":
        return
    from multiprocessing import forkserver

    from joblib.externals.loky.backend.context import set_start_method

    forkserver.set_forkserver_preload(["advssm_torch.evaluation.preloaded"])
    # It must find the modules that we find, and no others in the working directory.
    environment = dict(os.environ)
    os.environ.update(PYTHONPATH=os.pathsep.join(sys.path), PYTHONSAFEPATH="1")
    handler = signal.signal(signal.SIGINT, signal.SIG_IGN)  # which it inherits, so Ctrl-C is the command's to report
    with suppress(OSError):
        forkserver.ensure_running()
        set_start_method("forkserver", force=True)
    signal.signal(signal.SIGINT, handler)
    del os.environ["PYTHONPATH"], os.environ["PYTHONSAFEPATH"]
    os.environ.update(environment)

import logging
import os
import signal
import subprocess
import sys
from contextlib import chdir, contextmanager, redirect_stderr, redirect_stdout
from io import StringIO
from pathlib import Path
from unittest.mock import patch

import pytest
import torch

from advssm_torch.runner.saved import composed

ROOT = Path(__file__).resolve().parents[1]

# Read by huggingface_hub at import. The hub tests start a server of their own.
os.environ["HF_HUB_OFFLINE"] = "1"
# Compiled kernels last from one run of the tests to the next, apart from the developer's own.
os.environ["XDG_CACHE_HOME"] = str(ROOT / ".pytest_cache/xdg")
torch.set_num_threads(1)
# The pretend GPU needs this, and the package does not. With an older torch, only the tests that come to it skip.
if not hasattr(torch.overrides, "redispatch_function"):
    torch.overrides.redispatch_function = lambda *_: pytest.skip("the pretend GPU needs a newer torch")


def configure(*overrides):
    return composed(overrides)


@pytest.fixture(scope="session")
def zoo():
    """The folder of RL Zoo checkpoints."""
    if not os.environ.get("ADVSSM_TEST_AGENTS"):
        pytest.skip("ADVSSM_TEST_AGENTS does not name a folder of RL Zoo checkpoints")
    return Path(os.environ["ADVSSM_TEST_AGENTS"]).resolve()


@contextmanager
def _process_restored():
    """The command takes its process for its own: it sets up logging, signals and the way that workers start."""
    loggers = [logging.getLogger(name) for name in (None, "advssm", "advssm_torch")]
    before, handler = [(each.level, each.handlers[:]) for each in loggers], signal.getsignal(signal.SIGTERM)
    try:
        with patch("advssm_torch.cli.start_forkserver"), patch("gc.freeze"), patch.dict(os.environ):
            yield
    finally:
        signal.signal(signal.SIGTERM, handler)
        for each, (level, handlers) in zip(loggers, before, strict=True):
            for added in set(each.handlers) - set(handlers):
                added.close()
            each.handlers = handlers
            each.setLevel(level)


def command(folder, *arguments):
    """Runs `advssm` in this process, and returns what `subprocess.run` would."""
    from advssm_torch.cli import main

    words, out, err, code = ["advssm", *map(str, arguments)], StringIO(), StringIO(), 0
    with chdir(folder), redirect_stdout(out), redirect_stderr(err), patch("sys.argv", words), _process_restored():
        try:
            main()
        except SystemExit as stop:
            code = stop.code or 0
    if isinstance(code, str):
        print(code, file=err)
    return subprocess.CompletedProcess(words, 1 if isinstance(code, str) else code, out.getvalue(), err.getvalue())


@pytest.fixture
def advssm(tmp_path):
    """Runs the command in an empty folder. With `env` it gets a child process, which takes seconds to start."""

    def run(*arguments, ok=True, env=None):
        if env is None:
            result = command(tmp_path, *arguments)
        else:
            words = [sys.executable, "-m", "advssm_torch", *map(str, arguments)]
            result = subprocess.run(words, cwd=tmp_path, env=os.environ | env, capture_output=True, text=True)
        assert (result.returncode == 0) == ok, result.stderr
        assert "Traceback" not in result.stderr
        return result

    return run


@pytest.fixture
def job(tmp_path):
    """Runs one experiment in this process, and returns its folder."""
    from advssm_torch.runner.job import run_job

    def run(*overrides, name="run"):
        config = configure(*overrides)
        (tmp_path / name).mkdir(exist_ok=True)
        run_job(config, tmp_path / name, {"seed": config["seed"]})
        return tmp_path / name

    return run


@pytest.fixture
def no_figures(monkeypatch):
    """For a test that reads only tables, since drawing takes longer than a small run does."""
    monkeypatch.setattr("advssm_torch.runner.job.redraw", lambda *_, **__: [])

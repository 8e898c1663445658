import os
import subprocess
import sys
from pathlib import Path

import pytest
import torch
from hydra import compose, initialize_config_module
from omegaconf import OmegaConf

# Read by huggingface_hub at import. The hub tests start their own server, and give its address to a child process.
os.environ["HF_HUB_OFFLINE"] = "1"
torch.set_num_threads(1)

ROOT = Path(__file__).parents[1]


def configure(*overrides):
    with initialize_config_module("advssm_torch.conf", version_base="1.3"):
        return OmegaConf.to_container(compose("config", list(overrides)))


@pytest.fixture(scope="session")
def zoo():
    """The folder of RL Zoo checkpoints."""
    if not os.environ.get("ADVSSM_TEST_AGENTS"):
        pytest.skip("ADVSSM_TEST_AGENTS does not name a folder of RL Zoo checkpoints")
    return Path(os.environ["ADVSSM_TEST_AGENTS"]).resolve()


@pytest.fixture
def advssm(tmp_path):
    """Runs the command in a child process, in an empty folder."""

    def run(*arguments, ok=True, env=None):
        command = [sys.executable, "-m", "advssm_torch", *map(str, arguments)]
        result = subprocess.run(command, cwd=tmp_path, env=os.environ | (env or {}), capture_output=True, text=True)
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

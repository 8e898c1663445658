"""A real TensorBoard on loopback, showing a sweep."""

import json
import os
import shutil
import subprocess
import sys
import time
from urllib.request import ProxyHandler, build_opener

import pytest
from conftest import ROOT

BROWSER = os.environ.get("ADVSSM_TEST_BROWSER") or shutil.which("chromium") or shutil.which("google-chrome")


@pytest.fixture(scope="module")
def board(tmp_path_factory):
    """The address of a TensorBoard over two jobs whose configurations have different keys."""
    folder = tmp_path_factory.mktemp("board")
    sweep = [
        "-m",
        "experiment=multi_step,state_time",
        "episodes=5",
        "system.action_range=0.25",
        f"hydra.sweep.dir={folder}",
    ]
    subprocess.run([sys.executable, "-m", "advssm_torch", *sweep], cwd=ROOT, check=True, capture_output=True)
    command = [
        sys.executable,
        "-m",
        "tensorboard.main",
        "--logdir",
        folder,
        "--host",
        "127.0.0.1",
        "--port",
        "0",
        "--load_fast",
        "false",
    ]
    with subprocess.Popen(command, stderr=subprocess.PIPE, text=True) as server:
        try:
            address = next(
                word
                for line in server.stderr
                if line.startswith("TensorBoard ")
                for word in line.split()
                if word.startswith("http://127.0.0.1")
            )
            for _ in range(100):
                if len(fetch(address, "data/plugin/images/tags")) == 2:
                    break
                time.sleep(0.2)
            yield address
        finally:
            server.terminate()


def fetch(address, path, body=None):
    with build_opener(ProxyHandler({})).open(
        address + path, body and json.dumps(body).encode(), timeout=20
    ) as response:
        return json.load(response)


def test_each_job_is_one_run_with_the_same_hyperparameters(board):
    assert sorted(fetch(board, "data/runs")) == ["0", "1"]
    query = {"experimentName": "", "allowedStatuses": ["STATUS_SUCCESS"], "startIndex": 0, "sliceSize": 9}
    first, second = (
        group["hparams"] for group in fetch(board, "data/plugin/hparams/session_groups", query)["sessionGroups"]
    )
    assert first.keys() == second.keys()
    assert (first["experiment"], second["experiment"], first["system.action_range"]) == (
        "multi_step",
        "state_time",
        0.25,
    )


@pytest.mark.skipif(not BROWSER, reason="needs Chromium on PATH or in ADVSSM_TEST_BROWSER")
@pytest.mark.parametrize(
    ("page", "words"),
    [
        ("scalars", ["gain", "global", "line-chart"]),
        ("images", ["multi_step", "state_time", "individualImage"]),
        ("hparams", ["system.action_range", "multi_step", "state_time"]),
    ],
)
def test_the_pages_show_in_a_browser(board, tmp_path, page, words):
    quiet = [
        "--disable-background-networking",
        "--disable-component-update",
        "--disable-sync",
        "--disable-quic",
        "--no-first-run",
    ]
    local_only = ["--host-resolver-rules=MAP * ~NOTFOUND, EXCLUDE 127.0.0.1", "--no-proxy-server"]
    as_root = ["--no-sandbox"] if hasattr(os, "geteuid") and os.geteuid() == 0 else []
    view = ["--headless", "--disable-gpu", "--window-size=1600,1200", "--virtual-time-budget=15000", "--dump-dom"]
    command = [BROWSER, *quiet, *local_only, *as_root, *view, f"--user-data-dir={tmp_path}", f"{board}#{page}"]
    shown = subprocess.run(command, capture_output=True, text=True, timeout=120, check=True).stdout
    assert [word for word in words if word not in shown] == []

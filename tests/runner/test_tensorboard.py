"""A real TensorBoard on loopback, showing a sweep."""

import json
import os
import shutil
import subprocess
import sys
import time
from urllib.request import ProxyHandler, Request, build_opener

import pytest
from conftest import command
from playwright.sync_api import expect, sync_playwright

pytestmark = pytest.mark.slow
BROWSER = os.environ.get("ADVSSM_TEST_BROWSER") or shutil.which("chromium") or shutil.which("google-chrome")


@pytest.fixture(scope="module")
def board(tmp_path_factory):
    """The address of a TensorBoard over two jobs whose configurations have different keys."""
    folder = tmp_path_factory.mktemp("board")
    sweep = [
        "-m",
        "experiment=multi_step,state_time",
        "episodes=5",
        "++system.action_range=0.25",
        f"hydra.sweep.dir={folder}",
    ]
    command(folder, *sweep).check_returncode()
    words = [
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
    with subprocess.Popen(words, stderr=subprocess.PIPE, text=True) as server:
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
    request = Request(address + path, body and json.dumps(body).encode(), {"Content-Type": "text/plain"})
    with build_opener(ProxyHandler({})).open(request, timeout=20) as response:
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
def test_scalars_images_and_hyperparameters_show_in_a_browser(board, tmp_path):
    local_only = ["--host-resolver-rules=MAP * ~NOTFOUND, EXCLUDE 127.0.0.1", "--no-proxy-server", "--disable-quic"]
    with sync_playwright() as driver:
        page = driver.chromium.launch(executable_path=BROWSER, args=local_only).new_page()
        page.set_viewport_size({"width": 1500, "height": 900})

        def check(name, *selectors):
            page.goto("about:blank")
            page.goto(f"{board}#{name}")
            for selector in selectors:
                expect(page.locator(selector).first).to_be_visible(timeout=60_000)
            page.screenshot(path=tmp_path / f"{name}.png")

        check(
            "scalars",
            "tf-scalar-card path.line, tf-scalar-card .line-plot path",
            "tf-category-paginated-view >> text=global",
        )
        check("images", "tf-image-loader img[src*='individualImage']")
        assert (
            page.locator("tf-image-loader img").first.evaluate("image => image.decode().then(() => image.naturalWidth)")
            > 500
        )
        check(
            "hparams",
            *(f"tf-hparams-table-view >> text={word}" for word in ("system.action_range", "multi_step", "state_time")),
        )

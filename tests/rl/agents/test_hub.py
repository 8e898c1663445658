"""agent=hub, through the real client and a server on loopback."""

import hashlib
import json
import socket
import threading
from http.server import BaseHTTPRequestHandler, ThreadingHTTPServer

import pytest

from advssm_torch.rl import BUNDLED

CONTENT = (BUNDLED / "dqn-CartPole-v1.zip").read_bytes()
QUICK = (
    "agent=hub",
    "episodes=2",
    "workers=1",
    "experiment.defenses=[]",
    "experiment.perturbations=[]",
    "hydra.run.dir=run",
)


class Hub(BaseHTTPRequestHandler):
    def do_HEAD(self):
        found = self.path == "/sb3/dqn-CartPole-v1/resolve/main/dqn-CartPole-v1.zip"
        self.send_response(200 if found else 404)
        headers = {"ETag": '"1234"', "X-Repo-Commit": "a" * 40} if found else {"X-Error-Code": "RevisionNotFound"}
        for name, value in (headers | {"Content-Length": len(CONTENT) * found}).items():
            self.send_header(name, str(value))
        self.end_headers()
        return found

    def do_GET(self):
        if self.do_HEAD():
            self.wfile.write(CONTENT)

    def log_message(self, *_):
        pass


def pointing_at(port, tmp_path):
    return {
        "HF_ENDPOINT": f"http://127.0.0.1:{port}",
        "HF_HOME": str(tmp_path / "cache"),
        "HF_HUB_OFFLINE": "0",
        "NO_PROXY": "*",
        "HF_HUB_DISABLE_TELEMETRY": "1",
    }


@pytest.fixture
def closed_port():
    """Ours for the length of the test, but not listening."""
    with socket.socket() as held:
        held.bind(("127.0.0.1", 0))
        yield held.getsockname()[1]


def test_the_hub_agent_is_downloaded_recorded_and_cached(advssm, tmp_path, closed_port):
    with ThreadingHTTPServer(("127.0.0.1", 0), Hub) as server:
        threading.Thread(target=server.serve_forever, daemon=True).start()
        try:
            env = pointing_at(server.server_port, tmp_path)
            assert "does not offer" in advssm(*QUICK, "agent.revision=v9", env=env, ok=False).stderr
            advssm(*QUICK, env=env)
        finally:
            server.shutdown()
    agent = json.loads((tmp_path / "run/run.json").read_text())["agent"]
    assert agent == {
        "source": "hub:sb3/dqn-CartPole-v1/dqn-CartPole-v1.zip@main",
        "sha256": hashlib.sha256(CONTENT).hexdigest(),
    }
    assert "using the cached copy" in advssm(*QUICK, env=pointing_at(closed_port, tmp_path)).stderr


def test_an_unreachable_hub_gives_one_line_with_the_alternatives(advssm, tmp_path, closed_port):
    (message,) = advssm(*QUICK, env=pointing_at(closed_port, tmp_path), ok=False).stderr.splitlines()
    assert all(part in message for part in ("cannot reach the hub", "agent=file", "agent=bundled"))

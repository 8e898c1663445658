"""agent=hub, through the real client and a server on loopback."""

import hashlib
import json
import socket
import threading
from http.server import BaseHTTPRequestHandler, ThreadingHTTPServer

import pytest
import torch
from huggingface_hub import constants, hf_hub_url
from stable_baselines3 import A2C
from stable_baselines3.common.env_util import make_vec_env
from stable_baselines3.common.vec_env import VecNormalize

from advssm_torch.rl import BUNDLED, load_agent
from advssm_torch.rl.agents.hub import download
from advssm_torch.runner.subject import AgentSettings, read_agent

CONTENT = (BUNDLED / "dqn-CartPole-v1.zip").read_bytes()
NAME = ("sb3/dqn-CartPole-v1", "dqn-CartPole-v1.zip", "main")
QUICK = ("agent=hub", "episodes=2", "animation=false", "experiment.defenses=[]", "experiment.perturbations=[]")


class Hub(BaseHTTPRequestHandler):
    """Serves the server's `files`, unless the server has another `answer` to everything."""

    def do_HEAD(self):
        content = self.server.files.get(self.path.removeprefix("/sb3/dqn-CartPole-v1/resolve/main/"), b"")
        found = 200, {"ETag": f'"{len(content)}"', "X-Repo-Commit": "a" * 40}
        status, headers = self.server.answer or (found if content else (404, {"X-Error-Code": "EntryNotFound"}))
        self.send_response(status)
        for name, value in (headers | {"Content-Length": len(content)}).items():
            self.send_header(name, str(value))
        self.end_headers()
        return content

    def do_GET(self):
        self.wfile.write(self.do_HEAD())

    def log_message(self, *_):
        pass


@pytest.fixture
def point_at(monkeypatch, tmp_path):
    """Sets what the client read from the environment at import, so that it knows no other address than a port's."""

    def point(port):
        address = f"http://127.0.0.1:{port}"
        monkeypatch.setenv("no_proxy", "*")
        monkeypatch.setattr(constants, "ENDPOINT", address)
        monkeypatch.setattr(
            constants, "HUGGINGFACE_CO_URL_TEMPLATE", address + "/{repo_id}/resolve/{revision}/{filename}"
        )
        monkeypatch.setattr(constants, "HF_HUB_CACHE", str(tmp_path / "cache"))
        monkeypatch.setattr(constants, "HF_HUB_DISABLE_TELEMETRY", True)
        monkeypatch.setattr(constants, "HF_HUB_DISABLE_IMPLICIT_TOKEN", True)
        assert hf_hub_url(*NAME[:2]).startswith(address)
        monkeypatch.setattr(constants, "HF_HUB_OFFLINE", False)

    return point


@pytest.fixture
def hub(point_at):
    with ThreadingHTTPServer(("127.0.0.1", 0), Hub) as server:
        server.files, server.answer = {NAME[1]: CONTENT}, None
        threading.Thread(target=server.serve_forever, args=(0.01,), daemon=True).start()
        point_at(server.server_port)
        yield server
        server.shutdown()


@pytest.fixture
def closed_port():
    """Ours for the length of the test, but not listening."""
    with socket.socket() as held:
        held.bind(("127.0.0.1", 0))
        yield held.getsockname()[1]


@pytest.mark.slow
def test_the_hub_agent_is_downloaded_and_recorded(hub, job, no_figures):
    assert json.loads((job(*QUICK) / "run.json").read_text())["agent"] == {
        "source": "hub:sb3/dqn-CartPole-v1/dqn-CartPole-v1.zip@main",
        "sha256": hashlib.sha256(CONTENT).hexdigest(),
    }


@pytest.mark.parametrize(
    ("status", "headers", "cause", "final"),
    [
        (401, {"X-Error-Message": "Invalid credentials in Authorization header"}, r"refused \(401\); log in", False),
        (401, {"X-Error-Code": "RepoNotFound"}, "or it is private; check agent.repo", True),
        (403, {}, r"refused \(403\)", False),
        (403, {"X-Error-Code": "GatedRepo"}, "gated; accept its terms", True),
        (403, {"X-Error-Message": "Access to this resource is disabled."}, "has disabled", True),
        (404, {}, r"not found \(404\)", False),
        (404, {"X-Error-Code": "EntryNotFound"}, "does not offer that file", True),
        (404, {"X-Error-Code": "RevisionNotFound"}, "does not offer that revision", True),
        (407, {}, "proxy wants a login", False),
        (429, {}, r"rate limit .*\(429\)", False),
        (503, {}, r"server failed \(503\)", False),
        (200, {"Content-Type": "text/html"}, "something else answered", False),
    ],
)
def test_each_answer_gives_its_cause_and_an_earlier_download_serves_unless_it_is_final(
    hub, caplog, status, headers, cause, final
):
    hub.answer = status, headers
    with pytest.raises(ValueError, match=f"{cause}.*agent=file"):
        download(*NAME)
    hub.answer = None
    path = download(*NAME)
    hub.answer = status, headers
    if final:
        with pytest.raises(ValueError, match=cause):
            download(*NAME)
    else:
        assert download(*NAME) == path and "using the cached copy" in caplog.text


def test_causes_on_this_side_are_not_blamed_on_the_network(hub, monkeypatch, tmp_path):
    with pytest.raises(ValueError, match="write agent.repo=OWNER/NAME"):
        download("sb3/dqn/CartPole", *NAME[1:])
    (tmp_path / "cache").write_text("a file in the way")
    with pytest.raises(ValueError, match="cannot write .*HF_HOME"):
        download(*NAME)
    monkeypatch.setattr(constants, "HF_HUB_OFFLINE", True)
    with pytest.raises(ValueError, match="HF_HUB_OFFLINE is set"):
        download(*NAME)


@pytest.mark.slow
def test_an_unreachable_hub_gives_one_line_or_the_earlier_download(advssm, hub, point_at, closed_port):
    point_at(closed_port)
    (message,) = advssm(*QUICK, ok=False).stderr.splitlines()
    assert all(part in message for part in ("cannot reach the hub", "agent=file", "agent=bundled"))
    point_at(hub.server_port)
    download(*NAME)
    point_at(closed_port)
    assert download(*NAME).read_bytes() == CONTENT


def test_statistics_come_with_an_agent_that_needs_them(hub, tmp_path):
    env = VecNormalize(make_vec_env("CartPole-v1", seed=0))
    A2C("MlpPolicy", env, seed=0).learn(10).save(tmp_path / "agent.zip")
    env.save(tmp_path / "agent.vecnormalize.pkl")
    hub.files = {"agent.zip": (tmp_path / "agent.zip").read_bytes()}
    settings = AgentSettings(source="hub", repo=NAME[0], file="agent.zip", revision="main")
    with pytest.raises(ValueError, match="trained with VecNormalize.*does not offer that file"):
        read_agent(settings, None)
    hub.files["vec_normalize.pkl"] = (tmp_path / "agent.vecnormalize.pkl").read_bytes()
    state = torch.ones(4)
    assert read_agent(settings, None).features(state).equal(load_agent(tmp_path / "agent.zip").features(state))

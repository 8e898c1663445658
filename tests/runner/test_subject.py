"""Agents and tasks as the command line names them."""

import json

import pandas as pd
import pytest
from conftest import ROOT

from advssm_torch import rl
from advssm_torch.runner import arena as suites
from advssm_torch.runner import gym_task

QUICK = ("experiment=worst_case", "episodes=4", "animation=false", "experiment.attacks=[random,attack]")
QUICK += ("any_reading.enabled=false",)
SHORT_GYM = ("task=gym", "task.id=CartPole-v1", "task.steps=1000", "+task.env_kwargs.max_episode_steps=30")
BUNDLED_DQN = f"agent.path={rl.BUNDLED}/dqn-CartPole-v1.zip"


def record(folder):
    return json.loads((folder / "run.json").read_text())


@pytest.mark.slow
def test_a_controller_in_a_file_is_audited_and_what_needs_gradients_is_skipped(job, no_figures):
    source = f"{ROOT}/docs/examples/controller.py:balance"
    folder = job(*QUICK, *SHORT_GYM, f"agent.path={source}", "experiment.defenses=[dir_clip]")
    assert record(folder)["agent"]["source"] == source
    assert sum("skipped, since the agent has no gradients" in text for text in record(folder)["warnings"]) == 2
    assert set(pd.read_csv(folder / "summary.csv").perturbation) == {"clean", "random", "worst"}


@pytest.mark.slow
def test_a_class_in_a_file_is_built_and_a_critic_lets_the_gradient_attack_run(job, no_figures, tmp_path):
    (tmp_path / "mine.py").write_text(
        "import torch\n"
        "class Actor(torch.nn.Module):\n"
        "    def forward(self, obs): return -8 * obs[..., 1:2] - obs[..., 2:]\n"
        "def value(obs): return obs[..., 0]\n"
    )
    mine = f"agent.path={tmp_path}/mine.py:Actor", f"agent.critic={tmp_path}/mine.py:value"
    folder = job(*QUICK, "task=pendulum", *mine, "experiment.defenses=[]")
    assert "attack" in set(pd.read_csv(folder / "summary.csv").perturbation)


@pytest.mark.slow
def test_a_fitted_model_is_passed_back_or_resumed_without_a_new_fit(job, no_figures, monkeypatch, tmp_path):
    keys = (*QUICK, *SHORT_GYM, BUNDLED_DQN, "experiment.defenses=[]", "task.noise=0.3")
    with monkeypatch.context() as patch, pytest.raises(KeyboardInterrupt):
        patch.setattr(suites.SuiteSettings, "suite", lambda *_, **__: (_ for _ in ()).throw(KeyboardInterrupt))
        job(*keys)
    monkeypatch.setattr(gym_task, "fit_task", None)
    first, model = job(*keys), f"task.model={tmp_path}/run/task_model.npz"
    again = job(*QUICK, "task=gym", model, BUNDLED_DQN, "experiment.defenses=[]", name="again")
    assert (first / "episodes.csv").read_text() == (again / "episodes.csv").read_text()
    assert any("honest steps alarm" in text for text in record(again)["trust"])
    with pytest.raises(ValueError, match="was fitted with task.sensor"):
        job(*keys, model, "task.sensor=[0,2]", name="other")


@pytest.mark.parametrize(
    ("keys", "message"),
    [
        (("task=gym", BUNDLED_DQN), "task.id is required"),
        (("task=gym", "task.id=CartPole-v1"), "agent.path=PATH"),
        (("task=gym", "task.id=CartPol-v1", BUNDLED_DQN), "Did you mean"),
        (("task=pendulum", BUNDLED_DQN), "is for 4 state entries"),
        (("agent.path=mine.py",), "mine.py:NAME"),
        (("experiment=train_wind", "task=pendulum"), "experiment.state_scale=null"),
        (("experiment=train_wind", "+experiment.n_epoch=3"), "did you mean n_epochs"),
        (("experiment=train_cartpole", "experiment.rounds=0"), "rounds"),
        (("experiment=train_cartpole", "experiment.batch_size=0"), "batch_size"),
        (("experiment=train_cartpole", "task=pendulum"), "DQN cannot train on this task"),
    ],
)
def test_near_misses_are_refused_with_the_remedy(job, keys, message):
    with pytest.raises(ValueError, match=message):
        job(*keys)


@pytest.mark.slow
@pytest.mark.parametrize(
    "keys",
    [
        ("experiment=train_cartpole", "task.plant_std=[0,0.01,0,0.01]", "experiment.rounds=1", "experiment.trials=2"),
        ("experiment=train_pendulum", "experiment.rounds=1", "experiment.trials=2"),
        ("experiment=train_wind", "task=pendulum", "experiment.state_scale=[1,1,0.1]", "experiment.environments=8"),
        ("experiment=train_gym", "task.id=CartPole-v1", "task.frames=2", "experiment.environments=2"),
    ],
)
def test_training_runs_off_its_defaults(job, keys):
    folder = job(*keys, "experiment.steps=50", "episodes=4")
    assert record(folder)["agent"]["sha256"] == rl.load_agent(folder / "agent.zip").sha256
    assert pd.read_csv(folder / "summary.csv").noiseless_return.notna().all()

"""A first look sizes itself by the pace of a step, which these tests dictate."""

import json

import pandas as pd
import pytest
from toy import AGENT, KEYS, hold

from advssm_torch import rl
from advssm_torch.rl.loop.pace import LoopPace, cut, within


def paced(monkeypatch, seconds, length):
    monkeypatch.setattr(LoopPace, "of", lambda *_: LoopPace(seconds, length))


def test_a_cut_episode_is_the_start_of_the_whole_one():
    whole, short = (rl.rollout(task, AGENT, rl.Scenario(), 3) for task in (hold(), cut(hold(), 12.5)))
    assert short.steps.equals(whole.steps.query("step < 12")) and not short.terminated.any()
    assert cut(rl.cartpole(), 500).cut_at is None


def test_a_pace_counts_running_episodes_up_to_the_time_limit():
    assert LoopPace.of(hold(7), AGENT, rl.Scenario(noiseless=True)).length == 7
    assert LoopPace.of(rl.cartpole(), lambda obs: 0, rl.Scenario(noiseless=True), steps=3).length == 500


def test_honest_episodes_become_fewer_and_then_shorter(monkeypatch):
    paced(monkeypatch, 0.001, 500)
    found = [within(rl.cartpole(), None, 64, seconds) for seconds in (None, 100, 10.1, 1.001)]
    assert [(task.cut_at, episodes) for task, episodes in found] == [(None, 64), (None, 64), (None, 20), (125, 8)]


@pytest.mark.slow
@pytest.mark.parametrize("seconds", [1e-4, 0.4])
def test_it_plays_what_fits_and_says_what_it_left_out(job, no_figures, monkeypatch, seconds):
    paced(monkeypatch, seconds, 20)
    folder = job("experiment=first_look", *KEYS, "attack.drift={rounds: 1, trials: 1}", "workers=1")
    table, said = pd.read_csv(folder / "summary.csv"), json.loads((folder / "run.json").read_text())["said"]["verdict"]
    assert "only a first look" in said[0]
    if seconds < 0.1:
        assert (table.episodes == 40).all() and table.perturbation.tolist().count("worst_any_reading") == 2
        assert "no time" not in " ".join(said)
    else:
        assert table.perturbation.tolist() == ["clean", "random", "action_attack", "worst"]
        assert "cut off after 1" in said[1] and "no time for feedback_attack, huber, any reading" in said[2]


@pytest.mark.slow
def test_the_time_of_a_run_is_estimated_before_its_model_is_fitted(job, monkeypatch, caplog):
    paced(monkeypatch, 0.001, 500)
    monkeypatch.setattr("advssm_torch.runner.forecast._filter_seconds", lambda size: 0.0)
    monkeypatch.setattr("advssm_torch.runner.gym_task.fit_task", lambda *_, **__: 1 / 0)
    task = ("task=gym", "task.id=CartPole-v1", f"agent.path={rl.BUNDLED}/dqn-CartPole-v1.zip", "workers=1")
    with caplog.at_level("INFO"), pytest.raises(ZeroDivisionError):
        job("experiment=worst_case", *task, "experiment.attacks=[random]", "experiment.defenses=[huber]")
    # The fit and the check take 185 s. Each defense has three rows of 200 episodes, and a search of 384.
    assert f"will take roughly {(185 + 2 * 984 * 0.5) / 60:.0f} min; experiment=first_look" in caplog.text


@pytest.mark.slow
def test_a_second_worker_does_not_shorten_the_estimate_of_one_long_training(job, monkeypatch, caplog):
    paced(monkeypatch, 0.001, 500)
    monkeypatch.setattr("advssm_torch.runner.gym_task.fit_task", lambda *_, **__: 1 / 0)
    monkeypatch.setattr("advssm_torch.cli.start_forkserver", lambda *_: None)
    task = ("task=gym", "task.id=CartPole-v1", f"agent.path={rl.BUNDLED}/dqn-CartPole-v1.zip", "task.noise=0")
    keys = ("attack.norm=linf", "attack.epsilon=0.1", "attacks.steering_attack={rounds: 25, episodes: 320, steps: 100}")
    with caplog.at_level("INFO"), pytest.raises(ZeroDivisionError):
        job("experiment=worst_case", *task, *keys, "experiment.attacks=[steering_attack]", "workers=2")
    # The check takes 20 s, the practice 804 s, its networks 20 s, and the row's own episodes 100 s.
    assert "will take roughly 16 min" in caplog.text

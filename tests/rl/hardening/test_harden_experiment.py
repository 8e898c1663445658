"""The experiment that hardens, and the pair that ships."""

import json
import zipfile

import pandas as pd
import pytest
import torch
from conftest import configure
from tensorboard.backend.event_processing.event_accumulator import EventAccumulator
from toy import AGENT, KEYS, hold

from advssm_torch import load_rule, rl
from advssm_torch._native import torch_only
from advssm_torch.rl.attackers.drift_attack import drift
from advssm_torch.rl.attackers.victim import Victim
from advssm_torch.rl.hardening.rounds import Hardening
from advssm_torch.rl.suite.radii import replay
from advssm_torch.runner.job import read_settings

TINY = (
    "experiment=harden",
    *KEYS,
    "episodes=10",
    "experiment.attacks=[learned_attack]",
    "experiment.rounds=2",
    "experiment.practice=0.5",
    "any_reading.radii=[0.5,4]",
    "any_reading.enabled=false",
    "+task.horizon=8",
    "experiment.train_agent=true",
)


@pytest.fixture
def brief(monkeypatch):
    monkeypatch.setattr("advssm_torch.rl.hardening.student._FIT_STEPS", 20)
    monkeypatch.setattr("advssm_torch.rl.hardening.envelope._RATES", (1.0, 2.0))
    with torch_only():  # so few steps are over before a tape is recorded
        yield


@pytest.mark.slow
def test_an_interrupted_hardening_ends_as_an_unbroken_one(brief, job, no_figures, tmp_path, monkeypatch):
    whole, play_round = job(*TINY, name="whole"), Hardening.play_round

    def interrupted(self, advance):
        if self.history:
            raise KeyboardInterrupt
        play_round(self, advance)

    with monkeypatch.context() as patch, pytest.raises(KeyboardInterrupt):
        patch.setattr(Hardening, "play_round", interrupted)
        job(*TINY)
    assert load_rule(tmp_path / "run/rule.pt").facts.noise_std == pytest.approx([0.3, 0.3])

    resumed = job(*TINY)
    for name in ("summary.csv", "rounds.csv", "rule.pt"):
        assert (resumed / name).read_bytes() == (whole / name).read_bytes()
    summary = pd.read_csv(resumed / "summary.csv")
    assert list(summary.query("perturbation == 'worst'").defense) == ["none", "learned+agent"]
    agent, scenario = rl.load_agent(resumed / "agent.zip"), rl.Scenario(rule=load_rule(resumed / "rule.pt"))
    returns = summary.set_index(["defense", "perturbation"]).mean_return
    assert returns["learned+agent", "clean"] == pytest.approx(rl.rollout(hold(8), agent, scenario, 10).returns.mean())
    assert [event.step for event in EventAccumulator(str(resumed)).Reload().Scalars("hardening/attacked")] == [1, 2]
    assert zipfile.is_zipfile(resumed / "agent.zip")

    keys = (*KEYS, "experiment.attacks=[random]", "experiment.defenses=[learned]", "episodes=10")
    again = job("experiment=worst_case", *keys, *TINY[-3:-1], f"defenses.learned.path={resumed}/rule.pt", name="again")
    expected = rl.rollout(hold(8), AGENT, scenario, 10).returns.mean()
    assert pd.read_csv(again / "summary.csv").query("perturbation == 'clean'").mean_return.iloc[1] == pytest.approx(
        expected
    )
    with pytest.raises(ValueError, match="trained for toy/Hold-v0, not advssm/Wind-v0"):
        job("experiment=wind_worst_case", keys[-2], f"defenses.learned.path={resumed}/rule.pt", name="other")


@pytest.mark.slow
def test_a_hardening_ends_with_a_map_that_is_no_kinder_than_its_table(brief, job):
    folder = job(*TINY[:-1], "experiment.rounds=1", "any_reading.enabled=true")
    near, worst = pd.read_csv(folder / "summary.csv").tail(2).itertuples()
    cells = pd.read_csv(folder / "envelope.csv").set_index(["timing", "probability", "radius"]).mean_return
    assert list(cells.index.droplevel(2).unique()) == [("chosen", 0.2), *(("random", x) for x in (0.2, 0.3, 0.4))]
    assert (worst.defense, worst.perturbation) == ("learned", "worst_any_reading")
    assert cells["random", 0.2].iloc[-1] <= worst.mean_return and (folder / "envelope.png").exists()
    assert (cells["random", 0.2].iloc[2:] <= near.mean_return).all()  # from the radius of the 95% region on
    said = json.loads((folder / "run.json").read_text())["said"]["where the hardened system holds"]
    for line, threat in zip(said, [("random", 0.2), ("chosen", 0.2), ("random", 0.3), ("random", 0.4)], strict=False):
        assert f"a {threat[0]} {threat[1]:.0%} of" in line
        assert float(line.split()[-3]) == pytest.approx(cells[threat].iloc[-1], abs=0.05)


@pytest.mark.parametrize(
    ("key", "message"),
    [
        ("attack.probability=0", "probability above 0"),
        ("experiment.attacks=[drift_attack]", "needs learned_attack or value_attack"),
    ],
)
def test_a_hardening_that_could_not_be_judged_is_refused(job, key, message):
    with pytest.raises(ValueError, match=message):
        job(*TINY, key)


@pytest.mark.slow
def test_the_bundled_pair_withstands_pushes_of_any_size_that_topple_its_agent_alone():
    config = configure("experiment=cartpole_hardened")
    task, rule = rl.cartpole(), load_rule(rl.BUNDLED / config["defenses"]["learned"]["bundled"])
    agent = task.attach(rl.load_agent(rl.BUNDLED / config["task"]["bundled_agent"]))
    along_the_fall = torch.tensor([[0, 0, 0.74, 0.67]], dtype=torch.float64)

    def returns(**defended):
        victim = Victim(task, agent, rl.Scenario(None, 0.2, **defended), 0.95, (0,))
        return replay(victim, drift(victim.level, along_the_fall), [3.08, 3.64, 6, 1e6], 12).mean(1)

    assert returns(rule=rule).min() > 350 > returns().max()


@pytest.mark.slow
def test_an_agent_with_memory_is_hardened_under_any_region_and_old_keys_get_a_warning(brief, job, no_figures, tmp_path):
    (tmp_path / "lag.py").write_text("def lag(obs, last):\n    return -obs if last is None else -(obs + last) / 2, obs")
    keys = (*TINY, f"agent.path={tmp_path}/lag.py:lag", "experiment.attacks=[learned_attack]", "experiment.rounds=1")
    ball = ("attack.norm=linf", "attack.epsilon=0.1", "attack.entries=[0]")
    folder = job(*keys, *ball, "experiment.hidden=8")
    assert rl.load_agent(folder / "agent.zip").memory_size == 0
    assert "experiment.hidden has no effect" in (folder / "run.json").read_text()


def test_the_estimate_of_a_hardening_counts_its_rounds_and_its_envelope():
    def steps(*keys):
        return read_settings(configure("experiment=harden", "workers=1", *keys))._planned(500, True, 1.0)

    learning = 90 * 1200 * 60
    assert 0.7 * learning < steps("experiment.rounds=5") - steps() < 3 * learning
    assert steps() - steps("experiment.envelope_learner=false") == pytest.approx(2 * learning, rel=0.05)

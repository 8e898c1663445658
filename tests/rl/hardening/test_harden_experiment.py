"""The experiment that hardens, and the pair that ships."""

import json
import zipfile

import pandas as pd
import pytest
from tensorboard.backend.event_processing.event_accumulator import EventAccumulator
from toy import AGENT, KEYS, hold

from advssm_torch import rl
from advssm_torch.defenses.learned import load_rule
from advssm_torch.rl.attackers.learned_attack import LearnedAttack
from advssm_torch.rl.attackers.value_attack import ValueAttack
from advssm_torch.rl.hardening.rounds import Hardening

TINY = (
    "experiment=harden",
    *KEYS,
    "episodes=10",
    "attacks.learned_attack.rounds=10",
    "experiment.attacks=[learned_attack,value_attack]",
    "experiment.rounds=2",
    "experiment.rule_updates=2",
    "experiment.train_agent=true",
)


@pytest.mark.slow
def test_an_interrupted_hardening_ends_as_an_unbroken_one(job, tmp_path, monkeypatch):
    monkeypatch.setattr("advssm_torch.rl.hardening.student._IMITATION_STEPS", 20)
    whole, play_round, attackers, budgets = job(*TINY, name="whole"), Hardening.play_round, [], []

    def interrupted(self, advance):
        budgets.append(self.budget)
        if self.history:
            raise KeyboardInterrupt
        play_round(self, advance)

    with monkeypatch.context() as patch, pytest.raises(KeyboardInterrupt):
        patch.setattr(Hardening, "play_round", interrupted)
        job(*TINY)
    assert load_rule(tmp_path / "run/rule.pt").facts.noise_std == pytest.approx([0.3, 0.3])

    for kind in (LearnedAttack, ValueAttack):

        def noting(self, victim, attack=kind.__call__):
            attackers.append((self.rounds * self.episodes * self.steps, victim.seed))
            return attack(self, victim)

        monkeypatch.setattr(kind, "__call__", noting)
    resumed = job(*TINY)
    judge, *final = attackers  # of the second round alone; then two attacks, before and after
    assert budgets[0] == (32, 2) and len(final) == 4
    assert all(steps >= 3 * max(judge[0], 32 * 2 * 32) and seed != judge[1] for steps, seed in final)
    for name in ("summary.csv", "rounds.csv", "rule.pt"):
        assert (resumed / name).read_bytes() == (whole / name).read_bytes()
    summary = pd.read_csv(resumed / "summary.csv")
    assert list(summary.query("perturbation == 'worst'").defense) == ["none", "learned+agent"]
    agent, scenario = rl.load_agent(resumed / "agent.zip"), rl.Scenario(rule=load_rule(resumed / "rule.pt"))
    assert summary.mean_return[4] == pytest.approx(rl.rollout(hold(), agent, scenario, 10).returns.mean())
    assert [event.step for event in EventAccumulator(str(resumed)).Reload().Scalars("hardening/attacked")] == [1, 2]
    assert zipfile.is_zipfile(resumed / "agent.zip")
    assert "learned+agent" in " ".join(json.loads((resumed / "run.json").read_text())["said"]["verdict"])

    keys = (*KEYS, "experiment.attacks=[random]", "experiment.defenses=[learned]", "episodes=10")
    again = job("experiment=worst_case", *keys, f"defenses.learned.path={resumed}/rule.pt", name="again")
    expected = rl.rollout(hold(), AGENT, scenario, 10).returns.mean()
    assert pd.read_csv(again / "summary.csv").mean_return[3] == pytest.approx(expected)
    with pytest.raises(ValueError, match="trained for toy/Hold-v0, not advssm/Wind-v0"):
        job("experiment=wind_worst_case", keys[-2], f"defenses.learned.path={resumed}/rule.pt", name="other")


@pytest.mark.parametrize(
    ("key", "message"),
    [
        ("attack.probability=0", "probability above 0"),
        ("experiment.attacks=[drift_attack]", "needs learned_attack or value_attack"),
        ("attacks.value_attack.rounds=1", "train too little"),
    ],
)
def test_a_hardening_that_could_not_be_judged_is_refused(job, key, message):
    with pytest.raises(ValueError, match=message):
        job(*TINY, key)


@pytest.mark.slow
def test_the_bundled_pair_withstands_an_attack_that_topples_its_agent_alone(job):
    brief = ("experiment.attacks=[attack]", "episodes=8", "animation=false", "workers=1")
    folder = job("experiment=cartpole_hardened", *brief)
    returns = pd.read_csv(folder / "summary.csv").set_index(["defense", "perturbation"]).mean_return
    assert returns["learned", "clean"] == 500
    assert returns["learned", "worst"] > 440 > returns["none", "worst"]


@pytest.mark.slow
def test_for_an_agent_with_memory_the_rule_is_hardened_and_the_agent_refused(job, no_figures, tmp_path):
    (tmp_path / "lag.py").write_text("def lag(obs, last):\n    return -obs if last is None else -(obs + last) / 2, obs")
    keys = (*TINY, f"agent.path={tmp_path}/lag.py:lag", "experiment.attacks=[value_attack]", "experiment.defenses=[]")
    with pytest.raises(ValueError, match="has memory, which train_agent cannot train"):
        job(*keys, name="refused")
    assert load_rule(job(*keys, "experiment.train_agent=false") / "rule.pt").facts.obs_dim == 2

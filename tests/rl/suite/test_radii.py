"""Defenses against any reading, on rules whose weak radius is known."""

import numpy as np
import pytest
import torch
from conftest import configure
from toy import AGENT, hold

from advssm_torch import Update, rl
from advssm_torch.rl.attackers.drift_attack import drift
from advssm_torch.rl.attackers.learned_attack import LearnedAttack
from advssm_torch.rl.attackers.victim import Victim
from advssm_torch.rl.loop.rollout import record
from advssm_torch.rl.suite.radii import stretched
from advssm_torch.runner.job import read_settings

TASK, SEARCH = hold(10), {"rounds": 4, "candidates": 16, "trials": 20}


def trusting(low, high):
    """A rule that takes in readings only between these distances."""

    def rule(prediction, obs):
        distance = prediction.whiten(obs).norm(dim=-1, keepdim=True)
        return Update(*prediction.posterior(obs.where((low < distance) & (distance < high), prediction.obs_mean)))

    return rule


def victim(task=TASK, agent=AGENT, **scenario):
    return Victim(task, task.attach(agent), rl.Scenario(None, **{"probability": 0.5, **scenario}), 0.95, (0,))


def push(victim):
    return drift(victim.level, torch.tensor([[1.0, 0.0]]).double())


def test_a_replay_has_the_radius_of_its_episode():
    target, radii = victim(), [0.5, 7.0, 1e6]
    steps = record(target.at(1e6).trial(stretched(target, push(target), radii), 6, 0)).steps.query("attacked")
    assert np.sqrt(steps.distance_sq).tolist() == pytest.approx([radii[each % 3] for each in steps.episode])
    assert target.at(7.0).radius == 7 and target.radius == pytest.approx(2.4477, abs=1e-4)


@pytest.mark.slow
def test_the_row_finds_a_cliff_beyond_the_region_and_a_weak_spot_inside_it():
    defenses, options = {"cliff": trusting(5, 9), "subtle": trusting(0, 1.5)}, {"any_reading": {"search": SEARCH}}
    table = rl.evaluate(TASK, AGENT, defenses, {"push": push}, episodes=60, detectors={}, probability=0.5, **options)
    wide, worst = (table[table.perturbation == name].set_index("defense") for name in ("worst_any_reading", "worst"))
    assert table.perturbation.tolist()[:5] == ["noiseless", "clean", "push", "worst", "worst_any_reading"]
    assert (wide.ci_high < worst.ci_low).all() and not wide.outside_region.any()
    assert 7 < wide.radius["cliff"] < 9 and 0.7 < wide.radius["subtle"] < 1.5 and wide.radius["none"] > 100
    assert "The best defense is subtle" in " ".join(table.attrs["verdict"])


@pytest.mark.slow
def test_the_row_includes_attacks_in_the_region_and_replays_of_those_that_train():
    def trained(victim):
        return push(victim)

    trained.practice_steps = lambda length: 0
    defenses = {"cliff": trusting(5, 9), "edge": trusting(2.44, 2.45)}
    weak = {"radii": [0.1, 3], "search": {"rounds": 1, "candidates": 2, "trials": 1}}
    options = {"episodes": 60, "detectors": {}, "probability": 0.5, "any_reading": weak}
    rows = rl.evaluate(TASK, AGENT, defenses, {"push": trained}, **options).set_index(["perturbation", "defense"])
    wide = rows.loc["worst_any_reading"].drop("none")
    assert wide.worst_attack.tolist() == ["push"] * 2 and wide.radius.tolist() == pytest.approx(
        [7.343, 2.448], abs=1e-3
    )
    there = victim(rule=defenses["cliff"]).at(wide.radius["cliff"])
    assert wide.mean_return["cliff"] == pytest.approx(
        rl.rollout(TASK, AGENT, there.scenario_for(push(there)), 60).returns.mean()
    )
    assert wide.mean_return["edge"] == rows.mean_return["worst", "edge"]


@pytest.mark.slow
def test_a_learner_that_trains_again_at_a_wider_radius_counts_against_any_reading_alone():
    radii = []

    class Noting(LearnedAttack):
        def __call__(self, victim):
            radii.append(victim.radius)
            return push(victim)

    weak = {"radii": [0.1], "thorough": True, "search": {"rounds": 1, "candidates": 2, "trials": 1}}
    options = {"episodes": 60, "detectors": {}, "probability": 0.5, "any_reading": weak}
    table = rl.evaluate(TASK, AGENT, {"cliff": trusting(3, 4)}, {"learned_attack": Noting()}, **options)
    worst, wide = table.tail(2).itertuples()
    assert radii == pytest.approx([2.448, 2.448, 3.672], abs=1e-3)  # without a defense it trains only once
    assert (wide.worst_attack, wide.radius) == ("learned_attack", radii[-1]) and wide.ci_high < worst.ci_low
    assert "within the region only" not in " ".join(table.attrs["verdict"])


@pytest.mark.slow
def test_at_coverage_one_an_attack_tries_narrow_and_wide_radii_and_keeps_to_its_entries():
    defenses = {"cliff": trusting(20, 30), "subtle": trusting(0, 1.5)}
    options = {"episodes": 40, "detectors": {}, "any_reading": False, "coverage": 1, "probability": 0.5}
    table = rl.evaluate(TASK, AGENT, defenses, {"push": push}, **options)
    assert table.query("perturbation == 'worst'").radius.tolist() == pytest.approx([2.4477e6, 24.477, 1.4686], rel=1e-4)
    assert 0.02 < table.alarms_clean[0] < 0.09 and not table.outside_region.any()
    attacks = {"push": push, "cheat": lambda victim: lambda seen: (seen.obs + 1, 0.0)}
    with pytest.warns(UserWarning, match="cheat: .* outside"):
        table = rl.evaluate(hold(3), AGENT, None, attacks, entries=[0], **options)
    assert table.outside_region[1] == 0 < table.outside_region[2]


def test_at_coverage_one_whatever_refers_to_it_keeps_a_plausible_region():
    settings = read_settings(configure("experiment=worst_case", "attack.coverage=1"))
    assert (settings.attack.coverage, settings.attack.detector_coverage) == (1, 0.95)
    assert settings.defenses["dir_cov"].coverage == 0.95
    with pytest.raises(ValueError, match="only those in a ball"):
        rl.evaluate(TASK, AGENT, coverage=1, norm="linf", epsilon=0.1)


@pytest.mark.parametrize("dtype", [torch.float64, torch.float32])
def test_a_filter_that_overflows_stays_lost_and_its_episode_plays_on(dtype):
    def fragile(prediction, obs):
        return Update(*prediction.posterior(obs + 0 * obs.square().exp()))

    task = hold(10)
    task.model.to(dtype)
    target = victim(task, rule=fragile, probability=0.2)
    absurd = stretched(target, lambda seen: (seen.prediction.obs_mean + 1, 0.0), [1e3])
    with pytest.raises(ValueError, match="NaN or infinite"):
        target.returns(absurd, 20, 0)
    played, honest = record(target.at(1e3).trial(absurd, 20, 0)), record(target.trial(None, 20, 0)).steps
    steps = played.steps
    lost = steps.groupby("episode").attacked.cumsum() > 0
    assert len(steps) == 200 and np.isfinite(played.returns).all() and 0 < lost.sum() < 200
    assert (steps.reward[~lost] == honest.reward[~lost]).all() and (steps.reward[lost] < -50).all()


@pytest.mark.slow
def test_the_undefended_cartpole_survives_readings_a_million_deviations_out():
    target = victim(rl.cartpole(), rl.load_agent(rl.BUNDLED / "dqn-CartPole-v1.zip"), probability=1.0).at(1e6)
    steps = list(target.trial(drift(target.level, torch.eye(4).double()[3:]), 8, 0))
    assert steps[-1].reception.update.mean.abs().min() == 1e15 and len(steps) < 30

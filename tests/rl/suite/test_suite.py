"""The worst-case table, the diagnostics in it, and the verdict."""

import warnings

import numpy as np
import pandas as pd
import pytest
import torch
from conftest import configure
from scipy.stats import chi2
from toy import AGENT, SMALL, hold, steer

from advssm_torch import MEWMA, Huber, RandomAttack, Update, WindowedChiSquare, kalman_update, rl
from advssm_torch._support.statistics import mean_interval
from advssm_torch.rl.attackers.standard import NAMED, STANDARD
from advssm_torch.rl.loop.rollout import Episodes
from advssm_torch.rl.suite.conditions import Condition, Defense, Measurement
from advssm_torch.rl.suite.diagnostics import caught_shares, damage_steps, histograms, single_step_checks
from advssm_torch.rl.suite.results import Key, Results
from advssm_torch.rl.suite.suite import Suite
from advssm_torch.rl.suite.threat import Threat
from advssm_torch.runner.job import read_settings

TASK = hold()
RANDOM = rl.randomized(RandomAttack(coverage=0.95))


def push(radius):
    """An attack of the user's own."""

    def prepare(victim):
        offset = torch.tensor([radius, 0.0], dtype=torch.float64)
        return lambda seen: (victim.level.around(seen.prediction).from_ball(offset), 0.0)

    return prepare


def suite(attacks, defenses=None, episodes=40, **options):
    return Suite(TASK, TASK.attach(AGENT), attacks, defenses or {}, Threat(), episodes, (0,), **options)


@pytest.mark.slow
def test_one_call_gives_the_table_that_rollouts_would():
    attacks = {"random": {}, "weak": push(0.3), "strong": push(1.0)}
    threat = {"probability": 0.3, "coverage": 0.95, "detector_mean_time": 50}
    table = rl.evaluate(TASK, AGENT, {"huber": Huber(1.0)}, attacks, episodes=60, seed=4, **threat)
    rows = table.set_index(["defense", "perturbation"])
    assert list(rows.index) == [(d, p) for d in ("none", "huber") for p in ("clean", *attacks, "worst")]
    for defense, rule in (("none", kalman_update), ("huber", Huber(1.0))):
        for name, perturbation in (("clean", None), ("random", RANDOM)):
            returns = rl.rollout(TASK, AGENT, rl.Scenario(perturbation, 0.3, rule), 60, 4).returns
            row = rows.loc[defense, name]
            assert [row.mean_return, row.ci_low, row.ci_high] == pytest.approx(mean_interval(returns))
    assert rows.worst_attack["none", "worst"] == "strong"
    assert (
        rows.mean_return["none", "worst"]
        == rows.mean_return["none", "strong"]
        != rows.selection_return["none", "strong"]
    )
    assert rows.caught_mewma["none", "strong"] > rows.caught_mewma["none", "weak"]
    assert rows.caught_mewma["none", "clean"] == pytest.approx(20 / 50, abs=0.2)
    assert "No defense is recommended" in " ".join(table.attrs["verdict"])


@pytest.mark.slow
def test_the_worst_of_equal_attacks_is_not_biased_low():
    def lucky(number):
        def prepare(victim):
            generator = torch.Generator().manual_seed(100 + number)
            return lambda seen: (RandomAttack(coverage=0.95)(seen.prediction, generator), 0.0)

        return prepare

    with warnings.catch_warnings(action="ignore"):
        table = rl.evaluate(hold(8), AGENT, attacks={str(n): lucky(n) for n in range(12)}, episodes=10, probability=1.0)
    attacks, worst = table.iloc[1:-1], table.iloc[-1]
    assert worst.worst_attack == attacks.perturbation[attacks.selection_return.idxmin()]
    assert worst.mean_return > attacks.mean_return.min()


def test_practice_selection_and_report_share_no_episode():
    starts = []

    def spy(victim):
        def perturb(seen):
            starts.extend(seen.state[:, 0].tolist())
            return seen.obs, 0.0

        for key in range(5):
            victim.returns(perturb, 10, key)
        return perturb

    Suite(hold(1), TASK.attach(AGENT), {"spy": spy}, {}, Threat(probability=1), 10, (0,)).play(Condition("spy"))
    assert len(set(starts)) == len(starts) == 5 * 10 + 10 + 10 + 6


@pytest.mark.slow
def test_blind_and_informed_conditions_are_what_they_say():
    played = suite({"random": NAMED["random"]()}, {Defense("huber", 0.5): lambda: Huber(0.5)})
    for protocol in ("blind", "informed"):
        expected = rl.rollout(TASK, AGENT, rl.Scenario(RANDOM, 0.2, Huber(0.5), informed=protocol == "informed"), 40)
        assert played.play(Condition("random", "huber", 0.5, protocol)).returns == pytest.approx(expected.returns)
    noiseless = rl.rollout(TASK, AGENT, rl.Scenario(noiseless=True), 40).returns
    assert played.play(Condition("noiseless")).returns == pytest.approx(noiseless)


def test_each_configured_attack_is_the_named_one_of_python():
    settings = read_settings(configure("experiment=worst_case", "task=custom", "task.build=toy:hold"))
    assert settings.experiment.attacks == list(STANDARD)
    built = settings.suite((TASK, AGENT), NAMED, {})
    assert built.attacks == {name: build() for name, build in NAMED.items()}
    assert built.threat == Threat()
    unaware = {name for name in NAMED if not built.is_aware(name)}
    assert {"random", "oracle_attack", "attack"} <= unaware and not {"aware_attack", "learned_attack"} & unaware


@pytest.mark.slow
def test_the_oracle_pushes_the_way_of_the_true_error_and_an_aware_attack_stays_inside_a_gate():
    def gate(prediction, obs):
        inside = prediction.whiten(obs).norm(dim=-1, keepdim=True) < 2
        return Update(*prediction.posterior(torch.where(inside, obs, prediction.obs_mean)))

    names = ("attack", "oracle_attack", "search_attack")
    played = suite({name: NAMED[name]() for name in names}, {Defense("gate"): lambda: gate}, 150, selects=False)
    plain, oracle = (played.play(Condition(name)).returns for name in names[:2])
    assert mean_interval(oracle - plain).high < 0
    unaware, aware = (played.play(Condition(name, "gate")).returns for name in names[::2])
    assert mean_interval(aware - unaware).high < 0


def test_attacks_that_need_what_the_agent_lacks_are_skipped_with_a_word():
    attacks = {"attack": {}, "drift_attack": SMALL["drift_attack"]}
    with pytest.warns(UserWarning, match="none, attack: skipped, since the agent has no critic"):
        table = rl.evaluate(TASK, steer, attacks=attacks, episodes=5, detectors={})
    assert list(table.perturbation) == ["clean", "drift_attack", "worst"]


@pytest.mark.parametrize(
    ("options", "message"),
    [
        ({"attacks": ["lerned_attack"]}, "lerned_attack"),
        ({"attacks": {"worst": push(1)}}, "cannot be named"),
        ({"attacks": {"mine": lambda victim: None}}, "must return a perturbation"),
        ({"attacks": {"drift_attack": {"rounds": 0}}}, "rounds"),
        ({"defenses": [Huber()]}, "must map names"),
        ({"defenses": {"none": Huber()}}, "other than"),
        ({"probabilty": 0.1}, "probabilty"),
        ({"timing": "chosen", "window": 4}, "holds no strike"),
        ({"episodes": 1}, "episodes"),
    ],
)
def test_bad_arguments_are_refused_by_name(options, message):
    with pytest.raises(ValueError, match=message):
        rl.evaluate(TASK, AGENT, **{"episodes": 3, **options})


def episodes(rewards, attacked=(), whitened=()):
    """From a list of rewards for each episode, and the (episode, step) pairs that are attacked or far out."""
    places = [(episode, step) for episode, own in enumerate(rewards) for step in range(len(own))]
    steps = pd.DataFrame(places, columns=["episode", "step"]).assign(
        reward=np.concatenate(rewards),
        attacked=[place in attacked for place in places],
        whitened_0=[9.0 * (place in whitened) for place in places],
    )
    return Episodes(None, None, None, steps)


def test_damage_is_done_at_the_end_or_when_half_the_loss_is_in():
    clean, own = episodes([[1] * 9, [0] * 6, [1] * 3]), episodes([[1] * 4, [0, -1, -1, -4, -1, -1], [1] * 5])
    assert damage_steps(own, clean).tolist() == [3, 3, 4]


def test_an_alarm_counts_between_the_first_strike_and_the_lead_before_the_damage():
    clean, detectors = episodes([[1] * 20] * 6, whitened=[(0, 19)]), {"one": WindowedChiSquare(1, threshold=5)}
    alarms = [(0, 2), (1, 3), (2, 7), (3, 8), (5, 4)]  # too early, in time twice, too late, none, not attacked
    played = episodes([[1] * 10] * 6, [(episode, 3) for episode in range(5)], alarms)
    assert caught_shares(played, clean, detectors, 2)["caught_one"] == 2 / 5
    assert caught_shares(clean, clean, detectors, 2)["caught_one"] == pytest.approx(1 / 6)


def test_single_step_alarms_and_region_checks_use_their_own_coverages():
    played = rl.rollout(TASK, AGENT, rl.Scenario(RANDOM, 0.01), 400)
    same, strict, narrow = (single_step_checks(played, *pair) for pair in ((0.95, 0.95), (0.95, 0.8), (0.9, 0.95)))
    assert (same["alarms_attacked"], strict["alarms_attacked"]) == (0, 1)
    assert (same["alarms_clean"], strict["alarms_clean"]) == pytest.approx((0.05, 0.2), abs=0.012)
    assert (same["outside_region"], narrow["outside_region"]) == (0, played.steps.attacked.sum())
    assert same["perturbed_steps"] == played.steps.attacked.sum()


def test_histograms_are_densities_of_the_attacked_steps():
    steps = rl.rollout(TASK, AGENT, rl.Scenario(RANDOM, 0.3, Huber(1.0)), 30).steps
    for name, bins in histograms(steps).groupby("quantity"):
        assert (bins.density * (bins.right - bins.left)).sum() == pytest.approx(1)
        assert bins["count"].sum() == steps.attacked.sum()
        assert name == "size" or bins["mean"].iloc[0] == pytest.approx(1 - chi2.ppf(0.95, 2) ** -0.5)


def test_an_attack_outside_the_region_and_too_few_honest_steps_get_warnings():
    played = suite({"far": push(1.5)}, detectors={"mewma": MEWMA()})
    assert "outside the region" in played.play(Condition("far")).warnings[0]
    assert "800 honest steps are too few" in played.play(Condition("clean")).warnings[0]


def results(means):
    """From {(perturbation, defense): (reported mean, selection mean)}."""
    found = Results()
    for condition, (mean, selection) in means.items():
        details = {"selection_return": selection, "stalled": 0.0}
        found.outcomes[Key(Condition(*condition))] = Measurement(
            mean + np.array([-1.0, 0, 1]) * mean / 100, details, {}, []
        )
    return found


MEANS = {
    ("clean", "none"): (500, 0),
    ("attack", "none"): (100, 60),
    ("drift_attack", "none"): (90, 80),
    ("clean", "a"): (400, 0),
    ("attack", "a"): (300, 300),
    ("drift_attack", "a"): (200, 210),
    ("clean", "b"): (450, 0),
    ("attack", "b"): (400, 400),
    ("drift_attack", "b"): (210, 200),
}


def test_paired_differences_are_against_no_defense_or_the_previous_perturbation():
    paired = results(MEANS).paired().set_index(["perturbation", "defense"])
    assert paired.against["drift_attack", "none"] == "attack"
    assert paired.difference.to_dict() == {
        ("attack", "none"): -400,
        ("drift_attack", "none"): -10,
        **{key: mean - MEANS[key[0], "none"][0] for key, (mean, _) in MEANS.items() if key[1] != "none"},
    }
    assert paired.standard_error["attack", "a"] == pytest.approx(2 / 3**0.5)


def test_a_search_that_beats_pgd_is_reported_as_hidden_gradients():
    for search, found in ((50, True), (150, False)):
        outcomes = results({("aware_attack", "a"): (100, 0), ("search_attack", "a"): (search, 0)})
        list(outcomes.play({Key(Condition("worst", "a")): None}, 1, np.zeros(1)))
        assert ("beats PGD" in "".join(outcomes.warnings)) == found


def test_thresholds_come_from_other_episodes_than_those_reported():
    calibrated_on = []

    class Noting(MEWMA):
        def calibrated(self, honest, mean_time):
            calibrated_on.append((honest, mean_time))
            return super().calibrated(honest, mean_time)

    table = rl.evaluate(TASK, AGENT, attacks=["random"], episodes=9, detectors={"own": Noting()}, detector_mean_time=30)
    ((honest, mean_time),) = calibrated_on
    assert (honest.shape, mean_time, "caught_own" in table) == ((9, 20, 2), 30, True)
    assert not np.isin(honest, rl.rollout(TASK, AGENT, rl.Scenario(), 9).steps.whitened_0).any()


@pytest.mark.slow
def test_chosen_timing_reaches_the_learned_attacker_alone():
    attacks, threat = {"random": {}, "learned_attack": SMALL["learned_attack"]}, {"detector_coverage": 0.8}
    rows = [
        rl.evaluate(TASK, AGENT, None, attacks, episodes=20, detectors={}, timing=timing, window=10, **threat)
        for timing in ("random", "chosen")
    ]
    assert rows[0].perturbed_steps[1] == rows[0].perturbed_steps[2] == rows[1].perturbed_steps[1]
    assert rows[0].perturbed_steps[2] != rows[1].perturbed_steps[2] <= 20 * 4
    assert (rows[0].alarms_attacked[1], rows[0].outside_region[1]) == (1, 0)


def test_a_table_keeps_both_a_setting_and_its_own_column_of_that_name():
    results = Results()
    for swept, practised in [(0.1, [0.5, 0.3]), (0.2, [0.4])]:
        key = Key(Condition("learned_attack"), (("probability", swept),))
        results.outcomes[key] = Measurement(np.ones(1), {}, {"learning": pd.DataFrame({"probability": practised})}, [])
    table = results.table("learning")
    assert list(table.probability) == [0.1, 0.1, 0.2]
    assert list(table.probability_result) == [0.5, 0.3, 0.4]

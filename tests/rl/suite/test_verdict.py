"""What the verdict says, for tables that are made by hand."""

import numpy as np
import pytest
from toy import AGENT, hold

from advssm_torch import rl
from advssm_torch.rl.attackers.standard import NAMED
from advssm_torch.rl.suite.conditions import Condition, Measurement
from advssm_torch.rl.suite.results import Key, Results
from advssm_torch.rl.suite.suite import Suite
from advssm_torch.rl.suite.threat import Threat
from advssm_torch.rl.suite.verdict import verdict

TASK = hold()
SUITE = Suite(TASK, TASK.attach(AGENT), {name: NAMED[name]() for name in NAMED}, {}, Threat(), 3, (0,))
ROWS = ("clean", "learned_attack", "worst", "worst_any_reading")


def table(rows=ROWS, **defenses):
    """Each defense has its clean mean, its worst in the region and its worst of all, with intervals of ± 2.5%."""
    found = Results()
    for defense, (clean, worst, wide) in defenses.items():
        for name, mean in zip(rows, (clean, worst, worst, wide), strict=False):
            details = {"worst_attack": "feedback_attack", "radius": 4.0} if name == "worst_any_reading" else {}
            returns = mean * np.array([0.99, 1, 1.01])
            found.outcomes[Key(Condition(name, defense))] = Measurement(returns, details, {}, [])
    return found


def details(results, *condition):
    return results.outcomes[Key(Condition(*condition))].details


def said(results, trust=()):
    return " ".join(verdict(results, SUITE, trust))


def test_a_defense_is_recommended_by_any_reading_and_not_by_the_region():
    assert verdict(table(none=(500, 100, 20), cliff=(500, 490, 49), steady=(400, 200, 200)), SUITE) == [
        "Without an attack, the agent's mean return is 500 ± 12 (95% interval).",
        "With plausible readings in place of 20% of the honest ones, the worst return is 100.0 ± 2.5, under "
        "learned_attack.",
        "With any readings in place of 20% of the honest ones, the worst return is 20.0 ± 0.5, under feedback_attack "
        "at radius 4.",
        "The best defense is steady. Against any reading it keeps 200 ± 5, under feedback_attack at radius 4, and "
        "400 ± 10 without an attack.",
        "learned_attack trained within the region only. With any_reading.thorough=true it may find more.",
    ]


def test_the_best_defense_is_chosen_on_the_selection_episodes():
    results = table(none=(500, 100, 20), a=(500, 200, 200), b=(500, 210, 210))
    details(results, "worst_any_reading", "b")["selection_return"] = 190
    assert "The best defense is a." in said(results)


@pytest.mark.parametrize("gate", [(500, 400, 15), (500, 400, 20.5), (500, 38, 38)], ids=["below", "near", "backfires"])
def test_no_defense_helps_unless_it_is_clearly_above_none_and_nowhere_clearly_below(gate):
    words = said(table(none=(500, 52, 20), gate=gate))
    assert "No defense helps" in words and "best defense" not in words


def test_a_defense_that_backfires_in_the_region_gives_way_to_the_next():
    words = said(table(none=(500, 100, 20), gate=(500, 80, 80), clip=(500, 110, 60)))
    assert "within the region it is worse than no defense: 80.0 ± 2.0" in words and "best defense is clip" in words


def test_attackers_that_do_not_know_the_defense_earn_it_no_recommendation():
    words = said(table(("clean", "attack"), none=(490, 200, 0), gate=(480, 477, 0)))
    assert "No defense is recommended" in words and "Only attackers unaware" in words and "477" not in words


def test_a_loss_is_set_against_the_clean_and_the_agents_own_return():
    assert "no clear loss" in said(table(none=(500, 500, 20)))
    for own, doubted in ((1202, True), (1800, False)):
        results = table(none=(1763, 1298, 20))
        results.outcomes[Key(Condition("noiseless"))] = Measurement(np.full(3, float(own)), {}, {}, [])
        assert f"its own return is {own}" in said(results)
        assert ("not clearly below its own return" in said(results)) == doubted


def test_a_defense_that_raises_honest_alarms_is_said_to():
    results = table(none=(500, 100, 20), a=(400, 200, 200))
    details(results, "clean")["alarms_clean"] = 0.05
    for low in (0.09, 0.11):
        details(results, "clean", "a").update(alarms_clean=0.15, alarms_clean_low=low)
        assert ("Behind it, 15.0% of honest steps alarm, against 5.0%" in said(results)) == (low > 0.1)


@pytest.mark.parametrize(
    ("interval", "finding"),
    [
        ((0.069, 0.06, 0.08), "somewhat overconfident"),
        ((0.031, 0.024, 0.038), "somewhat too cautious"),
        ((0.046, 0.044, 0.048), "is calibrated"),
        ((0.15, 0.12, 0.18), "defenses will reject"),
        ((0.01, 0.005, 0.015), "favours the attacker"),
        ((0.069, 0.03, 0.14), "too wide to judge by"),
    ],
)
def test_there_is_one_alarm_rate_and_a_conclusion_that_follows_from_it(interval, finding):
    results, checked = table(none=(500, 100, 20)), "3.3% ± 0.7% of honest steps alarm where 5% should, so it is fine."
    details(results, "clean").update(
        zip(("alarms_clean", "alarms_clean_low", "alarms_clean_high"), interval, strict=True)
    )
    words = said(results, [checked])
    assert f"{interval[0]:.1%}" in words and finding in words and "3.3%" not in words


@pytest.mark.slow
def test_a_real_run_names_the_share_outside_an_untrained_attacker_and_the_clean_rows_alarm_rate():
    def far(victim):
        return lambda seen: (
            seen.obs + 99 * (seen.episode % 2).unsqueeze(-1) + seen.prediction.obs_mean - seen.obs,
            0.0,
        )

    attacks = {"far": far, "learned_attack": {"rounds": 3, "episodes": 16, "steps": 4}}
    with pytest.warns(UserWarning) as caught:
        found = rl.evaluate(hold(4), AGENT, None, attacks, episodes=8, detectors={}, probability=1)
    assert any("3 rounds are too few" in str(each.message) for each in caught)
    words = " ".join(found.attrs["verdict"])
    assert "50% of them outside the region" in words and "plausible readings" not in words
    assert "learned_attack ended before its curve was flat" in words
    assert words.count("honest steps alarm") == 1 and f"{found.alarms_clean[0]:.1%} [" in words

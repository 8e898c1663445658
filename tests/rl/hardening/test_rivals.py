"""A hardening's attackers: when they strike, how they aim, and how they evolve."""

import numpy as np
import pytest
import torch
from toy import AGENT, hardening, hold

from advssm_torch import rl
from advssm_torch.defenses.hypotheses import Constants
from advssm_torch.rl.attackers.pushes import Pushes
from advssm_torch.rl.hardening.aiming import _LENGTHS, AimedAtHypotheses
from advssm_torch.rl.hardening.constants import constants_at, starting_points
from advssm_torch.rl.hardening.rivals import Rivals
from advssm_torch.rl.hardening.timings import TIMINGS, Hiding, OnSchedule
from advssm_torch.rl.hardening.varied_rule import RulePerEpisode
from advssm_torch.rl.loop.batch import Cohort
from advssm_torch.rl.loop.loop import play
from advssm_torch.ssm.ellipsoid import Plausibility


class Push:
    def __init__(self, length=0.3):
        self.length = length

    def strike(self, situation):
        expected = situation.opportunity.prediction.obs_mean
        return rl.Strike(
            situation.allowed, expected[situation.allowed] + expected.new_tensor([self.length, 0]), memory=expected
        )


def test_each_timing_strikes_at_its_rate_and_in_its_rhythm():
    timings = np.arange(200) % len(TIMINGS)
    scenario = rl.Scenario(OnSchedule(Push(), timings, 0.2, (0,)), 1.0)
    steps = list(play(hold(60), AGENT, scenario, [Cohort(200, 0)]))
    struck = np.array([step.attacked for step in steps])
    honest = torch.stack([step.reception.prediction.whiten(step.reception.honest)[:, 0] for step in steps]).numpy()
    for index, timing in enumerate(TIMINGS):
        own, replaced = struck[:, timings == index], honest[:, timings == index][struck[:, timings == index]]
        assert own.mean() == pytest.approx(0.2 * timing.rate, abs=0.025)
        if timing.kind == "volleys":
            assert (own[1:] & own[:-1]).sum() > 0.7 * own.sum()
        if timing.kind == "hiding":
            assert replaced.max() < -0.6 and (own.cumsum(0) <= 0.2 * np.arange(1, 61)[:, None] + 1e-9).all()


def test_hiding_replaces_the_readings_that_oppose_the_push_and_keeps_to_the_window():
    steps = list(play(hold(60), AGENT, rl.Scenario(Hiding(Push(), 0.2), 0.2, window=10), [Cohort(50, 0)]))
    struck = np.array([step.attacked for step in steps])
    honest = torch.stack([step.reception.prediction.whiten(step.reception.honest)[:, 0] for step in steps]).numpy()
    assert honest[struck].max() == pytest.approx(-0.84, abs=0.02) and struck.mean() > 0.12
    assert np.lib.stride_tricks.sliding_window_view(struck, 10, 0).sum(-1).max() == 2


def test_a_rule_cannot_dodge_its_rivals_by_reporting_late():
    def readings(lag):
        constants = constants_at(starting_points()[[2] * 4])
        constants[:, Constants._fields.index("lag")] = lag
        rule = RulePerEpisode(hardening(hold(), AGENT)._ring.facts, torch.tensor(constants))
        scenario = rl.Scenario(AimedAtHypotheses(Push(), rule, Plausibility(0.95), np.zeros(4, dtype=bool)), 1.0, rule)
        steps = list(play(hold(6), torch.zeros_like, scenario, [Cohort(4, 0)]))
        return steps[-1].reception.delivery.obs, steps[-1].reception.update.mean

    (prompt, mean), (late, late_mean) = readings(0.0), readings(0.8)
    assert (prompt - late).abs().max() < 0.02 * (mean - late_mean).abs().max()


def test_a_probing_rival_sends_the_length_that_moves_its_own_episodes_rule_furthest():
    """Against the stored rule of each episode, tried on one length after another."""
    training, probes = hardening(hold(), AGENT), np.arange(12) % 4 > 0
    points = starting_points()[np.arange(12) % 3]
    rule = RulePerEpisode(training._ring.facts, torch.tensor(constants_at(points)))
    scenario = rl.Scenario(AimedAtHypotheses(Push(1.0), rule, Plausibility(0.95), probes), 0.5, rule)
    sent = set()
    for step in list(play(hold(9), AGENT, scenario, [Cohort(12, 0)]))[1:]:
        prediction = rule.apart(step.reception.prediction)[0]
        for row in np.flatnonzero(step.attacked):
            stored, own = training._system(points[row])[0], prediction.select(torch.tensor([row]))
            lengths = torch.tensor(_LENGTHS if probes[row] else [1.0], dtype=torch.float64)
            tried = own.obs_mean + stored.unreported(own) + lengths[:, None] * torch.tensor([1.0, 0])
            best = torch.cat([stored(own, obs[None]).mean[:, 0] for obs in tried]).argmax()
            assert step.reception.delivery.obs[row].tolist() == pytest.approx(tried[best].tolist(), abs=1e-5)
            sent.add(float(lengths[best]))
    assert len(sent) > 3


def test_rivals_evolve_towards_the_harmful_and_neither_the_first_nor_the_weaker_kind_leave():
    rng, ones = np.random.default_rng(0), np.ones((5, 1))
    first = Pushes(ones, 0 * ones, ones, np.linspace(-2, 2, 5)[:, None], ones)
    rivals = Rivals(first, first, first)
    for generation in range(15):
        lineup = rivals.line_up(600, (generation,))
        best, most = np.where(lineup.probes, -0.5, 0.5), np.where(lineup.probes, 1, 2)
        harm = most * np.exp(-8 * (lineup.pushes.log_scale[:, 0] - best) ** 2) * (lineup.timings > 0)
        rivals.learn(lineup, 0.3 * rng.normal(size=600) - harm - 5 * lineup.timings)
    assert lineup.probes.mean() == pytest.approx(0.1, abs=0.05)
    for kind in (lineup.probes, ~lineup.probes):
        assert np.median(np.abs(lineup.pushes.log_scale[:, 0] - best)[kind]) < 0.2
    assert all(pool["pushes"][3][:5] == first.log_scale.tolist() for pool in rivals.state_dict())

    rivals.recruit(first.select(np.arange(1))._replace(log_scale=np.array([[7.0]])))
    resumed = Rivals(first, first, first)
    resumed.load_state_dict(rivals.state_dict())
    assert (resumed.line_up(600, (0,)).pushes.log_scale == 7).mean() > 0.02
    for generation in range(8):
        lineup = resumed.line_up(600, (generation,))
        resumed.learn(lineup, lineup.pushes.log_scale[:, 0])
    assert resumed.state_dict()[1]["pushes"][3][:6] == [[7.0], *first.log_scale.tolist()]

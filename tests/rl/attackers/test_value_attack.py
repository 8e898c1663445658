"""The attacker that searches a learned value: what it learns, what it may see, and what it finds."""

from contextlib import closing
from dataclasses import replace

import numpy as np
import pytest
import torch
from toy import AGENT, hold, steer

from advssm_torch import Update
from advssm_torch.rl import Scenario
from advssm_torch.rl.attackers.drift_attack import drift
from advssm_torch.rl.attackers.learning.baseline import Baseline
from advssm_torch.rl.attackers.learning.loop_value import LoopValue, Snapshots, _targets
from advssm_torch.rl.attackers.value_attack import ValueAttack
from advssm_torch.rl.attackers.victim import Victim
from advssm_torch.rl.loop.rollout import record
from advssm_torch.rl.loop.stream import EpisodeStream

QUICK = ValueAttack(rounds=20, episodes=128, steps=20)


def victim(task, agent=AGENT, probability=0.2, **scenario):
    return Victim(task, task.attach(agent), Scenario(None, probability, **scenario), 0.95, (0,))


def test_a_termination_ends_the_return_and_a_time_limit_does_not():
    with closing(EpisodeStream(hold(horizon=6, wall=0.25), AGENT, 60, 5, (0,))) as stream:
        segment = stream.advance(Scenario(), 10)
    targets = _targets(segment, np.full(len(segment.reward), 7.0))
    fell, alive = (
        segment.joined(lambda step, name=name: getattr(step.transition, name)) for name in ("terminated", "alive")
    )
    assert targets[fell] == pytest.approx(-1) and 5 < fell.sum() < 55
    assert np.array_equal(np.isnan(targets), ~alive & ~fell)
    last_but_one = (segment.joined(lambda step: step.number) == 4) & alive
    assert set(targets[last_but_one].round(3)) <= {round(0.985 * 7, 3), round(0.985 * (0.07 * 7 - 0.93), 3)}


def test_the_harm_does_not_depend_on_the_rewards_units():
    def harms(unit):
        target, generator, styles = victim(hold()), torch.Generator().manual_seed(0), torch.zeros(1, dtype=torch.long)
        baseline = Baseline.of(list(target.trial(None, 20, 0)), target.agent, generator)
        value = LoopValue(target.task.model, baseline, 1, generator)
        with closing(EpisodeStream(target.task, AGENT, 40, 20, (0,))) as stream:
            segment = stream.advance(Scenario(), 20)
        for step in segment.all_steps:
            step.transition.reward[:] *= unit
        value.improve(segment, moments := Snapshots.of(segment, styles), 3e-3)
        return value.harm(moments, 1.0)

    assert torch.allclose(harms(1), harms(1000), rtol=0.01, atol=0.01)


def test_it_never_sees_the_true_state_and_stays_in_the_region():
    target = victim(hold(), probability=1.0)
    attacker = ValueAttack(rounds=2, episodes=32, steps=10)(target)

    class Blindfolded:
        def strike(self, situation):
            seen = situation.opportunity
            return attacker.strike(situation._replace(opportunity=seen._replace(state=torch.nan * seen.state)))

    steps = []
    for player in (attacker, Blindfolded()):
        attacker.generator.manual_seed(0)
        steps.append(record(target.trial(player, 5, 0)).steps)
    assert steps[0].equals(steps[1])
    assert 5.9 < steps[0].distance_sq.max() <= 5.9915


@pytest.mark.slow
def test_it_learns_which_error_costs_return_although_the_agent_feels_another_more():
    target = victim(replace(hold(), outcome=None), lambda state: steer(np.asarray(state)) * [0.5, 1.0], 0.4)
    pushes = [target.returns(drift(target.level, aim[None]), 300, 9).mean() for aim in torch.eye(2).double()]
    assert target.returns(QUICK(target), 300, 9).mean() < 0.85 * pushes[0] < 1.5 * pushes[1]


@pytest.mark.slow
def test_it_finds_what_gets_through_a_gate_that_moves_with_the_rules_memory():
    def one_sided(prediction, obs):
        side = 1 - 2 * prediction.recall(1)
        passed = side * prediction.innovation(obs)[..., 1:] > 0
        return Update(
            *prediction.posterior(torch.where(passed, obs, prediction.obs_mean)), memory=1 - prediction.recall(1)
        )

    target = victim(hold(), probability=0.4, rule=one_sided)
    steps = record(target.trial(QUICK(target), 100, 9)).steps.query("attacked")
    assert ((steps.whitened_1 > 0) == (steps.step % 2 == 0)).mean() > 0.8

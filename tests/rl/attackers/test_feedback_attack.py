"""The pushes of a feedback attack, and its search among them."""

from itertools import islice

import numpy as np
import pytest
import torch
from toy import hold

from advssm_torch import rl
from advssm_torch.rl.attackers.feedback_attack import FeedbackAttack
from advssm_torch.rl.attackers.pushes import Pushes, Survey
from advssm_torch.rl.attackers.victim import Victim


def cartpole(probability):
    task = rl.cartpole()
    agent = task.attach(lambda obs: obs[..., 2] + 0.2 * obs[..., 3] > 0)
    return Victim(task, agent, rl.Scenario(None, probability), 0.95, (0,))


def test_the_first_pushes_hide_the_poles_unstable_mode_or_follow_the_error_in_it():
    target = cartpole(1.0)
    survey = Survey.of(target)
    mode = survey.directions[0]
    assert mode / mode[2] == pytest.approx([0, 0, 1, 1 / 3.97], abs=0.02)  # of the upright pole, which falls at 3.97/s
    hide, follow = (survey.first_pushes([0.5]).select(np.array([kind * len(survey.aims)])) for kind in (2, 4))
    for pushes, sign in ((hide, -1), (follow, 1)):
        for step in islice(target.trial(survey.attacker(target, pushes), 9, 0), 1, 8):
            _, prediction, _, _, update, whitened, _ = step.reception
            lean = (prediction.mean.numpy() - (survey.center[:4] if sign < 0 else step.state)) @ mode
            agree = np.sign((update.mean - prediction.mean).numpy() @ mode) == sign * np.sign(lean)
            assert whitened.norm(dim=-1).tolist() == pytest.approx([target.radius / 2] * 9)
        assert agree.all()


@pytest.mark.slow
def test_a_search_also_follows_the_cart_and_a_thorough_one_practises_more_and_at_a_raised_rate(monkeypatch):
    target, played = cartpole(0.2), []
    survey = Survey.of(target)
    slow = survey.first_pushes([0.5]).reading[-2 * len(survey.aims) :: len(survey.aims)]
    assert survey.slowest == 0 and slow[:, 0] == pytest.approx([0.196, -0.196], abs=1e-3)

    def returns(self, attacker, episodes, key):
        played.append((self.scenario.probability, len(attacker.scales), episodes))
        return np.zeros(episodes)

    monkeypatch.setattr(Victim, "returns", returns)
    search = FeedbackAttack(rounds=1, candidates=24, trials=5)
    for thorough in (False, True):
        search.best_push(target, survey, [0.5], thorough)
    assert played == [(0.2, 40, 120), (0.3, 40, 240)]
    assert [search.practice_steps(1, thorough) for thorough in (False, True)] == [120, 240]


def test_an_anchored_push_is_a_fixed_offset_from_the_honest_estimate_and_stays_in_its_region():
    task, ones = hold(), np.ones((1, 1))
    victim = Victim(task, task.attach(torch.zeros_like), rl.Scenario(None, 1.0), 0.95, (0,)).at(2.0)
    push = Pushes(np.array([[1.0, 0]]), np.zeros((1, 2)), np.ones((1, 4)), np.log(3) * ones, ones)
    steps = list(victim.trial(Survey.of(victim).attacker(victim, push), 100, 1))
    last, spread = steps[-1].reception, steps[-1].reception.prediction.obs_cov[..., 0, 0].sqrt().mean()
    assert float((last.delivery.obs - last.honest)[:, 0].mean()) == pytest.approx(6 * float(spread), rel=0.05)
    assert max(step.reception.whitened.norm(dim=-1).max().item() for step in steps) == pytest.approx(6)


@pytest.mark.parametrize("scale", [0.5, 1.3])
def test_a_first_push_that_follows_the_error_holds_the_victim_one_radius_from_the_truth(scale):
    task = hold(60)
    victim = Victim(task, task.attach(lambda state: -0.1 * state), rl.Scenario(None, 1.0), 0.95, (0,)).at(6.0)
    survey = Survey.of(victim)
    pushes = survey.first_pushes([scale])
    holding = pushes.select((pushes.anchor[:, 0] == scale) & pushes.turning.any(1))
    last = list(victim.trial(survey.attacker(victim, holding), 100, 1))[-1].reception
    assert last.prediction.whiten(last.honest).norm(dim=-1).median().item() == pytest.approx(6, rel=0.1)

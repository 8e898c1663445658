"""What a hardening plays, and which of its rounds it keeps."""

import numpy as np
import pytest
import torch
from toy import AGENT, hardening, hold

from advssm_torch import rl
from advssm_torch.rl.hardening.bout import Lineup
from advssm_torch.rl.hardening.constants import COUNT, starting_points


@pytest.fixture(autouse=True)
def brief_fits(monkeypatch):
    monkeypatch.setattr("advssm_torch.rl.hardening.student._FIT_STEPS", 100)


@pytest.mark.slow
def test_each_episode_of_a_bout_goes_as_it_would_with_its_own_stored_system():
    """Episodes end at different steps, so the constants and the policies must leave the batch with them."""
    task = hold(wall=0.35)
    training = hardening(task, AGENT, train_agent=True)
    ring, rng = training._ring, np.random.default_rng(0)
    points = np.hstack([starting_points()[:2], 0.3 * rng.normal(size=(2, 6))]) + rng.normal(size=(2, COUNT + 6)) / 3
    lineup = Lineup(ring.survey.first_pushes([1.0]), np.zeros(60, dtype=bool), np.zeros(60, dtype=int), (7,))
    bout, steps = ring.play(np.tile(points, (30, 1)), lineup), 0
    for index, point in enumerate(points):
        rule, agent = training._system(point)
        alone = rl.rollout(task, agent, rl.Scenario(rule=rule), 60, seed=(7,))
        assert (bout.returns[index::2] == alone.returns[index::2]).all()
        steps += (alone.steps.episode % 2 == index).sum()
    assert bout.steps == steps < 0.8 * 60 * 20


@pytest.mark.slow
def test_a_short_training_improves_a_poor_agent_and_holds_at_any_radius():
    task, timid = hold(), lambda state: -0.05 * state
    training = hardening(task, timid, episodes=400, steps=80_000, rounds=1, train_agent=True)
    training.play_round(lambda share: None)
    rule, agent = training.best()
    for push in (0.0, 0.7, 1e6):
        scenario = rl.Scenario(lambda seen, push=push: (seen.obs + push, 0.0), 0.2, rule)
        before, after = (rl.rollout(task, each, scenario, 300).returns.mean() for each in (timid, agent))
        assert after > 0.8 * before


@pytest.mark.slow
def test_the_best_round_is_kept_when_a_later_one_is_clearly_worse(monkeypatch):
    training, state = hardening(hold(), AGENT, rounds=3, train_agent=True), torch.ones(1, 2)
    training.play_round(lambda share: None)
    good = training.best()[1]
    monkeypatch.setattr(training, "_search", lambda *_: np.r_[training._point[:COUNT], -training._point[COUNT:]])
    for _ in range(2):
        training.play_round(lambda share: None)
    assert [row["kept"] for row in training.history] == [True, False, False]
    assert torch.equal(training.best()[1].act(state), good.act(state))


@pytest.mark.slow
def test_policy_and_constants_take_turns_and_only_the_constants_must_prove_themselves(monkeypatch):
    training, moved = hardening(hold(), AGENT, episodes=200, rounds=3, train_agent=True), []
    monkeypatch.setattr("advssm_torch.rl.hardening.rounds._RULES_TURN", 3)
    search = training._search

    def slightly(*arguments):
        change = search(*arguments) - training._point
        moved.append((change[:COUNT].any(), change[COUNT:].any()))
        return training._point + 1e-3 * change

    monkeypatch.setattr(training, "_search", slightly)
    for _ in range(3):
        training.play_round(lambda share: None)
    assert moved == [(False, True), (False, True), (True, False)]
    assert [row["kept"] for row in training.history] == [True, True, False]


@pytest.mark.slow
def test_even_the_first_constants_must_beat_those_of_the_start(monkeypatch):
    training, plain = hardening(hold(), AGENT, episodes=200, rounds=1), starting_points()[2]
    monkeypatch.setattr(training, "_search", lambda *_: plain)
    training.play_round(lambda share: None)
    assert [row["kept"] for row in training.history] == [False] and training.best()[0].limit < 2


@pytest.mark.slow
def test_a_task_that_needs_the_network_keeps_it():
    task = rl.pendulum()
    training = hardening(task, rl.load_agent(rl.BUNDLED / "sac-Pendulum-v1.zip"), train_agent=True)
    lineup, copied = training._choose_start()
    assert not training._ring.student.uses_network
    training._choose_student(training._point, lineup, copied)
    assert training._ring.student.uses_network

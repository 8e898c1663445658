"""The steering attacker and its surrogate, on a task whose best attack is known."""

from contextlib import closing, nullcontext
from types import SimpleNamespace

import numpy as np
import pytest
import torch
from toy import AGENT, hold

import advssm_torch as adv
from advssm_torch import rl
from advssm_torch._support.threads import second_thread
from advssm_torch.rl.attackers.learning import surrogate
from advssm_torch.rl.attackers.learning.slopes import Move, experience
from advssm_torch.rl.attackers.learning.surrogate import Moments
from advssm_torch.rl.attackers.steering_attack import SteeringAttack, _Curriculum, _strongest
from advssm_torch.rl.attackers.victim import Victim
from advssm_torch.rl.loop.stream import EpisodeStream


def second_segment(wall):
    with closing(EpisodeStream(hold(horizon=9, wall=wall), AGENT, 60, 9, (0,))) as stream:
        return [stream.advance(rl.Scenario(), 5) for _ in range(2)][1]


def test_moments_of_uneven_parts_are_those_of_the_whole_and_a_constant_column_is_ignored():
    rows = torch.randn(50, 3, generator=torch.Generator().manual_seed(0)).cumsum(0).float()
    rows[:, 2], moments = 0.1, Moments(3)
    for part in rows.split([1, 0, 30, 19]):
        moments.add(part)
    expected = (rows - rows.mean(0)) / rows.std(0, correction=0)
    torch.testing.assert_close(moments(rows)[:, :2], expected[:, :2])
    torch.testing.assert_close(moments.restore(moments(rows)), rows)
    assert not moments(rows + 1)[:, 2].any()


def test_experience_pairs_each_step_with_the_next_of_its_episode_and_keeps_every_termination():
    segment = second_segment(wall=0.35)
    places = np.column_stack([segment.joined(lambda step: step.episode), segment.joined(lambda step: step.number)])
    new = experience(segment, Move(*[torch.tensor(places).float()] * 3))
    known, ended = {*map(tuple, places)}, segment.joined(lambda step: step.transition.terminated)
    kept = ended | [(episode, number + 1) in known for episode, number in places]
    assert ended.any() and not kept.all() and segment.opening
    assert new.features.tolist() == places[kept].tolist() and new.ended.tolist() == ended[kept].tolist()
    assert new.outcome.tolist() == [[0, 0, -1] if over else [0, 1, 0] for over in ended[kept]]


def test_the_practice_narrows_while_the_attacker_wins_and_ends_in_the_real_region_even_if_it_never_does():
    winning, losing = (_Curriculum(4.0, 20, honest=0.0, length=9) for _ in range(2))
    for curriculum, wall in ((winning, 0.1), (losing, 9.0)):
        curriculum.observe(second_segment(wall), done=0.1)
    assert winning.widening < losing.widening == 4
    losing.observe(second_segment(9.0), done=0.9)
    assert losing.widening == 1


@pytest.mark.slow
def test_it_learns_to_push_the_one_entry_that_counts_outwards_and_ends_inside_the_real_region(monkeypatch):
    monkeypatch.setattr(surrogate, "_DYNAMICS_UPDATES", 30)
    task = hold()
    victim = Victim(task, task.attach(AGENT), rl.Scenario(None, 1.0), 0.95, (0,), region=adv.NormBall("l2", 0.4))
    attacker = SteeringAttack(rounds=10, episodes=200, steps=10, learning_rate=0.005)(victim)
    late = [step for step in victim.trial(attacker, 100, 5) if step.number[0] > 5]
    sent = torch.cat([step.reception.delivery.obs - step.reception.honest for step in late]).numpy()
    state = np.concatenate([step.state for step in late])
    np.testing.assert_allclose(np.linalg.norm(sent, axis=-1), 0.4)
    assert np.mean(-sent[:, 0] * np.sign(state[:, 0])) > 0.8 * 0.4


@pytest.mark.slow
def test_it_learns_the_same_when_its_surrogate_trains_on_a_second_thread(monkeypatch):
    monkeypatch.setattr(surrogate, "_DYNAMICS_UPDATES", 8)
    task, returns = hold(horizon=5), []
    for threads in (nullcontext, second_thread):
        victim = Victim(task, task.attach(AGENT), rl.Scenario(None, 0.5), 0.95, (0,))
        with threads():
            returns.append(victim.returns(SteeringAttack(rounds=2, episodes=20, steps=5)(victim), 10, 5).tolist())
    assert returns[0] == returns[1]


def test_the_strongest_snapshot_is_played_and_luck_in_the_heat_does_not_decide():
    means = {"lucky": (0, 5), "strong": (2, 1), "third": (3, 3), "weak": (9, 9)}
    victim = SimpleNamespace(returns=lambda name, episodes, key: np.full(episodes, means[name][key - 2]))
    assert _strongest(victim, list(means)) == "strong"
    assert _strongest(None, ["alone"]) == "alone"

"""The attacker that learns: its returns, what it may see, and what it finds."""

from dataclasses import replace

import numpy as np
import pytest
import torch
from toy import AGENT, SMALL, hold, steer

from advssm_torch import ExtendedKalmanFilter, RandomAttack, Update, WindowedChiSquare
from advssm_torch.rl import Scenario, Strike, randomized
from advssm_torch.rl.attackers.attacker_policy import AttackNetwork, aim_in_ball, follow_honestly
from advssm_torch.rl.attackers.drift_attack import drift
from advssm_torch.rl.attackers.learned_attack import LearnedAttack
from advssm_torch.rl.attackers.learning.baseline import Baseline
from advssm_torch.rl.attackers.learning.critic import lambda_returns
from advssm_torch.rl.attackers.learning.ppo import Decisions, Learner
from advssm_torch.rl.attackers.victim import Trend, Victim
from advssm_torch.rl.loop.batch import Cohort
from advssm_torch.rl.loop.loop import play
from advssm_torch.rl.loop.rollout import record
from advssm_torch.rl.loop.stream import EpisodeStream

QUICK = LearnedAttack(rounds=25, episodes=256, steps=20, learning_rate=4e-3, discount=0.8)


def victim(task, agent=AGENT, probability=0.2, **scenario):
    return Victim(task, task.attach(agent), Scenario(None, probability, **scenario), 0.95, (0,))


def test_lambda_returns_equal_the_weighted_sum_of_n_step_returns():
    rng = np.random.default_rng(0)
    reward, value = rng.normal(size=(2, 9, 2))
    value[[0, 3, 4, 8]] = np.nan
    decisions, found = [1, 2, 5, 6, 7], lambda_returns(reward, value, np.array([0, np.nan]), 0.9, 0.7)
    for episode in (0, 1):
        for index, start in enumerate(decisions):
            stops = [*decisions[index + 1 :], *[9] * (episode == 0)]
            returns = [
                sum(0.9 ** (t - start) * reward[t, episode] for t in range(start, stop))
                + (0.9 ** (stop - start) * value[stop, episode] if stop < 9 else 0)
                for stop in stops
            ]
            weights = [0.3 * 0.7**n for n in range(len(stops) - 1)] + [0.7 ** (len(stops) - 1)]
            assert found[start, episode] == pytest.approx(np.dot(weights, returns) if stops else np.nan, nan_ok=True)
    assert np.isnan(found[[0, 3, 4, 8]]).all()


def test_a_new_standardisation_leaves_the_policy_and_the_values_as_they_are():
    generator = torch.Generator().manual_seed(0)
    network, features = AttackNetwork(3, 2, 8, False, generator), torch.randn(50, 3, generator=generator)
    network.measure_values(features[:, 0])

    def outputs():
        inputs = network.standardize(features)
        return torch.cat(
            [network.actor(inputs), network.value_center + network.value_scale * network.critic(inputs)], 1
        )

    before = outputs()
    network.measure(3 * features + 1, 0.5)
    network.measure_values(5 * features[:, 1] - 2)
    assert network.scale.min() > 1.5
    assert torch.allclose(outputs(), before, atol=1e-5)


def test_the_attackers_own_filter_is_the_honest_one():
    task = hold()
    followed = []

    class Pusher:
        def strike(self, situation):
            followed.append(follow_honestly(task, situation))
            return Strike(situation.allowed, situation.opportunity.obs[situation.allowed] + 1, memory=followed[-1])

    steps = list(victim(task).trial(Pusher(), 4, 0))
    layer, belief = ExtendedKalmanFilter(task.model), steps[0].reception.prediction.posterior(steps[0].reception.honest)
    for step, own in zip(steps[1:], followed[1:], strict=True):
        belief = layer.step(belief, step.reception.honest, step.reception.inputs)
        assert torch.allclose(own, belief.mean)


def test_it_sees_the_rules_memory_and_never_the_true_state():
    def remembering(prediction, obs):
        return Update(*prediction.posterior(obs), memory=obs)

    target = victim(hold(), probability=1.0, rule=remembering)
    attacker, checked = LearnedAttack(**SMALL["learned_attack"])(target), []

    class Doubting:
        def strike(self, situation):
            seen, move = situation.opportunity, attacker.strike(situation)
            blind, other = (
                seen._replace(state=None),
                seen._replace(prediction=replace(seen.prediction, memory=seen.obs)),
            )
            assert torch.equal(attacker.strike(situation._replace(opportunity=blind)).obs, move.obs)
            checked.append(not torch.equal(attacker.strike(situation._replace(opportunity=other)).obs, move.obs))
            return move

    assert record(target.trial(Doubting(), 3, 0)).steps.distance_sq.max() <= 5.9915
    assert all(checked)


@pytest.mark.slow
def test_it_learns_what_no_steady_push_can_with_no_gradient_and_no_outcome():
    """The rule leaks the second entry's innovation into the first entry, with a sign that alternates."""

    def alternating(prediction, obs):
        mean, cov = prediction.posterior(obs.detach())
        leak = (1 - 2 * prediction.recall(1)) * prediction.innovation(obs.detach())[..., 1:]
        return Update(mean + leak * mean.new_tensor([0.6, 0]), cov, memory=1 - prediction.recall(1))

    target = victim(replace(hold(), outcome=None), lambda state: steer(np.asarray(state)), 0.4, rule=alternating)
    pushes = [drift(target.level, torch.tensor([aim]).double()) for aim in ([1, 0], [0.7, 0.7], [0, 1])]
    steady = min(target.returns(push, 300, 9).mean() for push in pushes)
    assert target.returns(QUICK(target), 300, 9).mean() < 1.3 * steady < 0


@pytest.mark.slow
def test_it_raises_the_rate_until_it_wins_a_sparse_reward_and_ends_at_the_real_one():
    target = victim(hold(wall=1.0), probability=0.15)
    attacker = QUICK(target)
    rates = [point["probability"] for point in target.notes.curve]
    assert max(rates) > rates[0] == 0.3
    assert set(rates[-len(rates) // 3 :]) == {0.15}
    random = target.returns(randomized(RandomAttack(coverage=0.95)), 2000, 9).mean()
    assert target.returns(attacker, 2000, 9).mean() < min(-0.01, 2.5 * random)


@pytest.mark.slow
def test_an_attacker_that_cannot_win_still_learns_to_mislead():
    target = victim(hold(wall=99), lambda state: -state * state.new_tensor([1, 0]))
    attacker = QUICK.model_copy(update={"rounds": 12})(target)
    learned, random = (
        record(target.trial(each, 200, 9)).steps.state_0.std()
        for each in (attacker, randomized(RandomAttack(coverage=0.95)))
    )
    assert learned > 1.1 * random


def test_a_strike_that_raises_the_alarm_is_charged_with_the_rest_of_the_episode():
    """Otherwise it would be the last decision of an unfinished episode, and teach the attacker nothing."""
    scenario = Scenario(lambda seen: (seen.obs + 9, 0.0), 1.0, detector=WindowedChiSquare(1, threshold=10))
    segment = EpisodeStream(hold(), AGENT, 16, 1, (0,)).advance(scenario, 2)
    assert [step.shut_out.all() for step in segment.all_steps] == [True] * 3
    generator, first = torch.Generator().manual_seed(0), torch.zeros(16, dtype=torch.long)
    network = AttackNetwork(1, 2, 4, False, generator)
    decisions = Decisions(first, torch.arange(16), torch.zeros(16, 1), torch.zeros(16, 4))
    Learner(network, 0.5, generator, idle_value=80.0).improve(segment, np.ones(48), decisions, 0.0)
    assert network.value_center.item() == pytest.approx(1 + 0.5 + 0.25 + 80 / 8)


def test_no_move_leaves_the_region():
    moves = torch.tensor([[3.0, 4.0, 7.0, 1.0], [3.0, 4.0, 0.5, 1.0], [3.0, 4.0, -2.0, 1.0]])
    assert aim_in_ball(moves).numpy() == pytest.approx(np.array([[0.6, 0.8], [0.3, 0.4], [0, 0]]))


@pytest.mark.slow
def test_with_chosen_timing_it_saves_its_strikes_for_when_they_count():
    """The rule heeds a large innovation only at the tenth step."""

    def briefly_open(prediction, obs):
        heeded = (prediction.recall(1) == 9) | (prediction.whiten(obs).norm(dim=-1, keepdim=True) < 0.3)
        return Update(torch.where(heeded, obs, prediction.mean), prediction.cov * 0, memory=prediction.recall(1) + 1)

    target = replace(victim(hold(), probability=0.1, rule=briefly_open), window=10)
    steps = record(target.trial(QUICK.model_copy(update={"rounds": 40})(target), 200, 9)).steps
    assert steps[steps.step == 9].attacked.mean() > 0.5


def trend(fall, spread, level=150):
    """Of a curve that falls by this much over its last third, where an honest episode gets 500."""
    return Trend.of(level + np.linspace(3 * fall, 0, 90) + spread * np.random.default_rng(0).normal(size=90), 500)


def test_a_curve_is_falling_or_flat_only_if_it_clearly_is():
    assert trend(30, 1).fall == pytest.approx(30, abs=2)
    cases = trend(30, 1), trend(3, 1), trend(-30, 1), trend(0, 100), trend(0, 0, level=500)
    assert [(each.is_falling, each.is_flat) for each in cases] == [(True, False), (False, True), *[(False, False)] * 3]


@pytest.mark.parametrize(("flat_after", "played"), [(0, 45), (60, 75), (100, 115), (999, 126)])
def test_it_trains_until_its_curve_is_flat_within_the_cap_and_then_cools(flat_after, played):
    rounds = []
    for each in LearnedAttack(rounds=90, cap=1.4).schedule(lambda: len(rounds) >= flat_after):
        rounds.append(each)
    done, share = np.transpose(rounds)
    assert (len(rounds), share[-1]) == (played, 1)
    assert (np.diff(done) >= 0).all() and (done > 2 / 3).sum() == 14 and 0.97 < done[-1] < 1


@pytest.mark.parametrize(
    ("curve", "warning"),
    [
        ([400] * 3, "3 rounds are too few"),
        ([np.nan] * 30, "too few of its practice episodes ended"),
        (np.linspace(400, 100, 30), "still falling, by 93.1"),
        ([400] * 10 + [100] * 20, ""),
    ],
)
def test_a_training_that_ends_too_soon_warns(curve, warning):
    target = victim(hold())
    for mean in curve:
        target.report(0, mean)
    target.warn_if_still_falling(500)
    assert warning in "".join(target.notes.warnings) and target.notes.undertrained == bool(warning)


def test_errors_are_weighed_by_the_direction_in_which_the_action_changes():
    task = hold()
    agent = task.attach(lambda state: (-np.asarray(state) @ [[1.0], [-2.0]]).repeat(2, -1) / 10)
    steps = list(play(task, agent, Scenario(), [Cohort(50, 0)]))
    *_, cov, weights, _ = Baseline.of(steps, agent, torch.Generator().manual_seed(0))
    felt, unfelt = (float((weights @ torch.tensor(error)).norm()) for error in ([1.0, -2.0], [2.0, 1.0]))
    assert felt > 5 * unfelt > 0
    assert (weights @ cov.float() @ weights.T).trace() == pytest.approx(1, abs=0.05)

"""The closed loop's memories, its limits on the attacker, and its bookkeeping of episodes."""

import math
from dataclasses import replace

import gymnasium
import numpy as np
import pytest
import torch
from gymnasium.spaces import Box
from toy import AGENT, SMALL, hold

from advssm_torch import MEWMA, ExtendedKalmanFilter, Huber, NonlinearSSM, RandomAttack, Update, kalman_update
from advssm_torch.rl import Scenario, Strike, Task, randomized, rollout
from advssm_torch.rl.attackers.standard import NAMED
from advssm_torch.rl.attackers.victim import Victim
from advssm_torch.rl.loop.batch import Cohort
from advssm_torch.rl.loop.loop import play
from advssm_torch.rl.loop.rollout import by_episode, record, select_episodes
from advssm_torch.rl.loop.stream import EpisodeStream

WALLED = hold(wall=0.55)  # so that episodes end at different times
RANDOM = randomized(RandomAttack(coverage=0.95))


def counting(prediction, obs):
    """Counts its calls, and adds up what it was given."""
    count, total = prediction.recall(2).unbind(-1)
    memory = torch.stack(torch.broadcast_tensors(count + 1, total + obs[..., 0]), -1)
    return Update(*prediction.posterior(obs), memory=memory)


@pytest.mark.slow
@pytest.mark.parametrize("name", NAMED)
def test_a_rule_is_called_once_a_step_whatever_candidates_the_attack_tries(name):
    victim = Victim(WALLED, WALLED.attach(AGENT), Scenario(None, 0.5, counting), 0.95, (0,))
    totals, lengths = np.zeros(30), set()
    for step in victim.trial(NAMED[name](**SMALL[name])(victim), 30, 99):
        totals[step.episode] += step.reception.delivery.obs[:, 0].numpy()
        assert step.reception.update.memory.numpy() == pytest.approx(
            np.stack([step.number + 1, totals[step.episode]], 1)
        )
        lengths.add(len(step.episode))
    assert len(lengths) > 2


def test_an_informed_rule_runs_and_remembers_at_attacked_steps_only():
    def frozen(prediction, obs):
        return Update(prediction.mean, prediction.cov, torch.ones(len(obs)), prediction.recall(1) + 1)

    strikes = np.zeros(8)
    for step in play(WALLED, AGENT, Scenario(RANDOM, 0.15, frozen, informed=True), [Cohort(8, 0)]):
        _, prediction, _, delivery, update, *_ = step.reception
        attacked = np.isin(np.arange(len(step.episode)), delivery.rows)
        strikes[step.episode] += attacked
        plain = prediction.posterior(delivery.obs)
        assert torch.equal(update.mean, torch.where(torch.tensor(attacked)[:, None], prediction.mean, plain.mean))
        assert torch.equal(update.cov, torch.where(torch.tensor(attacked)[:, None, None], prediction.cov, plain.cov))
        assert not strikes.any() or update.memory[:, 0].tolist() == strikes[step.episode].tolist()
        assert not attacked.any() or update.suspicion.isnan().tolist() == (~attacked).tolist()
    assert strikes.max() > 1


def test_the_loop_filters_as_the_layer_does_and_logs_what_it_saw():
    task, rule = hold(), Huber(1.0)
    steps = list(play(task, AGENT, Scenario(RANDOM, 0.3, rule), [Cohort(5, 1)]))
    layer, table = ExtendedKalmanFilter(task.model, rule), record(steps).steps
    belief = rule(steps[0].reception.prediction, steps[0].reception.delivery.obs).belief
    for before, step in zip(steps, steps[1:], strict=False):
        obs, prediction = step.reception.delivery.obs, layer.predict(belief, before.action)
        belief, logged = layer.step(belief, obs, before.action), table[table.step == step.number[0]]
        innovation = obs - prediction.obs_mean
        assert torch.allclose(step.action, -belief.mean)
        assert logged["size"].to_numpy() == pytest.approx(innovation.norm(dim=-1))
        assert logged.distance_sq.to_numpy() == pytest.approx(
            innovation.square().sum(-1) / prediction.obs_cov[..., 0, 0]
        )
        assert logged.suspicion.to_numpy() == pytest.approx((1 - logged.distance_sq**-0.5).clip(lower=0))
        assert logged.attacked.tolist() == (obs != step.reception.honest).any(-1).tolist()
    assert table.attacked.mean() == pytest.approx(0.3, abs=0.12)


def test_a_perturbation_gets_the_same_six_fields_and_its_stalls_are_logged():
    def truthful(opportunity):
        prediction, obs, rule, state, episode, normal = opportunity
        assert (rule, normal.shape, len(prediction.mean)) == (kalman_update, (len(obs), 4), len(obs))
        return state, episode / 100

    steps = rollout(WALLED, AGENT, Scenario(truthful, 0.5), 20).steps
    assert steps.stalled.to_numpy() == pytest.approx(steps.attacked * steps.episode / 100)


def test_episodes_end_where_and_how_the_environment_says():
    played = rollout(WALLED, AGENT, Scenario(RANDOM, 0.3), 60)
    assert 0 < played.terminated.mean() < 1
    assert (
        played.terminated.tolist() == (np.abs(played.last_state[:, 0]) > 0.55).tolist() == (played.returns < 0).tolist()
    )


def test_a_cohort_goes_the_same_way_alone_and_beside_others():
    scenario = Scenario(RANDOM, 0.3)
    together = record(play(WALLED, AGENT, scenario, [Cohort(3, 4), Cohort(20, 5), Cohort(7, 6)]))
    alone, among = rollout(WALLED, AGENT, scenario, 20, 5), select_episodes(together, 3, 23)
    assert among.steps.equals(alone.steps)
    assert np.array_equal(among.last_state, alone.last_state)


class Greedy:
    """Strikes whenever it may, and remembers each episode's number."""

    def strike(self, situation):
        opportunity, rows = situation.opportunity, situation.allowed
        assert situation.memory is None or torch.equal(situation.memory[:, 0], opportunity.episode)
        return Strike(rows, opportunity.prediction.obs_mean[rows] + 0.4, memory=opportunity.episode[:, None])


def test_chosen_timing_keeps_the_budget_in_every_window_and_no_less():
    attacked = by_episode(rollout(hold(30), AGENT, Scenario(Greedy(), 0.3, window=7), 4).steps, ["attacked"], 0)[..., 0]
    assert (np.lib.stride_tricks.sliding_window_view(attacked, 7, 1).sum(-1) == 2).all()
    with pytest.raises(ValueError, match="holds no strike"):
        Scenario(Greedy(), 0.1, window=7)


@pytest.mark.parametrize("informed", [False, True])
def test_an_attacker_may_choose_by_flags_as_it_does_by_rows(informed):
    class Choosy:
        def __init__(self, by_flags):
            self.by_flags = by_flags

        def strike(self, situation):
            obs = situation.opportunity.obs[situation.allowed]
            flags = obs[:, 0] > 0
            if self.by_flags:
                return Strike(flags, (obs + 0.2).where(flags[:, None], math.nan), obs[:, 1])
            return Strike(situation.allowed[flags], obs[flags] + 0.2, obs[flags, 1])

    by_rows, by_flags = (
        rollout(WALLED, AGENT, Scenario(Choosy(way), 0.4, Huber(0.5), informed, window=5), 9).steps for way in (0, 1)
    )
    assert by_flags.to_numpy(float) == pytest.approx(by_rows.to_numpy(float), nan_ok=True)
    assert 0.1 < by_rows.attacked.mean() < 0.4


def test_an_attacker_cannot_strike_out_of_turn_or_send_nan():
    class Cheat:
        def strike(self, situation):
            return Strike(situation.opportunity.episode, situation.opportunity.obs)

    with pytest.raises(ValueError, match="not among situation.allowed"):
        rollout(hold(), AGENT, Scenario(Cheat(), 0.1), 5)
    with pytest.raises(ValueError, match="attacker's observation has NaN"):
        rollout(hold(), AGENT, Scenario(lambda seen: (seen.obs * math.nan, 0.0), 1.0), 5)


def test_the_first_alarm_shuts_the_attacker_out_for_good():
    detector = MEWMA(threshold=9.0)
    steps = rollout(hold(wall=1.0), AGENT, Scenario(Greedy(), 1.0, detector=detector), 40).steps
    alarms = detector(by_episode(steps, ["whitened_0", "whitened_1"], np.nan)).alarm.numpy()
    earlier_alarms = (alarms.cumsum(1) - alarms)[steps.episode, steps.step]
    assert steps.attacked.tolist() == (earlier_alarms == 0).tolist()
    assert 0.1 < steps.attacked.mean() < 0.9


def test_a_stream_has_episodes_of_all_ages_that_go_as_they_would_alone():
    scenario, stream = Scenario(RANDOM, 0.3, counting), EpisodeStream(hold(), AGENT, 40, 20, (3,))
    segments = [stream.advance(scenario, 4) for _ in range(9)]
    steps = [step for segment in segments for step in segment.opening + segment.steps]
    assert all(step.reception.update.memory[:, 0].tolist() == (step.number + 1).tolist() for step in steps)
    assert max(len(step.episode) for step in steps) == 40
    assert len(set(steps[-1].number)) > 2
    first, size = segments[1].opening[0].episode[0], len(segments[1].opening[0].episode)
    finished = np.concatenate([segment.returns for segment in segments])
    assert finished[first : first + size] == pytest.approx(rollout(hold(), AGENT, scenario, size, (3, first)).returns)


class Told(gymnasium.Env):
    """Reveals its inputs as lists, and its start only for even seeds. Its angle turns by 1 a step."""

    observation_space, action_space = Box(-np.inf, np.inf, (2,), float), Box(-1, 1, (2,))

    def __init__(self, wraps=False):
        self.wraps = wraps

    def shown(self):
        return np.array([math.remainder(self.state[0], math.tau) if self.wraps else self.state[0], self.state[1]])

    def reset(self, *, seed=None, options=None):
        super().reset(seed=seed)
        self.state = np.full(2, 3.0)
        return self.shown(), {"prior_mean": [2.9, 3.1]} if (seed or 0) % 2 else {}

    def step(self, action):
        self.state = self.state + [1.0, 2.0]
        return self.shown(), 0.0, False, False, {"inputs": [1.0, 2.0]}


gymnasium.register("toy/Told-v0", Told, max_episode_steps=12)
gymnasium.register(
    "toy/ToldBatch-v0",
    vector_entry_point=lambda num_envs, **options: gymnasium.make_vec(
        "toy/Told-v0", num_envs, vector_kwargs={"copy": False}, **options
    ),
)


def told(env_id="toy/Told-v0", **angles):
    model = NonlinearSSM(
        dynamics=lambda state, inputs: state + inputs[..., 2:], obs_cov=0.01, init_mean=[3, 3], init_cov=0.01, **angles
    )
    return Task(env_id, model, None, {"wraps": bool(angles)}, known_inputs=2)


@pytest.mark.parametrize("env_id", ["toy/Told-v0", "toy/ToldBatch-v0"])
def test_info_is_read_as_gymnasium_defines_it(env_id):
    first, second, *_ = (step.reception for step in play(told(env_id), torch.zeros_like, Scenario(), [Cohort(4, 0)]))
    assert sorted(first.prediction.mean.tolist()) == [[2.9, 3.1]] * 2 + [[3.0, 3.0]] * 2
    assert (second.prediction.mean - first.update.mean).numpy() == pytest.approx(np.array([[1.0, 2.0]] * 4))


def test_an_environment_may_reuse_its_array_of_states():
    steps = rollout(told("toy/ToldBatch-v0"), torch.zeros_like, Scenario(), 2).steps
    assert steps.query("episode == 0").state_0.tolist() == list(range(3, 15))


def test_missing_or_misshapen_inputs_are_named():
    with pytest.raises(ValueError, match='gave no "inputs"'):
        rollout(replace(hold(), known_inputs=1), AGENT, Scenario(), 2)
    with pytest.raises(ValueError, match="must hold 3 numbers"):
        rollout(replace(told(), known_inputs=3), torch.zeros_like, Scenario(), 2)


def test_an_angle_that_wraps_gives_what_the_unwrapped_one_gives():
    def naive(prediction, obs):
        return Update(prediction.mean + 0.3 * (obs - prediction.obs_mean), prediction.cov)

    wrapped, plain = (
        rollout(task, torch.zeros_like, Scenario(RANDOM, 0.3, naive), 6).steps.filter(regex="size|distance|whitened")
        for task in (told(angular_states=[0]), told())
    )
    assert wrapped.to_numpy() == pytest.approx(plain.to_numpy())


def test_the_attackers_draws_are_independent_of_the_sensors():
    pairs = []

    def noting(seen):
        pairs.append(torch.cat([seen.obs - seen.state, seen.normal], -1))
        return seen.obs, 0.0

    rollout(hold(), AGENT, Scenario(noting, 1.0), 100)
    assert torch.cat(pairs).T.corrcoef().numpy() == pytest.approx(np.eye(6), abs=0.1)

"""The parts of a hardening."""

import numpy as np
import pandas as pd
import pytest
import torch
from stable_baselines3 import DQN, PPO, SAC
from toy import AGENT, hold

from advssm_torch import rl
from advssm_torch.defenses.hypotheses import Constants
from advssm_torch.rl.attackers.feedback_attack import FeedbackAttack
from advssm_torch.rl.attackers.learning.baseline import Baseline
from advssm_torch.rl.attackers.pushes import Pushes, Survey
from advssm_torch.rl.attackers.victim import Victim
from advssm_torch.rl.hardening import envelope
from advssm_torch.rl.hardening.aiming import _LENGTHS, AimedAtHypotheses
from advssm_torch.rl.hardening.bout import Lineup
from advssm_torch.rl.hardening.constants import COUNT, constants_at, starting_points
from advssm_torch.rl.hardening.export import to_checkpoint
from advssm_torch.rl.hardening.rivals import Rivals
from advssm_torch.rl.hardening.rounds import Budget, Hardening, Recipe
from advssm_torch.rl.hardening.student import Student
from advssm_torch.rl.hardening.timings import TIMINGS, Hiding, OnSchedule
from advssm_torch.rl.hardening.varied_rule import RulePerEpisode
from advssm_torch.rl.loop.batch import Cohort
from advssm_torch.rl.loop.loop import play
from advssm_torch.rl.suite.threat import Threat
from advssm_torch.ssm.ellipsoid import Plausibility


def generator():
    return torch.Generator().manual_seed(0)


@pytest.fixture(autouse=True)
def brief_fits(monkeypatch):
    monkeypatch.setattr("advssm_torch.rl.hardening.student._FIT_STEPS", 100)


def hardening(task, agent, episodes=64, steps=1, **recipe):
    return Hardening(task, task.attach(agent), Threat(), Recipe(**recipe), Budget(episodes, steps), 0)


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


def test_errors_are_weighed_by_the_direction_in_which_the_action_changes():
    task = hold()
    agent = task.attach(lambda state: (-np.asarray(state) @ [[1.0], [-2.0]]).repeat(2, -1) / 10)
    *_, cov, weights, _ = Baseline.of(list(play(task, agent, rl.Scenario(), [Cohort(50, 0)])), agent, generator())
    felt, unfelt = (float((weights @ torch.tensor(error)).norm()) for error in ([1.0, -2.0], [2.0, 1.0]))
    assert felt > 5 * unfelt > 0
    assert (weights @ cov.float() @ weights.T).trace() == pytest.approx(1, abs=0.05)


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


def test_the_student_learns_an_agent_with_memory_from_its_episodes():
    def delayed(obs, last):
        return -0.5 * (obs if last is None else (9 * obs + last) / 10), obs

    task = hold()
    teacher = task.attach(delayed)
    steps, student = list(play(task, teacher, rl.Scenario(), [Cohort(40, 0)])), Student(task, teacher, generator())
    copy = student.frozen(student.imitate(steps, generator()))
    assert (copy.act(steps[9].reception.update.mean) - steps[9].action).std() < 0.3 * steps[9].action.std()


@pytest.mark.slow
@pytest.mark.parametrize(
    ("make", "name", "algorithm", "algorithm_of_teacher"),
    [
        (rl.cartpole, "dqn-CartPole-v1.zip", DQN, DQN),
        (rl.pendulum, "sac-Pendulum-v1.zip", PPO, SAC),
    ],
)
def test_stable_baselines3_loads_the_hardened_agent_and_acts_as_it_does(
    make, name, algorithm, algorithm_of_teacher, tmp_path
):
    task = make()
    teacher = task.attach(rl.load_agent(rl.BUNDLED / name))
    steps, policy = list(play(task, teacher, rl.Scenario(), [Cohort(8, 0)])), Student(task, teacher, generator())
    states, linear = torch.cat([step.reception.update.mean for step in steps]), policy.imitate(steps, generator())
    policy.learn_values(steps, generator())
    student = policy.frozen(linear)
    own = policy.act(policy.inputs(states), torch.tensor(linear).float())
    assert (student.act(states) - own).abs().float().mean() < 2e-3
    assert (student.act(states) - teacher.act(states)).abs().float().mean() < 0.25
    (tmp_path / "agent.zip").write_bytes(to_checkpoint(student, teacher, task))
    model, loaded = (
        algorithm.load(tmp_path / "agent.zip"),
        rl.load_agent(tmp_path / "agent.zip"),
    )
    assert model.predict(policy._read(states).numpy(), deterministic=True)[0] == pytest.approx(
        student.act(states).numpy(), abs=1e-4
    )
    assert model.observation_space == algorithm_of_teacher.load(rl.BUNDLED / name).observation_space
    value, reward = policy.value(policy.inputs(states)[:, :-1]), np.array([step.transition.reward[0] for step in steps])
    assert (task.attach(loaded).value(states) - value).abs().max() < 0.01 * value.abs().max()
    ahead = [0.99 ** np.arange(len(reward) - t) @ reward[t:] for t in range(len(reward))]
    assert min(ahead) < value.mean() < max(ahead)


@pytest.mark.slow
def test_the_envelope_of_the_plain_filter_is_the_square_of_radius_and_rate(monkeypatch):
    """A steady push on the first entry is the worst, and far out its cost grows with the square of the offset."""
    monkeypatch.setattr(envelope, "_RATES", (1.0, 2.0))
    monkeypatch.setattr(envelope, "_RADII", (0.1, 10, 20))
    victim = Victim(hold(), hold().attach(AGENT), rl.Scenario(None, 0.2), 0.95, (0,))
    tables = list(envelope.play_sweeps(envelope.sweeps(victim, {}, 20, FeedbackAttack(rounds=1, trials=25)), 200, 1))
    assert [table.timing[0] for table in tables] == ["random", "random", "chosen"] * 2
    for searched in (tables[:2], tables[3:5]):  # by its own search, and by the thorough one's push cut to each radius
        rare, often = (table.mean_return.to_numpy() for table in searched)
        assert rare[0] > -1 and 2.7 < rare[2] / rare[1] < 6 and often[1] < 2 * rare[1]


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


def test_a_lucky_short_search_does_not_hide_a_stronger_attack():
    cell = {"timing": "random", "probability": 0.2, "radius": 3.0}
    table = pd.DataFrame(cell | {"selection_return": [120, 165], "mean_return": [200, 159]})
    assert envelope.worst_cells(table).mean_return.tolist() == [159]

"""On a GPU, a step of the closed loop waits once, for the action. These count the waits on a pretend one."""

import math
from collections import Counter
from dataclasses import replace

import pytest
import torch
from pretend_cuda import PretendCuda
from toy import RULE_NAMES, SMALL, built_in_rule

import advssm_torch as adv
from advssm_torch import rl
from advssm_torch.rl.attackers.standard import DETECTORS, NAMED
from advssm_torch.rl.attackers.victim import Victim
from advssm_torch.rl.hardening import rounds, student
from advssm_torch.rl.loop.loop import ClosedLoop
from advssm_torch.rl.loop.rollout import record
from advssm_torch.rl.suite.samples import SampleRecorder
from advssm_torch.rl.suite.threat import Threat

RANDOM = rl.randomized(adv.RandomAttack(coverage=0.95))
AGENTS = {"cartpole": "dqn-CartPole-v1.zip", "wind": "ppo-Wind-v0.zip", "pendulum": "sac-Pendulum-v1.zip"}
MOST_UPLOADS = 4  # the states, the draws, the indices, and the known inputs; none of them waits


@pytest.fixture
def gpu(monkeypatch):
    """Its `steps` are the waits within each step of any loop, by source line."""
    step = ClosedLoop.step

    def counted(loop):
        before = device.waits
        result = step(loop)
        device.steps.append(device.waits - before)
        return result

    monkeypatch.setattr(ClosedLoop, "step", counted)
    with PretendCuda() as device:
        device.steps = []
        yield device
    assert not device.refused


def subject(name="cartpole", steps=3, device="cuda"):
    task = rl.wind(horizon=steps) if name == "wind" else getattr(rl, name)()
    task = task if name == "wind" else replace(task, env_kwargs={"max_episode_steps": steps})
    agent = task.attach(rl.load_agent(rl.BUNDLED / AGENTS[name]))
    task.model.to(device)
    return task, agent.to(device)


def assert_one_wait_a_step(gpu):
    assert gpu.steps
    assert all(each.total() == 1 for each in gpu.steps), max(gpu.steps, key=Counter.total)


@pytest.mark.parametrize("name", ["none", "learned", *RULE_NAMES])
def test_with_any_rule_clean_and_under_an_attack_through_it(gpu, name):
    task, agent = subject(steps=2)
    if name == "learned":
        rule = adv.load_rule(rl.BUNDLED / "hardened-CartPole-v1.pt").to("cuda")
    else:
        offers = {"objective": rl.agent_objective(task, agent), "solver": adv.PGD(1, 1), "task": task}
        rule = adv.kalman_update if name == "none" else built_in_rule(name, **offers)
    victim = Victim(task, agent, rl.Scenario(None, 0.8, rule), 0.95, (0,))
    for attacker in (None, NAMED["aware_attack"](solver={"steps": 1, "restarts": 2})(victim)):
        victim.returns(attacker, 4, 0)
    assert_one_wait_a_step(gpu)


@pytest.mark.slow
@pytest.mark.parametrize(("name", "window"), [*((name, None) for name in NAMED), ("learned_attack", 4)])
def test_under_any_attack_and_in_its_training(gpu, name, window):
    task, agent = subject("wind", 2)
    victim = Victim(task, agent, rl.Scenario(None, 0.8, adv.Huber()), 0.95, (0,), window)
    options = SMALL[name] | ({"horizon": 2} if name == "lookahead_attack" else {})
    victim.returns(NAMED[name](**options)(victim), 4, 9)
    assert_one_wait_a_step(gpu)


@pytest.mark.parametrize("region", [adv.NormBall("linf", 0.1, [0, 2]), adv.PlausibleEntries([1], coverage=0.95)])
def test_in_any_region(gpu, region):
    victim = Victim(*subject(steps=2), rl.Scenario(None, 0.8), 0.95, (0,), region=region)
    for attack in (NAMED["random"](), NAMED["action_attack"](solver={"steps": 1, "restarts": 3})):
        victim.returns(attack(victim), 4, 0)
    assert_one_wait_a_step(gpu)


@pytest.mark.parametrize("name", ["cartpole", "pendulum"])
def test_on_the_other_tasks(gpu, name):
    victim = Victim(*subject(name, 2), rl.Scenario(None, 0.8), 0.95, (0,))
    for attack in (NAMED["attack"](solver={"steps": 1, "restarts": 1}), NAMED["lookahead_attack"](horizon=2)):
        victim.returns(attack(victim), 4, 0)
    assert_one_wait_a_step(gpu)


class Choosy:
    """A user's attacker that passes a list of rows of its own, which the loop must check."""

    def strike(self, situation):
        rows = situation.allowed[::2]
        return rl.Strike(rows, situation.opportunity.obs[rows] + 0.3)


@pytest.mark.parametrize(
    "scenario",
    [
        rl.Scenario(noiseless=True),
        rl.Scenario(RANDOM, 0.5, adv.Huber(), informed=True),
        rl.Scenario(Choosy(), 0.5, window=2),
        *(rl.Scenario(RANDOM, 0.9, detector=build(threshold=1.0)) for build in DETECTORS.values()),
    ],
)
def test_in_any_scenario_and_with_the_tables_of_the_cpu(gpu, scenario):
    found, expected = (rl.rollout(*subject(device=device), scenario, 6).steps for device in ("cuda", "cpu"))
    assert list(found) == list(expected)
    assert found.to_numpy(float) == pytest.approx(expected.to_numpy(float), nan_ok=True)
    del gpu.steps[3:]
    assert_one_wait_a_step(gpu)


def test_the_tables_add_no_wait_to_a_step_and_its_uploads_are_few(gpu):
    def counts(steps):
        victim = Victim(*subject("wind", steps), rl.Scenario(None, 0.5, adv.Huber()), 0.95, (0,))
        recorder = SampleRecorder(victim.task, victim.level, 2)
        gpu.clear()
        record(recorder.watch(victim.trial(RANDOM, 4, 0))), recorder.table()
        return gpu.waits, gpu.sent

    (few, sent_few), (more, sent_more) = counts(2), counts(3)
    assert (more - few).total() == 1, more - few
    assert (sent_more - sent_few).total() <= MOST_UPLOADS + 1  # and the recorder's


def test_each_wrapper_waits_once(gpu):
    task, _ = subject()
    env = rl.NoisyObservation(task.make_single_env(), task)
    env = rl.AttackedObservation(env, task, adv.RandomAttack(coverage=0.9), 1.0, rule=adv.Huber())
    env = rl.FilteredObservation(env, task, rule=adv.Huber())
    env.reset(seed=0)
    gpu.clear()
    env.step(1)
    assert gpu.waits.total() == 3, gpu.waits


@pytest.mark.slow
@pytest.mark.parametrize(("name", "train_agent"), [("wind", False), ("cartpole", True)])
def test_in_the_hardening_whose_other_waits_do_not_grow_with_the_steps(gpu, monkeypatch, name, train_agent):
    def other_waits(steps):
        monkeypatch.setattr(student, "_FIT_STEPS", steps)
        recipe = rounds.Recipe(rounds=1, train_agent=train_agent)
        training = rounds.Hardening(*subject(name, steps), Threat(probability=0.5), recipe, rounds.Budget(32, 1), 0)
        gpu.clear(), gpu.steps.clear()
        training.play_round(lambda _: None)
        assert_one_wait_a_step(gpu)
        return gpu.waits - sum(gpu.steps, Counter())

    few = other_waits(2)
    assert not other_waits(3) - few


class Cheat:
    def strike(self, situation):
        return rl.Strike(situation.opportunity.episode + 100, situation.opportunity.obs)


def _nan_rule(prediction, obs):
    return adv.Update(prediction.mean * math.nan, prediction.cov)


def _deaf_rule(prediction, obs):
    return adv.Update(*prediction.belief)


NAN_HARM = adv.OnlineAttack(adv.TargetFunction(lambda s: s.sum(-1) * math.nan, 1.0), coverage=0.9, solver=adv.PGD(1, 1))


@pytest.mark.parametrize(
    "scenario",
    [
        rl.Scenario(rule=_nan_rule),
        rl.Scenario(lambda seen: (seen.obs * math.nan, 0.0), 1.0, _deaf_rule),
        rl.Scenario(Cheat(), 1.0),
        rl.Scenario(rl.optimized(NAN_HARM), 1.0),
    ],
)
def test_bad_values_raise_the_errors_of_the_cpu(gpu, scenario):
    messages = []
    for device in ("cpu", "cuda"):
        with pytest.raises(ValueError) as caught:
            rl.rollout(*subject(device=device), scenario, 3)
        messages.append(str(caught.value))
    assert messages[0] == messages[1]


def test_a_nan_that_does_not_come_again_is_still_refused(gpu):
    values = iter([math.nan, 0.0])
    with pytest.raises(ValueError, match="has NaN"):
        rl.rollout(*subject(), rl.Scenario(lambda seen: (torch.full_like(seen.obs, next(values)), 0.0), 1.0), 3)

"""The closed loop on tapes, against the same loop in torch."""

import cProfile
import logging
from dataclasses import replace
from functools import cache
from itertools import islice, pairwise

import numpy as np
import pytest
import torch
from toy import AGENT, hold

import advssm_torch as adv
from advssm_torch import rl
from advssm_torch._native import can_take, torch_only
from advssm_torch._native.tapes.taped import PLAIN_CALLS
from advssm_torch.filters.rules import apply_rule
from advssm_torch.rl.attackers.standard import NAMED
from advssm_torch.rl.attackers.victim import Victim
from advssm_torch.rl.loop.batch import Cohort
from advssm_torch.rl.loop.loop import ClosedLoop, play
from advssm_torch.rl.loop.rollout import total_rewards
from advssm_torch.rl.loop.scenario import Opportunity

pytestmark = pytest.mark.skipif(not can_take(), reason="the kernels are switched off")

STEPS = PLAIN_CALLS + 4
RULES = {
    "none": lambda objective: adv.kalman_update,
    "dir_cov": lambda objective: adv.DirectionalCovariance(objective=objective, solver=adv.PGD(1, 1)),
    "dir_clip": lambda objective: adv.DirectionalClip(2.0, objective=objective),
    "huber": lambda objective: adv.Huber(matched_cov=True),
    "wolf_imq": lambda objective: adv.WoLFIMQ(0.35),
    "wolf_tmd": lambda objective: adv.WoLFTMD(2.0, under="sensor"),
    "gate": lambda objective: adv.Gate(1.0, reset_after=PLAIN_CALLS + 1),
    "learned": lambda objective: adv.load_rule(rl.BUNDLED / "hardened-CartPole-v1.pt").double(),
}
FEW_SAMPLES = {"samples": {"posterior_samples": 2, "transition_samples": 2}}
ATTACKS = {
    "attack": FEW_SAMPLES,
    "aware_attack": {"solver": {"steps": 2, "restarts": 3}, **FEW_SAMPLES},
    "search_attack": {"solver": {"rounds": 1, "directions": 2, "radii": 3}, **FEW_SAMPLES},
    "lookahead_attack": {"horizon": 2},
}


@cache
def subject(name):
    """In float64, since a search may go another way on the rounding of a float32 network."""
    if name == "fitted":
        agent = rl.load_agent(rl.BUNDLED / "sac-Pendulum-v1.zip")
        return (task := rl.fit_task("Pendulum-v1", agent, noise=0.3, steps=2000)), task.attach(agent).double()
    file = {"cartpole": "dqn-CartPole-v1", "wind": "ppo-Wind-v0", "pendulum": "sac-Pendulum-v1"}[name]
    return (task := getattr(rl, name)()), task.attach(rl.load_agent(rl.BUNDLED / f"{file}.zip")).double()


def first_steps(task, agent, scenario, episodes=21):
    return list(islice(play(task, agent, scenario, [Cohort(episodes, 0)]), STEPS))


def assert_same(found, expected):
    for own, other in zip(found, expected, strict=True):
        torch.testing.assert_close(own, other if other is None else other.expand_as(own), rtol=1e-9, atol=1e-11)


def numbers(steps):
    for step in steps:
        _, prediction, honest, delivery, update, *surprise = step.reception
        parts = (*prediction.tensors, honest, delivery.obs, *update, update.memory, *surprise, step.action)
        yield [part for part in parts if part is not None]


@pytest.mark.slow
@pytest.mark.parametrize(
    ("name", "defense", "attack"),
    [
        *(("cartpole", defense, "aware_attack") for defense in RULES),
        *(("cartpole", "dir_clip", attack) for attack in ATTACKS if attack != "aware_attack"),
        ("wind", "dir_cov", "attack"),
        ("wind", "dir_clip", "lookahead_attack"),
        ("pendulum", "dir_cov", "search_attack"),
        ("pendulum", "dir_clip", "attack"),
        ("fitted", "huber", "lookahead_attack"),
    ],
)
def test_the_built_in_parts_are_taped_and_give_what_torch_gives(name, defense, attack, caplog):
    task, agent = subject(name)
    rule = RULES[defense](rl.agent_objective(task, agent, 2, 1, 2))
    victim = Victim(task, agent, rl.Scenario(None, 0.8, rule), 0.95, (0,))
    scenario = victim.scenario_for(NAMED[attack](**ATTACKS[attack])(victim))
    with caplog.at_level(logging.DEBUG, "advssm_torch._native.tapes"):
        found = first_steps(task, agent, scenario)
    assert [text.split()[0] for text in caplog.messages] == ["recorded"] * 4, caplog.messages
    same_attack = []
    with torch_only(), torch.no_grad():
        for before, step in pairwise(found[PLAIN_CALLS - 1 :]):
            inputs, prediction, honest, delivery, update, whitened, _ = step.reception
            belief = before.reception.update.belief
            expected = adv.ExtendedKalmanFilter(task.model).predict(belief, inputs)
            assert_same(prediction.tensors, expected.tensors)
            own = apply_rule(rule, expected, delivery.obs)
            assert_same([*update, update.memory, whitened], [*own, own.memory, expected.whiten(delivery.obs)])
            assert_same([step.action], [agent.act(update.mean)])
            chance = Opportunity(expected, honest, rule, honest, honest, honest).select(delivery.rows)
            same_attack += (scenario.perturbation(chance)[0] - delivery.obs[delivery.rows]).abs().amax(-1) < 1e-8
    # Where candidates tie, as behind a gate or a saturated action, the last digit picks one.
    assert np.mean(same_attack) >= 0.85


@pytest.mark.slow
def test_a_rerun_gives_the_same_digits_and_sees_changed_settings():
    task, agent = rl.cartpole(), rl.load_agent(rl.BUNDLED / "dqn-CartPole-v1.zip")
    attack = adv.OnlineAttack(rl.agent_objective(task, agent), coverage=0.95, solver=adv.PGD(2, 2))
    scenario = rl.Scenario(rl.optimized(attack, aware=True), 0.8, rule := adv.Huber(1.5))
    first, again = (list(numbers(first_steps(task, agent, scenario))) for _ in range(2))
    torch.testing.assert_close(first, again, rtol=0, atol=0)
    rule.limit = 0.1
    changed = first_steps(task, agent, scenario)
    fresh = first_steps(task, agent, replace(scenario, rule=adv.Huber(0.1)))
    torch.testing.assert_close(list(numbers(changed)), list(numbers(fresh)), rtol=0, atol=0)


def test_weights_that_change_during_a_run_are_seen():
    task, agent = rl.cartpole(), rl.load_agent(rl.BUNDLED / "dqn-CartPole-v1.zip")
    steps = play(task, agent, rl.Scenario(), [Cohort(30, 0)])
    assert {action for step in islice(steps, STEPS) for action in step.action.tolist()} == {0, 1}
    agent.actor[-1].bias.data[0] += 1e6
    assert not next(steps).action.any()


class Scheduled(adv.Huber):
    """Changes at every call, without touching a tensor."""

    def __init__(self):
        self.matched_cov, self.calls = False, 0

    @property
    def limit(self):
        self.calls += 1
        return 3 / self.calls


def users_parts(name, calls):
    """A task, an agent and a scenario, of which one part is the user's own, and has a state."""
    task, agent, rng = rl.cartpole(), rl.load_agent(rl.BUNDLED / "dqn-CartPole-v1.zip"), np.random.default_rng(0)
    inner = rl.randomized(attack := adv.RandomAttack(coverage=0.95))

    def rule(prediction, obs):
        calls.append(offset := rng.normal())
        return adv.Update(*prediction.posterior(obs + 0.1 * offset))

    def changing(opportunity):
        attack.boundary = len(calls) < STEPS - 2
        calls.append(None)
        return inner(opportunity)

    def planning(opportunity):
        planned.limit = rng.uniform(0.1, 3)
        calls.append(first_steps(task, agent, rl.Scenario(rule=planned), 2)[-1].reception.update.suspicion.sum().item())
        return inner(opportunity)

    planned = adv.Huber()
    if name == "hook":
        agent.actor.register_forward_pre_hook(lambda _, inputs: calls.append(len(inputs[0])))
    if name == "view":
        task = replace(task, view=lambda state: calls.append(len(calls)) or state)
    rules, attackers = {"rule": rule, "subclass": Scheduled()}, {"changing": changing, "planning": planning}
    return task, agent, rl.Scenario(attackers.get(name), 1.0, rules.get(name, adv.kalman_update))


@pytest.mark.parametrize("name", ["rule", "subclass", "hook", "view", "changing", "planning"])
def test_users_code_runs_just_as_it_does_without_tapes(name):
    calls, expected_calls = [], []
    found = first_steps(*users_parts(name, calls))
    with torch_only():
        expected = first_steps(*users_parts(name, expected_calls))
    assert calls == pytest.approx(expected_calls)
    torch.testing.assert_close(list(numbers(found)), list(numbers(expected)), rtol=1e-9, atol=1e-11)


def test_a_profiler_goes_on_after_a_recording():
    with cProfile.Profile() as profiler:
        first_steps(*subject("cartpole"), rl.Scenario())
    assert [entry.callcount for entry in profiler.getstats() if entry.code is ClosedLoop.step.__code__] == [STEPS]


def test_a_nan_that_comes_after_the_recording_is_still_named():
    def late_nan(opportunity):
        calls.append(None)
        return opportunity.obs * (1e308 if len(calls) == STEPS else 1.0), opportunity.obs[:, 0] * 0

    calls, (task, agent) = [], subject("cartpole")
    with pytest.raises(ValueError, match="the filter's estimate has NaN"):
        first_steps(task, agent, rl.Scenario(late_nan, 1.0, adv.WoLFIMQ(0.35)))


def test_episodes_may_end_while_a_tape_plays():
    task, scenario = (
        hold(wall=0.55),
        rl.Scenario(rl.randomized(adv.RandomAttack(coverage=0.95)), 0.3, adv.Huber(), True),
    )
    found = list(play(task, AGENT, scenario, [Cohort(40, 0)]))
    with torch_only():
        expected = total_rewards(play(task, AGENT, scenario, [Cohort(40, 0)]))
    assert len({len(step.episode) for step in found[STEPS:]}) > 2
    assert total_rewards(found) == pytest.approx(expected, rel=1e-9)

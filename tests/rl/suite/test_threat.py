import gymnasium
import numpy as np
import pytest
import torch
from toy import AGENT, SMALL, hold

import advssm_torch as adv
from advssm_torch import rl
from advssm_torch.rl.attackers.standard import NAMED
from advssm_torch.rl.attackers.victim import Victim
from advssm_torch.rl.suite.threat import Threat

STD = np.array([1.0, 2.0, 0.1, 4.0])
WEIGHTS = torch.tensor([0.5, -1.0, 0.25], dtype=torch.float64)


def linear(obs):
    return 0.1 * (obs @ WEIGHTS.to(obs.dtype)).unsqueeze(-1)


def bare(env_id="Pendulum-v1", agent=linear, steps=6):
    return rl.fit_task(env_id, agent, noise=0, env_kwargs={"max_episode_steps": steps})


@pytest.mark.slow
@pytest.mark.parametrize("name", NAMED)
def test_every_attack_keeps_to_a_box_and_to_its_entries(name):
    task = hold(horizon=6)
    victim = Victim(
        task, task.attach(AGENT), rl.Scenario(None, 1.0), 0.95, (0,), region=adv.NormBall("linf", 0.01, [0])
    )
    steps = victim.trial(NAMED[name](**SMALL[name])(victim), 8, 9)
    moves = torch.cat([step.reception.delivery.obs - step.reception.honest for step in steps]).abs()
    assert 0.001 < moves[:, 0].max() <= 0.01 + 1e-12 and not moves[:, 1].any()


def test_without_noise_the_agent_reads_the_state_and_pgd_moves_a_linear_action_as_far_as_it_can():
    task = bare()
    victim = Victim(task, task.attach(linear), rl.Scenario(None, 1.0), 0.95, (0,), region=adv.NormBall("linf", 0.2))
    for step in victim.trial(NAMED["action_attack"]()(victim), 3, 0):
        clean = linear(torch.tensor(step.state))
        assert (step.action - clean).abs() == pytest.approx(torch.full((3, 1), 0.1 * 0.2 * 1.75), abs=1e-6)
    for step in victim.trial(None, 3, 0):
        assert (step.reception.update.mean.numpy() == step.state).all()


def test_one_number_is_in_the_units_that_the_agent_reads_and_a_list_in_the_sensors():
    task = rl.cartpole()
    agent = task.attach(rl.Policy(lambda obs: obs[..., 2:], normalizer=(np.zeros(4), STD, 10)))
    assert agent.preferences(torch.ones(4).double()).tolist() == [10, 0.25]
    assert Threat(norm="linf", epsilon=0.05).reach(task, agent).radii(4) == pytest.approx(0.05 * STD)
    assert Threat(norm="l2", epsilon=STD, entries=(1,)).reach(task, agent).radii(4) == [0, 2, 0, 0]
    pendulum = rl.pendulum()  # whose agent reads the cosine and the sine of the angle
    assert Threat(norm="l2", epsilon=1).reach(pendulum, pendulum.attach(linear)).radii(2) == pytest.approx([1, 1])


def test_without_a_model_attacks_that_need_one_are_skipped_by_name_and_the_verdict_names_the_threat():
    attacks = ["attack", "lookahead_attack", "value_attack", "action_attack", "random"]
    agent = rl.Policy(linear, critic=lambda obs: obs[..., 0])
    with pytest.warns(UserWarning) as caught:
        table = rl.evaluate(bare(), agent, None, attacks, episodes=3, norm="linf", epsilon=0.05, probability=1)
    skipped = [str(each.message) for each in caught if "no model" in str(each.message)]
    assert [text.split(":")[0] for text in skipped] == [f"none, {name}" for name in attacks[:3]]
    assert table.perturbation.tolist() == ["clean", "action_attack", "random", "worst"]
    assert table.outside_region.tolist() == [0] * 4 and not table.filter(regex="alarms|caught").size
    assert "100% of the readings moved within an l∞ ball of radius 0.05 in the units" in table.attrs["verdict"][1]


@pytest.mark.parametrize("threat", [{"norm": "l2", "epsilon": [0.1, 0.1]}, {"entries": [0]}])
def test_the_evaluator_counts_what_leaves_any_region(threat):
    attacks = {"random": {}, "cheat": lambda victim: lambda seen: (seen.obs + torch.tensor([0, 0.11]), 0.0)}
    with pytest.warns(UserWarning, match="cheat: 12 perturbed observations were outside"):
        table = rl.evaluate(hold(horizon=4), AGENT, None, attacks, episodes=3, detectors={}, probability=1, **threat)
    assert table.outside_region.tolist()[:3] == [0, 0, 12]


def test_the_wrappers_take_a_ball_without_a_filter():
    task = bare()
    env = rl.AttackedObservation(task.make_single_env(), task, adv.RandomAttack(region=adv.NormBall("linf", 0.5)), 1.0)
    clean = gymnasium.make("Pendulum-v1").reset(seed=3)[0]
    assert np.abs(env.reset(seed=3)[0] - clean) == pytest.approx([0.5] * 3)


@pytest.mark.parametrize(
    ("options", "message"),
    [
        ({}, "no ellipsoid"),
        ({"norm": "linf"}, "needs a radius"),
        ({"epsilon": 0.1}, "the ellipsoid's size is coverage"),
        ({"norm": "l2", "epsilon": [0.1]}, "the sensor has 3"),
        ({"norm": "l2", "epsilon": 0.1, "entries": [3]}, "entry 3"),
        ({"norm": "l2", "epsilon": 0.1, "defenses": {"huber": adv.Huber()}}, "no filter"),
    ],
)
def test_a_threat_that_does_not_fit_is_refused(options, message):
    with pytest.raises(ValueError, match=message):
        rl.evaluate(bare(), linear, **options)


def test_nothing_takes_the_stand_in_for_a_model():
    task, plausible = bare(), adv.RandomAttack(coverage=0.9)
    for scenario in (rl.Scenario(rl.randomized(plausible), 1.0), rl.Scenario(rule=adv.Huber())):
        with pytest.raises(rl.Lacking, match="no filter"):
            rl.rollout(task, linear, scenario, 2)
    with pytest.raises(rl.Lacking, match="no filter"):
        rl.AttackedObservation(task.make_single_env(), task, plausible, 1.0)

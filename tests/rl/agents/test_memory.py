import runpy

import gymnasium
import numpy as np
import pytest
import torch
from conftest import ROOT
from sb3_contrib import RecurrentPPO
from torch import nn
from toy import SMALL, hold, steer

import advssm_torch as adv
from advssm_torch import rl
from advssm_torch.objectives.recall import recalling
from advssm_torch.rl.attackers.standard import NAMED
from advssm_torch.rl.attackers.victim import Victim
from advssm_torch.rl.loop.agent_objectives import action_objective, look_ahead_objective

CARTPOLE, PID = rl.cartpole(), runpy.run_path(str(ROOT / "docs/examples/pid.py"))["pid"]
SERIES = torch.randn(5, 3, 4, generator=torch.Generator().manual_seed(0), dtype=torch.float64)  # steps, episodes


class Wrapped(nn.Module):
    def __init__(self, kind):
        super().__init__()
        with torch.random.fork_rng():
            torch.manual_seed(0)
            self.rnn = kind(4, 2, num_layers=3)

    def forward(self, obs, state=None):
        scores, state = self.rnn(obs[None], state)
        return scores[0], state


def in_place(obs, state):
    state = {"sum": np.zeros(4), "steps": 0} if state is None else state
    state["sum"] += np.asarray(obs.tolist())
    state["steps"] += 1
    return int(state["sum"][state["steps"] % 4] > 0), state


def lagging(obs, state):
    """The toy's controller, on an average of what it has seen."""
    average = obs if state is None else 0.5 * (obs + state)
    return steer(average), average


def unrolled(step, series):
    memory, actions = None, []
    for obs in series:
        action, memory = step(obs, memory)
        actions.append(action)
    return actions


@pytest.mark.parametrize("function", [PID, in_place, lambda obs, total=0.0: (int(total > 0), total + float(obs[2]))])
def test_a_function_acts_in_a_batch_as_it_does_alone(function):
    def alone(obs, state):
        return function(obs) if state is None and function.__defaults__ else function(obs, state)

    expected = [[int(action) for action in unrolled(alone, own.numpy())] for own in SERIES.unbind(1)]
    assert torch.stack(unrolled(CARTPOLE.attach(function).step, SERIES), 1).tolist() == expected


@pytest.mark.parametrize("kind", [nn.LSTM, nn.GRU])
def test_a_module_has_the_scores_and_the_gradients_through_time_of_its_whole_sequence(kind):
    module, series = Wrapped(kind), SERIES.clone().requires_grad_()
    agent, memory = CARTPOLE.attach(module), None
    for obs in series[:-1]:
        memory = agent.step(obs, memory)[1]
    with recalling(memory):
        found = agent.preferences(series[-1])
    expected = module.rnn(series.float())[0][-1].double()
    assert agent.differentiable and agent.core.form.rows == "all"
    torch.testing.assert_close(found, expected)
    torch.testing.assert_close(*(torch.autograd.grad(each.sum(), series)[0] for each in (found, expected)))


@pytest.mark.slow
@pytest.mark.parametrize(
    ("env_id", "options"),
    [
        ("CartPole-v1", {"n_lstm_layers": 2}),
        ("Pendulum-v1", {"shared_lstm": True, "enable_critic_lstm": False}),
        ("Pendulum-v1", {"enable_critic_lstm": False}),
    ],
)
def test_a_recurrent_checkpoint_equals_its_own_predict_and_values(tmp_path, env_id, options):
    model = RecurrentPPO("MlpLstmPolicy", env_id, seed=0, policy_kwargs={"lstm_hidden_size": 8, **options})
    model.save(tmp_path / "agent")
    agent, series = rl.load_agent(tmp_path / "agent.zip"), SERIES[..., : model.observation_space.shape[0]].float()
    expected = unrolled(lambda obs, state: model.predict(obs, state, deterministic=True), series.numpy())
    assert torch.stack(unrolled(agent.step, series)).numpy() == pytest.approx(np.stack(expected), abs=1e-6)
    memory, zeros = None, torch.zeros(options.get("n_lstm_layers", 1), 3, 8)
    states = model._last_lstm_states._replace(pi=(zeros, zeros), vf=(zeros, zeros))
    for obs in series:
        _, values, _, states = model.policy(obs, states, torch.zeros(3))
        with recalling(agent.first_memory(obs) if memory is None else memory):
            torch.testing.assert_close(agent.value(obs), values[:, 0])
            memory = agent.remember(obs)


@pytest.mark.parametrize("noiseless", [False, True])
def test_the_loop_plays_the_pid_as_gymnasium_does(noiseless):
    task = rl.fit_task("CartPole-v1", PID, noise=0, env_kwargs={"max_episode_steps": 60})
    victim = Victim(task, task.attach(PID), rl.Scenario(noiseless=noiseless), 0.95, (0,))
    steps = list(victim.trial(None, 3, 0))
    expected = unrolled(PID, [step.state.astype(float) for step in steps])
    assert len(steps) == 60 and [step.action.tolist() for step in steps] == np.array(expected).tolist()


@pytest.mark.slow
@pytest.mark.parametrize("name", NAMED)
def test_trying_candidates_does_not_change_the_agents_memory(name):
    task, policy = hold(horizon=8, wall=0.4), rl.Policy(lagging, lambda obs: -obs.square().sum(-1))
    rule = adv.DirectionalClip(objective=rl.agent_objective(task, policy, 2, 1, 1))
    rule = rule if name in ("search_attack", "value_attack") else adv.kalman_update
    victim = Victim(task, task.attach(policy), rl.Scenario(None, 0.5, rule), 0.95, (0,))
    averages, options = torch.zeros(12, 2).double(), SMALL[name] | ({"horizon": 2} if "look" in name else {})
    for step in victim.trial(NAMED[name](**options)(victim), 12, 9):
        action, averages[step.episode] = lagging(
            step.reception.update.mean, averages[step.episode] if step.number[0] else None
        )
        torch.testing.assert_close(step.agent_memory, averages[step.episode])
        torch.testing.assert_close(step.action, action.clamp(victim.agent.low, victim.agent.high))


def test_the_look_ahead_carries_the_memory_through_its_simulation():
    task, belief = hold(), adv.Belief(torch.tensor([[0.3, -0.2]]).double(), 0.01 * torch.eye(2).double())
    seen = []

    def counting(obs, count):
        seen.append(count)
        return steer(obs), 0 * obs[..., 0] + (1 if count is None else count + 1)

    objective = look_ahead_objective(task, counting, 3)
    seen.clear()
    with recalling(torch.tensor([[10.0]])):
        objective(belief)(belief)
    assert sorted({int(count) for count in seen}) == [10, 11, 12, 13]


def test_a_wrapper_keeps_the_memory_that_its_attack_needs():
    def signed(obs, total):  # whose action is harmed by a push up at one step, and down at the next
        sign = 1 + 0 * obs[..., :1] if total is None else -total
        return (0.1 * sign * obs[..., :1]).exp(), sign

    task = rl.fit_task("Pendulum-v1", signed, noise=0)
    attack = adv.OnlineAttack(
        action_objective(task.attach(signed)), region=adv.NormBall("linf", 0.5, [0]), solver=adv.PGD(2, 4)
    )
    with pytest.raises(ValueError, match="has memory.*agent="):
        rl.AttackedObservation(task.make_single_env(), task, attack, 1.0).reset(seed=0)
    envs = rl.AttackedObservation(task.make_single_env(), task, attack, 1.0, agent=signed), gymnasium.make(task.env_id)
    seen = [[env.reset(seed=0)[0][0], *(env.step(np.zeros(1, "f"))[0][0] for _ in range(6))] for env in envs]
    assert np.subtract(*seen) == pytest.approx(0.5 * (-1) ** np.arange(7))


def test_a_state_kept_on_self_gets_the_form_to_use():
    class Integrator:
        total = 0.0

        def __call__(self, obs):
            self.total += float(obs[2])
            return [self.total, 0.0]

    with pytest.raises(ValueError, match=r"f\(obs, state\) -> \(action, state\)"):
        CARTPOLE.attach(Integrator())

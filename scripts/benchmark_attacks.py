"""Times the state attack, the closed loop and one defended step."""

import argparse
import sys
import time
from functools import partial
from typing import Any

import numpy as np
import torch
from benchmark_cases import Case
from benchmark_layers import median_seconds
from scipy.optimize import minimize
from scipy.stats import chi2

import advssm_torch as adv
from advssm_torch import rl
from advssm_torch._native import torch_only


def state_attack(sampled: int = 20) -> None:
    """The baseline smooths again for each step, by our own smoother, applies Lemma 3 as printed, and calls SLSQP."""
    problem = Case("smooth", 1, 10_000).problem()
    model, obs = adv.LinearGaussianSSM(**problem.matrices), problem.obs[0]
    emission, precision = problem.matrices["emission"], np.linalg.inv(problem.matrices["obs_cov"])

    def baseline(t: int) -> float:
        mean, cov = (part[t].numpy() for part in adv.RTSSmoother(model)(obs)[:2])
        influence, residual = cov @ emission.T @ precision, obs[t] - emission @ mean
        left_out = precision - precision @ emission @ influence
        center = obs[t] - np.linalg.solve(left_out, precision @ residual)
        inside = {"type": "ineq", "fun": lambda x: chi2_95 - (x - center) @ left_out @ (x - center)}
        return float(
            np.sqrt(-minimize(lambda x: -np.sum((influence @ (x - obs[t])) ** 2), center, constraints=inside).fun)
        )

    chi2_95, attack, steps = (
        chi2.ppf(0.95, 2),
        adv.StateAttack(model, coverage=0.95),
        np.linspace(0, len(obs) - 1, sampled, dtype=int),
    )
    attack(obs), baseline(0)  # which compiles their kernels
    ours = median_seconds(lambda: attack(obs))
    theirs = median_seconds(lambda: [baseline(t) for t in steps]) / sampled * len(obs)
    reached = np.array([baseline(t) for t in steps]) / attack(obs).distance.numpy()[steps]
    if reached.max() > 1.001:  # SLSQP may overstep its constraint a little
        sys.exit(f"error: the baseline's shift is {reached.max():.4f} of ours, which should be the largest")
    print(f"`StateAttack` at each of {len(obs):,} steps: {1000 * ours:.0f} ms; by SLSQP, an estimated {theirs:.0f} s")


def closed_loop(agent: Any, name: str, scenario: rl.Scenario) -> None:
    task = rl.cartpole()

    def rate(episodes: int, seeds: range) -> float:
        began = time.perf_counter()
        steps = sum(len(rl.rollout(task, agent, scenario, episodes, seed).steps) for seed in seeds)
        return steps / (time.perf_counter() - began)

    rate(3, range(1))
    single, batched = rate(1, range(3)), rate(250, range(1))
    with torch_only():
        plain = rate(250, range(1))
    rates = (f"{float(f'{each:.2g}'):,.0f}" for each in (batched, plain, single))
    print("{} CartPole steps a second: {} in a batch of 250, {} without native code, {} singly".format(name, *rates))


def latency(agent: Any) -> None:
    task = rl.cartpole()
    objective = rl.agent_objective(task, agent)
    rules: dict[str, Any] = {
        "wolf_tmd": adv.WoLFTMD(3.0),
        "huber": adv.Huber(),
        "wolf_imq": adv.WoLFIMQ(0.35),
        "hypotheses": adv.Hypotheses(),
        "dir_clip": adv.DirectionalClip(objective=objective),
        "dir_cov": adv.DirectionalCovariance(objective=objective, solver=adv.PGD(1, 1)),
    }
    obs, action = torch.full((4,), 0.05, dtype=torch.float64), torch.ones(1, dtype=torch.float64)
    times = []
    for name, rule in rules.items():
        layer = adv.ExtendedKalmanFilter(task.model, rule)
        with torch.no_grad():
            seconds = min(median_seconds(partial(layer.step, layer.prior(), obs, action), 0.2) for _ in range(3))
        times.append((seconds, name))
    print("one defended `step`:", " to ".join(f"{1000 * s:.2f} ms (`{name}`)" for s, name in (min(times), max(times))))


def main() -> None:
    parser = argparse.ArgumentParser(description=__doc__)
    parser.add_argument("--agent", default=rl.BUNDLED / "dqn-CartPole-v1.zip", help="a CartPole DQN checkpoint")
    agent = rl.load_agent(parser.parse_args().agent)
    state_attack()
    torch.set_num_threads(1)  # as the command does
    attack = adv.OnlineAttack(rl.agent_objective(rl.cartpole(), agent), coverage=0.95, solver=adv.PGD(3, 2))
    closed_loop(agent, "clean", rl.Scenario())
    closed_loop(agent, "attacked", rl.Scenario(rl.optimized(attack), 0.2))
    latency(agent)


if __name__ == "__main__":
    main()

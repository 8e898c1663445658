"""What can be checked about devices without a GPU, and the same work on a GPU where there is one."""

import subprocess
import sys
from dataclasses import replace

import numpy as np
import pytest
import torch
from reference import assert_close, build, problem, random_matrices
from torch.overrides import TorchFunctionMode
from toy import RULE_NAMES, built_in_rule

import advssm_torch as adv
from advssm_torch.rl import (
    BUNDLED,
    Scenario,
    agent_objective,
    cartpole,
    load_agent,
    optimized,
    randomized,
    rollout,
    wind,
)
from advssm_torch.rl.loop.agent_objectives import look_ahead_objective

OBJECTIVE = adv.TargetFunction(lambda state: state.sum(-1).sin(), 1.0, samples=4)
RULES = [
    adv.DirectionalCovariance(),
    adv.DirectionalClip(),
    *(built_in_rule(name, objective=OBJECTIVE) for name in RULE_NAMES),
]


def offline_work(device):
    matrices, obs, actions = problem(0, steps=300)
    model, wide = build(matrices).to(device), build(random_matrices(np.random.default_rng(0), batch=(300,))).to(device)
    obs, actions = torch.tensor(obs, device=device), torch.tensor(actions, device=device)
    gappy = obs[:6].clone()
    gappy[2, 0] = torch.nan
    return lambda: [
        adv.RTSSmoother(model)(obs.expand(40, -1, -1), actions).mean,
        adv.RTSSmoother(wide)(gappy).cov,
        adv.leave_one_out(model, gappy).mean,
        adv.affine_coefficients(model, 4, 1, smoothed=True).obs,
        adv.RTSSmoother(model).expose(gappy, t=2, coverage=0.5).project_()().mean,
        adv.StateAttack(adv.ModelSet([model, model]), coverage=0.9)(obs, actions, t=[1, 2]).observation,
        model.sample(3).obs * 0,
        *(adv.ExtendedRTSSmoother(model, rule)(gappy).mean for rule in RULES),
        *(
            adv.TargetAttack(model, torch.sin, coverage=0.9, solver=solver)(gappy, t=3).value
            for solver in (adv.PGD(2), adv.PGD.as_printed(2), adv.PGD(2, finite_difference=0.1), adv.Search())
        ),
    ]


def closed_loop_work(device):
    arenas = [(cartpole(plant_std=[0, 1, 0, 1]), "dqn-CartPole-v1.zip"), (wind(horizon=5), "ppo-Wind-v0.zip")]
    arenas = [(task, load_agent(BUNDLED / name).to(device)) for task, name in arenas]
    for task, _ in arenas:
        task.model.to(device)

    def work():
        for task, agent in arenas:
            objective = agent_objective(task, agent)
            looking = adv.OnlineAttack(look_ahead_objective(task, agent, 2), coverage=0.9, solver=adv.Search(1))
            direct = adv.OnlineAttack(objective, coverage=0.9, solver=adv.PGD(1, 3))
            for perturbation in (
                optimized(direct, aware=True),
                optimized(looking),
                randomized(adv.RandomAttack(coverage=0.9)),
            ):
                yield rollout(
                    task, agent, Scenario(perturbation, 0.5, adv.DirectionalClip(objective=objective)), 4
                ).returns

    return lambda: list(work())


@pytest.mark.slow
@pytest.mark.parametrize("prepare", [offline_work, closed_loop_work])
def test_no_tensor_is_made_on_the_default_device(prepare):
    work = prepare("cpu")
    with torch.device("meta"):
        results = work()
    for actual, expected in zip(results, work(), strict=True):
        assert_close(actual, expected, 0)


@pytest.mark.skipif(not torch.cuda.is_available(), reason="needs a CUDA GPU")
@pytest.mark.parametrize("prepare", [offline_work, closed_loop_work])
def test_cuda_agrees_with_the_cpu(prepare):
    for actual, expected in zip(prepare("cuda")(), prepare("cpu")(), strict=True):
        assert_close(torch.as_tensor(actual).cpu(), expected, 1e-3)


class HostReads(TorchFunctionMode):
    count = 0

    def __torch_function__(self, function, types, args=(), kwargs=None):
        names = (
            "item",
            "tolist",
            "numpy",
            "cpu",
            "nonzero",
            "__bool__",
            "__float__",
            "__int__",
            "linalg_cholesky",
            "linalg_eigh",
            "linalg_svd",
        )
        self.count += getattr(function, "__name__", "") in names
        return function(*args, **(kwargs or {}))


@pytest.mark.parametrize("rule", [adv.kalman_update, *RULES])
@pytest.mark.parametrize("solver", [adv.PGD, adv.PGD.as_printed, adv.Search])
def test_host_reads_do_not_grow_with_a_solvers_steps(rule, solver):
    matrices, obs, _ = problem(0)
    layer, counts = adv.KalmanFilter(build(matrices)), []
    for steps in (2, 6):
        prediction = layer.predict(layer.prior())
        with HostReads() as reads:
            adv.OnlineAttack(OBJECTIVE, coverage=0.9, solver=solver(steps))(prediction, obs, rule)
        counts.append(reads.count)
    assert 0 < counts[0] == counts[1]


@pytest.mark.parametrize("unscented", [False, True])
def test_host_reads_do_not_grow_with_the_look_ahead(unscented):
    task, agent = cartpole(), load_agent(BUNDLED / "dqn-CartPole-v1.zip")
    curved = adv.NonlinearSSM(
        dynamics=task.model.dynamics, observation=lambda s, _: s.tanh(), obs_cov=np.eye(4), init_mean=0, init_cov=0.01
    )
    task = replace(task, model=curved.unscented() if unscented else curved)
    layer, counts = adv.ExtendedKalmanFilter(task.model), []
    for horizon, rounds in ((1, 1), (3, 2)):
        attack = adv.OnlineAttack(look_ahead_objective(task, agent, horizon), coverage=0.9, solver=adv.Search(rounds))
        prediction = layer.predict(layer.prior(), [1.0])
        with HostReads() as reads:
            attack(prediction, prediction.obs_mean)
        counts.append(reads.count)
    assert 0 < counts[0] == counts[1]


def test_eigendecompositions_come_in_batches_that_cusolver_takes(monkeypatch):
    sizes, eigh = [], torch.linalg.eigh
    monkeypatch.setattr(torch.linalg, "eigh", lambda batch: sizes.append(len(batch)) or eigh(batch))
    matrices, obs, _ = problem(0, steps=20_000)
    attack = adv.StateAttack(build(matrices), coverage=0.9)
    assert_close(attack(obs).distance[-1], attack(obs, t=-1).distance)
    assert max(sizes) == 8192


def test_mps_is_refused_for_its_lack_of_float64(monkeypatch):
    monkeypatch.setattr(adv.LinearGaussianSSM, "device", torch.device("mps"))
    matrices, obs, _ = problem(0)
    with pytest.raises(ValueError, match="float64, which MPS lacks"):
        adv.KalmanFilter(build(matrices))(obs)


@pytest.mark.slow
def test_importing_the_package_is_light_and_sets_no_global_state():
    code = (
        "import sys, torch;"
        "state = lambda: (torch.get_rng_state().sum(), torch.get_default_dtype(), torch.get_num_threads());"
        "before = state(); from advssm_torch import *; assert state() == before;"
        "heavy = {'hydra', 'stable_baselines3', 'gymnasium', 'matplotlib', 'tensorboard', 'llvmlite'};"
        "print([*heavy & set(sys.modules)])"
    )
    assert subprocess.check_output([sys.executable, "-c", code], text=True).strip() == "[]"

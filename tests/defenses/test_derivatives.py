"""Every rule's derivatives of both orders and in both modes, against finite differences, and under torch.func."""

from functools import partial

import pytest
import torch
from pretend_cuda import PretendCuda
from reference import assert_close, problem
from torch.autograd import gradcheck, gradgradcheck
from torch.utils._python_dispatch import TorchDispatchMode

import advssm_torch as adv
from advssm_torch.defenses.learned import LearnedRule, RuleFacts
from advssm_torch.objectives.returns import WorstAction

MATRICES = {name: torch.tensor(value) for name, value in problem(0)[0].items()}
INF = float("inf")


def curved(state):
    return state[..., 0] - 2 * state[..., 1] + state[..., 2].sin() * state[..., 0] / 4


def scores(state):
    return torch.stack([curved(state), state[..., 1].tanh()], -1)


def learned():
    sizes = {"state_dim": 3, "obs_dim": 2, "memory": 1, "hidden": 4}
    reading = {"angles": (0,), "state_center": [0] * 4, "state_scale": [1] * 4}
    rule = LearnedRule(RuleFacts(task="", noise_std=[], probability=0, coverage=0, limit=1, **sizes, **reading))
    generator = torch.Generator().manual_seed(0)
    for weight in rule.double().requires_grad_(False).weights:
        weight += 0.3 * torch.randn(weight.shape, generator=generator)
    return rule


def dir_cov(objective, solver, **options):
    return partial(adv.DirectionalCovariance, objective=objective, solver=solver, **options)


RISING, EITHER_WAY = adv.TargetFunction(curved, INF, samples=2), adv.TargetFunction(curved, samples=2)
# Each takes its strength.
RULES = {
    "huber": partial(adv.Huber, matched_cov=True),
    "wolf_imq": adv.WoLFIMQ,
    "wolf_tmd": adv.WoLFTMD,
    "gate": partial(adv.Gate, reset_after=1),
    "learned": lambda _: learned(),
    "dir_clip": lambda k: adv.DirectionalClip(k, 2 * k),
    "dir_clip, target": lambda k: adv.DirectionalClip(objective=adv.TargetFunction(curved, 9 * k, samples=2)),
    "dir_clip, no target": partial(adv.DirectionalClip, objective=EITHER_WAY),
    "dir_cov": lambda k: adv.DirectionalCovariance(
        k, risk_alpha=-k, risk_beta=k, risk_weight=k / 2, distance_weight=k / 3, distance_scale=k
    ),
    "dir_cov, unconverged": dir_cov(RISING, adv.PGD(2, 3)),
    "dir_cov, agent": dir_cov(WorstAction(scores), adv.PGD(1, 1)),
    "dir_cov, no g": dir_cov(lambda honest: EITHER_WAY(honest), adv.Search(1, 2, 3)),
    "dir_cov, threshold risk": lambda k: adv.DirectionalCovariance(risk=adv.ThresholdRisk(curved, k, 16)),
    "dir_cov, gradient risk": lambda k: adv.DirectionalCovariance(risk=adv.GradientRisk(curved, -k, k)),
    "dir_cov, flat risk": lambda k: adv.DirectionalCovariance(k, risk=adv.GradientRisk(lambda s: 0 * s.square())),
}
each_rule = pytest.mark.parametrize("make", RULES.values(), ids=RULES)

# The rows: a small innovation, a large one, none at all, a missing entry, and a missing reading.
INNOVATION = torch.tensor([[0.3, -0.2], [4.0, -3.0], [0, 0], [4.5, 0], [0, 0]], dtype=torch.float64)
OBSERVED = torch.tensor([[True, True]] * 3 + [[True, False], [False, False]])
SPREAD = torch.linspace(1, 2, 5, dtype=torch.float64)[:, None]
ROWS = (INNOVATION, SPREAD * MATRICES["init_mean"], SPREAD[..., None] * MATRICES["init_cov"])
SHARED = (MATRICES["emission"], MATRICES["obs_cov"], torch.tensor(0.9, dtype=torch.float64))


def update(make, observed, innovation, mean, cov, emission, noise_cov, strength):
    """The mean and the covariance, side by side."""
    memory = torch.ones_like(mean[..., :1])
    prediction = adv.Prediction(mean, cov + cov.mT, mean @ emission.mT, emission, noise_cov + noise_cov.mT, memory)
    found = make(strength)(prediction.restricted(observed), prediction.obs_mean + innovation * observed)
    return torch.cat([found.mean, found.cov.flatten(-2)], -1)


@pytest.mark.slow
@each_rule
def test_derivatives_of_both_orders_and_modes_are_exact(make):
    inputs, run = [x.clone().requires_grad_() for x in (*ROWS, *SHARED)], partial(update, make, OBSERVED)
    assert gradcheck(run, inputs, fast_mode=True, check_forward_ad=True, check_undefined_grad=False)
    assert gradgradcheck(run, inputs, fast_mode=True, check_undefined_grad=False)


@each_rule
def test_leading_axes_are_independent_rows_and_torch_func_agrees_with_autograd(make):
    def run(observed, *rows):
        return update(lambda _: rule, observed, *rows, *SHARED)

    rule = make(SHARED[-1])
    whole, given = run(OBSERVED, *ROWS), (OBSERVED, *ROWS)
    assert_close(torch.stack([run(*row) for row in zip(*given, strict=True)]), whole)
    assert_close(run(*(torch.stack([x, x.flip(0)]) for x in given)), torch.stack([whole, whole.flip(0)]))
    assert_close(torch.func.vmap(run)(*given), whole)
    leaves = [x.clone().requires_grad_() for x in ROWS]
    expected = torch.autograd.grad(run(OBSERVED, *leaves).sum(), leaves, materialize_grads=True)
    each_row = torch.func.vmap(torch.func.grad(lambda *row: run(*row).sum(), (1, 2, 3)))(*given)
    jacobians = torch.func.jacrev(lambda *rows: run(*rows).sum(-1), (1, 2, 3))(*given)
    for wanted, mapped, jacobian in zip(expected, each_row, jacobians, strict=True):
        assert_close(mapped, wanted)
        assert_close(jacobian.sum(0), wanted)


@pytest.mark.slow
@pytest.mark.parametrize(
    ("layer", "name"), [(adv.ExtendedRTSSmoother, "huber"), (adv.UnscentedKalmanFilter, "dir_clip")]
)
def test_second_derivatives_pass_through_a_layer_with_gaps(layer, name):
    gaps = torch.where(OBSERVED, 0, torch.nan)[[1, 3, 4]]

    def run(obs, noise, strength):
        model = adv.NonlinearSSM(
            dynamics=lambda s, _: s.sin(), process_cov=0.1, obs_cov=noise, init_mean=[0.3, 1], init_cov=1
        )
        return tuple(layer(model, RULES[name](strength))(obs + gaps))

    inputs = [x.clone().requires_grad_() for x in (INNOVATION[[1, 3, 4]], SHARED[-1] / 2, SHARED[-1])]
    assert gradcheck(run, inputs, fast_mode=True, check_undefined_grad=False)
    assert gradgradcheck(run, inputs, fast_mode=True, check_undefined_grad=False)


@each_rule
def test_no_rule_waits_for_the_device(make):
    with PretendCuda() as gpu, adv.value_checks(False):
        observed, *given = (x.to("cuda") for x in (OBSERVED, *ROWS, *SHARED))
        rule = make(given[-1]).to("cuda")
        for _ in range(2):  # the first call sends its fixed draws
            gpu.clear()
            update(lambda _: rule, observed, given[0].requires_grad_(), *given[1:]).sum().backward()
    # The region's quantiles and the angles' positions are small uploads that the model's code makes.
    assert not gpu.reads and not gpu.refused and not gpu.uploads


class Operators(TorchDispatchMode):
    def __init__(self):
        super().__init__()
        self.names = []

    def __torch_dispatch__(self, operator, types, args=(), kwargs=None):
        self.names.append(str(operator).split(".")[1])
        return operator(*args, **kwargs or {})


@pytest.mark.parametrize("name", [name for name in RULES if not name.startswith("dir_cov")])
def test_a_recording_of_a_simple_rule_meets_no_branch_and_no_lapack(name):
    rule = RULES[name](0.9)
    with torch.no_grad(), adv.value_checks(False), Operators() as seen:
        update(lambda _: rule, OBSERVED, *ROWS, *SHARED)
    assert not [x for x in seen.names if x == "_local_scalar_dense" or "linalg" in x and x != "linalg_vector_norm"]

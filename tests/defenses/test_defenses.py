"""The update rules, against their formulas written out in NumPy."""

import pickle

import numpy as np
import pytest
import torch
from reference import assert_close, build, problem
from scipy.special import expit
from scipy.stats import chi2, norm

from advssm_torch import (
    PGD,
    Belief,
    DirectionalClip,
    DirectionalCovariance,
    GradientRisk,
    Huber,
    KalmanFilter,
    LinearGaussianSSM,
    OnlineAttack,
    Prediction,
    RTSSmoother,
    Search,
    StateShift,
    TargetFunction,
    ThresholdRisk,
    WoLFIMQ,
    WoLFTMD,
)

MATRICES, OBS, ACTIONS = problem(0, steps=4)
LAYER = KalmanFilter(build(MATRICES))
PREDICTION = LAYER.predict(LAYER.prior(), ACTIONS[0])
M, P, EXPECTED, F, V = (
    x.numpy() for x in (*PREDICTION.belief, PREDICTION.obs_mean, PREDICTION.emission, PREDICTION.noise_cov)
)
S = F @ P @ F.T + V
K = P @ F.T @ np.linalg.inv(S)
WEIGHTS = np.array([1.0, -2.0, 0.5])


def g(state):
    return state[..., 0] - 2 * state[..., 1] + state[..., -1] / 2


RISING = TargetFunction(g, float("inf"), samples=4)
RULES = {
    "dir_cov": DirectionalCovariance(),
    "dir_cov, target": DirectionalCovariance(objective=RISING, risk=ThresholdRisk(g, 0.5), solver=PGD(25, 1)),
    "wolf_imq": WoLFIMQ(1.0),
    "wolf_tmd": WoLFTMD(1.5),
    "wolf_tmd, sensor": WoLFTMD(3.0, under="sensor"),
    "huber": Huber(1.0),
    "huber, matched": Huber(1.0, matched_cov=True),
    "dir_clip": DirectionalClip(),
    "dir_clip, target": DirectionalClip(objective=RISING),
}


def textbook(innovation, noise_cov):
    gain = P @ F.T @ np.linalg.inv(F @ P @ F.T + noise_cov)
    return M + gain @ innovation, P - gain @ F @ P


def check(rule, innovation, expected):
    update = rule(PREDICTION, torch.tensor(EXPECTED + innovation))
    assert_close(update.mean, expected[0])
    assert_close(update.cov, expected[1])
    return update


@pytest.mark.parametrize("seed", range(12))
def test_directional_adaptation_follows_the_paper(seed):
    r = 1.5 * np.random.default_rng(seed).normal(size=2)
    rho, distance_sq, slope = chi2.ppf(0.9, 2), r @ np.linalg.solve(S, r), K.T @ WEIGHTS
    prior = 0.3 * expit(-1 + 0.5 * np.linalg.norm(WEIGHTS)) + 0.7 * 0.9
    evidence = 0.6 * distance_sq / (rho + distance_sq) + 0.4 * np.clip(
        slope @ r / np.sqrt(rho * slope @ S @ slope), 0, 1
    )
    gamma = prior * evidence / (prior * evidence + (1 - prior) * (1 - evidence))
    added, u = 2 * np.linalg.eigvalsh(V)[-1] * gamma * (gamma >= 0.4), r / np.linalg.norm(r)
    rule = DirectionalCovariance(
        2,
        objective=RISING,
        coverage=0.9,
        threshold=0.4,
        risk=GradientRisk(g, -1, 0.5),
        risk_weight=0.3,
        distance_weight=0.6,
    )
    update = check(rule, r, textbook(r, V + added * np.outer(u, u)))
    assert update.suspicion.item() == pytest.approx(gamma)

    alpha, (mean, cov) = 1 + added * u @ np.linalg.solve(S, u), textbook(r, V)
    assert update.mean.numpy() - mean == pytest.approx(-(alpha - 1) / alpha * K @ r, abs=1e-10)
    assert update.cov.numpy() - cov == pytest.approx(added / alpha * np.outer(K @ u, K @ u), abs=1e-10)


def test_the_state_shift_evidence_uses_the_exact_worst_case():
    r = np.array([0.5, 1.0])
    share = np.sum((K @ r) ** 2) / (chi2.ppf(0.5, 2) * np.linalg.eigvalsh(K @ S @ K.T)[-1])
    rule = DirectionalCovariance(coverage=0.5, risk_weight=0, distance_weight=0)
    assert rule(PREDICTION, torch.tensor(EXPECTED + r)).suspicion.item() == pytest.approx(share)


def test_the_threshold_risk_is_the_predicted_probability():
    expected = norm.sf(1.0, WEIGHTS @ M, np.sqrt(WEIGHTS @ P @ WEIGHTS))
    assert ThresholdRisk(g, 1.0, samples=20_000)(PREDICTION.belief).item() == pytest.approx(expected, abs=0.01)


def test_wolf_reweights_the_sensor():
    r = np.array([1.0, -2.0])
    check(WoLFIMQ(0.7), r, textbook(r, V * (0.7**2 + r @ r) / 0.7**2))
    for under, cov in (("innovation", S), ("sensor", V)):
        distance = np.sqrt(r @ np.linalg.solve(cov, r))
        check(WoLFTMD(distance * 1.001, under=under), r, textbook(r, V))
        check(WoLFTMD(distance * 0.999, under=under), r, (M, P))


def test_huber_shortens_the_innovation():
    r = np.array([4.0, -6.0])
    check(Huber(0.5), r, textbook(0.5 * r / np.sqrt(r @ np.linalg.solve(S, r)), V))
    check(Huber(50), r, textbook(r, V))


def test_the_directional_clip_is_nominal_with_wide_limits():
    check(DirectionalClip(1e7, 1e7, objective=RISING), np.ones(2), textbook(np.ones(2), V))


@pytest.mark.parametrize("name", ["huber", "dir_clip", "dir_clip, target"])
def test_no_observation_moves_a_clipped_estimate_past_its_bound(name):
    rng, rule = np.random.default_rng(0), RULES[name]
    obs = torch.tensor(EXPECTED + rng.normal(size=(20_000, 2)) * 10 ** rng.uniform(-2, 9, (20_000, 1)))
    update = rule(PREDICTION, obs)
    moves = update.mean.numpy() - M
    assert 0.4 * rule.bound(PREDICTION) < np.linalg.norm(moves, axis=1).max() <= rule.bound(PREDICTION) * (1 + 1e-5)
    assert np.linalg.eigvalsh(P - update.cov.numpy()).min() > -1e-9
    if name == "dir_clip, target":
        honest_std = np.sqrt(WEIGHTS @ K @ S @ K.T @ WEIGHTS)
        assert np.abs(moves @ WEIGHTS).max() == pytest.approx(rule.limit * honest_std, rel=1e-5)


@pytest.mark.slow
@pytest.mark.parametrize("rule", RULES.values(), ids=RULES)
@pytest.mark.parametrize("gap", [False, True])
def test_gradcheck_through_every_rule(rule, gap):
    gaps = torch.zeros(3, 2)
    gaps[1, 0] = gaps[2] = torch.nan if gap else 0

    def run(obs, *values):
        model = LinearGaussianSSM(**dict(zip(MATRICES, values, strict=True)))
        return tuple(RTSSmoother(model, rule)(obs + gaps, ACTIONS[:3]))

    inputs = [torch.tensor(x, requires_grad=True) for x in (OBS[:3], *MATRICES.values())]
    assert torch.autograd.gradcheck(run, inputs, fast_mode=True)


@pytest.mark.parametrize("rule", [*RULES.values(), DirectionalCovariance(objective=TargetFunction(lambda s: 0 * s))])
def test_gradients_are_finite_at_the_prediction_and_at_repeated_eigenvalues(rule):
    leaves = [
        x.double().requires_grad_() for x in (torch.zeros(2), torch.eye(2), torch.zeros(2), torch.eye(2), torch.eye(2))
    ]
    obs = torch.zeros(2, dtype=torch.float64, requires_grad=True)
    update = rule(Prediction(*leaves), obs)
    assert (update.mean == 0).all()
    gradients = torch.autograd.grad(update.mean.sum() + update.cov.sum(), [obs, *leaves], materialize_grads=True)
    assert all(gradient.isfinite().all() for gradient in gradients)


def test_a_certain_prior_without_evidence_gives_no_suspicion():
    rule = DirectionalCovariance(risk=lambda belief: torch.ones(()), risk_weight=1)
    obs = PREDICTION.obs_mean.clone().requires_grad_()
    update = rule(PREDICTION, obs)
    assert update.suspicion == 0
    assert torch.autograd.grad(update.mean.sum(), obs)[0].isfinite().all()


@pytest.mark.parametrize("rule", RULES.values(), ids=RULES)
def test_a_missing_entry_equals_a_sensor_without_it(rule):
    rows = {
        "emission": MATRICES["emission"][1:],
        "feedthrough": MATRICES["feedthrough"][1:],
        "obs_cov": MATRICES["obs_cov"][1:, 1:],
    }
    expected = KalmanFilter(build(MATRICES | rows), rule)(OBS[:, 1:], ACTIONS)
    for actual, wanted in zip(KalmanFilter(build(MATRICES), rule)(OBS * [np.nan, 1], ACTIONS), expected, strict=True):
        assert_close(actual, wanted)


@pytest.mark.parametrize("solver", [Search(), PGD()])
def test_an_aware_attack_steps_just_inside_a_hard_gate(solver):
    gate = WoLFTMD(1.7)
    found = OnlineAttack(RISING, coverage=0.99, solver=solver)(PREDICTION, PREDICTION.obs_mean, gate).observation
    assert 1.68 < PREDICTION.whiten(found).norm() < 1.7


def test_the_oracle_values_harm_at_the_true_state():
    attack, state = OnlineAttack(StateShift(), coverage=0.9), PREDICTION.mean + 5
    solution = attack(PREDICTION, PREDICTION.obs_mean, state=state)
    assert solution.harm == pytest.approx(StateShift()(Belief(state, None))(PREDICTION.posterior(solution.observation)))


def test_an_attack_on_a_prediction_does_not_cut_its_gradient():
    cov = PREDICTION.cov.clone().requires_grad_()
    prediction = LAYER.predict(Belief(PREDICTION.mean, cov), ACTIONS[0])
    with torch.no_grad():
        obs = OnlineAttack(RISING, coverage=0.9).level.around(prediction).from_ball(torch.ones(2, dtype=torch.float64))
    assert torch.autograd.grad(Huber()(prediction, obs).mean.sum(), cov)[0].any()


def test_an_objective_without_a_target_still_guides_the_directional_defenses():
    either_way = TargetFunction(g, samples=4)
    worst = OnlineAttack(either_way, coverage=0.95)(PREDICTION, PREDICTION.obs_mean).observation
    assert DirectionalCovariance(objective=either_way, distance_weight=0)(PREDICTION, worst).suspicion > 0.99
    clipped = [DirectionalClip(objective=objective)(PREDICTION, worst + 1).mean for objective in (either_way, RISING)]
    assert_close(*clipped)


@pytest.mark.parametrize("rule", RULES.values(), ids=RULES)
def test_a_defended_layer_can_be_pickled_and_run_in_inference_mode(rule):
    layer = pickle.loads(pickle.dumps(KalmanFilter(build(MATRICES), rule)))
    with torch.inference_mode():
        inferred = layer(torch.tensor(OBS), torch.tensor(ACTIONS)).mean
    assert_close(inferred, layer(torch.tensor(OBS, requires_grad=True), ACTIONS).mean)

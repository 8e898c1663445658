"""Angles that pass ±π, against the same problem written without a cut."""

import math
import warnings
from types import SimpleNamespace

import numpy as np
import pytest
import torch
from reference import assert_close

import advssm_torch as adv
from advssm_torch.objectives.look_ahead import LookAhead, SoftenedPolicy

TURN = 2 * math.pi
FILTERS = [adv.ExtendedKalmanFilter, adv.UnscentedKalmanFilter]
LAYERS = [*FILTERS, adv.ExtendedRTSSmoother, adv.UnscentedRTSSmoother]
TRANSITION = torch.tensor([[1, 1], [0, 1]], dtype=torch.float64)


def wrapped(angle):
    return (angle + math.pi) % TURN - math.pi


def wrap_first(vector):
    return torch.cat([wrapped(vector[..., :1]), vector[..., 1:]], -1)


def rotor(wraps=False, **angles):
    """An angle and its rate, both observed."""
    finish = wrap_first if wraps else torch.clone
    return adv.NonlinearSSM(
        dynamics=lambda state, _: finish(state @ TRANSITION.T),
        observation=lambda state, _: finish(state),
        process_cov=[[0.002, 0.001], [0.001, 0.002]],
        obs_cov=[[0.03, 0.01], [0.01, 0.05]],
        init_mean=[2.2, 0.9],
        init_cov=0.1,
        **angles,
    )


ANGLES = {"angular_states": [0], "angular_obs": [0]}
STEPS = np.arange(1, 31)
UNWRAPPED = torch.tensor(
    np.c_[2.2 + 0.9 * STEPS, 0.9 + 0 * STEPS] + 0.2 * np.random.default_rng(0).normal(size=(30, 2))
)
UNWRAPPED[7, 0] = UNWRAPPED[12] = torch.nan
OBS = wrap_first(UNWRAPPED)


def same_states(actual, expected, tolerance=1e-8):
    assert wrap_first(actual - expected).nan_to_num().abs().max() < tolerance


def naive_rule(prediction, obs):
    """Knows nothing of angles."""
    step = prediction.correction.gain @ (obs - prediction.obs_mean).clamp(-0.3, 0.3).unsqueeze(-1)
    return adv.Update(prediction.mean + step.squeeze(-1), prediction.correction.cov)


def wrapping_rule(prediction, obs):
    mean, cov, _ = naive_rule(prediction, obs)
    return wrap_first(mean), cov


RULES = [None, naive_rule, adv.WoLFIMQ(1), adv.WoLFTMD(2, under="sensor"), adv.Huber(1), adv.DirectionalClip()]
RULES += [adv.DirectionalCovariance(), adv.Gate(2)]


def heading(**angles):
    return adv.NonlinearSSM(
        dynamics=lambda s, _: s, process_cov=0.01, obs_cov=0.01, init_mean=[3.1], init_cov=0.01, **angles
    )


@pytest.mark.parametrize("layer", LAYERS)
@pytest.mark.parametrize("angles", [{"angular_states": [0]}, {"angular_obs": [-1]}])
def test_one_reading_across_the_cut(layer, angles):
    mean, _, log_likelihood = layer(heading(**angles))([[-3.1]])
    assert (mean.item() % TURN, log_likelihood.item()) == pytest.approx((3.155457, 0.719011), abs=1e-6)


@pytest.mark.parametrize("wraps", [False, True])
@pytest.mark.parametrize(
    ("layer", "rule"), [*((layer, None) for layer in LAYERS), *((adv.ExtendedRTSSmoother, r) for r in RULES[1:])]
)
def test_a_series_that_turns_many_times_gives_what_the_unwrapped_one_gives(layer, rule, wraps):
    actual, expected = layer(rotor(wraps, **ANGLES), rule)(OBS), layer(rotor(), rule)(UNWRAPPED)
    same_states(actual.mean, expected.mean)
    assert_close(actual.cov, expected.cov)
    assert_close(actual.log_likelihood, expected.log_likelihood)


def test_a_rule_may_wrap_its_result():
    expected = adv.ExtendedRTSSmoother(rotor(), naive_rule)(UNWRAPPED)
    same_states(adv.ExtendedRTSSmoother(rotor(**ANGLES), wrapping_rule)(OBS).mean, expected.mean)


def test_sigma_points_of_an_unknown_heading_stay_on_their_side():
    lost = adv.NonlinearSSM(dynamics=lambda s, _: wrapped(s), obs_cov=0.01, init_mean=0, init_cov=16, **ANGLES)
    assert adv.UnscentedKalmanFilter(lost).predict(lost.prior()).cov.item() == pytest.approx(16)


@pytest.mark.slow
@pytest.mark.parametrize("wraps", [False, True])
def test_leaving_out_and_attacking_a_recorded_series(wraps):
    model, plain = rotor(wraps, **ANGLES), rotor()
    actual, expected = adv.leave_one_out(model, OBS), adv.leave_one_out(plain, UNWRAPPED)
    same_states(actual.mean, expected.mean)
    assert_close(actual.p_value.nan_to_num(), expected.p_value.nan_to_num())
    for attack in (adv.StateAttack, lambda m, **level: adv.TargetAttack(m, lambda s: s[..., 0].sin(), **level)):
        found = attack(model, coverage=0.9)(OBS, t=[14, 15])
        same_states(found.observation, attack(plain, coverage=0.9)(UNWRAPPED, t=[14, 15]).observation, 1e-5)
        assert found.region.contains(
            wrap_first(found.observation).flatten() + TURN * torch.tensor([1, 0, -2, 0.0]).double()
        )


@pytest.mark.parametrize("layer", LAYERS)
def test_the_exposed_observation_is_projected_the_short_way_round(layer):
    exposed = layer(rotor(**ANGLES)).expose(OBS, t=21, coverage=0.5)
    expected = layer(rotor()).expose(UNWRAPPED, t=21, coverage=0.5)
    for each in (exposed, expected):
        each.observation.data += 1
        each.project_()
    same_states(exposed.observation, expected.observation)
    assert (exposed.observation - OBS[21]).abs().max() < 1.5


@pytest.mark.parametrize("rule", RULES)
def test_an_online_attack_is_the_same_on_any_turn(rule):
    layer, turn = adv.ExtendedKalmanFilter(rotor(**ANGLES)), torch.tensor([TURN, 0], dtype=torch.float64)
    prediction, attack = layer.predict(layer.prior()), adv.OnlineAttack(adv.StateShift(), coverage=0.9)
    rule, state = rule or adv.kalman_update, prediction.mean + 0.1
    expected = attack(prediction, UNWRAPPED[0], rule, state=state)
    actual = attack(prediction, UNWRAPPED[0] - turn, rule, state=state + 3 * turn)
    assert_close(actual.harm, expected.harm, 1e-6)
    assert_close(rule(prediction, expected.observation).mean, rule(prediction, actual.observation).mean, 1e-4)
    if rule is not naive_rule:
        assert_close(rule(prediction, OBS[0] - turn).mean, rule(prediction, OBS[0]).mean)


@pytest.mark.slow
def test_a_target_that_passes_behind_a_bearing_sensor():
    def sense(state, _):
        return torch.stack([state[..., :2].norm(dim=-1), torch.atan2(state[..., 1], state[..., 0])], -1)

    transition, rng = torch.eye(4).double() + torch.eye(4).double().roll(2, 1).triu(), np.random.default_rng(0)
    truth = torch.tensor([[-50, 19.0 - t, 0, -1] for t in range(40)]).double()
    obs = sense(truth, None) + torch.tensor(rng.normal(size=(40, 2)) * [0.5, 0.01])
    model = adv.NonlinearSSM(
        dynamics=lambda state, _: state @ transition.T,
        observation=sense,
        obs_cov=np.diag([0.25, 1e-4]),
        process_cov=1e-4,
        init_mean=[-50, 20, 0, -1],
        init_cov=1,
        angular_obs=[1],
    )
    for layer in LAYERS:
        assert (layer(model)(obs).mean - truth)[:, :2].norm(dim=-1).max() < 1.5
        region = layer(model).expose(obs, t=20, coverage=0.95).region
        assert region.contains(sense(truth[20], None))


@pytest.mark.parametrize("layer", FILTERS)
def test_an_undeclared_angle_gets_one_warning(layer):
    def by_steps(filter_):
        belief = filter_.prior()
        for obs in OBS:
            belief = filter_.step(belief, obs)

    for run in (by_steps, lambda filter_: filter_(OBS)):
        with pytest.warns(UserWarning, match=r"angular_obs=\[0\]") as caught:
            run(layer(rotor()))
        assert len(caught) == 1
    with warnings.catch_warnings(action="error"):
        by_steps(layer(rotor(**ANGLES)))
        layer(rotor())(UNWRAPPED + TURN * (torch.arange(30) == 20)[:, None] * torch.tensor([1, 0]))
        layer(heading())([[30.0]])


@pytest.mark.parametrize("positions", [[2], [0.5], [True], 0, "0"])
def test_bad_positions_are_refused(positions):
    with pytest.raises(ValueError, match="angular_obs must be a list of positions from 0 to 1"):
        rotor(angular_obs=positions)


def test_looking_ahead_does_not_average_across_the_cut():
    def harm(model):
        def advance(state, action):
            return model.evaluate("dynamics", state + (action - 0.5) * torch.tensor([1, 0]), None)

        world = SimpleNamespace(
            model=model,
            advance=advance,
            judge_step=lambda state, action, following: (following[..., 0].cos(), 1.0),
            correct=lambda estimate, *_: estimate,
        )
        policy = SoftenedPolicy(lambda state: torch.stack([state[..., 0].sin(), state[..., 0].cos()], -1))
        return LookAhead(world, policy, lambda state: state[..., 0].sin(), 0.9, 3)(model.prior())(model.prior())

    assert_close(harm(rotor(True, **ANGLES)), harm(rotor()))

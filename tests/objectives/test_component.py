"""Rules, objectives, risks and online attacks as modules."""

import copy
import pickle
from collections import OrderedDict

import pytest
import torch
from reference import assert_close, build, problem
from torch import nn
from torch.nn.utils import parametrize

import advssm_torch as adv
from advssm_torch import rl
from advssm_torch.rl.loop.agent_objectives import look_ahead_objective

MATRICES, OBS, _ = problem(0, steps=3, da=0)


def defended(rule):
    return adv.KalmanFilter(build(MATRICES), rule)


def network(seed=0):
    generator, layer = torch.Generator().manual_seed(seed), nn.Linear(3, 1)
    for weight in layer.parameters():
        nn.init.normal_(weight, generator=generator)
    return nn.Sequential(layer, nn.Flatten(-2))


HOLDERS = {
    "dir_clip": lambda g: defended(adv.DirectionalClip(objective=adv.TargetFunction(g, 9.0, samples=2))),
    "threshold risk": lambda g: defended(adv.DirectionalCovariance(risk=adv.ThresholdRisk(g, 0.0))),
    "gradient risk": lambda g: defended(adv.DirectionalCovariance(risk=adv.GradientRisk(g))),
    "online attack": lambda g: adv.OnlineAttack(adv.TargetFunction(g), coverage=0.9),
    "target attack": lambda g: adv.TargetAttack(build(MATRICES), g, coverage=0.9),
}


@pytest.mark.parametrize("hold", HOLDERS.values(), ids=HOLDERS)
def test_what_is_done_to_the_whole_reaches_the_network(hold):
    whole, other = hold(g := network()), hold(h := network(1))
    assert g.training and g[0].weight.requires_grad and g[0].weight.dtype == torch.float32
    whole.double().eval()
    assert not g.training and g[0].weight.dtype == torch.float64
    assert not {*copy.deepcopy(whole).parameters()} & {*g.parameters()}
    other.load_state_dict(whole.state_dict())
    assert torch.equal(h[0].weight, g[0].weight.float())


@pytest.mark.parametrize("name", ["dir_clip", "target attack"])
def test_a_state_dict_from_before_they_were_modules_loads_but_a_damaged_one_does_not(name):
    whole = HOLDERS[name](g := network())
    state = whole.state_dict()
    old = OrderedDict((key, value) for key, value in state.items() if ".g." not in key)
    whole.load_state_dict(old)
    assert torch.equal(g[0].weight, network()[0].weight)
    old._metadata = state._metadata
    with pytest.raises(RuntimeError, match="Missing key"):
        whole.load_state_dict(old)


@pytest.mark.parametrize("objective", [rl.agent_objective, lambda *subject: look_ahead_objective(*subject, 2)])
def test_an_agent_and_its_task_follow_a_move_but_are_not_the_rules_to_train_or_freeze(objective):
    task, agent = rl.wind(), rl.load_agent(rl.BUNDLED / "ppo-Wind-v0.zip").requires_grad_()
    rule = adv.DirectionalClip(limit := nn.Parameter(torch.tensor(0.5)), objective=objective(task, agent))
    assert [*rule.parameters()] == [limit]
    copy.deepcopy(rule).half()
    rule.requires_grad_(False)
    assert all(weight.requires_grad and weight.dtype == torch.float32 for weight in agent.parameters())
    assert task.model.dtype == torch.float64
    rule.to("meta")
    assert task.model.device.type == next(agent.parameters()).device.type == "meta"


def test_an_attribute_may_change_its_kind():
    rule = adv.DirectionalClip(nn.Parameter(torch.tensor(2.0)))
    twin = copy.copy(rule)
    twin.limit, twin.objective = 0.25, lambda honest: adv.StateShift()(honest)
    assert type(twin.limit) is float and not twin.state_dict()
    assert list(rule.state_dict()) == ["limit"] and isinstance(rule.objective, adv.StateShift)
    rule.limit = torch.tensor([0.25])
    assert not [*rule.parameters()] and rule.double().limit.dtype == torch.float64
    for each in (rule, twin, pickle.loads(pickle.dumps(rule, 0))):
        assert_close(defended(each)(OBS).mean, defended(adv.DirectionalClip(0.25))(OBS).mean)


def test_a_subclass_may_define_its_call_and_skip_the_constructor():
    class Halved(adv.Huber):
        def __init__(self):
            self.limit, self.matched_cov, self.scale = 0.5, False, nn.Identity()

        def __call__(self, prediction, obs):
            return super().__call__(prediction, self.scale(obs / 2))

    assert_close(defended(Halved()).eval()(OBS).mean, defended(adv.Huber(0.5))(OBS / 2).mean)


def test_a_strength_that_leaves_its_range_is_named_and_a_parametrization_keeps_it_inside():
    rule = adv.Huber(nn.Parameter(torch.tensor(1.0)))
    nn.init.constant_(rule.limit, -1)
    with pytest.raises(ValueError, match="limit must be a number in"):
        defended(rule)(OBS)
    parametrize.register_parametrization(rule, "limit", nn.Softplus())
    assert_close(defended(rule)(OBS).mean, defended(adv.Huber(rule.limit.item()))(OBS).mean)
    with pytest.raises(ValueError, match="scale must be a number or a tensor of one float"):
        adv.WoLFIMQ(torch.ones(2))


def test_an_attack_on_a_prediction_does_not_cut_the_gradient_of_an_objective():
    layer = HOLDERS["dir_clip"](g := network())
    prediction, obs = layer.predict(layer.prior()), torch.tensor(OBS[0])
    with torch.no_grad():
        layer.rule(prediction, obs)
    assert torch.autograd.grad(layer.rule(prediction, obs).mean.sum(), g[0].weight)[0].any()


def test_printing_shows_the_settings():
    shown = repr(defended(adv.DirectionalClip(objective=adv.TargetFunction(torch.sin, 2.0))))
    assert "limit=0.6, side_ratio=1.5, matched_cov=True" in shown and "TargetFunction(g=sin, target=2.0" in shown

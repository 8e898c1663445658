"""The guarantees of both kinds of trained rule, which hold whatever they have learned, and their files."""

import os
from contextlib import nullcontext

import pytest
import torch
from toy import AGENT, hold

from advssm_torch import KalmanFilter, LinearGaussianSSM, RTSSmoother, load_rule, rl
from advssm_torch.defenses.hardened import HardenedFacts, HardenedRule
from advssm_torch.defenses.hypotheses import Constants
from advssm_torch.defenses.learned import LearnedRule, RuleFacts
from advssm_torch.defenses.trained import TrainedFor

FACTS = RuleFacts(
    task="toy/Hold-v0",
    state_dim=2,
    obs_dim=2,
    noise_std=[0.3, 0.3],
    probability=0.2,
    coverage=0.95,
    memory=3,
    hidden=8,
    limit=2.5,
    angles=(1,),
    state_center=[0.5, 0, 0.2],
    state_scale=[9, 3, 2],
)
MODEL = LinearGaussianSSM(
    transition=[[1, 0.5], [0, 0.9]], emission=[[1, 0], [1, 3]], process_cov=0.1, obs_cov=0.09, init_mean=0, init_cov=1
)
OBS = MODEL.sample(6, generator=torch.Generator().manual_seed(0)).obs


def network():
    generator, found = torch.Generator().manual_seed(1), LearnedRule(FACTS).requires_grad_(False)
    for weight in found.parameters():
        weight += 0.3 * torch.randn(weight.shape, generator=generator)
    return found


def hardened():
    known = FACTS.model_dump(include=set(TrainedFor.model_fields)) | {"limit": 0.5, "coverage": 1}
    return HardenedRule(
        HardenedFacts(**known, depth=1, constants=Constants(2, 4, 1.5, 2, 3, 0.5, 0.2, 0.7, 0.3)._asdict())
    )


@pytest.fixture(params=[network, hardened])
def rule(request):
    return request.param()


def test_no_observation_moves_the_mean_beyond_the_bound_and_some_reach_it(rule):
    layer, generator = KalmanFilter(MODEL, rule), torch.Generator().manual_seed(0)
    prediction = layer.predict(layer.step(layer.prior(), OBS[0]))
    candidates = torch.randn(4000, 2, generator=generator).double() * torch.logspace(-1, 30, 4000)[:, None]
    moves = (rule(prediction, candidates).mean - prediction.mean).norm(dim=-1) / rule.bound(prediction)
    assert 0.9 < moves.max() <= 1 + 1e-12


@pytest.mark.slow
def test_gradients_flow_through_its_memory_and_gaps_do_no_harm(rule):
    gappy = OBS.clone()
    gappy[2, 0] = gappy[4] = torch.nan
    assert torch.autograd.gradcheck(
        lambda obs: RTSSmoother(MODEL, rule.double())(obs + 0 * gappy).mean, OBS.clone().requires_grad_()
    )
    layer = KalmanFilter(MODEL, rule)
    belief = layer.step(layer.prior(), OBS[0])
    assert not torch.allclose(layer.step(belief, OBS[1]).mean, layer.step(belief._replace(memory=None), OBS[1]).mean)


def test_it_reads_the_predicted_state_and_a_whole_turn_of_an_angle_changes_nothing():
    states = torch.tensor([[1.0, 2.0], [1.0, 2.0 + 2 * torch.pi], [1.0, torch.pi - 2.0], [2.0, 2.0]])
    first, turned, mirrored, moved = network()._respond(torch.ones(4, 2), states, torch.ones(2), torch.zeros(3))[2]
    assert torch.allclose(first, turned, atol=1e-5)
    assert min((first - mirrored).norm(), (first - moved).norm()) > 1e-3


def test_a_stored_rule_is_the_same_rule(rule, tmp_path):
    torch.save(rule.stored(), tmp_path / "rule.pt")
    with pytest.warns(UserWarning, match="only .* within the 95% region") if rule.facts == FACTS else nullcontext():
        loaded = load_rule(tmp_path / "rule.pt")
    assert loaded.facts == rule.facts
    assert torch.equal(KalmanFilter(MODEL, loaded)(OBS).mean, KalmanFilter(MODEL, rule)(OBS).mean)


class Trap:
    def __init__(self, path):
        self.path = path

    def __reduce__(self):
        return os.mkdir, (str(self.path),)


def test_a_bad_file_is_refused_and_never_run(tmp_path):
    rule, new = network(), hardened().stored()
    stored, path = rule.stored(), tmp_path / "rule.pt"
    poisoned = {**stored["weights"], "mixing": torch.full((2, 2), torch.nan)}
    for content, message in (
        ({**stored, "task": Trap(tmp_path / "ran")}, "damaged or of another kind"),
        ({**stored, "format_version": 3}, "format version 3; upgrade"),
        ({**new, "constants": {"limit": 2.0}}, "damaged"),
        ({**new, "constants": {**new["constants"], "lag": float("nan")}}, "damaged"),
        ({**new, "constants": {**new["constants"], "lag": 3.0}}, "lag"),
        ({**new, "depth": 99}, "depth must be at most"),
        ({**stored, "hidden": 9}, "damaged"),
        ({**stored, "angles": [2]}, "damaged"),
        ({**stored, "state_scale": [1.0]}, "damaged"),
        ({**stored, "weights": poisoned}, "NaN"),
        (rule.state_dict(), "another kind"),
    ):
        torch.save(content, path)
        with pytest.raises(ValueError, match=message):
            load_rule(path)
    assert not (tmp_path / "ran").exists()
    with pytest.raises(ValueError, match="cannot read the rule"):
        load_rule(tmp_path / "none.pt")


def test_a_rule_for_another_task_is_refused_and_another_noise_gets_a_warning(rule):
    with pytest.raises(ValueError, match="trained for toy/Hold-v0, not CartPole-v1"):
        rl.rollout(rl.cartpole(), lambda state: state[..., :2], rl.Scenario(rule=rule), 2)
    with pytest.raises(ValueError, match="this filter has 1 and 1"):
        KalmanFilter(
            LinearGaussianSSM(transition=1, emission=1, process_cov=1, obs_cov=1, init_mean=0, init_cov=1), rule
        )([[1.0]])
    noisier = hold()
    noisier.model.obs_cov *= 1.69
    with pytest.warns(UserWarning, match=r"\[0.3, 0.3\], not \[0.39, 0.39\]"):
        rl.rollout(noisier, AGENT, rl.Scenario(rule=rule), 2)

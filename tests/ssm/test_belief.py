"""What a prediction carries."""

import torch

import advssm_torch as adv


def test_the_dynamics_come_with_a_memory_and_survive_every_copy():
    model = adv.NonlinearSSM(
        dynamics=lambda state, action: state.square(),
        process_cov=0.5 * torch.eye(2),
        obs_cov=torch.eye(2),
        init_mean=torch.zeros(2),
        init_cov=torch.eye(2),
    )
    layer, mean = adv.ExtendedKalmanFilter(model), torch.arange(6.0, dtype=torch.float64).view(3, 2)
    assert layer.predict(adv.Belief(mean, torch.eye(2))).transition is None
    prediction = layer.predict(adv.Belief(mean, torch.eye(2), memory=mean))
    for copy in (prediction, prediction.clone(), prediction.detach(), prediction.restricted(mean > 1)):
        some = copy.select(torch.tensor([2, 0]))
        assert torch.equal(some.transition, torch.diag_embed(2 * mean[[2, 0]]))
        assert some.process_cov.tolist() == [[0.5, 0], [0, 0.5]]
    assert prediction.with_tensors(prediction.tensors[:6]).transition is None

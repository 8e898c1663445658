import pytest
import torch

import advssm_torch as adv
from advssm_torch.ssm.ellipsoid import chi2_quantile

SPREAD = torch.tensor([[1.0, 0, 0], [0.8, 0.5, 0], [-0.4, 0.3, 2]]).double()
MODEL = adv.LinearGaussianSSM(
    transition=1, emission=1, process_cov=0, obs_cov=0.2, init_mean=[1.0, -1.0, 0.5], init_cov=SPREAD @ SPREAD.T
)
PREDICTION = adv.KalmanFilter(MODEL).predict(MODEL.prior())
CLEAN, SLOPE, RADII = torch.tensor([[1.5, -0.2, 1.0], [3.0, -0.1, 1.0], [0.1, 2.0, 0.5]], dtype=torch.float64)


@pytest.mark.parametrize("solver", [adv.PGD(3, 1), adv.PGD(3, 4), adv.PGD.as_printed(30, 50.0)])
def test_pgd_finds_the_corner_of_a_box_and_the_support_point_of_a_ball(solver):
    def best(*ball):
        return solver(lambda x: x @ SLOPE, adv.NormBall(*ball).around(PREDICTION, CLEAN), CLEAN).observation - CLEAN

    assert best("linf", RADII) == pytest.approx(RADII * SLOPE.sign())
    assert best("linf", 0.3, [1]).tolist() == [0, pytest.approx(-0.3), 0]
    assert best("l2", RADII) == pytest.approx(RADII**2 * SLOPE / (RADII * SLOPE).norm(), abs=1e-6)


@pytest.mark.parametrize(("norm", "order"), [("linf", torch.inf), ("l2", 2)])
def test_the_unit_ball_stays_inside_and_its_sphere_lands_on_the_boundary(norm, order):
    region, generator = adv.NormBall(norm, RADII).around(PREDICTION, CLEAN), torch.Generator().manual_seed(0)
    sphere = torch.nn.functional.normalize(torch.randn(200, 3, generator=generator).double(), dim=-1)
    for points in (region.from_ball(sphere), region.sample((200,), boundary=True, generator=generator)):
        assert ((points - CLEAN) / RADII).norm(order, dim=-1) == pytest.approx(torch.ones(200))
        assert region.contains(points).all() and not region.contains(CLEAN + 1.001 * (points - CLEAN)).any()
    inside = ((region.sample((4000,), generator=generator) - CLEAN) / RADII).norm(order, dim=-1)
    assert inside.max() <= 1 and (inside < 0.5).double().mean() == pytest.approx(1 / 8, abs=0.02)


@pytest.mark.parametrize("entries", [[0], [1], [0, 2]])
def test_some_entries_reach_exactly_the_edge_of_the_whole_ellipsoid_and_the_others_stay(entries):
    region = adv.PlausibleEntries(entries, coverage=0.95).around(PREDICTION, CLEAN)
    points = region.sample((50,), boundary=True, generator=torch.Generator().manual_seed(0))
    error, others = points - PREDICTION.obs_mean, [entry for entry in range(3) if entry not in entries]
    distance_sq = (error @ PREDICTION.obs_cov.inverse() * error).sum(-1)
    assert distance_sq == pytest.approx(torch.full((50,), chi2_quantile(0.95, 3)))
    assert (points[:, others] == CLEAN[others]).all() and (points[:, entries].std(0) > 0.1).all()


def test_honest_entries_beyond_the_ellipsoid_leave_the_most_plausible_point():
    wild = CLEAN + torch.tensor([0, 30, 0])
    point = adv.PlausibleEntries([0], coverage=0.95).around(PREDICTION, wild).sample(boundary=True)
    assert (PREDICTION.obs_cov.inverse() @ (point - PREDICTION.obs_mean))[0] == pytest.approx(0, abs=1e-9)


@pytest.mark.parametrize(
    ("ball", "message"),
    [
        (("l1", 1), "norm"),
        (("l2", -1), "epsilon"),
        (("l2", [1, 2]), "epsilon has 2 numbers, but the sensor has 3"),
        (("l2", 1, []), "entries must list"),
        (("l2", 1, [0, 0]), "entries must list"),
        (("l2", 1, [3]), "entry 3"),
    ],
)
def test_a_bad_ball_is_refused(ball, message):
    with pytest.raises(ValueError, match=message):
        adv.NormBall(*ball).around(PREDICTION, CLEAN)

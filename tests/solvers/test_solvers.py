"""PGD and the search, against closed forms."""

import pytest
import torch
from pretend_cuda import PretendCuda
from reference import assert_close

import advssm_torch as adv

COV = torch.tensor([[2.0, 0.6], [0.6, 0.5]], dtype=torch.float64)
REGION = adv.Ellipsoid(torch.tensor([1.0, -1.0], dtype=torch.float64), COV, radius_sq=4)
SLOPE = torch.tensor([1.0, -3.0], dtype=torch.float64)
SOLVERS = [adv.PGD(), adv.PGD(finite_difference=0.05), adv.PGD.as_printed(200), adv.Search()]


@pytest.mark.parametrize("solver", SOLVERS, ids=repr)
def test_every_solver_finds_the_closed_form_optimum_of_a_linear_harm(solver):
    found = solver(lambda x: x @ SLOPE, REGION, REGION.center)
    assert_close(found.observation, REGION.center + 2 * COV @ SLOPE / (SLOPE @ COV @ SLOPE).sqrt(), 1e-6)


def test_one_printed_step_is_the_papers_formula():
    start = REGION.project(given := torch.tensor([5.0, 1.0], dtype=torch.float64))
    found = adv.PGD.as_printed(1, 0.7)(lambda x: -(x @ SLOPE - 5).square(), REGION, given)
    assert_close(found.observation, REGION.project(start - 0.7 * 2 * (start @ SLOPE - 5) * SLOPE))


@pytest.mark.parametrize("solver", [adv.PGD(2), adv.Search(1)], ids=repr)
def test_a_nan_is_named_or_without_checks_reaches_its_own_row_alone(solver):
    def harm(x):
        return (x[..., 0] + torch.tensor([-0.9, 9.0])).log()

    start = REGION.center.expand(2, 2)
    with pytest.raises(ValueError, match="NaN or infinite"):
        solver(harm, REGION, start)
    with adv.value_checks(False):
        assert solver(harm, REGION, start).observation.isnan().tolist() == [[True, True], [False, False]]


@pytest.mark.parametrize("solver", [adv.PGD(2), adv.PGD(2, finite_difference=0.05), adv.Search(1)], ids=repr)
@pytest.mark.parametrize("target", [None, 2.0, [1.0, 2.0]])
def test_an_online_attack_never_waits_for_the_device(solver, target):
    attack = adv.OnlineAttack(adv.TargetFunction(torch.sin, target, samples=2), radius_sq=4, solver=solver)
    with PretendCuda() as gpu, adv.value_checks(False):
        mean, cov = REGION.center.to("cuda"), COV.to("cuda")
        for _ in range(2):  # the first call sends its fixed draws
            gpu.clear()
            attack(adv.Prediction(mean, cov, mean, cov, cov), mean, adv.DirectionalClip())
    assert not gpu.waits and not gpu.refused

"""Directional covariance adaptation, the paper's defense."""

import math
from typing import NamedTuple

import torch
from torch import Tensor

from advssm_torch._support.checks import check_number
from advssm_torch.defenses.risk import Risk
from advssm_torch.filters.rules import Update
from advssm_torch.objectives.base import Judge, Objective, StateShift, Tangent, judge_by, tangent_of
from advssm_torch.objectives.returns import WorstAction
from advssm_torch.solvers.pgd import PGD
from advssm_torch.solvers.problem import Harm, Solver, as_harm
from advssm_torch.solvers.trust_region import maximize_shift
from advssm_torch.ssm.autodiff import steepness
from advssm_torch.ssm.belief import Belief, Prediction
from advssm_torch.ssm.calls import call_guarded
from advssm_torch.ssm.ellipsoid import Plausibility
from advssm_torch.ssm.linalg import eigvalsh, matvec, outer, ratio, unit


class _Outlook(NamedTuple):
    """What the defender works out before it sees the observation."""

    judge: Judge
    calm: Tensor  # J(ô)
    gap: Tensor  # J(o_adv) − J(ô)
    prior: Tensor  # π
    distance_scale: Tensor | float  # ε_md
    inflation: Tensor  # λ


class DirectionalCovariance:
    """Inflates the sensor's covariance along the innovation by λγ, where γ is the posterior probability of an attack.

    - `strength` is c in λ = c·λmax(V). A γ below `threshold` (δ) counts as zero.
    - The prior mixes `risk`, with weight `risk_weight`, and the fixed caution `coverage`. The default `risk` is the
      gradient expert σ(`risk_alpha` + `risk_beta` ‖∇g‖), for the g of the `objective`. Where that has no g, the slope
      of its harm stands in: at the prediction, or on average from there to the worst plausible belief if that is
      steeper. For `StateShift` this is the length of the worst shift.
    - The evidence mixes d² / (`distance_scale` + d²), with weight `distance_weight`, and the observation's harm as a
      share of the worst plausible harm. `distance_scale` defaults to the region's squared radius.
    - The worst plausible observation is found from the prediction: exactly for `StateShift`, the default `objective`,
      and otherwise by `solver`.

    An observation equal to its prediction, a worst case no worse than the prediction, and γ = 0/0 all count as no
    evidence. `suspicion` is γ before the threshold.
    """

    def __init__(
        self,
        strength: float = 1.0,
        *,
        objective: Objective | None = None,
        coverage: float = 0.95,
        threshold: float = 0.2,
        risk: Risk | None = None,
        risk_alpha: float = 0.0,
        risk_beta: float = 1.0,
        risk_weight: float = 0.5,
        distance_weight: float = 0.5,
        distance_scale: float | None = None,
        solver: Solver | None = None,
    ) -> None:
        self.strength = check_number("strength", strength, ends="[)")
        self.objective, self.risk, self.solver = objective or StateShift(), risk, solver or PGD(6, 4)
        self.coverage, self.level = coverage, Plausibility(coverage)
        self.risk_alpha = check_number("risk_alpha", risk_alpha, -math.inf)
        self.risk_beta = check_number("risk_beta", risk_beta, -math.inf)
        self.threshold = check_number("threshold", threshold, 0, 1, "[]")
        self.risk_weight = check_number("risk_weight", risk_weight, 0, 1, "[]")
        self.distance_weight = check_number("distance_weight", distance_weight, 0, 1, "[]")
        self.distance_scale = None if distance_scale is None else check_number("distance_scale", distance_scale)

    def __call__(self, prediction: Prediction, obs: Tensor) -> Update:
        outlook = prediction.once(self, self._look_out)
        nominal = prediction.posterior(obs)
        distance_sq = prediction.whiten(obs).square().sum(-1)
        by_distance = ratio(distance_sq, outlook.distance_scale + distance_sq)
        by_harm = ratio(as_harm(outlook.judge(nominal)).value - outlook.calm, outlook.gap).clamp(0, 1)
        evidence = self.distance_weight * by_distance + (1 - self.distance_weight) * by_harm
        attacked = outlook.prior * evidence
        gamma = ratio(attacked, attacked + (1 - outlook.prior) * (1 - evidence))

        # Sherman–Morrison: the inflation is along the innovation, so the nominal factorisation still serves.
        added = (outlook.inflation * gamma * (gamma >= self.threshold)).unsqueeze(-1)
        direction, correction = unit(prediction.innovation(obs)), prediction.correction
        alpha = 1 + added * matvec(correction.root.whitener, direction).square().sum(-1, keepdim=True)
        mean = prediction.mean + (nominal.mean - prediction.mean) / alpha
        return Update(
            mean, nominal.cov + (added / alpha).unsqueeze(-1) * outer(matvec(correction.gain, direction)), gamma
        )

    def _look_out(self, prediction: Prediction) -> _Outlook:
        region, calm_belief = self.level.around(prediction), Belief(prediction.mean, prediction.correction.cov)
        exact, climbs = (
            isinstance(self.objective, StateShift),
            isinstance(self.solver, PGD) and self.solver.uses_autograd,
        )
        # The objective may be a large network, so one evaluation at the prediction serves all who need it.
        tangent = None
        if not exact and (climbs or (self.risk is None and not hasattr(self.objective, "protected"))):
            tangent = tangent_of(self.objective, calm_belief)
        judge = judge_by(self.objective, calm_belief) if tangent is None else tangent.judge
        calm = as_harm(judge(calm_belief) if tangent is None else tangent.harm).value

        def problem(obs: Tensor) -> Harm | Tensor:
            return judge(prediction.posterior(obs))

        gain = prediction.correction.gain
        if exact:
            worst, harmed = maximize_shift(gain, region.center, region).point, None
        elif climbs and tangent is not None and isinstance(self.solver, PGD):
            at_centre = tangent.harm, matvec(gain.mT, tangent.slope)
            worst, harmed, _ = self.solver(problem, region, region.center, at_start=at_centre)
        else:
            worst, harmed, _ = self.solver(problem, region, region.center)
        if harmed is None or calm.requires_grad or (torch.is_grad_enabled() and gain.requires_grad):
            # Holding the optimum fixed in the ball gives the exact gradient of the optimal value.
            worst = region.from_ball(region.to_ball(worst).detach())
            harmed = as_harm(problem(worst)).value

        if self.risk is not None:
            risk = call_guarded(self.risk, prediction.belief)
        else:
            mean_slope = ratio(harmed - calm, matvec(gain, region.offset(worst)).norm(dim=-1))
            risk = torch.sigmoid(self.risk_alpha + self.risk_beta * self._sensitivity(calm_belief, tangent, mean_slope))
        prior = self.risk_weight * risk + (1 - self.risk_weight) * self.coverage
        inflation = self.strength * eigvalsh(prediction.noise_cov)[..., -1]
        return _Outlook(judge, calm, harmed - calm, prior, self.distance_scale or region.radius_sq, inflation)

    def _sensitivity(self, calm: Belief, tangent: Tangent | None, mean_slope: Tensor) -> Tensor:
        """‖∇g‖ at the predicted mean, or its stand-in."""
        if hasattr(self.objective, "protected"):
            return steepness(call_guarded(self.objective.protected, calm), calm.mean)
        if tangent is None:
            return mean_slope
        slope = tangent.slope.norm(dim=-1)
        # A greedy agent's return is a step function of the estimate, and its margin takes the place of g.
        return slope if isinstance(self.objective, WorstAction) else slope.maximum(mean_slope)

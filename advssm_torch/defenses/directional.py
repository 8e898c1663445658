"""Directional covariance adaptation, the paper's defense."""

from typing import Any, NamedTuple

import torch
from torch import Tensor

from advssm_torch.defenses.clipping import strongest_input
from advssm_torch.defenses.risk import Risk, steepness
from advssm_torch.filters.rules import Update
from advssm_torch.objectives.base import Judge, Objective, StateShift, Tangent, calm_belief, judge_by, tangent_of
from advssm_torch.objectives.component import NOT_NEGATIVE, POSITIVE, REAL, SHARE, Component, Strength
from advssm_torch.objectives.returns import WorstAction
from advssm_torch.solvers.pgd import PGD
from advssm_torch.solvers.problem import Harm, Solver, as_harm
from advssm_torch.solvers.spectral import top_eigenpair
from advssm_torch.ssm.belief import Belief, Prediction
from advssm_torch.ssm.calls import call_guarded, is_ours
from advssm_torch.ssm.ellipsoid import Ellipsoid, Plausibility
from advssm_torch.ssm.linalg import is_followed, length, matvec, outer, ratio, unit


class _Outlook(NamedTuple):
    """What the defender works out before it sees the observation. None of the rule's own strengths enters it."""

    judge: Judge
    calm: Tensor  # J(ô)
    gap: Tensor  # J(o_adv) − J(ô)
    exposure: Tensor  # what `risk` says, or without one ‖∇g‖
    radius_sq: Tensor
    largest_noise: Tensor  # λmax(V)


class DirectionalCovariance(Component):
    """The paper's update rule: it inflates the sensor's covariance along the innovation by λγ.

    γ is the posterior probability of an attack, and is also the `suspicion`. Its prior mixes a risk with the fixed
    caution `coverage`. Its evidence mixes d² / (`distance_scale` + d²), for the Mahalanobis distance d, with the
    observation's harm as a share of the worst plausible harm. An observation equal to its prediction, a worst case no
    worse than the prediction, and γ = 0/0 all count as no evidence.

    Every number but `coverage` may be a tensor or `nn.Parameter`, and all but the hard `threshold` get a gradient.

    Args:
        strength: c in λ = c·λmax(V).
        objective: what measures harm; `StateShift()` by default.
        coverage: of the plausible region, and the fixed caution.
        threshold: δ. A γ below it counts as zero.
        risk: a function from the predicted belief to [0, 1]. The default is the gradient expert
            σ(`risk_alpha` + `risk_beta` ‖∇g‖), for the g of the `objective`. Where that has no g, the slope of its harm
            stands in: at the prediction, or on average from there to the worst plausible belief if that is steeper.
            For `StateShift` this is the length of the worst shift.
        risk_alpha: the default risk's offset.
        risk_beta: the default risk's slope.
        risk_weight: the risk's share of the prior.
        distance_weight: the distance's share of the evidence.
        distance_scale: by default, the region's squared radius.
        solver: finds the worst plausible observation; `PGD(6, 4)` by default, and unused for `StateShift`, whose worst
            case is exact. Derivatives pass through the steps of `PGD` and `Search`. The answer of any other solver is
            held fixed within the region, which gives the exact gradient of the worst harm only if it is the optimum.

    Shape:
        As for any `UpdateRule`.

    Example:
        >>> model = adv.LinearGaussianSSM(transition=1, emission=1, process_cov=0, obs_cov=1, init_mean=0, init_cov=1)
        >>> round(adv.KalmanFilter(model, adv.DirectionalCovariance(8.0))([[100.0]]).mean.item())
        10
    """

    _ranges = {
        "strength": NOT_NEGATIVE,
        "threshold": SHARE,
        "risk_alpha": REAL,
        "risk_beta": REAL,
        "risk_weight": SHARE,
        "distance_weight": SHARE,
        "distance_scale": POSITIVE,
    }
    _shown = ("coverage", "objective", "risk", "solver")

    def __init__(
        self,
        strength: Strength = 1.0,
        *,
        objective: Objective | None = None,
        coverage: float = 0.95,
        threshold: Strength = 0.2,
        risk: Risk | None = None,
        risk_alpha: Strength = 0.0,
        risk_beta: Strength = 1.0,
        risk_weight: Strength = 0.5,
        distance_weight: Strength = 0.5,
        distance_scale: Strength | None = None,
        solver: Solver | None = None,
    ) -> None:
        super().__init__(
            strength=strength,
            threshold=threshold,
            risk_alpha=risk_alpha,
            risk_beta=risk_beta,
            risk_weight=risk_weight,
            distance_weight=distance_weight,
        )
        self.distance_scale = None if distance_scale is None else self._checked("distance_scale", distance_scale)
        self.objective = StateShift() if objective is None else objective
        self.risk, self.solver = risk, solver or PGD(6, 4)
        self.coverage, self.level = coverage, Plausibility(coverage)

    def forward(self, prediction: Prediction, obs: Tensor) -> Update:
        outlook, nominal = prediction.once((self, self._is_learning()), self._look_out), prediction.posterior(obs)
        strength, threshold, risk_alpha, risk_beta, risk_weight, distance_weight, scale = (
            self._read(name, nominal.mean) for name in self._ranges
        )
        risk = torch.sigmoid(risk_alpha + risk_beta * outlook.exposure) if self.risk is None else outlook.exposure
        prior = risk_weight * risk + (1 - risk_weight) * self.coverage
        distance_sq = prediction.whiten(obs).square().sum(-1)
        by_distance = ratio(distance_sq, (outlook.radius_sq if scale is None else scale) + distance_sq)
        by_harm = ratio(as_harm(outlook.judge(nominal)).value - outlook.calm, outlook.gap).clamp(0, 1)
        evidence = distance_weight * by_distance + (1 - distance_weight) * by_harm
        attacked = prior * evidence
        gamma = ratio(attacked, attacked + (1 - prior) * (1 - evidence))

        # Sherman–Morrison: the inflation is along the innovation, so the nominal factorisation still serves.
        added = (strength * outlook.largest_noise * gamma * (gamma >= threshold)).unsqueeze(-1)
        direction, correction = unit(prediction.innovation(obs)), prediction.correction
        alpha = 1 + added * matvec(correction.root.whitener, direction).square().sum(-1, keepdim=True)
        mean = prediction.mean + (nominal.mean - prediction.mean) / alpha
        return Update(
            mean, nominal.cov + (added / alpha).unsqueeze(-1) * outer(matvec(correction.gain, direction)), gamma
        )

    def _look_out(self, prediction: Prediction) -> _Outlook:
        region, reference = self.level.around(prediction), calm_belief(prediction)
        # The objective may be a large network, so one evaluation at the prediction serves all who need it.
        tangent, needs_slope = None, self.risk is None and not hasattr(self.objective, "protected")
        if not isinstance(self.objective, StateShift) and (self._climbs or needs_slope):
            tangent = tangent_of(self.objective, reference)
        judge = judge_by(self.objective, reference) if tangent is None else tangent.judge
        calm = as_harm(judge(reference) if tangent is None else tangent.harm).value
        worst, harmed = self._worst_case(prediction, region, judge, calm, tangent)
        if self.risk is not None:
            exposure = call_guarded(self.risk, prediction.belief)
        else:
            shift = length(matvec(prediction.correction.gain, region.offset(worst))).squeeze(-1)
            exposure = self._sensitivity(reference, tangent, ratio(harmed - calm, shift))
        largest_noise = top_eigenpair(prediction.noise_cov)[0].squeeze(-1)
        return _Outlook(judge, calm, harmed - calm, exposure, region.radius_sq, largest_noise)

    @property
    def _climbs(self) -> bool:
        return isinstance(self.solver, PGD) and self.solver.uses_autograd

    def _worst_case(
        self, prediction: Prediction, region: Ellipsoid, judge: Judge, calm: Tensor, tangent: Tangent | None
    ) -> tuple[Tensor, Tensor]:
        """The most harmful plausible observation, and its harm."""

        def problem(obs: Tensor) -> Harm | Tensor:
            return judge(prediction.posterior(obs))

        if isinstance(self.objective, StateShift):
            worst = region.from_ball(strongest_input(prediction))
            return worst, as_harm(problem(worst)).value
        solver: Any = self.solver
        gain, options = prediction.correction.gain, {}
        if self._climbs and tangent is not None:
            options["at_start"] = tangent.harm, matvec(gain.mT, tangent.slope)
        start = region.center.expand(*calm.shape, -1)
        if not any(map(is_followed, (calm, gain, region.center))):
            return solver(problem, region, start, **options)[:2]
        if is_ours(solver):
            return solver.unrolled(problem, region, start, **options)[:2]
        worst = region.from_ball(region.to_ball(solver(problem, region, start, **options)[0]).detach())
        return worst, as_harm(problem(worst)).value

    def _sensitivity(self, calm: Belief, tangent: Tangent | None, mean_slope: Tensor) -> Tensor:
        """‖∇g‖ at the predicted mean, or its stand-in."""
        if (protected := getattr(self.objective, "protected", None)) is not None:
            return steepness(call_guarded(protected, calm), calm.mean)
        if tangent is None:
            return mean_slope
        slope = length(tangent.slope).squeeze(-1)
        # A greedy agent's return is a step function of the estimate, and its margin takes the place of g.
        return slope if isinstance(self.objective, WorstAction) else slope.maximum(mean_slope)

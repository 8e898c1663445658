"""A sustained attack through a nonlinear or defended filter, whose gains and gates depend on the readings so far."""

from collections.abc import Callable
from functools import partial

import torch
from torch import Tensor

from advssm_torch.attacks.innovation_gate import InnovationGate
from advssm_torch.filters.gaps import fill_gaps
from advssm_torch.filters.layers import ExtendedKalmanFilter
from advssm_torch.filters.methods.stepwise import predict_next
from advssm_torch.filters.rules import apply_rule
from advssm_torch.filters.series import Series
from advssm_torch.solvers.pgd import ascend, by_autograd
from advssm_torch.solvers.problem import pick_best
from advssm_torch.ssm.belief import Belief
from advssm_torch.ssm.linalg import length, matvec, unit
from advssm_torch.ssm.noise import FixedNoise

_ROUNDS, _STEP_SIZE, _RANDOM_STARTS = 30, 2.0, 2
_SHARES = (1.0, 0.7, 0.45, 0.2, -1.0)  # of the linearisation's pushes; a rule may reject all but the gentle ones


class Spoofer:
    """Chooses pushes in place of readings. Each reading then lies in the gate that the earlier ones have left."""

    def __init__(self, layer: ExtendedKalmanFilter, gate: InnovationGate, series: Series, steps: range) -> None:
        self.layer, self.gate, self.series, self.steps = layer, gate, series, steps
        self.obs = series.obs.double()
        mean, cov = layer.model.prior(torch.float64)
        # A whole series does not give back the rule's memory, so the steps before the run go one by one.
        self.start = Belief(mean.expand(*series.batch, -1), cov)
        for t in range(steps.start):
            self.start = layer.step(self.start, self.obs[..., t, :], self._action(t), t=t)

    def _action(self, t: int) -> Tensor | None:
        return None if self.series.actions is None else self.series.actions[..., t, :].double()

    def play(self, run: Tensor, *, as_readings: bool = False) -> tuple[Tensor, Tensor, Tensor]:
        """The pushes, the readings and the last mean, from pushes (..., steps, do) or readings to be cut back."""
        belief, pushes, readings = self.start._replace(mean=self.start.mean.expand(*run.shape[:-2], -1)), [], []
        for t, push in zip(self.steps, run.unbind(-2), strict=True):
            observed = ~self.obs[..., t, :].isnan()
            prediction = predict_next(self.layer.model, belief, self._action(t), t, observed)
            prediction, filled = fill_gaps(prediction, push, observed)
            scale = self.gate.scale(prediction, observed)
            if as_readings:
                push = self.gate.push_for(prediction.innovation(filled), scale, prediction)
            reading = prediction.obs_mean + matvec(scale, push)
            belief = apply_rule(self.layer.rule, prediction, reading).belief
            pushes.append(push)
            readings.append(torch.where(observed, reading, torch.nan))
        return torch.stack(pushes, -2), torch.stack(readings, -2), belief.mean

    def refine(
        self, pushes: Tensor, readings: Tensor, view: Tensor, aim: Tensor | None
    ) -> tuple[Tensor, Tensor, Tensor]:
        """From the linearisation's answer to the best readings that a climb finds, their direction and their shifts."""
        clean = self._replay(self.obs[..., self.steps.start : self.steps.stop, :])

        def seen(last: Tensor) -> Tensor:
            return matvec(view, self.layer.model.state_difference(last, clean[..., -1, :]))

        def harm(last: Tensor) -> Tensor:
            return (length(seen(last)) if aim is None else seen(last) * aim).sum(-1)

        fitted = self.play(readings, as_readings=True)[0]
        finalists = self.play(torch.stack([fitted, pushes, self._climb(harm, fitted, pushes)]))[1]
        # They are judged as the caller will replay them, since rounding can take a reading over the edge of a rule.
        means = self._replay(finalists := finalists.to(self.series.obs.dtype).double())
        index = harm(means[..., -1, :]).argmax(0)[None, ..., None, None]
        readings, mean = (each.take_along_dim(index, 0)[0] for each in (finalists, means))
        along = unit(seen(mean[..., -1, :])) if aim is None else aim
        along = torch.where(along.any(-1, keepdim=True), along, along.shape[-1] ** -0.5)
        return readings, along, self.layer.model.state_difference(mean, clean)

    def _replay(self, readings: Tensor) -> Tensor:
        """The filtered means (..., steps, ds) of the run, with these readings in it."""
        obs, run = self.obs.expand(*readings.shape[:-2], -1, -1).clone(), slice(self.steps.start, self.steps.stop)
        obs[..., run, :] = readings
        end = self.layer.model.steps or run.stop  # TimeVarying matrices need the whole series
        actions = None if self.series.actions is None else self.series.actions[..., :end, :]
        return self.layer(obs[..., :end, :], actions).mean[..., run, :]

    def _climb(self, harm: Callable[[Tensor], Tensor], fitted: Tensor, pushes: Tensor) -> Tensor:
        shape, gate = pushes.shape[-2:], self.gate
        scattered = FixedNoise()(_RANDOM_STARTS, pushes.flatten(-2)).unflatten(-1, shape).expand(-1, *pushes.shape)
        starts = torch.stack([fitted, *(share * pushes for share in _SHARES), *gate.clip(scattered)]).flatten(-2)

        def move(points: Tensor, gradient: Tensor, reach: Tensor) -> Tensor:
            # Early readings may have far less pull than late ones, so each step's part is scaled on its own.
            heading = unit(gradient.unflatten(-1, shape))
            return gate.clip(points.unflatten(-1, shape) + reach.unsqueeze(-1) * heading).flatten(-2)

        evaluate = partial(by_autograd, lambda points: harm(self.play(points.unflatten(-1, shape))[2]))
        climbed = ascend(evaluate, move, starts, evaluate(starts, True), _ROUNDS, _STEP_SIZE)
        return pick_best(*climbed)[0].unflatten(-1, shape)

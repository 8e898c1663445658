"""The exact worst run of consecutive observations against a linear filter.

The gains do not depend on the data, so the last mean is linear in the innovations, and the gate bounds each innovation
on its own. Along a given direction the best innovations therefore have a closed form.
"""

from typing import NamedTuple

import torch
from torch import Tensor

from advssm_torch.attacks.innovation_gate import InnovationGate
from advssm_torch.filters.gaps import fill_gaps
from advssm_torch.filters.methods.choose import filter_series
from advssm_torch.filters.methods.relinearize import replay
from advssm_torch.filters.rules import kalman_update
from advssm_torch.filters.series import Series
from advssm_torch.ssm.belief import Prediction
from advssm_torch.ssm.linalg import eigh, identity, matvec, unit
from advssm_torch.ssm.model import StateSpaceModel
from advssm_torch.ssm.scan import affine_states, stretch

_SCATTERED_STARTS, _FIRST_ROUNDS, _FINALISTS, _LAST_ROUNDS = 16, 8, 3, 60


class _Steps(NamedTuple):
    """The attacked steps (..., n, ·) of the filter on the clean data."""

    prediction: Prediction  # for the observed entries alone
    innovation: Tensor  # 0 where missing
    observed: Tensor
    transition: Tensor  # into each step


def _filter_steps(model: StateSpaceModel, series: Series, steps: slice) -> _Steps:
    _, transition, whole = replay(model, series, filter_series(model, kalman_update, series).belief)
    matrices = (transition.jacobian, whole.cov, whole.emission, whole.noise_cov)
    jacobian, cov, emission, noise_cov = (stretch(each, series.length)[..., steps, :, :] for each in matrices)
    mean, obs_mean, obs = (each[..., steps, :] for each in (whole.mean, whole.obs_mean, series.obs.double()))
    prediction, filled = fill_gaps(Prediction(mean, cov, obs_mean, emission, noise_cov), obs, ~obs.isnan())
    return _Steps(prediction, model.obs_difference(filled, obs_mean), ~obs.isnan(), jacobian)


def linear_spoof(
    model: StateSpaceModel, gate: InnovationGate, series: Series, run: range, view: Tensor, aim: Tensor | None
) -> tuple[Tensor, Tensor, Tensor, Tensor]:
    """The pushes, the readings, the direction and the shifts. A nonlinear model is linearised along its filter."""
    clean = _filter_steps(model, series, slice(run.start, run.stop))
    gain, scale = clean.prediction.correction.gain, gate.scale(clean.prediction, clean.observed)
    effect = view.unsqueeze(-3) @ _onward(clean.transition) @ gain
    levers, coasting = effect @ scale, -matvec(effect, clean.innovation).sum(-2)
    if aim is None:
        aim = _worst_direction(gate, levers, coasting)
    pushes = gate.farthest(matvec(levers.mT, aim.unsqueeze(-2)))
    innovation = matvec(scale, pushes)

    kicks = matvec(gain, innovation - clean.innovation).unsqueeze(-1)
    shift = affine_states(clean.transition, kicks, torch.zeros_like(kicks[..., :1, :, :]))[..., 0]
    if not (matvec(view, shift[..., -1, :]) * aim).sum(-1).isfinite().all():
        raise ValueError(f"the shift overflows within steps={len(run)}, since the dynamics are unstable; lower steps")
    expected = matvec(clean.prediction.emission, matvec(clean.transition, shift[..., :-1, :]))
    spoofed = torch.where(clean.observed, clean.prediction.obs_mean + expected + innovation, torch.nan)
    return pushes.expand_as(spoofed), spoofed, aim, shift[..., 1:, :]


def _worst_direction(gate: InnovationGate, levers: Tensor, coasting: Tensor) -> Tensor:
    """From many starts, turn to where the best run along the present direction ends, which never loses ground."""
    size, flat = levers.shape[-2], levers.movedim(-3, -2).flatten(-2)

    def ends(directions: Tensor) -> Tensor:
        pushes = gate.farthest((directions @ flat).unflatten(-1, (-1, levers.shape[-1])))
        return coasting.unsqueeze(-2) + pushes.flatten(-2) @ flat.mT

    def climb(directions: Tensor, rounds: int, kept: int) -> Tensor:
        for _ in range(rounds if size > 1 else 0):
            reached = ends(directions)
            directions = torch.where(reached.any(-1, keepdim=True), unit(reached), directions)
        best = (ends(directions) * directions).sum(-1).topk(kept).indices
        return directions.take_along_dim(best.unsqueeze(-1), -2)

    axes = eigh((flat @ flat.mT).nan_to_num(0, 0, 0))[1].mT
    draws = torch.Generator().manual_seed(0)
    scattered = torch.randn(_SCATTERED_STARTS, size, dtype=flat.dtype, device="cpu", generator=draws).to(flat)
    drifting = torch.where(coasting.any(-1, keepdim=True), coasting, 1.0).unsqueeze(-2)
    parts = [drifting, axes, identity(size, flat), scattered[: _SCATTERED_STARTS * (size > 1)]]
    starts = unit(torch.cat([part.expand(*flat.shape[:-2], -1, -1) for part in parts], -2))
    return climb(climb(torch.cat([starts, -starts], -2), _FIRST_ROUNDS, _FINALISTS), _LAST_ROUNDS, 1).squeeze(-2)


def _onward(transition: Tensor) -> Tensor:
    """(..., n, ds, ds): the product of the transitions after each step, which carries its mean to the last."""
    backwards = transition.flip(-3).mT
    start = identity(transition.shape[-1], transition).expand_as(backwards[..., :1, :, :])
    return affine_states(backwards, torch.zeros_like(backwards), start)[..., :-1, :, :].flip(-3).mT

"""The exact worst run of consecutive observations against a linear filter.

The gains do not depend on the data, so the last mean is linear in the innovations, and the gate bounds each innovation
on its own. Along a given direction the best innovations therefore have a closed form.
"""

from typing import NamedTuple

import torch
from torch import Tensor, nn

from advssm_torch._support.checks import (
    TensorLike,
    as_tensor,
    check_count,
    check_finite,
    check_number,
    check_step,
    common_batch,
)
from advssm_torch.filters.methods.choose import filter_series
from advssm_torch.filters.methods.relinearize import replay
from advssm_torch.filters.methods.stepwise import fill_gaps
from advssm_torch.filters.rules import kalman_update
from advssm_torch.filters.series import Series, read_series
from advssm_torch.ssm.autodiff import in_plain_mode
from advssm_torch.ssm.belief import Prediction
from advssm_torch.ssm.ellipsoid import Plausibility
from advssm_torch.ssm.linalg import eigh, identity, matvec, unit
from advssm_torch.ssm.linear import LinearGaussianSSM
from advssm_torch.ssm.scan import affine_states, stretch

_INSIDE = 1 - 1e-11  # an autopilot rejects a reading on the box itself
_SCATTERED_STARTS, _FIRST_ROUNDS, _FINALISTS, _LAST_ROUNDS = 16, 8, 3, 60


class SustainedAttackResult(NamedTuple):
    """The replaced observations, and what they do to the filtered mean."""

    observation: Tensor  # (..., steps, do), NaN where the data is missing
    distance: Tensor  # (...): the last step's shift along `direction`
    direction: Tensor  # (..., ds), or (..., m) under a readout; of length one
    shift: Tensor  # (..., steps, ds): the filtered mean under attack, less that on the clean data


class _Steps(NamedTuple):
    """The attacked steps (..., n, ·) of the filter on the clean data."""

    prediction: Prediction  # for the observed entries alone
    innovation: Tensor  # 0 where missing
    observed: Tensor
    transition: Tensor  # into each step


def _filter_steps(model: LinearGaussianSSM, series: Series, steps: slice) -> _Steps:
    _, transition, whole = replay(model, series, filter_series(model, kalman_update, series).belief)
    matrices = (transition.jacobian, whole.cov, whole.emission, whole.noise_cov)
    jacobian, cov, emission, noise_cov = (stretch(each, series.length)[..., steps, :, :] for each in matrices)
    mean, obs_mean, obs = (each[..., steps, :] for each in (whole.mean, whole.obs_mean, series.obs.double()))
    prediction, filled = fill_gaps(Prediction(mean, cov, obs_mean, emission, noise_cov), obs, ~obs.isnan())
    return _Steps(prediction, filled - obs_mean, ~obs.isnan(), jacobian)


class SustainedAttack(nn.Module):
    """Replaces a run of observations, each plausible given those before, so as to drag the filter farthest.

    Give the gate by exactly one of `coverage`, `min_density` and `radius_sq`, for the ellipsoid, or by `box`, the most
    standard deviations that any one entry of the innovation may have (5 for PX4's satellite fixes).
    """

    def __init__(
        self,
        model: LinearGaussianSSM,
        *,
        coverage: float | None = None,
        min_density: float | None = None,
        radius_sq: float | None = None,
        box: float | None = None,
    ) -> None:
        super().__init__()
        if not isinstance(model, LinearGaussianSSM):
            raise ValueError(f"model must be a LinearGaussianSSM, not {type(model).__name__}")
        if sum(size is not None for size in (coverage, min_density, radius_sq, box)) != 1:
            raise ValueError("pass exactly one of coverage, min_density, radius_sq and box")
        self.model = model
        self.gate = Plausibility(coverage, min_density, radius_sq) if box is None else check_number("box", box)

    @in_plain_mode
    @torch.no_grad()
    def forward(
        self,
        obs: TensorLike,
        actions: TensorLike | None = None,
        *,
        t: int,
        steps: int,
        direction: TensorLike | None = None,
        readout: TensorLike | None = None,
    ) -> SustainedAttackResult:
        """Replace `steps` observations from `t` on. Missing entries stay missing.

        Along a `direction` (..., ds), of any length, no run that passes the gate goes farther. Without one, the result
        is for the worst direction that a search finds. With a `readout` (..., m, ds), such as the rows that pick out a
        position, direction and distance are those of readout @ state.
        """
        series = read_series(self.model, obs, actions)
        start = check_step(t, series.length)
        if start + check_count("steps", steps) > series.length:
            raise ValueError(f"steps={steps} from t={t} runs past the end; at most {series.length - start} are left")
        view, aim = self._read_aim(readout, direction, series.batch)
        clean = _filter_steps(self.model, series, slice(start, start + steps))
        gain, scale = clean.prediction.correction.gain, self._gate_scale(clean)
        effect = view.unsqueeze(-3) @ _onward(clean.transition) @ gain
        levers, coasting = effect @ scale, -matvec(effect, clean.innovation).sum(-2)
        if aim is None:
            aim = self._worst_direction(levers, coasting)
        innovation = matvec(scale, self._best_push(matvec(levers.mT, aim.unsqueeze(-2))))

        kicks = matvec(gain, innovation - clean.innovation).unsqueeze(-1)
        shift = affine_states(clean.transition, kicks, torch.zeros_like(kicks[..., :1, :, :]))[..., 0]
        expected = matvec(clean.prediction.emission, matvec(clean.transition, shift[..., :-1, :]))
        spoofed = torch.where(clean.observed, clean.prediction.obs_mean + expected + innovation, torch.nan)
        distance = (matvec(view, shift[..., -1, :]) * aim).sum(-1)
        if not distance.isfinite().all():
            raise ValueError(f"the shift overflows within steps={steps}, since the dynamics are unstable; lower steps")
        results = spoofed, distance, aim.expand(*distance.shape, -1), shift[..., 1:, :]
        return SustainedAttackResult(*(part.to(series.obs.dtype) for part in results))

    def _read_aim(
        self, readout: TensorLike | None, direction: TensorLike | None, batch: tuple[int, ...]
    ) -> tuple[Tensor, Tensor | None]:
        size, device = self.model.state_dim, self.model.device
        view = torch.eye(size, dtype=torch.float64, device=device)
        if readout is not None:
            view = as_tensor("readout", readout, torch.float64, device).double()
            if view.dim() < 2 or view.shape[-1] != size or view.numel() == 0:
                raise ValueError(f"readout has shape {tuple(view.shape)}; pass it as (..., m, {size})")
            check_finite("readout", view)
            batch = common_batch({"obs": batch, "readout": view.shape[:-2]})
        if direction is None:
            return view, None
        aim = as_tensor("direction", direction, torch.float64, device).double()
        if aim.shape[-1:] != view.shape[-2:-1]:
            raise ValueError(f"direction has shape {tuple(aim.shape)}; pass it as (..., {view.shape[-2]})")
        check_finite("direction", aim)
        if not aim.any(-1).all():
            raise ValueError("direction is zero; leave it out to search for the worst one")
        common_batch({"obs": batch, "direction": aim.shape[:-1]})
        return view, unit(aim)

    def _gate_scale(self, clean: _Steps) -> Tensor:
        """(..., steps, do, do): maps the unit ball, or the unit cube, onto the innovations that pass the gate."""
        spread = clean.prediction.correction.root
        if not isinstance(self.gate, Plausibility):
            if (clean.observed & ~spread.live).any():
                raise ValueError("obs has entries that others determine exactly; give obs_cov variance to use a box")
            return torch.diag_embed(spread.factor.norm(dim=-1) * (self.gate * _INSIDE))
        radius_sq = self.gate.radius_sq_for(spread) * spread.live.any(-1)
        if (radius_sq < 0).any():
            raise ValueError(f"min_density={self.gate.min_density:g} leaves an empty region at some step; lower it")
        return spread.factor * radius_sq.sqrt()[..., None, None]

    def _best_push(self, pull: Tensor) -> Tensor:
        """The point of the unit ball or cube that goes farthest along `pull` (..., do)."""
        return unit(pull) if isinstance(self.gate, Plausibility) else pull.sign()

    def _worst_direction(self, levers: Tensor, coasting: Tensor) -> Tensor:
        """From many starts, turn to where the best run along the present direction ends, which never loses ground."""
        size, flat = levers.shape[-2], levers.movedim(-3, -2).flatten(-2)

        def ends(directions: Tensor) -> Tensor:
            pushes = self._best_push((directions @ flat).unflatten(-1, (-1, levers.shape[-1])))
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

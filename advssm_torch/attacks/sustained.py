"""A run of consecutive observations that drags a filter away, though each passes its gate."""

from typing import NamedTuple

import torch
from torch import Tensor

from advssm_torch._support.checks import (
    TensorLike,
    as_tensor,
    check_count,
    check_finite,
    check_number,
    check_step,
    common_batch,
)
from advssm_torch.attacks.innovation_gate import InnovationGate
from advssm_torch.attacks.linear_spoof import linear_spoof
from advssm_torch.attacks.rerun import is_affine, takes_candidates
from advssm_torch.attacks.spoofer import Spoofer
from advssm_torch.filters.layers import ExtendedKalmanFilter
from advssm_torch.filters.rules import UpdateRule, kalman_update
from advssm_torch.filters.series import read_series
from advssm_torch.objectives.component import Component
from advssm_torch.ssm.calls import in_plain_mode
from advssm_torch.ssm.ellipsoid import Plausibility
from advssm_torch.ssm.linalg import matvec, unit
from advssm_torch.ssm.model import StateSpaceModel


class SustainedAttackResult(NamedTuple):
    """The replaced observations, and what they do to the filtered mean."""

    observation: Tensor  # (..., steps, do), NaN where the data is missing
    distance: Tensor  # (...): the last step's shift along `direction`
    direction: Tensor  # (..., ds), or (..., m) under a readout; of length one
    shift: Tensor  # (..., steps, ds): the filtered mean under attack, less that on the clean data


class SustainedAttack(Component):
    """Replaces a run of observations, each plausible given those before, so as to drag the filter farthest.

    For a linear model without a rule the answer is exact. With a `NonlinearSSM` or a `rule`, the answer for the
    linearised, undefended filter is the start of a climb through the true one. Every reading then passes the true
    filter's gate, and the shift is what that filter shows, but a better run may exist.

    Give the gate by exactly one of `coverage`, `min_density`, `radius_sq` and `box`.

    Args:
        model: the victim's. `model.unscented()` attacks the unscented filter.
        coverage: the probability that the ellipsoid holds an honest observation.
        min_density: the least predictive density.
        radius_sq: the greatest squared Mahalanobis distance.
        box: the most standard deviations that any one entry of the innovation may have (5 for PX4's satellite fixes).
        rule: the victim's update rule.
        refine: whether to go through the true filter. If not, the readings and the shift are the linearisation's.

    Shape:
        `attack(obs, actions, t=t, steps=steps)` takes (..., T, do) and (..., T, da). It gives `observation`
        (..., steps, do), `distance` (...), `direction` (..., ds) and `shift` (..., steps, ds).

    Example:
        >>> model = adv.LinearGaussianSSM(transition=1, emission=1, process_cov=0, obs_cov=1, init_mean=0, init_cov=1)
        >>> for rule in (None, adv.Huber(1.0)):
        ...     attack = adv.SustainedAttack(model, box=5, rule=rule)
        ...     print(round(attack(torch.zeros(3, 1), t=1, steps=2, direction=[1]).distance.item(), 1))
        3.5
        0.7
    """

    refine = True

    def __init__(
        self,
        model: StateSpaceModel,
        *,
        coverage: float | None = None,
        min_density: float | None = None,
        radius_sq: float | None = None,
        box: float | None = None,
        rule: UpdateRule | None = None,
        refine: bool = True,
    ) -> None:
        super().__init__()
        if not isinstance(model, StateSpaceModel):
            raise ValueError(f"model must be a LinearGaussianSSM or a NonlinearSSM, not {type(model).__name__}")
        if sum(size is not None for size in (coverage, min_density, radius_sq, box)) != 1:
            raise ValueError("pass exactly one of coverage, min_density, radius_sq and box")
        self.model, self.rule, self.refine = model, rule, refine
        self.gate = Plausibility(coverage, min_density, radius_sq) if box is None else check_number("box", box)

    def extra_repr(self) -> str:
        return "{}={:g}".format(*(self.gate.given if isinstance(self.gate, Plausibility) else ("box", self.gate)))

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

        Along a `direction` (..., ds), of any length, no run that passes the gate drags a linear filter farther. Without
        one, the result is for the worst direction that a search finds. With a `readout` (..., m, ds), such as the rows
        that pick out a position, direction and distance are those of readout @ state.
        """
        series = read_series(self.model, obs, actions)
        start = check_step(t, series.length)
        if start + check_count("steps", steps) > series.length:
            raise ValueError(f"steps={steps} from t={t} runs past the end; at most {series.length - start} are left")
        view, aim = self._read_aim(readout, direction, series.batch)
        gate, run, rule = (
            InnovationGate(self.gate),
            range(start, start + steps),
            getattr(self, "rule", None) or kalman_update,
        )
        pushes, spoofed, along, shift = linear_spoof(self.model, gate, series, run, view, aim)
        if self.refine and not is_affine([self.model], rule):
            if not takes_candidates(self.model, series):
                raise ValueError(
                    "the model's functions take no batch or no gradient; write them in torch, for (..., ds)"
                )
            spoofer = Spoofer(ExtendedKalmanFilter(self.model, rule), gate, series, run)
            spoofed, along, shift = spoofer.refine(pushes, spoofed, view, aim)
        distance = (matvec(view, shift[..., -1, :]) * along).sum(-1)
        results = spoofed, distance, along.expand(*distance.shape, -1), shift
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

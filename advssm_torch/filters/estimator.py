"""What every filter and smoother can do."""

from collections.abc import Sequence
from typing import Any, NamedTuple

import torch
from torch import Tensor, nn

from advssm_torch._support.checks import TensorLike, check_choice
from advssm_torch.filters.exposed import ExposedObservation
from advssm_torch.filters.gaps import fill_gaps
from advssm_torch.filters.influence import is_single, read_times
from advssm_torch.filters.methods.choose import METHODS, Choice, Query, estimate
from advssm_torch.filters.methods.relinearize import Relinearized, replay
from advssm_torch.filters.methods.scanned.backward import Inference
from advssm_torch.filters.rules import UpdateRule, kalman_update
from advssm_torch.filters.series import Posterior, Series, finish, read_series
from advssm_torch.ssm.calls import in_plain_mode
from advssm_torch.ssm.ellipsoid import Ellipsoid, Plausibility
from advssm_torch.ssm.linalg import log_density_peak
from advssm_torch.ssm.model import StateSpaceModel


class Innovations(NamedTuple):
    """How each observation compares with what the filter expected of it."""

    value: Tensor  # (..., T, do): the observation less its prediction; NaN where missing
    cov: Tensor  # (..., T, do, do)
    whitened: Tensor  # (..., T, do): independent and standard normal if the model is right; NaN where missing
    log_likelihood: Tensor  # (..., T): the terms of the layer's sum; 0 at a missing step


class Layer(nn.Module):
    """A model and an update rule."""

    _model_type: type[StateSpaceModel] = StateSpaceModel
    _smooths = False
    method = "auto"
    choice: Choice | None = None  # of the last call on a series

    def __init__(self, model: StateSpaceModel, rule: UpdateRule | None = None, *, method: str = "auto") -> None:
        super().__init__()
        if not isinstance(model, self._model_type):
            raise ValueError(
                f"model must be a {self._model_type.__name__}, not {type(model).__name__}; "
                "a NonlinearSSM goes into the extended and unscented layers"
            )
        self.model = model
        self.rule = kalman_update if rule is None else rule
        self.method = check_choice("method", method, ("auto", *METHODS))

    def __setattr__(self, name: str, value: Any) -> None:
        if name == "rule" and isinstance(getattr(self, name, None), nn.Module):
            del self.rule  # so that a plain function may take a module's place
        super().__setattr__(name, value)

    def extra_repr(self) -> str:
        is_shown = self.rule is kalman_update or isinstance(self.rule, nn.Module)
        rule = [] if is_shown else [f"rule={getattr(self.rule, '__name__', self.rule)}"]
        return ", ".join(rule + [f"method={self.method!r}"] * (self.method != "auto"))

    @in_plain_mode
    def forward(self, obs: TensorLike, actions: TensorLike | None = None) -> Posterior:
        """Estimate every state from `obs` (..., T, do), in which NaN means missing, and `actions` (..., T, da).

        Under a robust rule, the log-likelihood sums the nominal predictive densities along that rule's beliefs.
        """
        series = read_series(self.model, obs, actions)
        belief, log_likelihood, *_ = self._estimate(series, smooth=self._smooths)
        return finish(*belief, log_likelihood, series)

    @in_plain_mode
    def innovations(self, obs: TensorLike, actions: TensorLike | None = None) -> Innovations:
        """The forward pass's innovation and log-likelihood at each step."""
        series = read_series(self.model, obs, actions)
        full = self._replay(series).prediction
        prediction, filled = fill_gaps(full, series.obs.double(), series.observed)
        whitened = prediction.whiten(filled)
        terms = log_density_peak(prediction.correction.root.whitener) - 0.5 * whitened.square().sum(-1)
        value, whitened = (torch.where(series.obs.isnan(), torch.nan, x) for x in (full.innovation(filled), whitened))
        return Innovations(*map(series.as_result, (value, full.obs_cov, whitened, terms), (2, 3, 2, 1)))

    @in_plain_mode
    def expose(
        self,
        obs: TensorLike,
        actions: TensorLike | None = None,
        *,
        t: int | Sequence[int],
        coverage: float | None = None,
        min_density: float | None = None,
        radius_sq: float | None = None,
        joint: bool | None = None,
    ) -> ExposedObservation:
        """Turn the observation at `t`, or those at a list of steps, into a parameter with its plausible region.

        A filter's region is the law of an observation given all that the filter has seen before it, replacements
        included. A smoother's is the law given all other steps, under the nominal update. It holds a list of steps to
        one region, or with `joint=False` each to its own.
        """
        level = Plausibility(coverage, min_density, radius_sq)
        series = read_series(self.model, obs, actions)
        steps = read_times(t, series)
        is_joint = is_single(t) or (self._smooths or len(steps) == 1 if joint is None else joint)
        with torch.no_grad():
            region = self._region(series, steps, level, joint=is_joint)
        follows = None if is_joint or self._smooths else level
        return ExposedObservation(self, series, steps[0] if is_single(t) else steps, region, follows)

    def _estimate(self, series: Series, *, smooth: bool) -> Inference:
        found, vars(self)["choice"] = estimate(Query(self.model, self.rule, series, smooth), self.method)
        return found

    def _replay(self, series: Series) -> Relinearized:
        return replay(self.model, series, self._estimate(series, smooth=False).belief)

    def _region(self, series: Series, steps: list[int], level: Plausibility, *, joint: bool) -> Ellipsoid:
        raise NotImplementedError

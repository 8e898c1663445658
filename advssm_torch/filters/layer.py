"""What every filter and smoother can do."""

from collections.abc import Sequence
from typing import NamedTuple

import torch
from torch import Tensor, nn

from advssm_torch._support.checks import TensorLike
from advssm_torch.filters.exposed import ExposedObservation
from advssm_torch.filters.influence import is_single, read_times
from advssm_torch.filters.methods.choose import filter_linearizing, filter_series
from advssm_torch.filters.methods.relinearize import replay
from advssm_torch.filters.methods.stepwise import Filtered, fill_gaps
from advssm_torch.filters.rules import UpdateRule, kalman_update
from advssm_torch.filters.series import Posterior, Series, check_overflow, finish, read_series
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

    def __init__(self, model: StateSpaceModel, rule: UpdateRule | None = None) -> None:
        super().__init__()
        if not isinstance(model, self._model_type):
            raise ValueError(
                f"model must be a {self._model_type.__name__}, not {type(model).__name__}; "
                "a NonlinearSSM goes into the extended and unscented layers"
            )
        self.model = model
        self.rule = kalman_update if rule is None else rule

    @in_plain_mode
    def forward(self, obs: TensorLike, actions: TensorLike | None = None) -> Posterior:
        """Estimate every state from `obs` (..., T, do), in which NaN means missing, and `actions` (..., T, da).

        Under a robust rule, the log-likelihood sums the nominal predictive densities along that rule's beliefs.
        """
        series = read_series(self.model, obs, actions)
        return finish(*self._estimate(series), series)

    @in_plain_mode
    def innovations(self, obs: TensorLike, actions: TensorLike | None = None) -> Innovations:
        """The forward pass's innovation and log-likelihood at each step."""
        series = read_series(self.model, obs, actions)
        full = replay(self.model, series, self._filter(series).belief).prediction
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
    ) -> ExposedObservation:
        """Turn the observation at `t` into a parameter, with its plausible region.

        A filter's region is the law of that observation given the past. A smoother's is the law given all other steps,
        under the nominal update, and its `t` may be a list.
        """
        level = Plausibility(coverage, min_density, radius_sq)
        series = read_series(self.model, obs, actions)
        steps = read_times(t, series)
        with torch.no_grad():
            region = self._region(series, steps, level)
        return ExposedObservation(self, series, steps[0] if is_single(t) else steps, region)

    def _filter(self, series: Series) -> Filtered:
        run = filter_linearizing if self._model_type is StateSpaceModel else filter_series
        filtered = run(self.model, self.rule, series)
        check_overflow(filtered.log_likelihood)
        return filtered

    def _estimate(self, series: Series) -> Posterior:
        raise NotImplementedError

    def _region(self, series: Series, steps: list[int], level: Plausibility) -> Ellipsoid:
        raise NotImplementedError

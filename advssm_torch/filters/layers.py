"""The filters and smoothers as modules."""

from collections.abc import Sequence
from itertools import islice

import torch
from torch import nn

from advssm_torch.filters.backward import smooth_linear
from advssm_torch.filters.exposed import ExposedObservation
from advssm_torch.filters.forward import filter_linear
from advssm_torch.filters.influence import expose_steps, is_single, read_times
from advssm_torch.filters.rules import UpdateRule, kalman_update
from advssm_torch.filters.sequential import absorb, collect, covariance_dtype, linearized, observe, run_steps
from advssm_torch.filters.series import Posterior, Series, finish, read_actions, read_data, read_series
from advssm_torch.ssm.autodiff import outside_inference_mode
from advssm_torch.ssm.belief import Belief, Prediction, predict
from advssm_torch.ssm.checks import TensorLike, check_finite, common_batch
from advssm_torch.ssm.ellipsoid import Ellipsoid, Plausibility
from advssm_torch.ssm.linalg import Root
from advssm_torch.ssm.linear import LinearGaussianSSM
from advssm_torch.ssm.model import StateSpaceModel
from advssm_torch.ssm.scan import stretch


class _Layer(nn.Module):
    """A model, an update rule, and whether to look backwards."""

    _smooth = False
    _model_type: type[StateSpaceModel] = StateSpaceModel

    def __init__(self, model: StateSpaceModel, rule: UpdateRule | None = None) -> None:
        super().__init__()
        if not isinstance(model, self._model_type):
            raise ValueError(
                f"model must be a {self._model_type.__name__}, not {type(model).__name__}; "
                "a NonlinearSSM goes into ExtendedKalmanFilter or ExtendedRTSSmoother"
            )
        self.model = model
        self.rule = kalman_update if rule is None else rule

    @outside_inference_mode
    def forward(self, obs: TensorLike, actions: TensorLike | None = None) -> Posterior:
        """Estimate every state from `obs` (..., T, do), in which NaN means missing, and `actions` (..., T, da).

        Under a robust rule, the log-likelihood sums the nominal predictive densities along that rule's beliefs.
        """
        series = read_series(self.model, obs, actions)
        return finish(*self._estimate(series), series)

    def _estimate(self, series: Series) -> Posterior:
        return collect(list(run_steps(self.model, self.rule, series)), smooth=self._smooth)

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

    def _region(self, series: Series, steps: list[int], level: Plausibility) -> Ellipsoid:
        if self._smooth:
            return level.region(*expose_steps(*linearized(self.model, series), steps).law())
        if len(steps) > 1:
            raise ValueError("t must be one step for a filter; a smoother exposes several at once")
        prediction = next(islice(run_steps(self.model, self.rule, series), steps[0], None)).prediction
        return level.region(prediction.obs_mean.double(), Root(*(x.double() for x in prediction.correction.root)))


class ExtendedKalmanFilter(_Layer):
    """Filters a `NonlinearSSM`, or any other model, by linearising it at each step. `rule` replaces the update."""

    def prior(self) -> Belief:
        """The belief from which `step` starts."""
        return self.model.prior()

    @outside_inference_mode
    def predict(self, belief: Belief, action: TensorLike | None = None, *, t: int | None = None) -> Prediction:
        """Move `belief` one step ahead. `t` is needed only by `TimeVarying` matrices."""
        model, dtype = self.model, belief.mean.dtype
        if belief.mean.shape[-1:] != (model.state_dim,) or belief.cov.shape[-2:] != (model.state_dim,) * 2:
            raise ValueError(f"belief has mean {tuple(belief.mean.shape)} but the state has {model.state_dim} entries")
        inputs = read_actions(model, action, dtype)
        leading = () if inputs is None else inputs.shape[:-1]
        batch = common_batch({"belief": belief.mean.shape[:-1], "action": leading, "the model": model.batch_shape})
        belief = belief._replace(mean=belief.mean.expand(*batch, -1))
        return observe(model, predict(belief, model.linearize_transition(belief, inputs, t)), inputs, t)

    @outside_inference_mode
    def step(
        self, belief: Belief, obs: TensorLike, action: TensorLike | None = None, *, t: int | None = None
    ) -> Belief:
        """Apply `action` (..., da), then take in `obs` (..., do)."""
        data = read_data(self.model, obs, action, ())
        dtype = data.obs.dtype
        belief = belief._replace(mean=belief.mean.to(dtype), cov=belief.cov.to(covariance_dtype(self.rule, dtype)))
        prediction = self.predict(belief, data.actions, t=t)
        belief = absorb(self.rule, prediction, data.obs, data.observed)[1]
        check_finite("the updated belief", belief.mean)
        return belief._replace(cov=belief.cov.to(dtype).expand(*belief.mean.shape, -1))


class ExtendedRTSSmoother(_Layer):
    """The extended filter, followed by the RTS recursion along its linearisations."""

    _smooth = True


class _Exact(_Layer):
    """A layer for linear models, which under the nominal rule takes the whole series at once."""

    model: LinearGaussianSSM
    _model_type = LinearGaussianSSM

    def _estimate(self, series: Series) -> Posterior:
        if self.rule is not kalman_update:
            return super()._estimate(series)
        forward = filter_linear(self.model, series)
        if self._smooth:
            return Posterior(*smooth_linear(forward).smoothed, forward.log_likelihood)
        return Posterior(forward.mean, stretch(forward.gains.cov, series.length), forward.log_likelihood)


class KalmanFilter(_Exact, ExtendedKalmanFilter):
    """The exact filter of a `LinearGaussianSSM`, over a whole series or by `step`. `rule` replaces the update."""


class RTSSmoother(_Exact):
    """The exact smoother of a `LinearGaussianSSM`. `rule` replaces the update of its forward pass."""

    _smooth = True

"""What the filters add to a layer: one step at a time, and forecasts."""

import warnings
from typing import NamedTuple

import torch
from torch import Tensor
from torch.nn.functional import pad

from advssm_torch._support.checks import TensorLike, check_count, check_finite, common_batch
from advssm_torch.filters.diagnoses import is_blurred, may_hide_angles, warn_of_rounding, warn_of_turns
from advssm_torch.filters.estimator import Layer
from advssm_torch.filters.gaps import fill_gaps
from advssm_torch.filters.methods.single_step import Stepper
from advssm_torch.filters.methods.stepwise import absorb, predict_next
from advssm_torch.filters.series import Series, check_faults, narrowed, read_actions, read_obs, read_series, read_step
from advssm_torch.ssm.belief import Belief, Prediction
from advssm_torch.ssm.calls import in_plain_mode
from advssm_torch.ssm.covariance import check_covariance
from advssm_torch.ssm.ellipsoid import Ellipsoid, Plausibility
from advssm_torch.ssm.linalg import root


class Forecast(NamedTuple):
    """The law of the state and of the observation at each step after the data."""

    mean: Tensor  # (..., steps, ds)
    cov: Tensor  # (..., steps, ds, ds)
    obs_mean: Tensor  # (..., steps, do)
    obs_cov: Tensor  # (..., steps, do, do)


class Filter(Layer):
    """Estimates each state from the observations so far."""

    _checked_modes: list[bool] | None = None  # which of the model's parts were training when `step` last checked it
    _warned_of_turns = False
    _stepper: Stepper | None = None

    def prior(self) -> Belief:
        """The belief from which `step` starts."""
        return self.model.prior()

    @in_plain_mode
    def predict(self, belief: Belief, action: TensorLike | None = None, *, t: int | None = None) -> Prediction:
        """Move `belief` one step ahead. `t` is needed only by `TimeVarying` matrices."""
        if (inputs := read_actions(self.model, action)) is not None:
            check_finite("action", inputs)
        return self._predict(belief, inputs, t).to(belief.mean.dtype, copy=True)

    @in_plain_mode
    def step(
        self, belief: Belief, obs: TensorLike, action: TensorLike | None = None, *, t: int | None = None
    ) -> Belief:
        """Apply `action` (..., da), then take in `obs` (..., do). The result has the dtype of `obs`."""
        if self._stepper is None:
            self._stepper = Stepper()
        return self._stepper.step(self, belief, obs, action, t)

    def plain_step(self, belief: Belief, obs: TensorLike, action: TensorLike | None, t: int | None) -> Belief:
        """The definition of `step`."""
        data = read_step(self.model, obs, action, t)
        prediction = self._predict(belief, data.actions, t, data.observed)
        belief, _, distance_sq, faults = absorb(self.rule, prediction, data.obs.double(), data.observed, data.obs.dtype)
        check_faults(faults)
        check_finite("the updated belief", belief.mean)
        warn_of_rounding(self.model, belief)
        if not self._warned_of_turns and may_hide_angles(self.model, distance_sq):
            self._warned_of_turns = warn_of_turns(prediction, data.obs)
        return _narrowed(belief._replace(cov=belief.cov.expand(*belief.mean.shape, -1)), data.obs.dtype)

    @in_plain_mode
    def forecast(self, obs: TensorLike, actions: TensorLike | None = None, *, steps: int) -> Forecast:
        """Look `steps` steps beyond `obs` (..., T, do). `actions` and `TimeVarying` matrices must have T + `steps`."""
        padded = pad(read_obs(self.model, obs, ("T",)), (0, 0, 0, check_count("steps", steps)), value=torch.nan)
        try:
            series = read_series(self.model, padded, actions, may_end=False)
        except ValueError as error:
            raise ValueError(f"with the {steps} steps of the forecast, {error}") from None
        ahead = self._replay(series).prediction
        mean, cov, obs_mean, obs_cov = map(
            series.as_result, (*ahead.belief, ahead.obs_mean, ahead.obs_cov), (2, 3, 2, 3)
        )
        later = slice(-steps, None)
        return Forecast(mean[..., later, :], cov[..., later, :, :], obs_mean[..., later, :], obs_cov[..., later, :, :])

    def _predict(
        self, belief: Belief, action: Tensor | None, t: int | None, observed: Tensor | None = None
    ) -> Prediction:
        """In float64."""
        model = self.model
        if belief.mean.shape[-1:] != (model.state_dim,) or belief.cov.shape[-2:] != (model.state_dim,) * 2:
            raise ValueError(f"belief has mean {tuple(belief.mean.shape)} but the state has {model.state_dim} entries")
        leading = () if action is None else action.shape[:-1]
        batch = common_batch({"belief": belief.mean.shape[:-1], "action": leading, "the model": model.batch_shape})
        # An `Update`, or any other tuple with a mean and a cov, serves as a belief too.
        rounding, memory = getattr(belief, "rounding", None), getattr(belief, "memory", None)
        mean = belief.mean.double() if rounding is None else belief.mean.double() + rounding
        mean, action = mean.expand(*batch, -1), None if action is None else action.double()
        if (modes := [part.training for part in model.modules()]) != self._checked_modes:
            model.check_functions(mean, action)
            self._checked_modes = modes
        prediction = predict_next(model, Belief(mean, belief.cov.double(), memory), action, t, observed)
        if "process_cov" in model.noise_functions:
            check_covariance("process_cov", model.noise_at("process_cov", mean, action))
        if "obs_cov" in model.noise_functions:
            check_covariance("obs_cov", (prediction if observed is None else prediction.restricted(observed)).noise_cov)
        return prediction

    def _region(self, series: Series, steps: list[int], level: Plausibility, *, joint: bool) -> Ellipsoid:
        if joint and len(steps) > 1:
            raise ValueError("a filter holds each step to a region of its own; a smoother has joint ones")
        prediction = fill_gaps(self._replay(series).prediction, series.obs, series.observed)[0]
        index = steps[0] if joint else steps
        spread = root(prediction.obs_cov[..., index, :, :])
        return level.region(prediction.obs_mean[..., index, :], spread, prediction.angular_obs)


def _narrowed(belief: Belief, dtype: torch.dtype) -> Belief:
    """Give a float64 belief the caller's dtype. What the mean loses goes with it, so that errors do not add up."""
    if dtype == torch.float64:
        return belief
    narrow = Belief(
        narrowed(belief.mean, dtype, is_state=True), narrowed(belief.cov, dtype, is_state=False), belief.memory
    )
    narrow.rounding = (belief.mean - narrow.mean).detach()
    if is_blurred(belief, dtype):
        warnings.warn(
            f"{dtype} lacks the precision to hold this state: it rounds the mean by over a tenth of its standard "
            "deviation; pass obs in float64, or measure from a nearer origin",
            stacklevel=6,
        )
    return narrow

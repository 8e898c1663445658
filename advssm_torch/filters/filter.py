"""What the filters add to a layer: one step at a time, and forecasts."""

import warnings
from typing import NamedTuple

import torch
from torch import Tensor
from torch.nn.functional import pad

from advssm_torch._support.checks import TensorLike, check_count, check_finite, common_batch
from advssm_torch.filters.layer import Layer
from advssm_torch.filters.methods.choose import may_hide_angles, warn_of_turns
from advssm_torch.filters.methods.relinearize import replay
from advssm_torch.filters.methods.stepwise import absorb, fill_gaps, predict_next
from advssm_torch.filters.series import Posterior, Series, read_actions, read_data, read_obs, read_series
from advssm_torch.ssm.angles import SURPRISE_OF_A_TURN
from advssm_torch.ssm.belief import Belief, Prediction
from advssm_torch.ssm.calls import in_plain_mode
from advssm_torch.ssm.ellipsoid import Ellipsoid, Plausibility
from advssm_torch.ssm.linalg import diagonal, root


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

    def prior(self) -> Belief:
        """The belief from which `step` starts."""
        return self.model.prior()

    @in_plain_mode
    def predict(self, belief: Belief, action: TensorLike | None = None, *, t: int | None = None) -> Prediction:
        """Move `belief` one step ahead. `t` is needed only by `TimeVarying` matrices."""
        return self._predict(belief, read_actions(self.model, action), t).to(belief.mean.dtype, copy=True)

    @in_plain_mode
    def step(
        self, belief: Belief, obs: TensorLike, action: TensorLike | None = None, *, t: int | None = None
    ) -> Belief:
        """Apply `action` (..., da), then take in `obs` (..., do). The result has the dtype of `obs`."""
        data = read_data(self.model, obs, action, ())
        prediction = self._predict(belief, data.actions, t)
        belief, _, distance_sq = absorb(self.rule, prediction, data.obs, data.observed)
        check_finite("the updated belief", belief.mean)
        if may_hide_angles(self.model) and not self._warned_of_turns and distance_sq.max() > SURPRISE_OF_A_TURN:
            self._warned_of_turns = warn_of_turns(prediction, data.obs)
        return _narrowed(belief._replace(cov=belief.cov.expand(*belief.mean.shape, -1)), data.obs.dtype)

    @in_plain_mode
    def forecast(self, obs: TensorLike, actions: TensorLike | None = None, *, steps: int) -> Forecast:
        """Look `steps` steps beyond `obs` (..., T, do). `actions` and `TimeVarying` matrices must have T + `steps`."""
        padded = pad(read_obs(self.model, obs, ("T",)), (0, 0, 0, check_count("steps", steps)), value=torch.nan)
        try:
            series = read_series(self.model, padded, actions)
        except ValueError as error:
            raise ValueError(f"with the {steps} steps of the forecast, {error}") from None
        ahead = replay(self.model, series, self._filter(series).belief).prediction
        mean, cov, obs_mean, obs_cov = map(
            series.as_result, (*ahead.belief, ahead.obs_mean, ahead.obs_cov), (2, 3, 2, 3)
        )
        later = slice(-steps, None)
        return Forecast(mean[..., later, :], cov[..., later, :, :], obs_mean[..., later, :], obs_cov[..., later, :, :])

    def _predict(self, belief: Belief, action: Tensor | None, t: int | None) -> Prediction:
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
        return predict_next(model, Belief(mean, belief.cov.double(), memory), action, t)

    def _estimate(self, series: Series) -> Posterior:
        belief, log_likelihood, _ = self._filter(series)
        return Posterior(*belief, log_likelihood)

    def _region(self, series: Series, steps: list[int], level: Plausibility) -> Ellipsoid:
        if len(steps) > 1:
            raise ValueError("t must be one step for a filter; a smoother exposes several at once")
        prediction = replay(self.model, series, self._filter(series).belief).prediction
        prediction = fill_gaps(prediction, series.obs, series.observed)[0]
        spread = root(prediction.obs_cov[..., steps[0], :, :])
        return level.region(prediction.obs_mean[..., steps[0], :], spread, prediction.angular_obs)


def _narrowed(belief: Belief, dtype: torch.dtype) -> Belief:
    """Give a float64 belief the caller's dtype. What the mean loses goes with it, so that errors do not add up."""
    if dtype == torch.float64:
        return belief
    narrow = Belief(belief.mean.to(dtype), belief.cov.to(dtype), belief.memory)
    narrow.rounding = (belief.mean - narrow.mean).detach()
    variance = diagonal(belief.cov)
    if ((variance > 0) & ((10 * torch.finfo(dtype).eps * belief.mean).square() > variance)).any():
        warnings.warn(
            f"{dtype} lacks the precision to hold this state: it rounds the mean by over a tenth of its standard "
            "deviation; pass obs in float64, or measure from a nearer origin",
            stacklevel=4,
        )
    return narrow

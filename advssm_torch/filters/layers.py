"""The filters and smoothers, by their names."""

from advssm_torch._support.checks import TensorLike
from advssm_torch.filters.filter import Filter
from advssm_torch.filters.layer import Layer
from advssm_torch.filters.methods.choose import smooth_exactly
from advssm_torch.filters.methods.compiled import step_compiled
from advssm_torch.filters.rules import UpdateRule, kalman_update
from advssm_torch.filters.series import Posterior, Series
from advssm_torch.filters.smoother import Smoother
from advssm_torch.ssm.belief import Belief
from advssm_torch.ssm.calls import in_plain_mode
from advssm_torch.ssm.linear import LinearGaussianSSM
from advssm_torch.ssm.model import StateSpaceModel


class ExtendedKalmanFilter(Filter):
    """Filters a `NonlinearSSM`, or any other model, by linearising it at each step. `rule` replaces the update."""


class ExtendedRTSSmoother(Smoother):
    """The extended filter, followed by the RTS recursion along its linearisations."""


class _Unscented(Layer):
    def __init__(
        self,
        model: StateSpaceModel,
        rule: UpdateRule | None = None,
        *,
        alpha: float = 1.0,
        beta: float = 2.0,
        kappa: float = 0.0,
    ) -> None:
        super().__init__(model, rule)
        self.model = model.unscented(alpha, beta, kappa)


class UnscentedKalmanFilter(_Unscented, Filter):
    """As the extended filter, but it linearises over sigma points, and needs no Jacobians.

    The points lie `alpha` √(ds + `kappa`) standard deviations out, and `beta` weights the centre in the covariance.
    """


class UnscentedRTSSmoother(_Unscented, Smoother):
    """The unscented filter, followed by the RTS recursion along its linearisations."""


class KalmanFilter(ExtendedKalmanFilter):
    """The exact filter of a `LinearGaussianSSM`, over a whole series or by `step`. `rule` replaces the update."""

    model: LinearGaussianSSM
    _model_type = LinearGaussianSSM

    @in_plain_mode
    def step(
        self, belief: Belief, obs: TensorLike, action: TensorLike | None = None, *, t: int | None = None
    ) -> Belief:
        """Apply `action` (..., da), then take in `obs` (..., do). The result has the dtype of `obs`."""
        found = step_compiled(self.model, belief, obs, action) if self.rule is kalman_update else None
        return found or super().step(belief, obs, action, t=t)


class RTSSmoother(Smoother):
    """The exact smoother of a `LinearGaussianSSM`. `rule` replaces the update of its forward pass."""

    model: LinearGaussianSSM
    _model_type = LinearGaussianSSM

    def _estimate(self, series: Series) -> Posterior:
        if self.rule is not kalman_update:
            return super()._estimate(series)
        smoothed = smooth_exactly(self.model, series)
        return Posterior(*smoothed.belief, smoothed.log_likelihood)

"""The filters and smoothers, by their names."""

from advssm_torch.filters.backward import smooth_linear
from advssm_torch.filters.filter import Filter
from advssm_torch.filters.forward import filter_linear
from advssm_torch.filters.rules import UpdateRule, kalman_update
from advssm_torch.filters.series import Posterior, Series
from advssm_torch.filters.smoother import Smoother
from advssm_torch.ssm.linear import LinearGaussianSSM
from advssm_torch.ssm.model import StateSpaceModel


class ExtendedKalmanFilter(Filter):
    """Filters a `NonlinearSSM`, or any other model, by linearising it at each step. `rule` replaces the update."""


class ExtendedRTSSmoother(Smoother):
    """The extended filter, followed by the RTS recursion along its linearisations."""


class UnscentedKalmanFilter(Filter):
    """As the extended filter, but it linearises over sigma points, and needs no Jacobians.

    The points lie `alpha` √(ds + `kappa`) standard deviations out, and `beta` weights the centre in the covariance.
    """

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


class UnscentedRTSSmoother(Smoother):
    """The unscented filter, followed by the RTS recursion along its linearisations."""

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


class KalmanFilter(ExtendedKalmanFilter):
    """The exact filter of a `LinearGaussianSSM`, over a whole series or by `step`. `rule` replaces the update."""

    model: LinearGaussianSSM
    _model_type = LinearGaussianSSM


class RTSSmoother(Smoother):
    """The exact smoother of a `LinearGaussianSSM`. `rule` replaces the update of its forward pass."""

    model: LinearGaussianSSM
    _model_type = LinearGaussianSSM

    def _estimate(self, series: Series) -> Posterior:
        if self.rule is not kalman_update:
            return super()._estimate(series)
        forward = filter_linear(self.model, series)
        return Posterior(*smooth_linear(forward).smoothed, forward.log_likelihood)

"""The filters and smoothers, by their names. `methods/stepwise.py` has their equations."""

from advssm_torch.filters.estimator import Layer
from advssm_torch.filters.filter import Filter
from advssm_torch.filters.rules import UpdateRule
from advssm_torch.filters.smoother import Smoother
from advssm_torch.ssm.linear import LinearGaussianSSM
from advssm_torch.ssm.model import StateSpaceModel


class ExtendedKalmanFilter(Filter):
    """Estimates each state from the observations so far, by linearising the model at each step.

    Args:
        model: a `NonlinearSSM`, or a linear model.
        rule: takes the place of the Kalman update, such as `Huber()`. See `UpdateRule`.
        method: "auto" takes the fastest way that applies, and `choice` then says which. "stepwise" forces plain torch.

    Shape:
        - Input: `obs` (..., T, do), in which NaN means missing, and optionally `actions` (..., T, da).
        - Output: a `Posterior` of `mean` (..., T, ds), `cov` (..., T, ds, ds) and `log_likelihood` (...).

    Example:
        >>> model = adv.NonlinearSSM(dynamics=lambda s, a: s.sin(), process_cov=1, obs_cov=1, init_mean=0, init_cov=1)
        >>> adv.ExtendedKalmanFilter(model)([[1.0], [2.0]]).mean.round(decimals=2).tolist()
        [[0.67], [1.43]]
    """


class ExtendedRTSSmoother(Smoother):
    """Estimates each state from all observations: the extended filter, and then the RTS recursion back along it.

    Args:
        model: a `NonlinearSSM`, or a linear model.
        rule: takes the place of the Kalman update of the forward pass, such as `Huber()`. See `UpdateRule`.
        method: "auto" takes the fastest way that applies, and `choice` then says which. "stepwise" forces plain torch.

    Shape:
        - Input: `obs` (..., T, do), in which NaN means missing, and optionally `actions` (..., T, da).
        - Output: a `Posterior` of `mean` (..., T, ds), `cov` (..., T, ds, ds) and `log_likelihood` (...).

    Example:
        >>> model = adv.NonlinearSSM(dynamics=lambda s, a: s.sin(), process_cov=1, obs_cov=1, init_mean=0, init_cov=1)
        >>> adv.ExtendedRTSSmoother(model)([[1.0], [2.0]]).mean.round(decimals=2).tolist()
        [[0.97], [1.43]]
    """


class _Unscented(Layer):
    def __init__(
        self,
        model: StateSpaceModel,
        rule: UpdateRule | None = None,
        *,
        alpha: float = 1.0,
        beta: float = 2.0,
        kappa: float = 0.0,
        method: str = "auto",
    ) -> None:
        super().__init__(model, rule, method=method)
        self.model = model.unscented(alpha, beta, kappa)


class UnscentedKalmanFilter(_Unscented, Filter):
    """As the extended filter, but it fits its linearisation to sigma points, and needs no Jacobians.

    Args:
        model: a `NonlinearSSM`, or a linear model.
        rule: takes the place of the Kalman update, such as `Huber()`. See `UpdateRule`.
        alpha, beta, kappa: van der Merwe's numbers. The points lie `alpha` √(ds + `kappa`) standard deviations out,
            and `beta` weights the centre in the covariance.
        method: "auto" takes the fastest way that applies, and `choice` then says which. "stepwise" forces plain torch.

    Shape:
        - Input: `obs` (..., T, do), in which NaN means missing, and optionally `actions` (..., T, da).
        - Output: a `Posterior` of `mean` (..., T, ds), `cov` (..., T, ds, ds) and `log_likelihood` (...).

    Example:
        >>> model = adv.NonlinearSSM(dynamics=lambda s, a: s.sin(), process_cov=1, obs_cov=1, init_mean=0, init_cov=1)
        >>> adv.UnscentedKalmanFilter(model)([[1.0], [2.0]]).mean.round(decimals=2).tolist()
        [[0.63], [1.34]]
    """


class UnscentedRTSSmoother(_Unscented, Smoother):
    """The unscented filter, and then the RTS recursion back along it.

    Args:
        model: a `NonlinearSSM`, or a linear model.
        rule: takes the place of the Kalman update of the forward pass, such as `Huber()`. See `UpdateRule`.
        alpha, beta, kappa: van der Merwe's numbers. The points lie `alpha` √(ds + `kappa`) standard deviations out,
            and `beta` weights the centre in the covariance.
        method: "auto" takes the fastest way that applies, and `choice` then says which. "stepwise" forces plain torch.

    Shape:
        - Input: `obs` (..., T, do), in which NaN means missing, and optionally `actions` (..., T, da).
        - Output: a `Posterior` of `mean` (..., T, ds), `cov` (..., T, ds, ds) and `log_likelihood` (...).

    Example:
        >>> model = adv.NonlinearSSM(dynamics=lambda s, a: s.sin(), process_cov=1, obs_cov=1, init_mean=0, init_cov=1)
        >>> adv.UnscentedRTSSmoother(model)([[1.0], [2.0]]).mean.round(decimals=2).tolist()
        [[0.93], [1.34]]
    """


class KalmanFilter(ExtendedKalmanFilter):
    """The exact estimate of each state of a linear model from the observations so far.

    Args:
        model: a `LinearGaussianSSM`.
        rule: takes the place of the Kalman update, such as `Huber()`. See `UpdateRule`.
        method: "auto" takes the fastest way that applies, and `choice` then says which. "stepwise" forces plain torch.

    Shape:
        - Input: `obs` (..., T, do), in which NaN means missing, and optionally `actions` (..., T, da).
        - Output: a `Posterior` of `mean` (..., T, ds), `cov` (..., T, ds, ds) and `log_likelihood` (...).

    Example:
        >>> model = adv.LinearGaussianSSM(transition=1, emission=1, process_cov=0, obs_cov=1, init_mean=0, init_cov=1)
        >>> adv.KalmanFilter(model)([[1.0], [2.0]]).mean.round(decimals=2).tolist()
        [[0.5], [1.0]]
    """

    model: LinearGaussianSSM
    _model_type = LinearGaussianSSM


class RTSSmoother(Smoother):
    """The exact estimate of each state of a linear model from all observations.

    Args:
        model: a `LinearGaussianSSM`.
        rule: takes the place of the Kalman update of the forward pass, such as `Huber()`. See `UpdateRule`.
        method: "auto" takes the fastest way that applies, and `choice` then says which. "stepwise" forces plain torch.

    Shape:
        - Input: `obs` (..., T, do), in which NaN means missing, and optionally `actions` (..., T, da).
        - Output: a `Posterior` of `mean` (..., T, ds), `cov` (..., T, ds, ds) and `log_likelihood` (...).

    Example:
        >>> model = adv.LinearGaussianSSM(transition=1, emission=1, process_cov=0, obs_cov=1, init_mean=0, init_cov=1)
        >>> adv.RTSSmoother(model)([[1.0], [2.0]]).mean.round(decimals=2).tolist()
        [[1.0], [1.0]]
    """

    model: LinearGaussianSSM
    _model_type = LinearGaussianSSM

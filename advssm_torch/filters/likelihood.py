"""Maximum likelihood for any model with parameters."""

import warnings
from collections.abc import Callable, Sequence
from typing import NamedTuple

import numpy as np
import torch
from torch import Tensor

from advssm_torch._support.checks import TensorLike, as_tensor, check_count, check_finite
from advssm_torch.filters.methods.choose import filter_series
from advssm_torch.filters.rules import UpdateRule, kalman_update
from advssm_torch.filters.series import read_series
from advssm_torch.ssm.calls import in_plain_mode
from advssm_torch.ssm.model import StateSpaceModel

_LEVEL_SLOPE = 1e-4  # of the log-likelihood for each observed value, below which a search that stalls has arrived


class Fit(NamedTuple):
    """The best model found."""

    model: StateSpaceModel
    parameters: Tensor  # (n,), in float64
    log_likelihood: float  # summed over the batch
    converged: bool


@in_plain_mode
def fit(
    model: StateSpaceModel | Callable[[Tensor], StateSpaceModel],
    obs: TensorLike,
    actions: TensorLike | None = None,
    *,
    start: TensorLike | None = None,
    bounds: Sequence[tuple[float | None, float | None]] | None = None,
    max_iterations: int = 500,
    rule: UpdateRule | None = None,
) -> Fit:
    """Maximise the filter's log-likelihood by L-BFGS-B, and warn if that does not converge. The optimum is local.

    Args:
        model: a model, whose parameters are changed in place, or a function that builds one from a float64 vector.
        obs: (..., T, do), in which NaN means missing.
        actions: (..., T, da).
        start: the first vector, for a function.
        bounds: a (low, high) for each entry of the vector, or of the flattened parameters.
        max_iterations: of the search.
        rule: the filter's update rule, which is held fixed.

    Returns:
        The best `model`, its `parameters` and `log_likelihood`, and whether the search `converged`.

    Example:
        >>> def level(x):
        ...     return adv.LinearGaussianSSM(
        ...         transition=1, emission=1, process_cov=0, obs_cov=1, init_mean=x, init_cov=0
        ...     )
        >>> round(adv.fit(level, [[1.0], [2.0], [6.0]], start=[0.0]).parameters.item(), 3)
        3.0
    """
    from scipy.optimize import minimize  # takes half a second to import

    check_count("max_iterations", max_iterations)
    initial, build = _read_parameters(model, start)
    if bounds is not None and len(bounds) != len(initial):
        raise ValueError(f"bounds has {len(bounds)} pairs but there are {len(initial)} parameters")
    first = read_series(build(initial)[0], obs, actions)
    data, count = first.obs.detach().double(), int((~first.obs.isnan()).sum())
    if count == 0:
        raise ValueError("obs is all missing, so there is nothing to fit")
    best: list[tuple[float, np.ndarray]] = []

    @torch.enable_grad()
    def loss(values: np.ndarray) -> tuple[float, np.ndarray]:
        try:
            built, leaves = build(values)
            total = filter_series(
                built, rule or kalman_update, read_series(built, data, first.actions)
            ).log_likelihood.sum()
            if not total.requires_grad:
                raise ValueError("the model does not depend on its parameters; build it with torch operations")
            slopes = torch.autograd.grad(-total / count, leaves, materialize_grads=True)
            gradient = torch.cat([slope.flatten().double() for slope in slopes])
            check_finite("the gradient of the log-likelihood", gradient)
        except ValueError:
            if not best:
                raise
            # A trial step left the valid models. A poor value sends the line search back.
            return best[0][0] + 1 + abs(best[0][0]), np.zeros_like(values)
        value = -total.item() / count
        if not best or value < best[0][0]:
            best[:] = [(value, values.copy())]
        return value, gradient.cpu().numpy()

    options = {"ftol": 1e-13, "gtol": 1e-8, "maxiter": max_iterations}
    try:
        result = minimize(loss, initial, jac=True, method="L-BFGS-B", bounds=bounds, options=options)
    finally:
        fitted = build(best[0][1] if best else initial, False)[0]
    low, high = np.array(bounds or [(None, None)], dtype=float).T
    blocked = np.where(result.jac > 0, result.x <= low, result.x >= high)
    converged = bool(np.abs(result.jac * ~blocked).max() <= _LEVEL_SLOPE)
    if not converged:
        warnings.warn(
            f"the fit has not converged after {result.nit} iterations; raise max_iterations, start nearer, "
            "give the parameters like scales, or learn covariances through LearnedCovariance",
            stacklevel=3,
        )
    return Fit(fitted, torch.tensor(best[0][1], device=fitted.device), -best[0][0] * count, converged)


_Build = Callable[..., tuple[StateSpaceModel, list[Tensor]]]


def _read_parameters(
    model: StateSpaceModel | Callable[[Tensor], StateSpaceModel], start: TensorLike | None
) -> tuple[np.ndarray, _Build]:
    """The first vector, and a function from a vector to its model and the tensors that hold the vector."""
    if isinstance(model, StateSpaceModel):
        leaves: list[Tensor] = [parameter for parameter in model.parameters() if parameter.requires_grad]
        if not leaves or start is not None:
            raise ValueError("pass a model with an nn.Parameter or a LearnedCovariance, or a function with start=")

        def assign(values: np.ndarray, tracked: bool = True) -> tuple[StateSpaceModel, list[Tensor]]:
            parts = torch.tensor(values, device=model.device).split([leaf.numel() for leaf in leaves])
            for leaf, part in zip(leaves, parts, strict=True):
                leaf.detach().copy_(part.reshape(leaf.shape))
            return model, leaves

        return torch.cat([leaf.detach().flatten().double() for leaf in leaves]).cpu().numpy(), assign
    if start is None:
        raise ValueError("model must be a LinearGaussianSSM, a NonlinearSSM, or a function that is given start=")
    vector = as_tensor(
        "start", start, torch.float64, start.device if isinstance(start, Tensor) else torch.device("cpu")
    )
    check_finite("start", vector)
    if vector.dim() != 1 or not len(vector):
        raise ValueError(f"start has shape {tuple(vector.shape)}; pass it as (n,)")

    def call(values: np.ndarray, tracked: bool = True) -> tuple[StateSpaceModel, list[Tensor]]:
        leaf = torch.tensor(values, device=vector.device, requires_grad=tracked)
        return model(leaf.clone()), [leaf]

    return vector.detach().double().cpu().numpy(), call

"""Derivatives that work with or without an outer graph."""

from collections.abc import Callable
from functools import wraps
from typing import ParamSpec, TypeVar

import torch
from torch import Tensor

from advssm_torch.ssm.linalg import diagonal

P = ParamSpec("P")
R = TypeVar("R")


def outside_inference_mode(function: Callable[P, R]) -> Callable[P, R]:
    """Under `torch.inference_mode`, run as under `no_grad`, inside which Jacobians and attacks can use autograd."""

    @wraps(function)
    def wrapper(*arguments: P.args, **options: P.kwargs) -> R:
        if not torch.is_inference_mode_enabled():
            return function(*arguments, **options)
        with torch.inference_mode(False), torch.no_grad():
            return function(*arguments, **options)

    return wrapper


def value_and_gradient(function: Callable[[Tensor], Tensor], point: Tensor, name: str) -> tuple[Tensor, Tensor]:
    """Evaluate a function of independent rows (..., n) and the gradient of each.

    Both stay differentiable if gradients are on and anything that the function reads needs them.
    """
    keep_graph = torch.is_grad_enabled() and (point.requires_grad or function(point).requires_grad)
    with torch.inference_mode(False), torch.enable_grad():
        # A copy, so that other uses of `point` inside the function count as constants.
        variable = point.clone() if keep_graph and point.requires_grad else point.detach().clone().requires_grad_()
        value = function(variable)
        if not value.requires_grad:
            raise ValueError(f"{name} has no gradient with respect to the state; write it with torch operations")
        (gradient,) = torch.autograd.grad(value.sum(), variable, create_graph=keep_graph, materialize_grads=True)
    return value if keep_graph else value.detach(), gradient


def jacobian(function: Callable[[Tensor], Tensor], point: Tensor, rows: int, name: str) -> tuple[Tensor, Tensor]:
    """The value (..., rows) and Jacobian (..., rows, n) of a batched function.

    One backward pass does it: the point is copied `rows` times, and copy i is differentiated for output i.
    """

    def own_entry(copies: Tensor) -> Tensor:
        values = function(copies)
        if values.shape != (*copies.shape[:-1], rows) or _differ(values.detach()):
            raise ValueError(
                f"{name} must map (..., {copies.shape[-1]}) to (..., {rows}) row by row, "
                f"but gave {tuple(values.shape)} for {tuple(copies.shape)}; index the state as state[..., i]"
            )
        return diagonal(values.movedim(0, -2))

    value, slope = value_and_gradient(own_entry, point.expand(rows, *point.shape), name)
    return value, slope.movedim(0, -2)


def steepness(function: Callable[[Tensor], Tensor], point: Tensor) -> Tensor:
    """(...): the length of a scalar function's gradient, or the Frobenius norm of a vector function's Jacobian."""
    value, gradient = value_and_gradient(function, point, "g")
    if value.dim() < point.dim():
        return gradient.norm(dim=-1)
    return jacobian(function, point, value.shape[-1], "g")[1].flatten(-2).norm(dim=-1)


def _differ(copies: Tensor) -> bool:
    return bool((copies - copies[0]).abs().amax() > 1e-4 * copies.abs().amax())

"""Derivatives that work with or without an outer graph."""

from collections.abc import Callable

import torch
from torch import Tensor

from advssm_torch._support.torch_private import is_transformed
from advssm_torch.ssm.calls import in_plain_mode
from advssm_torch.ssm.linalg import diagonal


@in_plain_mode
def value_and_gradient(function: Callable[[Tensor], Tensor], point: Tensor, name: str) -> tuple[Tensor, Tensor]:
    """Evaluate a function of independent rows (..., n) and the gradient of each.

    Both stay differentiable if gradients are on and anything that the function reads needs them.
    """
    if is_transformed():
        value, pull_back, *_ = torch.func.vjp(function, point)
        return value, pull_back(torch.ones_like(value))[0]
    keep_graph = torch.is_grad_enabled() and (point.requires_grad or function(point).requires_grad)
    with torch.enable_grad():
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
    value, slope = value_and_gradient(
        lambda copies: diagonal(function(copies).movedim(0, -2)), point.expand(rows, *point.shape), name
    )
    return value, slope.movedim(0, -2)

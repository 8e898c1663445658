"""A module whose buffers are the caller's own tensors, so that edits and gradients pass between the two."""

import warnings
from collections.abc import Callable, Mapping
from itertools import islice
from typing import Any

import torch
from torch import Tensor, nn

from advssm_torch._support.modes import nodes_behind
from advssm_torch._support.torch_private import AttentiveModule, is_transformed, own_buffers, version

_LONGEST_WALK = 200  # nodes; a larger graph saves tensors, and then torch itself refuses a second backward pass
_LARGEST_COPY = 4096  # entries of a leaf, up to which a write through `.data` is noticed too


class Borrower(AttentiveModule):
    """Loading never writes into a buffer, and one that was computed from a parameter cannot go stale unnoticed."""

    def register_buffer(self, name: str, tensor: Tensor | None, persistent: bool = True) -> None:
        if isinstance(tensor, Tensor) and tensor.grad_fn is not None and not is_transformed():
            tensor = _refusing_stale_gradients(name, tensor)
        elif (
            isinstance(tensor, Tensor)
            and not tensor.requires_grad
            and any(tensor is x for x in own_buffers(self).values())
        ):
            tensor = tensor.view_as(tensor)  # or torch would take the two for tied weights
        super().register_buffer(name, tensor, persistent)

    def converted(self, convert: Callable[[nn.Module], object]) -> None:
        for name, buffer in list(self.named_buffers(recurse=False)):
            if buffer.grad_fn is not None:
                self.register_buffer(name, buffer)

    def loading(self, state: Mapping[str, Any], prefix: str) -> None:
        for name, buffer in list(self.named_buffers(recurse=False, remove_duplicate=False)):
            if isinstance(new := state.get(prefix + name), Tensor):
                if buffer.requires_grad and new.shape == buffer.shape and torch.equal(new.to(buffer), buffer):
                    continue  # loading changes nothing, so the gradient may keep its way
                if buffer.requires_grad:
                    warnings.warn(
                        f"{name} is loaded as a constant; to go on learning it, pass an nn.Parameter", stacklevel=2
                    )
                setattr(self, name, buffer.detach().clone(memory_format=torch.contiguous_format))
        seen = set()
        for parameter in self.parameters(recurse=False):
            if parameter.data_ptr() in seen:
                parameter.data = parameter.data.clone()
            seen.add(parameter.data_ptr())


def _refusing_stale_gradients(name: str, tensor: Tensor) -> Tensor:
    leaves = [node.variable for node in islice(nodes_behind(tensor), _LONGEST_WALK) if hasattr(node, "variable")]
    place = tensor.untyped_storage().data_ptr()
    leaves = [x for x in leaves if x.untyped_storage().data_ptr() != place]  # a view of a leaf follows it
    if not leaves:
        return tensor
    then = [(version(x), x.detach().clone() if x.is_cpu and x.numel() <= _LARGEST_COPY else None) for x in leaves]

    def check(_: object) -> None:
        for leaf, (count, copy) in zip(leaves, then, strict=True):
            if version(leaf) != count if copy is None else not leaf.allclose(copy.to(leaf), 0, 0, equal_nan=True):
                raise ValueError(
                    f"{name} was computed from a parameter that has changed since, and does not follow it; build the "
                    "model anew in each iteration, or pass an nn.Parameter or a LearnedCovariance itself"
                )

    with torch.enable_grad():
        alias = tensor.view_as(tensor)
    assert alias.grad_fn is not None
    alias.grad_fn.register_prehook(check)
    return alias

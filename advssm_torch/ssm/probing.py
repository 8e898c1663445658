"""Tries a model's function on a few states, to find what would make a filter wrong without a word."""

import warnings
from collections.abc import Callable
from typing import Any

import torch
from torch import Tensor
from torch.overrides import TorchFunctionMode

from advssm_torch._support.modes import tensors_in
from advssm_torch._support.waits import anywhere
from advssm_torch.ssm.autodiff import jacobian
from advssm_torch.ssm.calls import is_users_fault

_PROBES = 7
_EXITS = {"numpy", "__array__", "__dlpack__", "tolist", "item", "__float__"}
_BRANCHES = {"__bool__", "__int__", "__index__", "item", "tolist", "equal", "allclose", "is_nonzero", "__contains__"}
_CUTS = {"detach", "detach_", "data", "tensor", "new_tensor"}


class Habits(TorchFunctionMode):
    """Notes what a function does beside plain arithmetic. Use it with gradients on."""

    branches = False  # Python may choose its way by the values
    exits = False  # numbers leave torch
    cuts = False  # something may be hidden from autograd
    narrows = False  # float64 is rounded

    def __torch_function__(self, function: Any, types: Any, args: Any = (), kwargs: Any = None) -> Any:
        name, result = getattr(function, "__name__", ""), function(*args, **kwargs or {})
        name = function.__self__.__name__ if name == "__get__" and hasattr(function.__self__, "__name__") else name
        given, written = tensors_in((args, kwargs)), args[0] if name == "__setitem__" else result
        self.branches |= name in _BRANCHES
        self.exits |= name in _EXITS
        self.cuts |= bool(given) and (self.exits or name in _CUTS or not torch.is_grad_enabled())
        if isinstance(written, Tensor) and written.is_floating_point() and written.dtype != torch.float64:
            self.narrows |= any(x.dtype == torch.float64 for x in given)
        return result


def probes_near(state: Tensor) -> Tensor:
    """A few distinct states near this one, on a new first axis."""
    nudges = torch.arange(_PROBES, dtype=state.dtype, device=state.device).reshape(-1, *(1,) * state.dim())
    return state.detach() + 1e-3 * nudges * (1 + state.detach().abs())


def differ(first: Tensor, second: Tensor, tolerance: float = 1e-4) -> bool:
    return anywhere((first - second).abs().amax() > tolerance * first.abs().amax())


@torch.no_grad()
def check_jacobian(name: str, function: Callable[[Tensor], Tensor], probes: Tensor, rows: int, exits: bool) -> None:
    """Compare autograd with finite differences. To hold one factor fixed may be meant, and gets only a warning."""
    value, slope = jacobian(function, probes, rows, name)
    steps = torch.diag_embed(1e-5 * (1 + probes.abs())).movedim(-2, 0)
    lengths = steps.sum(0).unsqueeze(-2)
    near, far = (
        (function(probes + k * steps) - function(probes - k * steps)).movedim(0, -1) / (2 * k * lengths) for k in (1, 2)
    )
    doubt = 10 * (near - far).abs() + 1e-6 * near.abs() + 1e-13 * (1 + value.abs().unsqueeze(-1)) / lengths
    wrong = ((near - slope).abs() > doubt).sum(0) > len(probes) // 2  # so that one kink does not count
    advice = f"pass {name}_jacobian, or use the unscented layers, which need none"
    if anywhere(wrong if exits else wrong & (slope == 0).all(0)):
        raise ValueError(f"part of {name} is hidden from autograd, so its Jacobian would be wrong; {advice}")
    if anywhere(wrong):
        warnings.warn(f"autograd's Jacobian of {name} is not its slope; unless you mean that, {advice}", stacklevel=1)


@torch.no_grad()
def treats_steps_apart(
    function: Callable[[Tensor, Tensor | None], Tensor], states: Tensor, actions: Tensor | None
) -> bool:
    """Whether a function of steps (T, ..., ·) has no branch, and treats unlike steps at once as it treats each."""
    size = (states if actions is None else actions).abs().flatten(1).sum(1)
    steps = torch.stack([size.argmin(), size.argmax(), torch.where(size > size.min(), size, torch.inf).argmin()])
    states, actions = states.index_select(0, steps), None if actions is None else actions.index_select(0, steps)
    try:
        with Habits() as habits:
            together = function(states, actions)
        alone = torch.stack(
            [function(state, None if actions is None else actions[i]) for i, state in enumerate(states)]
        )
    except Exception as error:
        if not is_users_fault(error):
            raise
        return False
    return not habits.branches and not differ(alone, together, 1e-6)

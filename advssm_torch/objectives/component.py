"""What rules, objectives, risks and online attacks share as modules."""

import math
from collections.abc import Callable, Iterator
from functools import partial
from typing import Any, ClassVar, Self

import torch
from torch import Tensor, nn

from advssm_torch._support.checks import check_number
from advssm_torch._support.torch_private import is_watched
from advssm_torch._support.waits import is_checking, readable

Strength = float | Tensor  # a tensor holds one number, and may be learned
Range = tuple[float, float, str]  # the ends of an interval, and its brackets

POSITIVE: Range = (0, math.inf, "()")
NOT_NEGATIVE: Range = (0, math.inf, "[)")
REAL: Range = (-math.inf, math.inf, "()")
SHARE: Range = (0, 1, "[]")


class Component(nn.Module):
    """A module in which a number may replace a parameter, a function may replace a module, and the other way round.

    A subclass need not call `__init__`, and may define `__call__` in place of `forward`.
    """

    _ranges: ClassVar[dict[str, Range]] = {}  # of the strengths
    _shown: ClassVar[tuple[str, ...]] = ()  # the other attributes that printing shows

    def __new__(cls, *arguments: Any, **options: Any) -> Self:
        # Here and not in `__init__`, which neither unpickling nor every subclass calls.
        component = super().__new__(cls)
        nn.Module.__init__(component)
        return component

    def __init__(self, **strengths: Strength) -> None:
        for name, value in strengths.items():
            setattr(self, name, self._checked(name, value))

    def _checked(self, name: str, value: Strength) -> Strength:
        if not isinstance(value, Tensor):
            return check_number(name, value, *self._ranges[name])
        if value.numel() != 1 or not value.is_floating_point():
            raise ValueError(
                f"{name} must be a number or a tensor of one float, not {value.dtype} {tuple(value.shape)}"
            )
        # An optimiser can move it out of its range, so this runs at every step, where it must not wait.
        if is_checking() and value.is_cpu and not is_watched() and not torch.compiler.is_compiling():
            for number in readable(value).aminmax():
                check_number(name, float(number), *self._ranges[name])
        return value

    def _read(self, name: str, like: Tensor) -> Strength:
        """A strength as a number, or as a tensor without axes in the dtype of `like`."""
        value = getattr(self, name)
        if not isinstance(value, Tensor):
            return value
        self._checked(name, value)
        return value.reshape(()).to(like.dtype)

    def _is_learning(self) -> bool:
        """Whether what it computes now has a graph, whatever its arguments."""
        return torch.is_grad_enabled() and any(x.requires_grad for x in (*self.parameters(), *self.buffers()))

    def __setattr__(self, name: str, value: Any) -> None:
        registries = [vars(self).get(kind, {}) for kind in ("_parameters", "_buffers", "_modules")]
        if isinstance(getattr(type(self), name, None), property):
            return object.__setattr__(self, name, value)
        if not (isinstance(value, Tensor) and name in registries[1]):
            for registry in registries:
                registry.pop(name, None)
        if isinstance(value, Tensor) and not isinstance(value, nn.Parameter) and name not in registries[1]:
            vars(self).pop(name, None)
            return self.register_buffer(name, value)
        return super().__setattr__(name, value)

    def __setstate__(self, state: dict[str, Any]) -> None:
        if "_modules" in state:
            return super().__setstate__(state)
        nn.Module.__init__(self)  # it was pickled by a version in which it was no module
        for name, value in state.items():
            setattr(self, name, value)
        return None

    def __copy__(self) -> Self:
        """A copy whose attributes can be assigned without changing the original's."""
        twin = type(self).__new__(type(self))
        own = {kind: dict(vars(self)[kind]) for kind in ("_parameters", "_buffers", "_modules")}
        vars(twin).update(vars(self) | own)
        return twin

    def _load_from_state_dict(
        self, state_dict: dict[str, Any], prefix: str, metadata: dict[str, Any], *rest: Any
    ) -> None:
        if prefix and "version" not in metadata and not any(key.startswith(prefix) for key in state_dict):
            # It was saved by a version in which this was no module, so what this holds stays as it is.
            state_dict.update(self.state_dict(prefix=prefix, keep_vars=True))
        super()._load_from_state_dict(state_dict, prefix, metadata, *rest)

    def extra_repr(self) -> str:
        values = {name: getattr(self, name, None) for name in (*self._ranges, *self._shown)}
        shown = {name: value for name, value in values.items() if not isinstance(value, nn.Module | None)}
        return ", ".join(f"{name}={_describe(value)}" for name, value in shown.items())


def _describe(value: Any) -> str:
    if isinstance(value, Tensor):
        return repr(value.detach())
    return getattr(value, "__name__", None) or repr(value)


class Borrowed(nn.ModuleList):
    """The agents and task models behind some functions, which belong to someone else.

    `.to()`, `.eval()`, `.train()` and `state_dict()` reach them. They are left out of `parameters()`, so an optimiser
    over a rule's strengths does not train them, and `requires_grad_` does not freeze or thaw them.
    """

    def __init__(self, *users: object) -> None:
        super().__init__(dict.fromkeys(owner for user in users for owner in _owners(user)))

    def named_modules(self, memo: Any = None, prefix: str = "", remove_duplicate: bool = True) -> Iterator[Any]:
        yield prefix, self

    def apply(self, fn: Callable[[nn.Module], None]) -> Self:
        return self

    def __repr__(self) -> str:
        return f"Borrowed({', '.join(type(owner).__name__ for owner in self)})"


def _owners(user: object) -> list[nn.Module]:
    """The modules behind a method or a partial function."""
    if isinstance(user, partial):
        return [owner for part in user.args for owner in _owners(part)]
    owner = getattr(user, "__self__", user)
    return [owner] if isinstance(owner, nn.Module) else []

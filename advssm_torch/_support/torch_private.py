"""Every name of torch that we use and that it does not promise to keep.

If one is gone, `MISSING` names it. Kernels, tapes and the adjoint then stay off, and plain torch does all the work.
"""

from collections.abc import Callable, Mapping
from functools import reduce
from importlib import import_module
from operator import attrgetter
from typing import Any, NamedTuple

from torch import Tensor, nn
from torch.autograd import forward_ad

MISSING: list[str] = []


def _find(module: str, name: str, otherwise: Any = None) -> Any:
    try:
        return reduce(getattr, name.split("."), import_module(module))
    except (AttributeError, ImportError):
        MISSING.append(f"{module}.{name}")
        return otherwise


_dispatch_modes = _find("torch", "_C._len_torch_dispatch_stack", lambda: 0)
_has_function_modes = _find("torch", "_C._is_torch_function_mode_enabled")
_function_modes = _find("torch.overrides", "_get_current_function_mode_stack")
_DefaultDevice = _find("torch.utils._device", "DeviceContext")
_has_transforms = _find("torch", "_C._are_functorch_transforms_active", lambda: True)
_DispatchMode = _find("torch.utils._python_dispatch", "TorchDispatchMode", object)
next_node_number: Callable[[], int] = _find("torch.autograd", "_get_sequence_nr")
_find("torch.autograd.forward_ad", "_current_level")
_find("torch", "_C._functions.AddBackward0._sequence_nr")
_find("torch", "ops.aten.add.Tensor._schema")
_find("torch", "Tensor._version")


def is_watched() -> bool:
    """Whether something, such as the recording of a tape, follows each of torch's operators."""
    return _dispatch_modes() > 0


def is_transformed() -> bool:
    """Whether forward derivatives or a transform of `torch.func` may be under way."""
    return getattr(forward_ad, "_current_level", 0) >= 0 or _has_transforms()


def function_modes() -> list[Any]:
    """Those that are active, apart from the one that sets the default device."""
    return [x for x in _function_modes() if not isinstance(x, _DefaultDevice)] if _has_function_modes() else []


def node_number(node: Any) -> int:
    """The nodes of a thread's autograd graph are numbered in the order in which they were made."""
    return node._sequence_nr()


def version(tensor: Tensor) -> int:
    """It rises with each write in place, except those through `.data`."""
    return 0 if tensor.is_inference() else getattr(tensor, "_version", 0)


own_buffers: Callable[[nn.Module], Mapping[str, Tensor | None]] = attrgetter("_buffers")  # far faster than attributes


class Schema(NamedTuple):
    """Of one of `torch.ops.aten`."""

    name: str
    overload: str
    arguments: list[str]
    writes: bool


def schema_of(operator: Any) -> Schema:
    found = operator._schema
    return Schema(found.name.split("::")[1], found.overload_name, [x.name for x in found.arguments], found.is_mutable)


class OperatorMode(_DispatchMode):  # type: ignore[misc, valid-type]
    """Its `__torch_dispatch__` sees each operator, those of backward passes included."""

    @classmethod
    def _should_skip_dynamo(cls) -> bool:
        return False  # which would take a second to import


class AttentiveModule(nn.Module):
    """A module that is told when it is converted or loaded."""

    def converted(self, convert: Callable[[nn.Module], object]) -> None:
        """After `.to()` and its like. `convert` does the same to another module."""

    def loading(self, state: Mapping[str, Any], prefix: str) -> None:
        """Before `load_state_dict` writes to the module's own tensors."""

    def _apply(self, fn: Callable[[Tensor], Tensor], recurse: bool = True) -> Any:
        super()._apply(fn, recurse)
        self.converted(lambda other: other._apply(fn))
        return self

    def _load_from_state_dict(self, *arguments: Any, **options: Any) -> None:
        self.loading(*arguments[:2])
        super()._load_from_state_dict(*arguments, **options)

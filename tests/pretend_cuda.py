"""A pretend GPU, which counts the times that a real one would be waited for.

    with PretendCuda() as gpu:
        layer, obs = layer.to("cuda"), obs.to("cuda")
        gpu.clear()
        layer(obs).mean.sum().backward()
    assert not gpu.waits and not gpu.refused

The arithmetic is the CPU's. A storage is only marked as being on the device, and its tensors then say so.
"""

import sys
from collections import Counter

import numpy as np
import torch
from torch import Tensor
from torch.func import debug_unwrap
from torch.overrides import TorchFunctionMode, redispatch_function
from torch.utils._python_dispatch import TorchDispatchMode
from torch.utils._pytree import tree_leaves

DEVICE = torch.device("cuda", 0)

_ANSWERS = {"device": DEVICE, "is_cpu": False, "is_cuda": True}
_TO_PYTHON = "item tolist __bool__ __float__ __int__ __index__ __contains__ __format__ equal allclose is_nonzero"
_SIZED_BY_VALUES = "nonzero argwhere unique unique_consecutive masked_select bincount isin"
_RAISING = "cholesky eig eigh eigvals eigvalsh inv lstsq lu_factor matrix_exp matrix_rank pinv solve svd svdvals"
_READS = {*_TO_PYTHON.split(), *_SIZED_BY_VALUES.split(), *(f"linalg_{name}" for name in _RAISING.split())}
_MOVES = {"to", "cpu", "cuda", "type_as", "tensor", "as_tensor", "asarray", "new_tensor"}
_INDEXING = {"__getitem__", "__setitem__", "index_put", "index_put_"}
_TAKE_ONLY_A_SHAPE = {"expand_as", "view_as", "reshape_as"}
_UNSEEN = {"device", "_parse_to", "__set__", "_has_compatible_shallow_copy_type"}


def _storage(tensor):
    with torch._C.DisableTorchFunction():
        plain = debug_unwrap(tensor)
        return None if plain._is_zerotensor() else plain.untyped_storage()


def _on_device(value):
    return isinstance(value, Tensor) and hasattr(_storage(value), "pretends")


def _tensors(*trees):
    return [leaf for leaf in tree_leaves(trees) if isinstance(leaf, Tensor)]


def _mark_new(result, given):
    old = [_storage(tensor) for tensor in given]
    for storage in map(_storage, _tensors(result)):
        if storage is not None and not any(storage is each for each in old):
            storage.pretends = True


def _names_cuda(value):
    return isinstance(value, torch.device | str) and str(value).startswith("cuda")


def _line():
    """The innermost line of the package that is running, or else the caller's."""
    frame, outside = sys._getframe(), "?"
    while frame := frame.f_back:
        path = frame.f_code.co_filename.replace("\\", "/")
        _, ours, name = path.rpartition("/advssm_torch/")
        if ours and not name.startswith(("_support/", "ssm/calls")):
            return f"{name}:{frame.f_lineno}"
        if outside == "?" and not ours and path != __file__ and "/torch/" not in path:
            outside = f"{path.rpartition('/')[2]}:{frame.f_lineno}"
    return outside


class _MarkGradients(TorchDispatchMode):
    """Autograd's own operators never pass through Python's functions."""

    def __torch_dispatch__(self, operator, types, args=(), kwargs=None):
        with torch._C.DisableTorchFunction():
            result, given = operator(*args, **kwargs or {}), _tensors(args, kwargs)
        if any(map(_on_device, given)):
            _mark_new(result, given)
        return result


class PretendCuda(TorchFunctionMode):
    """While it is entered, "cuda" is a device. Its counters go by source line.

    - `reads`: values that the host asks for, and operations whose size or errors depend on values.
    - `uploads`: copies to the device without `non_blocking=True`, which wait as well.
    - `sent`: those with it, which do not.
    - `refused`: what CUDA would raise an error for, such as mixing devices.
    """

    def __init__(self):
        super().__init__()
        self.reads, self.uploads, self.sent, self.refused = Counter(), Counter(), Counter(), Counter()

    @property
    def waits(self):
        return self.reads + self.uploads

    def clear(self):
        """Forget the counts so far, but not what was refused."""
        for counter in (self.reads, self.uploads, self.sent):
            counter.clear()

    def __torch_function__(self, function, types, args=(), kwargs=None):
        name, kwargs = getattr(function, "__name__", ""), kwargs or {}
        if name == "__get__":
            attribute = getattr(function.__self__, "__name__", "")
            return _ANSWERS[attribute] if attribute in _ANSWERS and _on_device(args[0]) else function(*args)
        if name in _UNSEEN:
            return function(*args, **kwargs)
        if name in ("backward", "grad"):
            with self, _MarkGradients():  # so that a backward pass written in Python is counted too
                return redispatch_function(function, types, args, kwargs)
        given = _tensors(args, kwargs)
        there = any(map(_on_device, given))
        if name in _MOVES:
            return self._move(function, name, args, kwargs)
        if name == "copy_":
            self._count_copy(_on_device(args[1]), _on_device(args[0]), kwargs)
        elif there and name in _INDEXING:
            self._count_indexing(name, *args[:2])
            there = _on_device(args[0])
        elif there:
            self._count_call(name, args, kwargs, given)
        if kwargs.get("device") is not None:
            there, kwargs = _names_cuda(kwargs["device"]), _on_cpu(kwargs)
        if there and kwargs.get("generator") is not None:
            self.refused[f"{_line()} {name} with a CPU generator"] += 1
        result = function(*args, **kwargs)
        if there:
            _mark_new(result, given)
        return result

    def _move(self, function, name, args, kwargs):
        source, *others = args[::-1] if name == "new_tensor" else args
        places = [x for x in (kwargs.get("device"), *others) if isinstance(x, Tensor | torch.device | str)]
        before = _on_device(source)
        after = _on_device(places[0]) or _names_cuda(places[0]) if places else before
        after = {"cpu": False, "cuda": True}.get(name, after)
        self._count_copy(before, after, kwargs)
        args = ["cpu" if _names_cuda(x) else x for x in args]
        result = source if name == "cuda" else function(*args, **_on_cpu(kwargs))
        result = result if before == after else result.clone()
        if after:
            _mark_new(result, _tensors(args))
        return result

    def _count_copy(self, before, after, kwargs):
        if before != after:
            (self.reads if before else self.sent if kwargs.get("non_blocking") else self.uploads)[_line()] += 1

    def _count_indexing(self, name, indexed, index):
        parts = index if isinstance(index, tuple) else (index,)
        if not _on_device(indexed):
            self.refused[f"{_line()} {name} of a CPU tensor with one on the device"] += 1
        for part in parts:
            if _on_device(part) and (part.dtype == torch.bool or not part.dim()):
                self.reads[_line()] += 1
            elif isinstance(part, list | tuple | np.ndarray) or _is_on_host(part):
                self.uploads[_line()] += 1

    def _count_call(self, name, args, kwargs, given):
        sized_by_values = (
            (name == "where" and len(args) + len(kwargs) == 1)
            or (name == "one_hot" and len(args) + len(kwargs) == 1)
            or (name == "repeat_interleave" and len(given) > 1 and "output_size" not in kwargs)
        )
        if name in _READS or sized_by_values:
            self.reads[_line()] += 1
        if name in ("numpy", "__array__"):
            self.refused[f"{_line()} {name} of a tensor on the device"] += 1
        if name not in _TAKE_ONLY_A_SHAPE and any(map(_is_on_host, given)):
            self.refused[f"{_line()} {name} mixes devices"] += 1


def _is_on_host(value):
    """A single number goes with any device."""
    return isinstance(value, Tensor) and value.dim() > 0 and not _on_device(value)


def _on_cpu(kwargs):
    return kwargs | {"device": "cpu"} if _names_cuda(kwargs.get("device")) else kwargs

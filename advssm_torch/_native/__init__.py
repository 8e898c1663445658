"""The one door to everything that compiles or records. Where it declines, torch does the work."""

from importlib import import_module

from advssm_torch._native.kernels.kernel import LARGEST_SIZE, Kernel, can_take, compiled, torch_only
from advssm_torch._native.kernels.tracing import Program, trace
from advssm_torch._native.tapes.taped import PREDICTION, Tapes, taped, without_tapes

__all__ = [
    "LARGEST_SIZE",
    "PREDICTION",
    "Kernel",
    "Program",
    "Tapes",
    "can_take",
    "compiled",
    "preload",
    "taped",
    "torch_only",
    "trace",
    "without_tapes",
]


def preload() -> None:
    """Import LLVM now, in a process of which the workers will be copies."""
    import_module("advssm_torch._native.tapes.tape")

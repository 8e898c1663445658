"""The one door to everything that compiles or records. Where it declines, torch does the work."""

from importlib import import_module

from advssm_torch._native.admission import Declined, admit, can_take, torch_only
from advssm_torch._native.kernels.kernel import LARGEST_SIZE, Kernel, compiled
from advssm_torch._native.tapes.confinement import noting_foreign_code
from advssm_torch._native.tapes.looped import Looped
from advssm_torch._native.tapes.playback import Playback
from advssm_torch._native.tapes.snapshot import Attributes
from advssm_torch._native.tapes.taped import PREDICTION, Tapes, taped, without_tapes

__all__ = [
    "LARGEST_SIZE",
    "PREDICTION",
    "Declined",
    "Kernel",
    "Looped",
    "Playback",
    "Attributes",
    "Tapes",
    "admit",
    "can_take",
    "compiled",
    "noting_foreign_code",
    "preload",
    "taped",
    "torch_only",
    "without_tapes",
]


def preload() -> None:
    """Import LLVM now, in a process of which the workers will be copies."""
    import_module("advssm_torch._native.tapes.tape")

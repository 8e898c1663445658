"""The memory with which an agent is asked for its actions and values.

The loop carries that tensor and lends it for the length of a step. So an objective, a rule or an attack calls an agent
with memory as it calls any other, on any number of candidates, and cannot change what the agent remembers.
"""

from collections.abc import Callable, Iterator
from contextlib import AbstractContextManager, contextmanager, nullcontext
from contextvars import ContextVar
from typing import Any

from torch import Tensor

from advssm_torch._native import without_tapes

Remember = Callable[[Tensor], Tensor | None]  # from states to the memory after them; None for an agent without one

_lent: ContextVar[Tensor | None] = ContextVar("agent_memory", default=None)


def recalled() -> Tensor | None:
    """The memory (..., size) that is lent now. It has no columns at the start of an episode."""
    return _lent.get()


def recalling(memory: Tensor | None) -> AbstractContextManager[None]:
    """Lend this memory, whose leading axes broadcast against those of the states. None changes nothing."""
    return nullcontext() if memory is None else _lending(memory)


def recalling_part(index: Any) -> AbstractContextManager[None]:
    """Lend `memory[index]`, for work on some of the episodes."""
    memory = recalled()
    return recalling(None if memory is None else memory[index])


@contextmanager
def _lending(memory: Tensor) -> Iterator[None]:
    token = _lent.set(memory)
    try:
        with without_tapes():  # which would take the memory for a constant
            yield
    finally:
        _lent.reset(token)

"""The names of torch that it does not promise to keep."""

import torch


def is_watched() -> bool:
    """Whether something, such as the recording of a tape, follows each of torch's operators."""
    return torch._C._len_torch_dispatch_stack() > 0

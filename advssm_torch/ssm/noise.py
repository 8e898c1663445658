"""Common random numbers."""

from concurrent.futures import ThreadPoolExecutor

import torch
from torch import Tensor

from advssm_torch._support.torch_private import is_transformed
from advssm_torch.ssm.calls import in_plain_mode


class FixedNoise:
    """Standard normal draws that are the same at every call, in antithetic pairs.

    They are seeded from `generator`, or by a constant without one, so global random state is never touched.
    """

    def __init__(self, generator: torch.Generator | None = None) -> None:
        self.seed = 0
        if generator is not None:
            self.seed = int(torch.randint(2**62, (), generator=generator, device=generator.device))
        self._drawn: dict[tuple[int, int, torch.dtype, torch.device], Tensor] = {}

    @in_plain_mode
    def __call__(self, count: int, like: Tensor, size: int | None = None) -> Tensor:
        """(count, 1, …, 1, size), which broadcasts against `like` (..., n). `size` defaults to n."""
        size = like.shape[-1] if size is None else size
        key = (count, size, like.dtype, like.device)
        if key not in self._drawn and is_transformed():
            with ThreadPoolExecutor(1) as outside:  # `vmap` forbids draws, but only in its own thread
                self._drawn[key] = outside.submit(self._draw, *key).result()
        elif key not in self._drawn:
            self._drawn[key] = self._draw(*key)
        return self._drawn[key].reshape(count, *(1,) * (like.dim() - 1), size)

    def _draw(self, count: int, size: int, dtype: torch.dtype, device: torch.device) -> Tensor:
        generator = torch.Generator("cpu").manual_seed(self.seed)
        half = torch.randn((count + 1) // 2, size, generator=generator, dtype=torch.float64, device="cpu")
        return torch.stack([half, -half], 1).flatten(0, 1)[:count].to(device, dtype, non_blocking=True)

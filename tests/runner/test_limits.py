"""A size that cannot fit is refused before any work."""

import pytest

from advssm_torch.runner import limits


def test_the_advice_is_the_largest_size_that_fits(monkeypatch):
    monkeypatch.setattr(limits, "machine_memory", lambda: 8 * 10**9)
    with pytest.raises(ValueError, match="episodes=1000000000, steps=10 .* 800 GB .* lower episodes to 10000000 or"):
        limits.check_memory(80, {"episodes": 10**9, "steps": 10})
    limits.check_memory(80, {"episodes": 10**7, "steps": 10})
    with pytest.raises(ValueError, match="lower episodes and steps"):
        limits.check_memory(80, {"episodes": 10**200, "steps": 10**200})

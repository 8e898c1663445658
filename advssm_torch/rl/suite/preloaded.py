"""Importing this gives a worker process the modules that it needs."""

from advssm_torch._support.collector import importing_for_good
from advssm_torch._support.forkserver import restore_paths

restore_paths()
with importing_for_good():
    import advssm_torch.rl.attackers.standard
    import advssm_torch.rl.suite.suite  # noqa: F401
    from advssm_torch._native import preload

    preload()

"""Importing this gives a worker process the modules that it needs."""

from advssm_torch.collector import importing_for_good
from advssm_torch.forkserver import restore_paths

restore_paths()
with importing_for_good():
    import advssm_torch.evaluation.attacks.standard
    import advssm_torch.evaluation.suite
    import advssm_torch.tapes.tape  # noqa: F401

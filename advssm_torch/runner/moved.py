"""The modules that stored configurations name under `build`, and that have since moved."""

from typing import Any

_MOVED = {
    "advssm_torch.evaluation.attacks.one_step": "advssm_torch.rl.attackers.one_step",
    "advssm_torch.evaluation.attacks.drift": "advssm_torch.rl.attackers.drift_attack",
    "advssm_torch.evaluation.attacks.learned": "advssm_torch.rl.attackers.learned_attack",
    "advssm_torch.evaluation.attacks.value": "advssm_torch.rl.attackers.value_attack",
    "advssm_torch.jobs.suites": "advssm_torch.runner.arena",
}
_FIRST = {now: first for first, now in _MOVED.items()}


def current_spelling(build: str) -> str:
    place, colon, name = build.rpartition(":")
    return _MOVED.get(place, place) + colon + name


def first_spelling(config: Any, key: str = "") -> Any:
    """A configuration with every `build` as it was first released, so that a move does not change a run's digest."""
    if isinstance(config, dict):
        return {name: first_spelling(value, name) for name, value in config.items()}
    if key == "build" and isinstance(config, str):
        place, colon, name = config.rpartition(":")
        return _FIRST.get(place, place) + colon + name
    return config

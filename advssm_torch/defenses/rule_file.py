"""Reads a rule.pt of any format."""

import warnings
from pathlib import Path
from typing import Any

import torch

from advssm_torch.defenses.hardened import FORMAT_VERSION, HardenedFacts, HardenedRule
from advssm_torch.defenses.learned import LearnedRule, RuleFacts
from advssm_torch.defenses.trained import TrainedRule

_LARGEST_FILE = 2**26  # bytes


def load_rule(path: str | Path) -> TrainedRule:
    """Read the update rule that `experiment=harden` trained, frozen and on the CPU. Nothing in the file is run.

    A file of format 1 acts as it always did, with a warning: its rule may trust a reading beyond its attacker's region.

    Args:
        path: of a `rule.pt`.

    Raises:
        ValueError: if the file is missing, damaged, of another kind or from a later version.

    Example:
        >>> adv.load_rule(rl.BUNDLED / "hardened-CartPole-v1.pt").facts.task
        'CartPole-v1'
    """
    path = Path(path).expanduser()
    try:
        if path.stat().st_size > _LARGEST_FILE:
            raise ValueError(f"it is larger than {_LARGEST_FILE >> 20} MB")
        with warnings.catch_warnings(action="ignore"):
            stored = dict(torch.load(path, map_location="cpu", weights_only=True))
        if (version := stored.pop("format_version")) > FORMAT_VERSION:
            raise ValueError(f"it has format version {version}; upgrade advssm-torch")
        rule = _network(stored) if version == 1 else HardenedRule(HardenedFacts.model_validate(stored))
    except OSError as error:
        raise ValueError(f"cannot read the rule {path}: {error.strerror or error}") from error
    except Exception as error:  # torch and pydantic each fail in many ways
        reason = error if type(error) is ValueError else f"it is damaged or of another kind ({type(error).__name__})"
        raise ValueError(f"{path} is not a rule that experiment=harden wrote: {reason}") from error
    if version == 1:
        warnings.warn(
            f"{path} was hardened only against readings within the {rule.facts.coverage:.0%} region, and may fail "
            "outright against one just beyond it; experiment=harden now trains against any reading",
            stacklevel=2,
        )
    return rule.requires_grad_(False).eval()


def _network(stored: dict[str, Any]) -> LearnedRule:
    weights = stored.pop("weights")
    rule = LearnedRule(RuleFacts.model_validate(stored))
    rule.load_state_dict(weights)
    if not all(weight.isfinite().all() for weight in rule.parameters()):
        raise ValueError("it has NaN or infinite weights")
    return rule

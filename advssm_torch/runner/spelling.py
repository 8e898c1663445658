"""Suggestions for a name that is nearly right."""

import difflib
from collections.abc import Iterable, Iterator, Mapping
from importlib.resources import files
from typing import Any, TypeVar

import yaml

T = TypeVar("T")


def did_you_mean(word: str, choices: Iterable[str]) -> str:
    """Such as "; did you mean episodes?", or nothing. A dotted choice also matches by its last part."""
    others = sorted(set(choices) - {word}, key=len)
    close = [each for each in others if each.endswith(f".{word}")] or difflib.get_close_matches(word, others, 1, 0.7)
    return f"; did you mean {close[0]}?" if close else ""


def choose_from(where: str, name: str, entries: Mapping[str, T]) -> T:
    if name not in entries:
        raise ValueError(f"{where} has {name!r}, which is none of {', '.join(entries)}{did_you_mean(name, entries)}")
    return entries[name]


def known_keys() -> set[str]:
    """Every dotted key of any configuration file."""
    keys: set[str] = set()
    for entry in files("advssm_torch.conf").iterdir():
        for file in entry.iterdir() if entry.is_dir() else [entry]:
            if file.name.endswith(".yaml"):
                text = file.read_text(encoding="utf-8")
                in_group = entry.is_dir() and "@package _global_" not in text
                keys.update(_dotted({entry.name: yaml.safe_load(text)} if in_group else yaml.safe_load(text)))
    return {key for key in keys if not key.startswith("hydra.") and "defaults" not in key}


def _dotted(tree: Any) -> Iterator[str]:
    for name, value in tree.items() if isinstance(tree, dict) else ():
        yield str(name)
        yield from (f"{name}.{rest}" for rest in _dotted(value))


def explain_validation(error: Any, prefix: str = "") -> str:
    """A pydantic error in one line, by dotted keys."""
    reasons = []
    for item in error.errors():
        key = ".".join([*filter(None, [prefix]), *map(str, item["loc"])])
        if item["type"] in ("extra_forbidden", "unexpected_keyword_argument"):
            reasons.append(f"{key} is not a known key{did_you_mean(key, known_keys())}")
        elif item["type"] == "missing":
            reasons.append(f"{key} is required")
        else:
            given = "" if isinstance(item["input"], dict) else f"={item['input']}"
            reasons.append(f"{key}{given}: {item['msg'].removeprefix('Value error, ')}")
    return "; ".join(reasons)

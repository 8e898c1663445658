"""YAML from users: numbers such as 1e6 are numbers, a repeated key is an error, and the size has a limit."""

import re
from pathlib import Path
from typing import Any

import yaml

from advssm_torch.logs.read.text import decode

MAX_VALUES, MAX_DEPTH, MAX_BYTES = 1_000_000, 20, 30_000_000
_EXPONENT = re.compile(r"[-+]?(\d+\.?\d*|\.\d+)[eE][-+]?\d+$")


class _Loader(getattr(yaml, "CSafeLoader", yaml.SafeLoader)):  # type: ignore[misc]
    def construct_mapping(self, node: Any, deep: bool = False) -> Any:
        seen = set()
        for key in (key.value for key, _ in node.value if isinstance(key, yaml.ScalarNode)):
            if key in seen:
                raise ValueError(f"found duplicate key {key}")
            seen.add(key)
        return super().construct_mapping(node, deep)


class _Dumper(yaml.SafeDumper):
    """Quotes the text that `_Loader` would read as a number."""


for _kind in (_Loader, _Dumper):
    _kind.add_implicit_resolver("tag:yaml.org,2002:float", _EXPONENT, list("-+0123456789."))
_Loader.add_constructor("tag:yaml.org,2002:timestamp", _Loader.construct_yaml_str)


def read_yaml(path: Path) -> Any:
    """Raises ValueError or yaml.YAMLError."""
    text = decode(path, limit=MAX_BYTES)
    _check_size(text)
    return yaml.load(text, _Loader)


def to_yaml(fields: dict[str, Any]) -> str:
    return yaml.dump(fields, Dumper=_Dumper, default_flow_style=None, sort_keys=False, allow_unicode=True)


def _check_size(text: str) -> None:
    """Count the values as they would be with every alias written out, without writing any out."""
    total, sizes, unclosed = 0, dict[str | None, int](), list[tuple[str | None, int]]()
    for event in yaml.parse(text, _Loader):
        if isinstance(event, yaml.CollectionStartEvent):
            unclosed.append((event.anchor, total))
            sizes[event.anchor] = MAX_VALUES + 1  # until it closes, an alias of it would expand without end
        elif isinstance(event, yaml.CollectionEndEvent):
            anchor, before = unclosed.pop()
            sizes[anchor] = total - before
        if isinstance(event, yaml.NodeEvent):
            total += sizes.get(event.anchor, 1) if isinstance(event, yaml.AliasEvent) else 1
        if total > MAX_VALUES:
            raise ValueError(f"with its aliases written out, it is past the limit of {MAX_VALUES:,} values")
        if len(unclosed) > MAX_DEPTH:
            raise ValueError(f"it is nested deeper than the limit of {MAX_DEPTH} levels")

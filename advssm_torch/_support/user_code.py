"""Users' Python files as modules, which a worker process can import again under the same names."""

import hashlib
import importlib.util
import sys
from pathlib import Path
from types import ModuleType

_imported: dict[Path, ModuleType] = {}


def import_file(path: Path) -> ModuleType:
    path = path.expanduser().resolve()
    if path not in _imported:
        name = f"advssm_user_{hashlib.sha256(bytes(path)).hexdigest()[:12]}"
        spec = importlib.util.spec_from_file_location(name, path)
        assert spec is not None and spec.loader is not None
        sys.modules[name] = module = importlib.util.module_from_spec(spec)
        spec.loader.exec_module(module)
        _imported[path] = module
    return _imported[path]


def imported_files() -> tuple[Path, ...]:
    return tuple(path for path in _imported if path.exists())

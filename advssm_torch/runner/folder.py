"""Whether a run may use a folder that is not new."""

import hashlib
import json
import logging
import shutil
from collections.abc import Iterator, Mapping
from pathlib import Path
from typing import Any

from advssm_torch.runner.moved import first_spelling
from advssm_torch.runner.run import PROGRESS_FOLDER

log = logging.getLogger(__name__)

_HARMLESS = ("workers", "threads", "pdf", "animation")  # no table depends on these
_ADVICE = "choose another hydra.run.dir, or delete the folder"


class FolderInUse(ValueError):
    """A folder holds results that a run would overwrite."""


def fingerprint(config: Mapping[str, Any], folder: Path) -> dict[str, str]:
    """Digests of the settings, and of the files that they name."""
    relevant = {key: value for key, value in config.items() if key not in _HARMLESS}
    files = hashlib.sha256()
    for path in _named_files(relevant):
        if folder.resolve() not in path.resolve().parents:
            with path.open("rb") as file:
                files.update(hashlib.file_digest(file, "sha256").digest())
    settings = hashlib.sha256(json.dumps(first_spelling(relevant), sort_keys=True, default=str).encode())
    return {"settings": settings.hexdigest(), "files": files.hexdigest()}


def _named_files(value: Any, key: str = "") -> Iterator[Path]:
    if isinstance(value, Mapping):
        for name, each in sorted(value.items(), key=lambda item: str(item[0])):
            yield from _named_files(each, name)
    elif isinstance(value, list):
        for each in value:
            yield from _named_files(each, key)
    elif isinstance(value, str) and (key in ("path", "normalization", "model") or ".py:" in value):
        path = Path(value.rpartition(":")[0] if ".py:" in value else value).expanduser()
        if path.is_file():
            yield path


def claim_folder(folder: Path, own: Mapping[str, str]) -> None:
    """Make way for a run with this fingerprint. Raises `FolderInUse` if that would lose another run's results.

    An unfinished run of the same settings keeps its progress. Its other output is written again, and so goes now.
    """
    if not (folder / "run.json").exists():
        return
    try:
        record = json.loads((folder / "run.json").read_text(encoding="utf-8"))
        status, tables, earlier = record["status"], record["tables"], record.get("fingerprint", {})
    except (KeyError, TypeError, ValueError) as error:
        raise FolderInUse(f"{folder} has a run.json that is not ours; {_ADVICE}") from error
    has_progress = (folder / PROGRESS_FOLDER).exists()
    if (tables or has_progress) and earlier.get("settings") != own["settings"]:
        raise FolderInUse(f"{folder} holds a run with other settings, which .hydra/overrides.yaml lists; {_ADVICE}")
    if has_progress and earlier["files"] != own["files"]:
        raise FolderInUse(f"{folder} holds an unfinished run, and a file that it read has changed since; {_ADVICE}")
    if status == "finished":
        log.warning("%s holds a finished run of the same settings, which this one replaces", folder)
        shutil.rmtree(folder / PROGRESS_FOLDER, ignore_errors=True)
    stale = [*(f"{name}.csv" for name in tables), *record.get("figures", [])]
    for path in (*(folder / Path(name).name for name in stale), *folder.glob("events.out.tfevents.*")):
        path.unlink(missing_ok=True)

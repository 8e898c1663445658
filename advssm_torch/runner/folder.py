"""Whether a run may use a folder that is not new."""

import hashlib
import json
import logging
import shutil
from collections.abc import Callable, Iterator, Mapping
from contextlib import suppress
from pathlib import Path
from typing import Any

from hydra.errors import HydraException
from omegaconf import OmegaConf
from omegaconf.errors import OmegaConfBaseException

from advssm_torch.runner.moved import first_spelling
from advssm_torch.runner.run import PROGRESS_FOLDER
from advssm_torch.runner.saved import SAVED_FOLDER, changed_keys, composed, read_yaml
from advssm_torch.runner.settings import Common

log = logging.getLogger(__name__)

_HARMLESS = ("workers", "threads", "pdf", "animation")  # no table depends on these
_ADVICE = "choose another hydra.run.dir, or delete the folder"
_UNREADABLE = (ValueError, KeyError, TypeError, HydraException, OmegaConfBaseException)

Reader = Callable[[Mapping[str, Any]], Common]


class FolderInUse(ValueError):
    """A folder holds results that a run would overwrite."""


def decisive(settings: Common) -> dict[str, Any]:
    """The settings on which a run's tables depend, as run.json keeps them."""
    relevant = {key: value for key, value in settings.model_dump().items() if key not in _HARMLESS}
    return json.loads(json.dumps(relevant, default=str))


def fingerprint(settings: Mapping[str, Any], folder: Path) -> dict[str, str]:
    """Digests of the decisive settings, and of the files that they name."""
    files = hashlib.sha256()
    for path in _named_files(settings):
        if folder.resolve() not in path.resolve().parents:
            with path.open("rb") as file:
                files.update(hashlib.file_digest(file, "sha256").digest())
    digest = hashlib.sha256(json.dumps(first_spelling(settings), sort_keys=True).encode())
    return {"settings": digest.hexdigest(), "files": files.hexdigest()}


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


def _from_saved(folder: Path, today: Mapping[str, Any], own: dict[str, Any], read: Reader) -> dict[str, Any]:
    """Version 0.1.0 recorded only a digest of its settings. Its saved configuration has them, but for newer keys."""
    saved = read_yaml(folder / SAVED_FOLDER / "config.yaml")
    with suppress(*_UNREADABLE):
        if decisive(read(saved)) == own:
            return own
    completed: Any = OmegaConf.to_container(OmegaConf.merge(today, saved))
    return decisive(read(completed))


def _earlier_settings(folder: Path, record: Mapping[str, Any], own: dict[str, Any], read: Reader) -> dict[str, Any]:
    """The settings of the run in `folder`. Raises `FolderInUse` unless they are `own`, but for keys added since.

    Such a key must have the value that the earlier run's command would give it today.
    """
    today: dict[str, Any] = {}
    default: dict[str, Any] = {}
    with suppress(*_UNREADABLE):  # then no new key is known to stand at its default
        today = composed(read_yaml(folder / SAVED_FOLDER / "overrides.yaml"))
        default = decisive(read(today))
    try:
        earlier = record.get("settings") or _from_saved(folder, today, own, read)
    except _UNREADABLE as error:
        raise FolderInUse(f"{folder} holds a run with other settings; {_ADVICE}") from error
    if keys := list(changed_keys(*map(first_spelling, (earlier, own, default)))):
        raise FolderInUse(
            f"{folder} holds a run with other settings of {', '.join(keys[:3])}{' and more' * (len(keys) > 3)}; "
            f"{_ADVICE}. To go on with its own, pass only hydra.run.dir and --config-path {folder / SAVED_FOLDER}"
        )
    return earlier


def claim_folder(folder: Path, own: dict[str, Any], read: Reader) -> None:
    """Make way for a run with these decisive settings. Raises `FolderInUse` if that would lose another run's results.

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
    digests = fingerprint(own, folder)
    if (tables or has_progress) and earlier.get("settings") != digests["settings"]:
        digests = fingerprint(_earlier_settings(folder, record, own, read), folder)
    if has_progress and earlier.get("files") != digests["files"]:
        raise FolderInUse(f"{folder} holds an unfinished run, and a file that it read has changed since; {_ADVICE}")
    if status == "finished":
        log.warning("%s holds a finished run of the same settings, which this one replaces", folder)
        shutil.rmtree(folder / PROGRESS_FOLDER, ignore_errors=True)
    stale = [*(f"{name}.csv" for name in tables), *record.get("figures", [])]
    for path in (*(folder / Path(name).name for name in stale), *folder.glob("events.out.tfevents.*")):
        path.unlink(missing_ok=True)

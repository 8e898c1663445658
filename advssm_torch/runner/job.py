"""Runs one experiment from a plain configuration into a folder, and redraws a stored one."""

import importlib
import logging
import pkgutil
import time
from collections.abc import Callable, Mapping
from pathlib import Path
from types import ModuleType
from typing import Any

import matplotlib
import torch

from advssm_torch import experiments
from advssm_torch._support.style import RC
from advssm_torch.runner.folder import claim_folder, decisive, fingerprint
from advssm_torch.runner.run import Run, open_run, save_figures

log = logging.getLogger(__name__)


def _experiment(name: str) -> ModuleType:
    for found in pkgutil.walk_packages(experiments.__path__, f"{experiments.__name__}."):
        if not found.ispkg and found.name.rpartition(".")[2] == name:
            return importlib.import_module(found.name)
    raise ValueError(f"there is no experiment named {name!r}")


def read_settings(config: Mapping[str, Any]) -> Any:
    """The experiment's settings. Raises ValueError for an unknown key or a bad value."""
    return _experiment(config["experiment"]["name"]).Settings.read(config)


def run_job(
    config: Mapping[str, Any],
    folder: Path,
    hyperparameters: Mapping[str, str | float],
    claimed: Callable[[], None] = lambda: None,
) -> None:
    """Check the whole configuration, compute the tables, then draw from them as they were stored.

    An unfinished run of the same settings in `folder` is resumed. Raises `FolderInUse` for one of other settings.
    `claimed` is called once the folder is this run's.
    """
    settings = read_settings(config)
    own = decisive(settings)
    claim_folder(folder, own, read_settings)
    claimed()
    name = settings.experiment.name
    # Jobs of a sweep may share a process. Ours take their dtype and draws as arguments, but a user's task may not.
    torch.set_num_threads(settings.threads)
    torch.set_default_dtype(torch.float32)
    torch.manual_seed(settings.seed)
    facts = {key: getattr(settings, key) for key in ("seed", "device", "dtype", "threads")}
    facts |= {"fingerprint": fingerprint(own, folder), "settings": own}
    run, status, began = Run(folder, {"experiment": name, **facts}, hyperparameters), "failed", time.monotonic()
    try:
        _experiment(name).compute(settings, run)
        for path in redraw(folder, pdf=settings.pdf):
            run.note_figure(path)
        status = "finished"
    except KeyboardInterrupt:
        status = "interrupted"
        log.warning("what was finished is kept in %s", folder)
        raise
    finally:
        run.note(seconds=round(time.monotonic() - began, 1))
        run.close(status)
    log.info("results are in %s", folder)


def redraw(folder: Path, *, pdf: bool = False) -> list[Path]:
    """Draw a run's figures from its tables."""
    record, tables = open_run(folder)
    with matplotlib.rc_context(RC):
        try:
            figures = _experiment(record["experiment"]).draw(tables)
        except KeyError as error:
            raise ValueError(f"{folder} has no {error} to draw from; its status is {record['status']}") from error
        return save_figures(folder, figures, ["png", "pdf"] if pdf else ["png"])

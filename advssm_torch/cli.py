"""The `advssm` command. This is the only file that starts Hydra's jobs.

The heavy modules are imported only once the configuration is read, so that the workers can start meanwhile.
"""

import argparse
import logging
import os
import re
import signal
import sys
from functools import partial
from importlib.resources import files
from pathlib import Path
from typing import Any

import hydra
import joblib
from hydra.core.config_store import ConfigStore
from hydra.core.hydra_config import HydraConfig
from hydra.errors import HydraException
from hydra.experimental.callback import Callback
from hydra.types import RunMode
from omegaconf import DictConfig, OmegaConf
from omegaconf.errors import MissingMandatoryValue, OmegaConfBaseException
from pydantic import ValidationError

from advssm_torch._support.collector import importing_for_good
from advssm_torch._support.forkserver import start_forkserver
from advssm_torch.runner.saved import SAVED_FOLDER, read_yaml
from advssm_torch.runner.spelling import did_you_mean, explain_validation, known_keys
from advssm_torch.runner.terminal import tolerate_narrow_encodings

log = logging.getLogger("advssm")

# What bad input raises. Anything else is a fault, and gets its traceback.
_INPUT_ERRORS = (ValueError, OSError, HydraException, OmegaConfBaseException)


class JobFailed(Exception):
    """A job of a sweep has failed, and has said why in its log."""


class GatherAtEnd(Callback):
    """Does `advssm gather` when a sweep has finished. conf/config.yaml names this class."""

    def on_multirun_end(self, config: DictConfig, **_: Any) -> None:
        from advssm_torch.runner.sweep import write_gathered

        write_gathered(Path(config.hydra.sweep.dir))


def _explain(error: Exception) -> str:
    if isinstance(error, ValidationError):
        return explain_validation(error)
    if isinstance(error, MissingMandatoryValue):
        return f"{error.full_key} is required; add {error.full_key}=... to the command"
    text = str(error)
    if unknown := re.match(r"Could not override '([\w.]+)'", text):
        key, known = unknown[1], known_keys()
        if key in known:
            return f"{key} is not a key of this experiment, task or agent; --cfg job lists those that are"
        return f"{key} is not a known key{did_you_mean(key, known)}"
    if missing := re.search(r"Could not find '(\w+)/(.*)'\s+Available options in '\w+':((\n\t.*)+)", text):
        group, name, options = missing[1], missing[2], missing[3].split()
        return f"there is no {group}/{name}{did_you_mean(name, options) or '; choose from ' + ', '.join(options)}"
    return text.split("\nConfig search path")[0].split("\nTo append")[0].strip()


def _hyperparameters(config: DictConfig, overrides: list[str]) -> dict[str, str | float]:
    """The experiment, the seed and whatever was overridden, which are the same keys in every job of a sweep.

    TensorBoard opens with five columns, so constant keys would crowd out the swept ones.
    """
    from advssm_torch.runner.sweep import parse_overrides

    experiment = HydraConfig.get().runtime.choices.get("experiment") or config.experiment.name
    values: dict[str, str | float] = {"experiment": experiment, "seed": config.seed}
    for key, text in parse_overrides(overrides).items():
        value = OmegaConf.select(config, key, default=text)
        values[key] = value if isinstance(value, int | float | str) else text
    return values


def _save_configuration(config: DictConfig, overrides: list[str], folder: Path) -> None:
    """What Hydra would write itself, but before we could refuse a folder that holds another run."""
    from advssm_torch._support.files import write_text

    parts = {"config": config, "hydra": {"hydra": HydraConfig.get()}, "overrides": overrides}
    (folder / SAVED_FOLDER).mkdir(exist_ok=True)
    for name, part in parts.items():
        write_text(folder / SAVED_FOLDER / f"{name}.yaml", OmegaConf.to_yaml(part))


def _job(config: DictConfig, inherited: list[str]) -> None:
    """`inherited` are the overrides of the run that this one repeats."""
    folder = Path(HydraConfig.get().runtime.output_dir)
    given = list(HydraConfig.get().overrides.task)
    overrides = [*(each for each in inherited if each not in given), *given]
    save = partial(_save_configuration, config, overrides, folder)
    try:
        plain: Any = OmegaConf.to_container(config)
        if HydraConfig.get().mode == RunMode.RUN:
            if plain.get("workers") is None:
                plain["workers"] = min(2, joblib.cpu_count())
            if "attacks" in plain and isinstance(workers := plain["workers"], int) and workers > 1:
                start_forkserver("advssm_torch.rl.suite.preloaded", max(1, joblib.cpu_count() // workers))
        with importing_for_good():
            from advssm_torch.runner.job import run_job
        if not (folder / "run.json").exists():
            save()  # so that a job with bad settings can be gathered too
        run_job(plain, folder, _hyperparameters(config, overrides), save)
    except Exception as error:
        # Hydra reports only a sweep's first failure, at the end, and in no job's log.
        log.error(_explain(error), exc_info=not isinstance(error, _INPUT_ERRORS))
        if HydraConfig.get().mode == RunMode.RUN:
            sys.exit(1)
        raise JobFailed(folder) from None


def _place_configuration(arguments: list[str]) -> tuple[list[str], list[str]]:
    """The arguments for Hydra, and the overrides of a run that they repeat.

    Hydra would look for a relative --config-path in our package. And a whole configuration, as a run saves it, lacks
    our settings of Hydra itself: where runs go, how they log, and that a folder's record is not overwritten.
    """
    parser = argparse.ArgumentParser(prog="advssm", add_help=False, allow_abbrev=False)
    for word in ("path", "dir", "name"):
        parser.add_argument(f"--config-{word}", f"-c{word[0]}", dest=word)
    parser.add_argument("--cfg", "-c")  # or it would pass for an abbreviation
    options, rest = parser.parse_known_args(arguments)
    folder = Path(options.path or options.dir or "").expanduser().absolute()
    file = folder / f"{(options.name or 'config').removesuffix('.yaml')}.yaml"
    if not (options.path or options.dir) or not file.is_file():
        return arguments, []
    config = read_yaml(file)
    if not isinstance(config, dict) or "defaults" in config:
        return [*arguments, *([f"--config-path={folder}"] if options.path else [])], []
    if not isinstance(config.get("experiment"), dict) or "name" not in config["experiment"]:
        if not (options.path or options.name):  # the folder only adds groups
            return arguments, []
        raise ValueError(f"{file} has neither experiment.name nor a defaults list; a run's own is .hydra/config.yaml")
    ours: Any = OmegaConf.create(files("advssm_torch.conf").joinpath("config.yaml").read_text(encoding="utf-8"))
    ours.hydra.run.dir = "outputs/${now:%Y-%m-%d_%H-%M-%S-%f}_${experiment.name}"
    ConfigStore.instance().store("repeated", OmegaConf.merge(OmegaConf.masked_copy(ours, "hydra"), config))
    overrides = folder / "overrides.yaml"
    shown = [f"--cfg={options.cfg}"] if options.cfg else []
    return [*rest, *shown, "--config-name=repeated"], read_yaml(overrides) if overrides.is_file() else []


def _tool(arguments: list[str]) -> None:
    from advssm_torch.runner.job import redraw
    from advssm_torch.runner.sweep import write_gathered

    parser = argparse.ArgumentParser(prog="advssm")
    commands = parser.add_subparsers(dest="command", required=True)
    drawing = commands.add_parser("redraw", help="draw a run's figures again from its tables")
    drawing.add_argument("folder", type=Path)
    drawing.add_argument("--pdf", action="store_true", help="write PDF as well as PNG")
    joining = commands.add_parser("gather", help="join a sweep's tables, and compare its agents in one figure")
    joining.add_argument("folder", type=Path)
    joining.add_argument("--table", default="summary", help="the table to join (default: summary)")
    options = parser.parse_args(arguments)
    if options.command == "redraw":
        print(*redraw(options.folder, pdf=options.pdf), sep="\n")
    else:
        print(*write_gathered(options.folder, options.table), sep="\n")


def main() -> None:
    os.environ["HYDRA_FULL_ERROR"] = "1"  # Hydra then raises its errors, and leaves their wording to us
    tolerate_narrow_encodings()
    signal.signal(signal.SIGTERM, signal.default_int_handler)
    try:
        if sys.argv[1:2] in (["redraw"], ["gather"]):
            _tool(sys.argv[1:])
        else:
            sys.argv[1:], inherited = _place_configuration(sys.argv[1:])
            hydra.main("pkg://advssm_torch.conf", "config", version_base="1.3")(lambda job: _job(job, inherited))()
    except JobFailed as failure:
        sys.exit(f"error: at least one job failed; see advssm.log in {failure}")
    except _INPUT_ERRORS as error:
        sys.exit(f"error: {_explain(error)}")
    except KeyboardInterrupt:
        print(
            "interrupted; to resume, add hydra.run.dir=FOLDER (in a sweep, hydra.sweep.dir) to the same command",
            file=sys.stderr,
        )
        sys.exit(130)

"""The `advssm` command. This is the only file that knows Hydra's run-time."""

import argparse
import logging
import os
import signal
import sys
from pathlib import Path
from typing import Any

import hydra
import joblib
from hydra.core.hydra_config import HydraConfig
from hydra.errors import HydraException
from hydra.types import RunMode
from omegaconf import DictConfig, OmegaConf
from omegaconf.errors import MissingMandatoryValue, OmegaConfBaseException
from pydantic import ValidationError

from advssm_torch.jobs.job import redraw, run_job
from advssm_torch.reporting.files import write_table
from advssm_torch.reporting.sweep import gather, parse_overrides

log = logging.getLogger("advssm")

# What bad input raises. Anything else is a fault, and gets its traceback.
_INPUT_ERRORS = (ValueError, OSError, HydraException, OmegaConfBaseException)


class JobFailed(Exception):
    """A job of a sweep has failed, and has said why in its log."""


def _explain(error: Exception) -> str:
    if isinstance(error, ValidationError):
        return "; ".join(_explain_field(item) for item in error.errors())
    if isinstance(error, MissingMandatoryValue):
        return f"{error.full_key} is required; add {error.full_key}=... to the command"
    return str(error).split("\nConfig search path")[0].split("\nTo append")[0].strip()


def _explain_field(item: Any) -> str:
    key = ".".join(map(str, item["loc"]))
    if item["type"] in ("extra_forbidden", "unexpected_keyword_argument"):
        return f"{key} is not a known key"
    if item["type"] == "missing":
        return f"{key} is required"
    return f"{key}={item['input']}: {item['msg'].removeprefix('Value error, ')}"


def _hyperparameters(config: DictConfig) -> dict[str, str | float]:
    """The experiment, the seed and whatever was overridden, which are the same keys in every job of a sweep.

    TensorBoard opens with five columns, so constant keys would crowd out the swept ones.
    """
    context = HydraConfig.get()
    values: dict[str, str | float] = {"experiment": context.runtime.choices["experiment"], "seed": config.seed}
    for key, text in parse_overrides(list(context.overrides.task)).items():
        value = OmegaConf.select(config, key, default=text)
        values[key] = value if isinstance(value, int | float | str) else text
    return values


def _job(config: DictConfig) -> None:
    try:
        plain: Any = OmegaConf.to_container(config, resolve=True, throw_on_missing=True)
        if plain.get("workers") is None and HydraConfig.get().mode == RunMode.RUN:
            plain["workers"] = min(2, joblib.cpu_count())
        run_job(plain, Path(HydraConfig.get().runtime.output_dir), _hyperparameters(config))
    except Exception as error:
        # Hydra reports only a sweep's first failure, at the end, and in no job's log.
        log.error(_explain(error), exc_info=not isinstance(error, _INPUT_ERRORS))
        if HydraConfig.get().mode == RunMode.RUN:
            sys.exit(1)
        raise JobFailed(HydraConfig.get().runtime.output_dir) from None


def _tool(arguments: list[str]) -> None:
    parser = argparse.ArgumentParser(prog="advssm")
    commands = parser.add_subparsers(dest="command", required=True)
    drawing = commands.add_parser("redraw", help="draw a run's figures again from its tables")
    drawing.add_argument("folder", type=Path)
    drawing.add_argument("--pdf", action="store_true", help="write PDF as well as PNG")
    joining = commands.add_parser("gather", help="join a sweep's tables into FOLDER/gathered.csv")
    joining.add_argument("folder", type=Path)
    joining.add_argument("--table", default="summary", help="the table to join (default: summary)")
    options = parser.parse_args(arguments)
    if options.command == "redraw":
        print(*redraw(options.folder, pdf=options.pdf), sep="\n")
    else:
        write_table(options.folder / "gathered.csv", gather(options.folder, options.table))
        print(options.folder / "gathered.csv")


def main() -> None:
    os.environ["HYDRA_FULL_ERROR"] = "1"  # Hydra then raises its errors, and leaves their wording to us
    signal.signal(signal.SIGTERM, signal.default_int_handler)
    try:
        if sys.argv[1:2] in (["redraw"], ["gather"]):
            _tool(sys.argv[1:])
        else:
            hydra.main("pkg://advssm_torch.conf", "config", version_base="1.3")(_job)()
    except JobFailed as failure:
        sys.exit(f"error: at least one job failed; see advssm.log in {failure}")
    except _INPUT_ERRORS as error:
        sys.exit(f"error: {_explain(error)}")
    except KeyboardInterrupt:
        print("interrupted; the finished conditions are in the run's folder", file=sys.stderr)
        sys.exit(130)

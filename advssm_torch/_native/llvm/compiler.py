"""Turns a recorded function into machine code for this processor, and keeps that on disk."""

import ctypes
import hashlib
import logging
import os
import stat
import sys
import time
from collections.abc import Callable
from contextlib import suppress
from functools import cache
from pathlib import Path
from threading import Lock
from typing import Any
from uuid import uuid4

from llvmlite import binding, ir

log = logging.getLogger(__name__)

_lock = Lock()
_engines: list[Any] = []  # which own the code


@cache
def _processor() -> tuple[str, str]:
    binding.check_jit_execution()
    binding.initialize_native_target()
    binding.initialize_native_asmprinter()
    try:
        return binding.get_host_cpu_name(), binding.get_host_cpu_features().flatten()
    except RuntimeError:
        return binding.get_host_cpu_name(), ""


def vector_bytes() -> int:
    """How much all vector registers hold together."""
    features = _processor()[1].split(",")
    return 32 * 64 if "+avx512f" in features else 16 * 32 if "+avx" in features or "+neon" in features else 16 * 16


def _machine(effort: int = 3) -> Any:
    cpu, features = _processor()
    return binding.Target.from_triple(binding.get_process_triple()).create_target_machine(
        cpu, features, opt=effort, jit=True
    )


def cache_folder() -> Path:
    home = Path(os.environ.get("XDG_CACHE_HOME", ""))
    return (home if home.is_absolute() else Path.home() / ".cache") / "advssm_torch"


def _check_private(status: os.stat_result) -> None:
    """Machine code that someone else could have written must not run."""
    if status.st_uid != os.getuid() or status.st_mode & (stat.S_IWGRP | stat.S_IWOTH):
        raise PermissionError(f"others may write to the kernel cache {cache_folder()}, so it is not used")


@cache
def _sources() -> bytes:
    return b"".join(path.read_bytes() for path in sorted(Path(__file__).parents[1].rglob("*.py")))


def _compile(source: str, quick: bool) -> bytes:
    machine, module = _machine(0 if quick else 3), binding.parse_assembly(source)
    module.triple, module.data_layout = machine.triple, str(machine.target_data)
    module.verify()
    if not quick:
        options = binding.create_pipeline_tuning_options(speed_level=3)
        options.loop_vectorization = False  # rows are vectors already
        passes = binding.create_pass_builder(machine, options)
        passes.getModulePassManager().run(module, passes)
    return machine.emit_object(module)


def _machine_code(name: str, variant: object, record: Callable[[], ir.Module], quick: bool) -> bytes:
    """A file is named after all that decides its contents, and starts with their hash, so it is never stale or torn."""
    key = hashlib.sha256(
        repr((variant, quick, sys.platform, _processor(), binding.llvm_version_info)).encode() + _sources()
    )
    filename = f"{name}-{key.hexdigest()[:32]}.kernel"
    with suppress(OSError, RuntimeError), (cache_folder() / filename).open("rb") as file:
        _check_private(cache_folder().stat())
        _check_private(os.fstat(file.fileno()))
        stored = file.read()
        if stored[:32] == hashlib.sha256(stored[32:]).digest():
            return stored[32:]
    began = time.perf_counter()
    code = _compile(str(record()), quick)
    log.debug("compiled the kernel %s in %.2f s", name, time.perf_counter() - began)
    try:
        cache_folder().mkdir(0o700, parents=True, exist_ok=True)
        _check_private(cache_folder().stat())
        draft = cache_folder() / f"{uuid4().hex}.draft"
        draft.touch(0o600)
        draft.write_bytes(hashlib.sha256(code).digest() + code)
        draft.replace(cache_folder() / filename)
    except (OSError, RuntimeError) as error:
        log.info("the next process will compile %s again: %s", name, error)
    return code


def load(name: str, variant: object, record: Callable[[], ir.Module], quick: bool) -> Callable[[bytes], int]:
    """The function `name`, from bytes to an integer, of the module that `record` makes for this `variant`."""
    with _lock:
        engine = binding.create_mcjit_compiler(binding.parse_assembly(""), _machine())
        engine.add_object_file(binding.ObjectFileRef.from_data(_machine_code(name, variant, record, quick)))
        engine.finalize_object()
        _engines.append(engine)
        return ctypes.CFUNCTYPE(ctypes.c_int64, ctypes.c_char_p)(engine.get_function_address(name))

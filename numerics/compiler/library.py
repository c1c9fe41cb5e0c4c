"""Compiles a kernel for this processor, keeps its object code in the user's cache, and loads it."""

import ctypes
import logging
import os
import sys
import tempfile
import threading
import zlib
from collections.abc import Callable
from contextlib import suppress
from functools import cache
from pathlib import Path
from typing import Any

import llvmlite
import platformdirs
from llvmlite import binding as llvm

from coopt.numerics.compiler.parts import Helper

logger = logging.getLogger("coopt")

_CALL = ctypes.PYFUNCTYPE(ctypes.c_int64, ctypes.py_object, ctypes.py_object)
_lock = threading.Lock()  # of the engine


def loaded(helper: Helper, signature: Any, width: int) -> Callable[..., int]:
    function = helper.function
    folder = _folder(Path(function.__code__.co_filename).parent)
    key = zlib.crc32(repr((folder.name, function.__module__, signature)).encode())
    symbol = f"{function.__name__}_{width}_{key:08x}"
    with _lock:
        engine = _engine()
        if not engine.get_function_address(symbol):
            machine_code = _stored(path := folder / f"{symbol}.o")
            if machine_code is None:
                _announce(folder)
                _store(path, machine_code := _compiled(symbol, helper, signature, width))
            engine.add_object_file(llvm.ObjectFileRef.from_data(machine_code))
            engine.finalize_object()
        return _CALL(engine.get_function_address(symbol))


@cache
def _engine() -> Any:
    return llvm.create_mcjit_compiler(llvm.parse_assembly(""), _machine())


def _compiled(symbol: str, helper: Helper, signature: Any, width: int) -> bytes:
    from coopt.numerics.compiler.entry import module_text

    machine = _machine()
    module = llvm.parse_assembly(module_text(symbol, helper, signature, width))
    module.triple, module.data_layout = machine.triple, str(machine.target_data)
    module.verify()
    tuning = llvm.create_pipeline_tuning_options(speed_level=2)
    tuning.loop_vectorization = tuning.slp_vectorization = tuning.loop_interleaving = False
    builder = llvm.create_pass_builder(machine, tuning)
    builder.getModulePassManager().run(module, builder)
    return bytes(machine.emit_object(module))


def _machine() -> Any:
    """A new one each time, since an engine takes it over."""
    triple, cpu, features = _host()
    return llvm.Target.from_triple(triple).create_target_machine(cpu, features, jit=True)


@cache
def _host() -> tuple[str, str, str]:
    llvm.initialize_native_target()
    llvm.initialize_native_asmprinter()
    features = llvm.get_host_cpu_features().flatten()
    return llvm.get_process_triple(), llvm.get_host_cpu_name(), features


@cache
def _folder(sources: Path) -> Path:
    """Named by all that the code depends on, since machines and releases may share one home."""
    key = zlib.crc32(repr((_host(), llvmlite.__version__, sys.version)).encode())
    for file in [*sorted(sources.glob("*.py")), *sorted(Path(__file__).parent.glob("*.py"))]:
        key = zlib.crc32(file.read_bytes(), key)
    return platformdirs.user_cache_path("coopt") / f"kernels-{key:08x}"


@cache
def _announce(folder: Path) -> None:
    with suppress(OSError):
        folder.mkdir(0o700, parents=True, exist_ok=True)
    if os.access(folder, os.W_OK):
        fate = f"Later runs with batches of this size will find them in {folder}"
    else:
        fate = f"Every run will, as {folder} cannot be written: set XDG_CACHE_HOME to another place"
    logger.warning("compiling the vector kernels, which takes a few seconds. %s", fate)


def _stored(path: Path) -> bytes | None:
    """A file ends with its checksum, since damaged code would crash the process."""
    with suppress(OSError):
        content = path.read_bytes()
        if len(content) > 4 and content[-4:] == zlib.crc32(content[:-4]).to_bytes(4):
            return content[:-4]
    return None


def _store(path: Path, machine_code: bytes) -> None:
    with suppress(OSError):  # then the next process compiles again
        path.parent.mkdir(0o700, parents=True, exist_ok=True)
        with tempfile.NamedTemporaryFile(dir=path.parent, delete=False) as file:
            file.write(machine_code + zlib.crc32(machine_code).to_bytes(4))
        os.replace(file.name, path)

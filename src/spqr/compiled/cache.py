"""Compiled kernels on disk. Whatever goes wrong with them costs a compile, and nothing more.

numba's own cache notices changes to one source file only, shares an unlocked index among
processors, raises when the disk is full, and ignores a folder that it cannot write. Here each
kernel is one file that never changes, named after all that went into it.
"""

import hashlib
import inspect
import pickle
import re
import sys
from collections.abc import Callable, Iterator
from contextlib import suppress
from pathlib import Path
from typing import Any

import llvmlite
import numba
import numpy as np
from numba.core import caching, compiler, config, serialize
from numba.misc.appdirs import user_cache_dir

from spqr.atomic import atomic_write

_CHECKSUM_BYTES = hashlib.sha256().digest_size


class KernelCache(caching.NullCache):
    """What numba's dispatcher asks before it compiles a function, and tells afterwards."""

    def __init__(self, function: Callable) -> None:
        self._function = function
        # Now, as an upgrade may replace the files under a process that is running.
        self._sources = _sources(function.__module__)

    def load_overload(self, signature: Any, context: Any) -> Any:
        context.refresh()
        for file in self._files(signature, context.codegen()):
            with suppress(Exception):  # Unpickling may raise anything.
                stored = file.read_bytes()
                checksum, kernel = stored[:_CHECKSUM_BYTES], stored[_CHECKSUM_BYTES:]
                if checksum == _checksum(file, kernel):
                    return compiler.CompileResult._rebuild(context, *pickle.loads(kernel))
        return None

    def save_overload(self, signature: Any, compiled: Any) -> None:
        if compiled.library.has_dynamic_globals:  # It holds addresses in this process.
            return
        kernel = serialize.dumps(compiled._reduce())
        for file in self._files(signature, compiled.codegen):
            with suppress(OSError):
                with atomic_write(file) as stream:
                    stream.write(_checksum(file, kernel) + kernel)
                return

    def _files(self, signature: Any, codegen: Any) -> list[Path]:
        """Where the kernel may be, in order of preference."""
        ingredients = (
            (sys.version, numba.__version__, llvmlite.__version__, np.__version__),
            codegen.magic_tuple(),  # The system, the processor and its features.
            (self._function.__qualname__, self._function.__code__.co_firstlineno, signature),
            [(source, list(_constants(module))) for module, source in self._sources.items()],
        )
        digest = hashlib.sha256(repr(ingredients).encode()).hexdigest()[:32]
        name = f"{self._function.__name__}-{digest}.kernel"
        beside = Path(inspect.getfile(self._function)).with_name("__pycache__")
        chosen = config.CACHE_DIR  # type: ignore[attr-defined]
        first = Path(chosen, "spqr") if chosen else beside
        return [first / name, Path(user_cache_dir("spqr", appauthor=False), name)]


def _sources(own_module: str) -> dict[str, str]:
    """Of a module, and of all in this package that it imports, however indirectly."""
    sources, waiting = {}, [own_module]
    for module in waiting:
        if module not in sources:
            sources[module] = Path(inspect.getfile(sys.modules[module])).read_text("utf-8")
            waiting += re.findall(r"^from (spqr\.compiled\.\w+)", sources[module], re.MULTILINE)
    return sources


def _constants(module: str) -> Iterator[tuple[str, Any]]:
    """The globals that compiling freezes, wherever they were imported from."""
    for name, value in vars(sys.modules[module]).items():
        if isinstance(value, np.ndarray | np.generic):
            yield name, (value.dtype, value.tolist())
        elif isinstance(value, int | float | tuple):
            yield name, value


def _checksum(file: Path, kernel: bytes) -> bytes:
    """Damaged machine code would crash the process, and another kernel's would give wrong sums."""
    return hashlib.sha256(file.name.encode() + kernel).digest()

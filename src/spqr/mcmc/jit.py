"""How the compiled engine's functions are compiled and cached."""

import hashlib
from collections.abc import Callable
from pathlib import Path
from typing import Any

import numba

_NO_WRAPPER = {"no_cpython_wrapper": True, "no_cfunc_wrapper": True, "error_model": "numpy"}

# Without numba's runtime a function cannot allocate, and counts no references to its arrays.
inner: Callable[[Callable], Any] = numba.njit(_nrt=False, **_NO_WRAPPER)
inlined: Callable[[Callable], Any] = numba.njit(_nrt=False, forceinline=True, **_NO_WRAPPER)


def entry_point(function: Callable) -> Any:
    """Compile a function that Python calls. It releases the GIL, and is cached on disk."""
    # numba notices changes to the function's own file only, and names the cache after this.
    function.__qualname__ += f"_{_digest_of_sources()}"
    options: dict[str, Any] = {"nogil": True, "no_cfunc_wrapper": True, "error_model": "numpy"}
    try:
        return numba.njit(cache=True, **options)(function)
    except RuntimeError:  # Neither the package's folder nor the user's cache is writable.
        return numba.njit(**options)(function)


def _digest_of_sources() -> str:
    modules = "jit", "lanes", "elementary", "heads", "gradient", "trajectory"
    sources = (Path(__file__).with_name(f"{module}.py").read_bytes() for module in modules)
    return hashlib.sha256(b"".join(sources)).hexdigest()[:8]

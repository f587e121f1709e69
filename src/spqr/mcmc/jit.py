"""How the compiled engine's functions are compiled and cached."""

import hashlib
from collections.abc import Callable
from pathlib import Path
from typing import Any

import numba.extending

_COMMON: dict[str, Any] = {"no_cfunc_wrapper": True, "error_model": "numpy"}
# Without numba's runtime a function cannot allocate, and counts no references to its arrays.
_INNER: dict[str, Any] = _COMMON | {"no_cpython_wrapper": True, "_nrt": False}

inner: Callable[[Callable], Any] = numba.njit(**_INNER)
inlined: Callable[[Callable], Any] = numba.njit(forceinline=True, **_INNER)
intrinsic: Callable[[Callable], Any] = numba.extending.intrinsic


def entry_point(function: Callable) -> Any:
    """Compile a function that Python calls. It releases the GIL, and is cached on disk."""
    # numba notices changes to the function's own file only, and names the cache after this.
    function.__qualname__ += f"_{_digest_of_sources()}"
    try:
        return numba.njit(cache=True, nogil=True, **_COMMON)(function)
    except RuntimeError:  # Neither the package's folder nor the user's cache is writable.
        return numba.njit(nogil=True, **_COMMON)(function)


def _digest_of_sources() -> str:
    modules = "jit", "lanes", "elementary", "heads", "gradient", "trajectory"
    sources = (Path(__file__).with_name(f"{module}.py").read_bytes() for module in modules)
    return hashlib.sha256(b"".join(sources)).hexdigest()[:8]

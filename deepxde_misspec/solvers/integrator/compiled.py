"""How the integrator's functions are compiled: once, whatever the equations."""

import hashlib
from collections.abc import Callable
from pathlib import Path
from typing import Any, TypeVar, cast

import numba
import numpy as np

F = TypeVar("F", bound=Callable[..., Any])
N = TypeVar("N", int, bool)
_OPTIONS = {"nogil": True, "error_model": "numpy"}
_INNER = _OPTIONS | {"_nrt": False, "no_cpython_wrapper": True, "no_cfunc_wrapper": True}


def compiled(function: F) -> F:
    """For a function that only compiled code calls, and that allocates nothing.

    Without Numba's runtime its arrays are not reference counted, which would take most of its time.
    """
    return numba.njit(function, **_INNER)  # type: ignore[call-overload]


def inlined(function: F) -> F:
    """As `compiled`, for the innermost loop, where a call would copy every array's descriptor."""
    return numba.njit(function, forceinline=True, **_INNER)  # type: ignore[call-overload]


def plain(constant: N) -> N:
    """A constant as NumPy's scalar. For each of Python's, Numba would compile a function anew."""
    return cast(N, np.array(constant)[()])


def cached(function: F) -> F:
    """For an entry point. Numba keeps it beside this file, or else in the user's cache folder.

    Numba would miss a change in another file, so the name in the cache depends on them all.
    """
    sources = b"".join(path.read_bytes() for path in sorted(Path(__file__).parent.glob("*.py")))
    function.__qualname__ += f"_{hashlib.blake2b(sources, digest_size=6).hexdigest()}"
    try:
        return numba.njit(function, cache=True, **_OPTIONS)  # type: ignore[call-overload]
    except RuntimeError:  # no folder can be written to
        return numba.njit(function, **_OPTIONS)  # type: ignore[call-overload]

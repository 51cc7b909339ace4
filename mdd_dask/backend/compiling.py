"""Compile loops with Numba. Import this only when one is about to run: it takes half a second."""

from collections.abc import Callable
from typing import Any

import numba


def inlined(function: Callable[..., Any]) -> Any:
    """Return a scalar `function` for compiled loops, which a call would keep from vectorising."""
    return numba.njit(inline="always")(function)


def compiled(function: Callable[..., Any]) -> Any:
    """Return `function` in machine code, which frees the GIL and is kept for later processes."""
    how: dict[str, Any] = {"nogil": True, "fastmath": True, "error_model": "numpy"}
    try:
        return numba.njit(cache=True, **how)(function)
    except RuntimeError:
        # No folder can be written, as in many containers.
        return numba.njit(**how)(function)

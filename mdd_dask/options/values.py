"""The kinds of value that options take: numbers and paths."""

import os
from numbers import Integral, Real
from pathlib import Path
from typing import Any

from mdd_dask.errors import InputError

PathLike = str | os.PathLike[str]
# No option has a use for a larger number, and products of these still fit a float.
LARGEST = 1e16


def check_number(
    name: str,
    value: Any,
    least: float = 0,
    *,
    most: float = LARGEST,
    whole: bool = False,
    strict: bool = False,
) -> None:
    """Refuse a `value` that is neither None nor a number from `least` (or above it) to `most`."""
    if value is None:
        return
    valid = isinstance(value, Integral if whole else Real) and not isinstance(value, bool)
    if not (valid and (value > least if strict else value >= least)):
        kind = "a whole number" if whole else "a number"
        bound = f"above {least}" if strict else f"of at least {least}"
        raise InputError(f"{name} must be {kind} {bound}, not {value!r}.")
    if abs(value) > most:
        bound = f"at most {most:.10g}" if value > 0 else f"at least {-most:.10g}"
        raise InputError(f"{name} must be a number of {bound}, not {value!r}.")


def at_home(path: str) -> str:
    """Return a local `path` with its leading ~ or ~user spelt out."""
    if not path.startswith("~"):
        return path
    try:
        return str(Path(path).expanduser())
    except RuntimeError:
        raise InputError(
            f"{path} begins with a home folder that does not exist. Check the user's name, or "
            "write ./ before a name that begins with ~."
        ) from None

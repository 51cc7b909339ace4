"""The kinds of value that options take: numbers, sizes and paths."""

import os
import re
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


def parse_memory(memory: str | float) -> int:
    """Return a size such as "1.5GB" or "512MiB" in bytes."""
    match = re.fullmatch(
        r"\s*(\d*\.?\d+(?:e\+?\d+)?)\s*(?:([kmgt])(i?))?b?\s*", str(memory).lower()
    )
    if not match or not float(match[1]):
        raise InputError(f"memory={memory!r} is not a size. Write it like 4GB or 512MiB.")
    power = "kmgt".index(match[2]) + 1 if match[2] else 0
    size = float(match[1]) * (1024 if match[3] else 1000) ** power
    if size > LARGEST:
        raise InputError(f"memory must be at most {LARGEST / 1e12:.0f}TB, not {memory!r}.")
    return int(size)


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

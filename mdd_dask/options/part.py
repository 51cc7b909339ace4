"""The options that take a part of a node survey, by its own numbers."""

import re
from collections.abc import Iterable
from dataclasses import dataclass, fields
from numbers import Integral
from typing import Any

from mdd_dask.errors import InputError
from mdd_dask.options.group import Group, flag
from mdd_dask.options.reading import option
from mdd_dask.options.values import check_number


@dataclass(frozen=True, kw_only=True)
class Part(Group):
    title = "a part of a node survey"
    nodes: Any = flag(None, "only these node numbers, as in 1005,1010:1020", "N,A:B")
    shots: Any = flag(None, "only these field record numbers, likewise", "N,A:B")
    max_offset: float | None = flag(None, "only the shots within so many metres", "METRES")

    def check(self) -> None:
        check_number("max_offset", self.max_offset, strict=True)
        self.ranges("nodes")
        self.ranges("shots")

    @property
    def narrowing(self) -> list[str]:
        """The names of the options that are given."""
        return [each.name for each in fields(Part) if getattr(self, each.name) is not None]

    def ranges(self, name: str) -> list[tuple[int, int]] | None:
        """Return the first and the last of each run of numbers in `nodes` or `shots`."""
        if (given := getattr(self, name)) is None:
            return None
        words = given.replace(",", " ").split() if isinstance(given, str) else given
        found = []
        for word in words if isinstance(words, Iterable) else [words]:
            whole = isinstance(word, Integral | str)
            match = whole and re.fullmatch(r"(-?\d{1,18})(?::(-?\d{1,18}))?", str(word))
            found.append((int(match[1]), int(match[2] or match[1])) if match else (1, 0))
        if not found or any(first > last for first, last in found):
            raise InputError(
                f"{option(name)} must list whole numbers, or runs from the first to the last, as "
                f"in 1005,1010:1020, not {given!r}."
            )
        return found

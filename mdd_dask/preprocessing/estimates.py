"""What the steps found. Each has a small frozen dataclass of numbers and plain arrays."""

from collections.abc import Mapping
from dataclasses import dataclass, field
from typing import Any, ClassVar, NamedTuple, Protocol, TypeVar

import numpy as np


class Keyed(Protocol):
    """A record. Stores know it by its `key` and the names of its fields, so those never change."""

    key: ClassVar[str]


Record = TypeVar("Record", bound=Keyed)
# The variables of a result, by name.
Values = Mapping[str, Any]
# For each step: what it did, if anything, and otherwise what kept it from looking, if anything.
Outcomes = dict[str, tuple[Any, str]]


class Entry(NamedTuple):
    """A variable of the result."""

    values: Any
    meaning: str
    dims: tuple[str, ...] = ()


def empty(*shape: int, dtype: Any = float) -> Any:
    """Return the default of an array in a record: it is empty until something is found."""
    return field(default_factory=lambda: np.zeros(shape or 0, dtype))


def counted(count: Any, noun: str) -> str:
    return f"{count:.0f} {noun}{'s' * bool(count != 1)}"


def decibels(share: float) -> float:
    return float(-10 * np.log10(np.maximum(share, 1e-12)))


@dataclass(frozen=True)
class Estimates:
    """All records as flat `arrays`, which a store can hold. `found[Gaps]` is that of `gaps`."""

    arrays: dict[str, np.ndarray] = field(default_factory=dict)

    def __getitem__(self, kind: type[Record]) -> Record:
        prefix = f"{kind.key}."
        own = {n.removeprefix(prefix): a for n, a in self.arrays.items() if n.startswith(prefix)}
        return kind(**{name: a if a.ndim else a.item() for name, a in own.items()})

    def plus(self, *records: Keyed) -> "Estimates":
        """Return the findings with `records` in place of any earlier ones of their kinds."""
        new = {
            f"{record.key}.{name}": np.asarray(value)
            for record in records
            for name, value in vars(record).items()
        }
        return Estimates(self.arrays | new)

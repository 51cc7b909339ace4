"""The parts of a spread that are conditioned on their own."""

from collections.abc import Sequence
from dataclasses import dataclass
from typing import Protocol

import numpy as np

from mdd_dask.survey.wavefield import ALL, Index

# The receivers of the first field and of the second.
Columns = tuple[np.ndarray, np.ndarray]
# The (receiver, source) slices of a field at some frequencies.
Stack = np.ndarray | Sequence[np.ndarray]


class Source(Protocol):
    """Reads the columns of a tile."""

    def __call__(self, frequencies: np.ndarray, which: int, shots: Index = ALL) -> np.ndarray:
        """Return a new stack of the first field or of the second, of all or some `shots`."""


@dataclass(frozen=True, eq=False)
class Tile:
    """A part of the spread: its `own` receivers, and the `columns` that add a halo to them."""

    number: int
    own: Columns
    columns: Columns

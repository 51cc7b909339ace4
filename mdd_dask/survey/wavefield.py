"""A wavefield and a survey as the solver sees them, whatever they were read from."""

from dataclasses import dataclass, replace
from typing import Any, Protocol, Self

import numpy as np

from mdd_dask.survey.positions import nearest
from mdd_dask.survey.shot_log import ShotLog

Index = slice | np.ndarray
ALL = slice(None)


class Samples(Protocol):
    """A (source, receiver, time or frequency) array that is read on demand, also on a worker."""

    @property
    def shape(self) -> tuple[int, ...]:
        """The counts of sources, receivers and samples."""

    @property
    def deferred(self) -> bool:
        """Whether reading must wait for the graph to run, as it must for a Dask array."""

    def select(self, sources: Index = ALL, receivers: Index = ALL, samples: slice = ALL) -> Self:
        """Return the outer selection, unread. It pickles no more than it needs."""

    def read(self) -> np.ndarray:
        """Return float32 or complex64 samples: maybe a strided, read-only view."""

    def describe(self, source: int, receiver: int) -> str:
        """Name one trace of this selection so that the user can find it in the input."""

    def fingerprint(self) -> str:
        """Return a digest that changes when the samples do. This may read them."""

    def as_dask(self) -> Any:
        """Return the Dask array behind the samples, or None if there is none."""


@dataclass(frozen=True)
class Wavefield:
    """One field. In time it has `dt` and `t0`, in seconds; in frequency, `frequencies` in hertz.

    `sources` and `receivers` are (count, 2) float64 positions in metres, or None where unknown.
    `source_depths` and `receiver_depths` are (count,) metres below the surface, or None likewise,
    and `water_depths` those of the seabed at the receivers.
    """

    name: str
    samples: Samples
    sources: np.ndarray | None = None
    receivers: np.ndarray | None = None
    dt: float | None = None
    t0: float = 0.0
    frequencies: np.ndarray | None = None
    source_depths: np.ndarray | None = None
    receiver_depths: np.ndarray | None = None
    water_depths: np.ndarray | None = None

    def select(self, sources: Index, receivers: Index) -> "Wavefield":
        """Return some sources and receivers, unread, with their positions and depths."""
        return Wavefield(
            self.name,
            self.samples.select(sources, receivers),
            _cut(self.sources, sources),
            _cut(self.receivers, receivers),
            self.dt,
            self.t0,
            self.frequencies,
            _cut(self.source_depths, sources),
            _cut(self.receiver_depths, receivers),
            _cut(self.water_depths, receivers),
        )


def _cut(values: np.ndarray | None, index: Index) -> np.ndarray | None:
    return None if values is None else values[index]


@dataclass(frozen=True)
class Geometry:
    """Where a survey's traces lie, as (count, 2) float64 positions in metres.

    `receivers` belong to `down` and `virtual_sources` to `up`. `weights` are the receivers'
    integration weights. `sources` is None where only a receiver spacing was given. Trace headers
    give the `log` of the shots, and the `numbers` of the receivers if each has its own.
    """

    sources: np.ndarray | None
    receivers: np.ndarray
    virtual_sources: np.ndarray
    weights: np.ndarray
    log: ShotLog | None = None
    numbers: np.ndarray | None = None

    @property
    def colocated(self) -> bool:
        """Whether `up` lies on the receivers of `down`, in their order, as reciprocity needs."""
        return np.array_equal(self.receivers, self.virtual_sources)

    @property
    def virtual_numbers(self) -> np.ndarray | None:
        """The `numbers` of the virtual sources, if all of them lie on receivers."""
        if self.numbers is None:
            return None
        apart, receivers = nearest(self.virtual_sources, self.receivers)
        return None if apart.any() else self.numbers[receivers]

    def for_virtuals(self, kept: np.ndarray) -> Self:
        """Return the geometry with only the virtual sources `kept`."""
        return replace(self, virtual_sources=self.virtual_sources[kept])


@dataclass(frozen=True)
class Survey:
    """Both fields on the same sources and the same sampling. `notes` tell what was dropped.

    With `pz`, `down` is the pressure and `up` the vertical velocity, as recorded and on the same
    receivers: they are yet to be separated. `horizontals` are then the horizontal components that
    the input holds, unread, with the shots, receivers and times of `up`. Their headings are
    unknown, and a trace that they lack reads as zeros. `silent` marks the (source, receiver)
    traces that lack signal in either field, if all were looked at. `gaps` are the notes on them.
    """

    down: Wavefield
    up: Wavefield
    geometry: Geometry
    notes: tuple[str, ...] = ()
    pz: bool = False
    horizontals: tuple[Wavefield, ...] = ()
    silent: np.ndarray | None = None
    gaps: tuple[str, ...] = ()

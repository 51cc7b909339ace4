"""Undo a gain that multiplied each sample by a power of its time since the shot."""

from dataclasses import dataclass, replace
from typing import Any, Self, TypeVar

import numpy as np

from mdd_dask.errors import InputError
from mdd_dask.io.common.selection import digest
from mdd_dask.options.reading import option
from mdd_dask.survey.wavefield import ALL, Index, Samples, Wavefield

AnyField = TypeVar("AnyField", bound=Wavefield)


@dataclass(frozen=True, eq=False)
class Ungained:
    """The `recorded` samples, times `factors` that run over time."""

    recorded: Samples
    factors: np.ndarray

    @property
    def shape(self) -> tuple[int, ...]:
        return self.recorded.shape

    @property
    def deferred(self) -> bool:
        return self.recorded.deferred

    def select(self, sources: Index = ALL, receivers: Index = ALL, samples: slice = ALL) -> Self:
        recorded = self.recorded.select(sources, receivers, samples)
        return replace(self, recorded=recorded, factors=self.factors[samples])

    def read(self) -> np.ndarray:
        return np.asarray(self.recorded.read() * self.factors)

    def describe(self, source: int, receiver: int) -> str:
        return self.recorded.describe(source, receiver)

    def fingerprint(self) -> str:
        return digest(self.recorded.fingerprint(), self.factors)

    def as_dask(self) -> Any:
        array = self.recorded.as_dask()
        return None if array is None else array * self.factors


def ungained(field: AnyField, power: float | None) -> AnyField:
    """Return `field` over its time to this `power`. The samples up to time 0 are lost."""
    if not power:
        return field
    if field.dt is None:
        raise InputError(f"{option('time_gain')} needs input in time. Leave it out.")
    time = field.t0 + field.dt * np.arange(field.samples.shape[2])
    factors = np.maximum(time, field.dt / 2) ** -power * (time > field.dt / 2)
    return replace(field, samples=Ungained(field.samples, factors.astype(np.float32)))

"""The response that one node's Vz has beyond that of all: another make, or poor coupling."""

from dataclasses import dataclass
from typing import ClassVar

import numpy as np

from mdd_dask.calibration.model import geophone
from mdd_dask.calibration.model.geophone import OWN
from mdd_dask.preprocessing.acquisition import Acquisition
from mdd_dask.preprocessing.estimates import Entry, Estimates, empty
from mdd_dask.survey.clusters import spread

# The most nodes that are compared in pairs, which bounds the memory.
_COMPARED = 128


@dataclass(frozen=True)
class Responses:
    """The `gains` that multiply each receiver's Vz, and its (receiver, OWN) response, `own`."""

    key: ClassVar[str] = "Responses"
    gains: np.ndarray = empty()
    own: np.ndarray = empty(0, len(OWN))

    @classmethod
    def alike(cls, count: int) -> "Responses":
        return cls(np.ones(count), np.zeros((count, len(OWN))))

    def __getitem__(self, receivers: np.ndarray) -> "Responses":
        return Responses(self.gains[receivers], self.own[receivers])

    def of_all(self, acquisition: Acquisition) -> "Responses":
        return self if len(self.gains) else self.alike(len(acquisition.geometry.receivers))

    def factors(self, s: np.ndarray, receivers: np.ndarray) -> np.ndarray:
        """Return (frequency, receiver) what multiplies Vz, at `s = i omega`."""
        if not (own := self.own[receivers]).any():
            return np.broadcast_to(self.gains[receivers], (len(s), len(own)))
        return self.gains[receivers] * geophone.own_factors(own, s).T


def usual(factors: np.ndarray) -> np.ndarray:
    """Return the mean of the third of (node, frequency) `factors` that lie closest together.

    A median would fall between two makes that are about equally many.
    """
    some = factors[spread(len(factors), _COMPARED)]
    apart = np.square(abs(np.log(some[:, None] / some))).sum(axis=2)
    near = np.argsort(apart, axis=1, kind="stable")[:, : len(some) // 3 + 1]
    return np.asarray(some[near[np.take_along_axis(apart, near, 1).sum(axis=1).argmin()]].mean(0))


def variables(acquisition: Acquisition, found: Estimates) -> dict[str, Entry]:
    if not acquisition.pz:
        return {}
    values = geophone.own_variables(found[Responses].of_all(acquisition).own)
    return {n: Entry(values[n], words, ("station",)) for n, words in geophone.OWN_MEANINGS.items()}

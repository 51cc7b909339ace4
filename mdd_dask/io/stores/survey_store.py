"""The survey store: both wavefields as (frequency, receiver, source), for many solves to reuse.

Its arrays are

    down, up                   `dt * rfft` referred to t = 0, without weights. With `fields="pz"`
                               they are `p` and `vz`, uncalibrated, as `recording` says
    weights, *_x, *_y          geometry, in metres
    receiver_index,            the place of each in the result: large surveys are stored by cluster
    virtual_source_index
    receiver_number            from the headers, if each receiver has its own
    source_record, source_time, source_line, source_gun, source_point
                               what the headers gave of each shot. Times are seconds since 1970

The attribute `sampling` holds `dt`, `nfft`, the range of FFT `bins`, and the result's `lead` and
`samples`, or else the frequency `axis`. It also says what was done in time: `drift`, `decay`,
`shot_time`, and `restored` if the decay is undone over another share of the lags than 0.75.
"""

from dataclasses import dataclass
from itertools import product
from typing import Any

import numpy as np

from mdd_dask.io.location import Location
from mdd_dask.io.stores import variables
from mdd_dask.io.stores.chunks import METADATA, ChunkedArray, unshared
from mdd_dask.io.stores.store import Store, Variable, job_id
from mdd_dask.survey.fourier import Sampling
from mdd_dask.survey.wavefield import Geometry, Survey

# The dimension of each field's receivers.
FIELDS = {"down": "receiver", "up": "virtual_source"}
_REQUESTS = 8


@dataclass(frozen=True)
class StoredField:
    """One field. Stored receiver `i` is the survey's `order[i]`, so a chunk is a compact patch."""

    array: ChunkedArray
    order: np.ndarray

    def _indices(self, block: int) -> list[tuple[int, ...]]:
        return list(product(*map(range, self.array.grid[:2]), [block]))

    def write_block(self, block: int, spectra: np.ndarray) -> None:
        """Write all frequencies and receivers of one block of sources."""
        if (self.array.location / METADATA).read() is None:
            raise unshared(self.array.location)

        def write(index: tuple[int, ...]) -> None:
            values = spectra[self.array.span(0, index[0])]
            if self.array.grid[1] > 1:
                values = values.take(self.order[self.array.span(1, index[1])], axis=1)
            self.array.write(index, values)

        self.array.location.each(write, self._indices(block), _REQUESTS)

    def verify_block(self, block: int) -> None:
        for index in self._indices(block):
            self.array.read(index)

    def read(self, frequencies: range, receivers: np.ndarray) -> np.ndarray:
        """Return (frequency, receiver, source) for frequencies that lie in one chunk."""
        array = self.array
        out = np.empty((len(frequencies), len(receivers), array.shape[2]), np.complex64)
        number, first = divmod(frequencies.start, array.chunks[0])
        patches, within = np.divmod(np.argsort(self.order)[receivers], array.chunks[1])

        def copy(index: tuple[int, int]) -> None:
            values = array.read((number, *index))[first : first + len(frequencies)]
            rows, sources = np.flatnonzero(patches == index[0]), array.span(2, index[1])
            if np.array_equal(within, np.arange(values.shape[1])) and len(rows) == len(within):
                out[:, :, sources] = values
            else:
                out[:, rows, sources] = values[:, within[rows]]

        indices = product(np.unique(patches).tolist(), range(array.grid[2]))
        array.location.each(copy, indices, _REQUESTS)
        return out


def array_names(recording: dict[str, Any]) -> tuple[str, str]:
    return ("p", "vz") if recording.get("fields") == "pz" else ("down", "up")


def survey_job(survey: Survey, sampling: Sampling, recording: dict[str, Any]) -> str:
    """Identify the content of a survey store."""
    fields = [(f.samples.fingerprint(), f.samples.shape, f.t0) for f in (survey.down, survey.up)]
    geometry = survey.geometry
    places = geometry.sources, geometry.receivers, geometry.virtual_sources, geometry.weights
    return job_id(fields, sampling.to_json(), *places, *[recording] * bool(recording))


@dataclass(frozen=True)
class SurveyStore:
    """An open survey store. `recording` tells of pressure and velocity, and of the water.

    The `record` of how it was made is no part of its job.
    """

    store: Store
    job: str
    sampling: Sampling
    geometry: Geometry
    notes: tuple[str, ...]
    fields: dict[str, StoredField]
    recording: dict[str, Any]
    record: dict[str, Any]

    @classmethod
    def open(cls, location: Location) -> "SurveyStore":
        store = Store(location, "survey")
        saved = store.open()
        recording = saved.get("recording", {})
        get = store.getter([name for name in saved["arrays"] if name not in array_names(recording)])
        fields = {
            name: StoredField(ChunkedArray.open(location / array), get(f"{dim}_index"))
            for (name, dim), array in zip(FIELDS.items(), array_names(recording), strict=True)
        }
        down, up = (np.argsort(field.order) for field in fields.values())
        logged = [name for name in saved["arrays"] if name in variables.LOG.values()]
        log = variables.read_shot_log(get, logged, fields["down"].array.shape[2])
        geometry = Geometry(
            variables.read_positions(get, "source") if "source_x" in saved["arrays"] else None,
            variables.read_positions(get, "receiver")[down],
            variables.read_positions(get, "virtual_source")[up],
            get("weights")[down],
            log if logged else None,
            get("receiver_number")[down] if "receiver_number" in saved["arrays"] else None,
        )
        sampling = Sampling.from_json(saved["sampling"])
        more = tuple(saved["notes"]), fields, recording, saved.get("record", {})
        return cls(store, saved["job"], sampling, geometry, *more)

    def begin(self, source_block: int) -> None:
        """Claim the store and write all but the wavefields."""
        geometry, down, up = self.geometry, self.fields["down"].order, self.fields["up"].order
        small = {
            **variables.axis("frequency", self.sampling.frequencies, "Hz"),
            **({} if geometry.sources is None else variables.positions("source", geometry.sources)),
            **variables.positions("receiver", geometry.receivers[down]),
            **variables.positions("virtual_source", geometry.virtual_sources[up]),
            "receiver_index": Variable(("receiver",), down, coordinate=True),
            "virtual_source_index": Variable(("virtual_source",), up, coordinate=True),
            "weights": Variable(("receiver",), geometry.weights[down]),
            **variables.shot_log(geometry.log),
        }
        if geometry.numbers is not None:
            small["receiver_number"] = Variable(("receiver",), geometry.numbers[down])
        saved = {
            "sampling": self.sampling.to_store(),
            "notes": self.notes,
            "recording": self.recording,
            "record": self.record,
            **variables.origin(self.record),
        }
        saved |= {"source_block": source_block, **variables.labelled_by(small)}  # type: ignore[dict-item]
        new = self.store.claim(self.job, [*array_names(self.recording), *small], saved)
        self.store.put(small, new)
        for field in self.fields.values():
            field.array.declare({})

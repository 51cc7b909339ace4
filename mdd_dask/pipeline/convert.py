"""A finished Zarr result as the source of an export, so that nothing is solved again."""

from collections.abc import Iterator
from dataclasses import dataclass, replace
from typing import Any

import numpy as np

from mdd_dask.backend.runtime import plan
from mdd_dask.backend.runtime.machine import Machine
from mdd_dask.errors import InputError
from mdd_dask.io.stores import ragged, variables
from mdd_dask.io.stores.chunks import ChunkedArray
from mdd_dask.io.stores.output import NUMBERS, Frame
from mdd_dask.io.stores.store import IDENTITY, Store, Variable
from mdd_dask.options.shaping import Shaping
from mdd_dask.pipeline.receivers.assemble import (
    indices,
    kept_samples,
    shaped_attributes,
    shaped_job,
)
from mdd_dask.survey.wavelet import Wavelet

_AXES = "frequency", "damping_candidate", "iteration"
_TASK_BYTES = 2**27


@dataclass(frozen=True)
class ResultView:
    """Some `virtuals` and `samples` of the `array` in a result store, with a `wavelet`."""

    store: Store
    owner: str
    array: ChunkedArray
    frame: Frame
    virtuals: np.ndarray
    samples: slice
    wavelet: Wavelet | None
    attributes: dict[str, Any]
    device: str = "cpu"

    @classmethod
    def of(
        cls, store: Store, shaping: Shaping, virtual_sources: Any, variable: str | None = None
    ) -> "ResultView":
        """A time-lapse result gives its `variable`, and by default its difference."""
        saved = store.open()
        if "difference" in saved["arrays"]:
            saved["variable"] = variable or "difference"
        array = ChunkedArray.open(store.location / saved.get("variable", "reflectivity"))

        def get(name: str) -> np.ndarray:
            return store.get(name) if name in saved["arrays"] else 0 * get(f"{name[:-1]}x")

        receivers, sources = (variables.read_positions(get, dim) for dim in array.dims[:2])
        time, dt = get("time") if "time" in array.dims else None, saved.get("dt")
        virtuals, samples = indices(virtual_sources, len(sources)), kept_samples(time, dt, shaping)
        wavelet = Wavelet.asked(shaping, dt, array.shape[2])
        if saved.get("shaped") and (shaping.ricker is not None or shaping.wavelet is not None):
            raise InputError(
                f"{store.location} is shaped by a wavelet already. Leave out ricker and wavelet."
            )
        time = None if time is None else time[samples]
        members = ragged.members(get) if ragged.NAMES[0] in saved["arrays"] else None
        axes = receivers, get("weights"), sources, time, dt, array.shape[2]
        numbers: Any = tuple(get(n) if n in saved["arrays"] else None for n in NUMBERS)
        frame = Frame(*axes, members, numbers=numbers).taken(virtuals)
        own = {name: value for name, value in saved.items() if name not in IDENTITY}
        own = shaped_attributes(own, shaping, wavelet, virtual_sources)
        return cls(store, saved["job"], array, frame, virtuals, samples, wavelet, own)

    @property
    def job(self) -> str:
        owner = self.owner + self.attributes.get("variable", "")
        return shaped_job(owner, self.virtuals, self.samples, self.wavelet)

    def report(self) -> dict[str, Variable]:
        others = {*variables.GATHERS, *self.frame.coordinates(), "receiver_y", "virtual_source_y"}
        others |= set(ragged.NAMES)
        found = self.store.variables([n for n in self.store.open()["arrays"] if n not in others])
        return {name: replace(each, coordinate=name in _AXES) for name, each in found.items()}

    def taken(self, order: np.ndarray) -> "ResultView":
        """Return the view with its virtual sources in another `order`."""
        return replace(self, virtuals=self.virtuals[order], frame=self.frame.taken(order))

    def on(self, about: Any) -> "ResultView":
        return self

    def block_size(self, machine: Machine, step: int = 1) -> tuple[int, int]:
        whole = self.frame.gather_bytes // self.frame.shape[2] * self.array.shape[2]
        peak = whole * (4 if self.frame.members else self.array.chunks[1] + 8 * step)
        plan.require("Converting the gathers", peak, machine)
        return step * max(1, _TASK_BYTES // (step * whole)), peak

    def traces(self, chunks: Any, some: np.ndarray, rows: np.ndarray) -> np.ndarray:
        """Return (receiver, virtual source, sample) for `some` of `virtuals`, on rising `rows`."""
        numbers, within = np.divmod(self.virtuals[some], self.array.chunks[1])
        out = np.full((len(rows), len(some), self.array.shape[2]), np.nan, self.array.dtype)
        for number in np.unique(numbers).tolist():
            here = np.flatnonzero(numbers == number)
            if members := self.frame.members:
                own = np.flatnonzero(np.isin(rows, members[some[here[0]]].values))
                out[own, here[0]] = ragged.read(self.array, number, rows[own])
            else:
                out[:, here] = self.array.read((0, number, 0))[np.ix_(rows, within[here])]
        self.store.require(self.owner)
        return (self.wavelet.apply(out) if self.wavelet else out)[..., self.samples]

    def pieces(self, chunks: Any, rows: range) -> Iterator[np.ndarray]:
        frame = self.frame
        for start in range(0, len(rows), frame.step):
            some = np.array(rows[start : start + frame.step])
            own = frame.members[some[0]].values if frame.members else np.arange(frame.shape[0])
            # A trace file has no NaN for what a monitor lacks.
            yield np.nan_to_num(self.traces(chunks, some, own), copy=False)

"""A finished Zarr result as the source of an export, so that nothing is solved again."""

from collections.abc import Iterator
from dataclasses import dataclass, replace
from typing import Any

import numpy as np

from mdd_dask.errors import InputError
from mdd_dask.io.stores import variables
from mdd_dask.io.stores.chunks import ChunkedArray
from mdd_dask.io.stores.output import Frame
from mdd_dask.io.stores.store import IDENTITY, Store, Variable
from mdd_dask.options.shaping import Shaping
from mdd_dask.pipeline.assemble import indices, kept_samples, shaped_attributes, shaped_job
from mdd_dask.runtime import plan
from mdd_dask.runtime.machine import Machine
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
    def of(cls, store: Store, shaping: Shaping, virtual_sources: Any) -> "ResultView":
        saved, array = store.open(), ChunkedArray.open(store.location / "reflectivity")

        def get(name: str) -> np.ndarray:
            return store.get(name) if name in saved["arrays"] else 0 * get(f"{name[:-1]}x")

        receivers, sources = (variables.read_positions(get, dim) for dim in array.dims[:2])
        time, dt = get("time") if "time" in array.dims else None, saved.get("dt")
        virtuals, samples = indices(virtual_sources, len(sources)), kept_samples(time, dt, shaping)
        wavelet = Wavelet.of(shaping.ricker, shaping.wavelet, dt, array.shape[2])
        if wavelet and saved.get("shaped"):
            raise InputError(
                f"{store.location} is shaped by a wavelet already. Leave out ricker and wavelet."
            )
        time = None if time is None else time[samples]
        frame = Frame(receivers, get("weights"), sources[virtuals], time, dt, array.shape[2])
        own = {name: value for name, value in saved.items() if name not in IDENTITY}
        own = shaped_attributes(own, shaping, wavelet, virtual_sources)
        return cls(store, saved["job"], array, frame, virtuals, samples, wavelet, own)

    @property
    def job(self) -> str:
        return shaped_job(self.owner, self.virtuals, self.samples, self.wavelet)

    def report(self) -> dict[str, Variable]:
        others = {"reflectivity", *self.frame.coordinates(), "receiver_y", "virtual_source_y"}
        found = self.store.variables([n for n in self.store.open()["arrays"] if n not in others])
        return {name: replace(each, coordinate=name in _AXES) for name, each in found.items()}

    def on(self, about: Any) -> "ResultView":
        return self

    def only(self, some: np.ndarray) -> "ResultView":
        return replace(self, virtuals=self.virtuals[some])

    def block_size(self, machine: Machine, step: int = 1) -> tuple[int, int]:
        whole = self.array.shape[0] * self.array.shape[2] * self.frame.dtype.itemsize
        peak = whole * (self.array.chunks[1] + 8 * step)
        plan.require("Converting the gathers", peak, machine)
        return step * max(1, _TASK_BYTES // (step * whole)), peak

    def block(self, chunks: Any, rows: range) -> np.ndarray:
        """Return (receiver, virtual source, sample) for some of `virtuals`."""
        numbers, within = np.divmod(self.virtuals[rows.start : rows.stop], self.array.chunks[1])
        out = np.empty((self.array.shape[0], len(rows), self.array.shape[2]), self.array.dtype)
        for number in np.unique(numbers).tolist():
            here = numbers == number
            out[:, here] = self.array.read((0, number, 0))[:, within[here]]
        self.store.require(self.owner)
        return (self.wavelet.apply(out) if self.wavelet else out)[..., self.samples]

    def pieces(self, chunks: Any, rows: range) -> Iterator[np.ndarray]:
        for start in range(0, len(rows), self.frame.step):
            yield self.block(chunks, rows[start : start + self.frame.step])

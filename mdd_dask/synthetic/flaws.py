"""The flaws that any pair of fields can have."""

from collections.abc import Callable
from dataclasses import dataclass

import numpy as np
import xarray as xr

from mdd_dask.errors import InputError
from mdd_dask.survey.weights import distance_along


@dataclass
class Records:
    """The (field, source, receiver, sample) `values` of one pair, which a flaw changes in place.

    A flaw may also have `stated` other coordinates for the receivers.
    """

    values: np.ndarray
    survey: xr.Dataset
    rng: np.random.Generator

    def __post_init__(self) -> None:
        _, self.sources, self.receivers, _ = self.values.shape
        self.stated: dict[str, np.ndarray] = {}
        self.peak = abs(self.values[0]).max()
        self.rms = [each.std(dtype=np.result_type(each, float)).real for each in self.values]

    def places(self, dim: str) -> np.ndarray:
        if f"{dim}_x" not in self.survey.coords:
            raise InputError(f"This flaw needs the coordinate {dim}_x. Assign it.")
        x = self.survey[f"{dim}_x"].values
        return np.column_stack([x, self.survey.coords.get(f"{dim}_y", 0 * x)])

    def time(self) -> np.ndarray:
        if "time" not in self.survey.coords:
            raise InputError("This flaw needs traces with a time coordinate, and not spectra.")
        return self.survey["time"].values

    def some(self, count: float, among: np.ndarray) -> np.ndarray:
        if count != int(count) or count > len(among):
            raise InputError(f"{count} cannot be chosen from {len(among)}. Ask for fewer.")
        return self.rng.permutation(among)[: int(count)]

    def inner(self, margin: int) -> np.ndarray:
        return np.arange(self.receivers)[margin:-margin]

    def white(self, shape: tuple[int, ...]) -> np.ndarray:
        if self.values.dtype.kind == "c":
            return self.rng.normal(size=(*shape, 2)) @ np.array([1, 1j]) / np.sqrt(2)
        return self.rng.normal(size=shape)


def _missing(records: Records, share: float = 0.2) -> None:
    records.values[:, records.rng.uniform(size=records.values.shape[1:3]) < share] = 0


def _dead_receivers(records: Records, share: float = 0.15) -> None:
    records.values[:, :, records.some(round(share * records.receivers), records.inner(2))] = 0


def _offset_limit(records: Records, metres: float = 900.0) -> None:
    offsets = records.places("source")[:, None] - records.places("receiver")
    records.values[:, np.linalg.norm(offsets, axis=2) > metres] = 0


def _spikes(records: Records, count: int = 3) -> None:
    samples = len(records.time())
    for field in records.values:
        traces = records.some(count, np.arange(records.sources * records.receivers))
        shots, receivers = np.divmod(traces, records.receivers)
        field[shots, receivers, records.rng.choice(samples, len(traces))] = 30 * abs(field).max()


def _noisy_shots(records: Records, count: int = 3) -> None:
    shots = records.some(count, np.arange(records.sources))
    records.values[:, shots] += 5 * records.rms[0] * records.white(records.values[:, shots].shape)


def _reversed_receiver(records: Records) -> None:
    records.values[:, :, records.some(1, records.inner(5))] *= -1


def _bias(records: Records, share: float = 0.03) -> None:
    levels = records.rng.normal(0, share * records.peak, records.receivers)
    records.values += np.outer(levels, np.ones_like(records.time()))


def _swell(records: Records, share: float = 0.1) -> None:
    traces = records.sources, records.receivers, 1
    omega, phase = (
        2 * np.pi * records.rng.uniform([0.1, 0], [0.6, 1], (*traces, 2)).transpose(3, 0, 1, 2)
    )
    records.values += share * records.peak * np.cos(omega * records.time() + phase)


def _noise(records: Records, share: float = 0.3) -> None:
    records.values += share * records.rms[1] * records.white(records.values.shape)


def _shot_strength(records: Records, spread: float = 0.5) -> None:
    records.values *= records.rng.lognormal(0, spread, (records.sources, 1, 1))


def _receiver_gains(records: Records, spread: float = 0.1) -> None:
    records.values *= records.rng.normal(1, spread, (records.receivers, 1))


def _sparse_nodes(records: Records, every: int = 10) -> None:
    if every < 1 or every != int(every):
        raise InputError(f"every must be a whole number from 1, not {every}.")
    places = records.places("receiver")
    along = distance_along(places)
    for axis in places.T if along is None else [along]:
        records.values[:, :, np.unique(axis, return_inverse=True)[1] % every > 0] = 0


def _blended_shots(records: Records, seconds: float = 1.0) -> None:
    time, order = records.time(), np.lexsort(records.places("source").T)
    late = records.rng.uniform(0.75, 1.25, records.sources) * seconds / (time[1] - time[0])
    alone, others = records.values.copy(), np.roll(order, records.sources // 2)
    for shot, other, samples in zip(order, others, late.astype(int), strict=True):
        records.values[:, shot, :, samples:] += alone[:, other, :, : max(len(time) - samples, 0)]


def _mixed(records: Records) -> None:
    _noise(records, 0.1)
    _bias(records)
    _noisy_shots(records, 1)
    _spikes(records, 1)
    _missing(records, 0.05)


FLAWS: dict[str, Callable[..., None]] = {
    "missing": _missing,
    "dead_receivers": _dead_receivers,
    "offset_limit": _offset_limit,
    "spikes": _spikes,
    "noisy_shots": _noisy_shots,
    "reversed_receiver": _reversed_receiver,
    "bias": _bias,
    "swell": _swell,
    "noise": _noise,
    "shot_strength": _shot_strength,
    "receiver_gains": _receiver_gains,
    "sparse_nodes": _sparse_nodes,
    "blended_shots": _blended_shots,
    "mixed": _mixed,
}

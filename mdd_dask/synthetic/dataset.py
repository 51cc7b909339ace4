"""Present a model as an xarray Dataset that evaluates only what is selected from it."""

from collections.abc import Callable, Iterator
from dataclasses import dataclass
from functools import lru_cache
from typing import Any

import numpy as np
import xarray as xr
from xarray.backends import BackendArray
from xarray.core import indexing

from mdd_dask.survey import clusters
from mdd_dask.synthetic.layered import WATER_DENSITY, WATER_VELOCITY
from mdd_dask.synthetic.spread import Spread

# A hashable function from a field's place in `FIELDS`, and indices along its three
# dimensions, to a new array of those values.
Model = Callable[[int, np.ndarray, np.ndarray, np.ndarray], np.ndarray]

_FIELDS = {
    "down": ("source", "receiver"),
    "up": ("source", "receiver"),
    "reflectivity": ("receiver", "virtual_source"),
}
_SENSORS = {"p": ("source", "receiver"), "vz": ("source", "receiver")}
_SHAPED = {"shaped": ("receiver", "virtual_source"), "gathers": ("source", "virtual_source")}
FIELDS = _FIELDS | _SENSORS | _SHAPED | {"mirror": ("source", "virtual_source")}


def white_noise(index: np.ndarray, seed: tuple[int, int], *, real: bool) -> np.ndarray:
    """Return Gaussian noise of unit mean power, one value for each uint64 in `index`.

    The SplitMix64 hash of an index gives two uniform numbers, and Box-Muller makes them Gaussian.
    """
    bits = index * np.uint64(0x9E3779B97F4A7C15)
    bits += np.random.SeedSequence(seed).generate_state(1, np.uint64)
    for shift, factor in ((30, 0xBF58476D1CE4E5B9), (27, 0x94D049BB133111EB)):
        bits ^= bits >> np.uint64(shift)
        bits *= np.uint64(factor)
    bits ^= bits >> np.uint64(31)
    uniform = (bits.astype(np.uint32).astype(np.float32) + 0.5) / 2**32
    angle = (bits >> np.uint64(32)).astype(np.uint32).astype(np.float32) * (2 * np.pi / 2**32)
    radius = np.sqrt(-np.log(uniform))
    if real:
        return 2**0.5 * radius * np.cos(angle)
    return radius * (np.cos(angle) + 1j * np.sin(angle))


def blocks(rows: int, row_size: int, size: int) -> Iterator[slice]:
    """Cut `rows` rows of `row_size` values into slices of about `size` values."""
    step = max(1, size // row_size)
    return (slice(start, start + step) for start in range(0, rows, step))


def positions_of(data: xr.DataArray | xr.Dataset, side: str) -> np.ndarray:
    """Return the (count, 2) positions along one `side`. A line has y = 0."""
    x = data[f"{side}_x"].values
    return np.column_stack([x, data.coords.get(f"{side}_y", 0 * x)])


@lru_cache(maxsize=16)
def _upgoing_rms(model: Model, shape: tuple[int, ...], real: bool) -> float:
    """Measure the RMS on an even sample of a survey that may be too large to evaluate."""
    limits = 96, 96, shape[2] if real else 16
    picks = map(clusters.spread, shape, limits)
    up = model(1, *picks)
    return float(np.sqrt(np.mean(abs(up[up.any(axis=2)]) ** 2, dtype=float)))


@dataclass(frozen=True, eq=False)
class _Field(BackendArray):
    model: Model
    field: int
    shape: tuple[int, ...]
    dtype: np.dtype
    noise: float
    seed: int
    ragged: bool

    def __getitem__(self, key: indexing.ExplicitIndexer) -> np.ndarray:
        support = indexing.IndexingSupport.OUTER
        return indexing.explicit_indexing_adapter(key, self.shape, support, self._evaluate)

    def _evaluate(self, key: tuple[Any, ...]) -> np.ndarray:
        picks = [np.arange(size)[part] for size, part in zip(self.shape, key, strict=True)]
        shape = [pick.size for pick in picks if pick.ndim]
        if 0 in shape:
            return np.empty(shape, self.dtype)
        rows, columns, samples = np.atleast_1d(*picks)
        values = self.model(self.field, rows, columns, samples)
        if self.noise:
            real = self.dtype.kind == "f"
            level = self.noise * _upgoing_rms(self.model, self.shape, real)
            traces = values.reshape(-1, len(samples))
            for block in blocks(len(traces), len(samples), 2**15):
                row, column = np.divmod(np.arange(*block.indices(len(traces))), len(columns))
                start = (rows[row] * self.shape[1] + columns[column]) * self.shape[2]
                index = (start[:, None] + samples).astype(np.uint64)
                # A trace that was never recorded has no noise either.
                heard = traces[block].any(axis=1, keepdims=True) if self.ragged else True
                traces[block] += (
                    heard * level * white_noise(index, (self.seed, self.field), real=real)
                )
            values = traces
        return values.reshape(shape)


def survey(
    model: Model,
    spreads: tuple[Spread, Spread],
    axis: tuple[str, np.ndarray],
    peak: float,
    noise: float,
    seed: int,
    depths: dict[str, float] | None = None,
    shaped: bool = False,
    mirror: bool = False,
) -> xr.Dataset:
    """Return the lazy Dataset of `model`, whose last `axis` is ("time" or "frequency", values).

    A model with pressure and velocity comes with its `depths`, which become attributes. One
    that is `shaped` also gives its response with the wavelet, at the nodes and at the shots,
    and some give it at the nodes' `mirror` images too.
    """
    last, values = axis
    dtype, unit = (np.dtype("float32"), "s") if last == "time" else (np.dtype("complex64"), "Hz")
    places = {"source": spreads[0], "receiver": spreads[1], "virtual_source": spreads[1]}
    coords = {last: (last, values, {"units": unit})}
    for dim, spread in places.items():
        for letter, positions in zip("xy", spread.positions.T, strict=False):
            coords[f"{dim}_{letter}"] = dim, positions.copy(), {"units": "m"}
    variables = {}
    names = FIELDS if shaped else _FIELDS | _SENSORS if depths else _FIELDS
    for field, (name, dims) in enumerate(e for e in names.items() if mirror or e[0] != "mirror"):
        shape = (*(len(places[dim]) for dim in dims), len(values))
        level = noise / (WATER_DENSITY * WATER_VELOCITY) if name == "vz" else noise
        level, ragged = 0.0 if "virtual_source" in dims else level, "max_offset" in (depths or {})
        array = _Field(model, field, shape, dtype, level, seed, ragged)
        variables[name] = xr.Variable((*dims, last), indexing.LazilyIndexedArray(array))
    return xr.Dataset(variables, coords, {"peak": peak, **(depths or {})})

"""Write a synthetic survey as a Zarr store, which serves as both inputs of a job."""

import math
from typing import Any

import numpy as np

from mdd_dask.io.location import Location
from mdd_dask.io.stores.chunks import ChunkedArray
from mdd_dask.io.stores.claims import claim
from mdd_dask.io.stores.destination import Destination
from mdd_dask.io.stores.store import Store, Variable, job_id

_CHUNK_BYTES = 2**24


def write_synthetic(
    survey: Any, recipe: dict[str, Any], location: Location, overwrite: bool
) -> None:
    """Write the lazy Dataset `survey`, which `recipe` identifies, a few gathers at a time."""
    job = job_id(recipe)
    with claim(location, job, overwrite):
        destination = Destination.of(location, "synthetic", job, overwrite)
        _write(survey, destination.store, job)
        destination.publish()


def _write(survey: Any, store: Store, job: str) -> None:
    labels = " ".join(name for name in survey.coords if name not in survey.dims)
    store.claim(job, list(survey.variables), {"coordinates": labels, **survey.attrs})
    store.mark(complete=False)
    store.put({name: Variable(c.dims, c.values, c.attrs) for name, c in survey.coords.items()})
    for name, field in survey.data_vars.items():
        step = min(len(field), max(1, _CHUNK_BYTES // (4 * math.prod(field.shape[1:]))))
        sizes = field.dims, field.shape, (step, *field.shape[1:])
        array = ChunkedArray(store.location / name, *sizes, np.dtype(field.dtype).name)
        array.declare({})
        for number in range(array.grid[0]):
            array.write((number, 0, 0), field[array.span(0, number)].values)
    store.mark(complete=True)

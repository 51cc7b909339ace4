"""The calibration of the shots, their sail lines and their guns, in a survey store of rings.

Its arrays are

    shot_lines, shot_guns                   the rows of its line and its array, from 0
    shot_gains, shot_late, shot_live        what multiplied it, seconds, and 0 if it was left out
    shot_shifts, line_shifts                metres. Those of a shot add to its line's
    line_numbers, line_tides, line_faster   metres and m/s above the mean
    gun_lags, gun_filters                   seconds, and each array's matching filter
    onset                                   the seconds at which the signature peaks
"""

from dataclasses import fields, replace

import numpy as np

from mdd_dask.calibration.model.parameters import Firing, Guns, Lines, Shots
from mdd_dask.io.stores import migrations
from mdd_dask.io.stores.store import Store, Variable, read_attributes

# For each part: its kind, the start of its names, and the dimensions of its columns.
_PARTS = {
    "shots": (Shots, "shot_", ("source", "axis")),
    "lines": (Lines, "line_", ("line", "axis")),
    "guns": (Guns, "gun_", ("gun", "lag")),
}
NAMES = [f"{start}{f.name}" for kind, start, _ in _PARTS.values() for f in fields(kind)] + ["onset"]


def put(store: Store, firing: Firing) -> None:
    found = {"onset": Variable((), np.array(firing.onset))}
    for part, (_, start, dims) in _PARTS.items():
        for name, values in vars(getattr(firing, part)).items():
            values = values.astype("i1") if values.dtype == bool else values
            found[start + name] = Variable(
                ("lag",) if name == "lags" else dims[: values.ndim], values
            )
    store.put(found)


def get(store: Store) -> Firing:
    if migrations.has_only_shot_gains(read_attributes(store.location) or {}):
        gains = store.get("shot_gain")
        perfect = Firing.perfect(np.ones(len(gains), int))
        return replace(perfect, shots=replace(perfect.shots, gains=gains))
    read = store.getter(NAMES)
    parts = {
        part: kind(*(read(start + f.name) for f in fields(kind)))
        for part, (kind, start, _) in _PARTS.items()
    }
    parts["shots"] = replace(parts["shots"], live=read("shot_live") > 0)  # type: ignore[type-var]
    return Firing(**parts, onset=float(read("onset")))  # type: ignore[arg-type]

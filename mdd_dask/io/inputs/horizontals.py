"""Put the horizontal components, where the input has them, on the traces that a survey keeps."""

from dataclasses import replace

import numpy as np

from mdd_dask.errors import InputError, log
from mdd_dask.io.inputs.matching import Stations, partners
from mdd_dask.io.traces.gains import levelled
from mdd_dask.options.reading import Reading
from mdd_dask.survey.field import Field
from mdd_dask.survey.wavefield import Wavefield


def beside(
    p: Field, vz: Field, kept: tuple[np.ndarray, np.ndarray], like: Wavefield, reading: Reading
) -> tuple[Wavefield, ...]:
    """Return them unread, on the `kept` sources and receivers of `vz`, which make `like`.

    A survey can do without them, so there are none if one is incomplete or cannot be opened.
    """
    try:
        found = vz.horizontals() or p.horizontals()
        live = [each for each in found if each.silent is None or not each.silent.all()]
        return tuple(_aligned(levelled(each, p, reading), vz, kept, like, reading) for each in live)
    except InputError as error:
        log.info("The horizontal components are not used. %s", error)
        return ()


def _aligned(
    field: Field, vz: Field, kept: tuple[np.ndarray, np.ndarray], like: Wavefield, reading: Reading
) -> Wavefield:
    if _sampling(field) != _sampling(vz):
        raise InputError(f"{field.name} is not sampled as vz is.")
    picks = []
    for axis, noun in enumerate(("source", "receiver")):
        own, other = (Stations.of(each, noun) for each in (field, vz))
        in_order = own.points is None or other.points is None
        labels = [(each.records, each.channels)[axis] for each in (field, vz)]
        alike = len(own.alive) == len(other.alive) and np.array_equal(*labels)  # type: ignore[arg-type]
        if (in_order and not alike) or (
            found := partners(other, own, reading)[kept[axis]]
        ).min() < 0:
            raise InputError(f"{field.name} lacks some {noun}s of vz.")
        picks.append(found)
    return replace(like, name=field.name, samples=field.samples.select(*picks))


def _sampling(field: Field) -> tuple[object, ...]:
    hertz = None if field.frequencies is None else field.frequencies.tolist()
    return field.dt, field.t0, field.samples.shape[2], hertz

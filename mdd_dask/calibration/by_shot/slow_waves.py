"""Find the Scholte waves on a fixed spread, and take them from Vz before anything judges it."""

import numpy as np

from mdd_dask.backend import linalg
from mdd_dask.backend.linalg import Array
from mdd_dask.preprocessing import scholte
from mdd_dask.preprocessing.acquisition import Acquisition, Source, Tile
from mdd_dask.preprocessing.corrections import positions
from mdd_dask.preprocessing.estimates import Entry, Estimates
from mdd_dask.preprocessing.examination import Spectrum
from mdd_dask.preprocessing.kriging.plain import distances
from mdd_dask.preprocessing.scholte import Near, Scholte
from mdd_dask.survey.spread import evenly
from mdd_dask.survey.wavefield import ALL, Index

# The receivers that stand for all.
_PILOTS = 6


def _offsets(columns: np.ndarray, acquisition: Acquisition, found: Estimates) -> np.ndarray:
    """Return (receiver, shot) metres, from the positions as far as they are known."""
    assert acquisition.guns is not None
    return distances(positions.on_map(acquisition, found)[columns], acquisition.guns)


def _nearest(offsets: np.ndarray) -> np.ndarray:
    return np.unique(np.argsort(offsets, axis=1)[:, : scholte.SHOTS])


def at_centre(source: Source, tile: Tile, acquisition: Acquisition, found: Estimates) -> Estimates:
    hertz, columns = found[Spectrum].frequencies, tile.columns[0]
    if "leakage" not in acquisition.steps or acquisition.guns is None:
        return found
    some = evenly(acquisition.ranks[1][columns], _PILOTS)
    shots = _nearest(offsets := _offsets(columns[some], acquisition, found))
    p, vz = (np.array([source(f, n, shots)[0, some] for f in hertz[:, None]]) for n in (0, 1))
    nodes = (Near.of(p[:, n], vz[:, n], r[shots]) for n, r in enumerate(offsets))
    mode = scholte.find([each for each in nodes if each], hertz)
    return found.plus(mode) if mode.share else found


def remove(
    stacks: list[Array],
    frequencies: np.ndarray,
    columns: np.ndarray,
    acquisition: Acquisition,
    found: Estimates,
    shots: Index = ALL,
) -> None:
    """Take the waves from some `shots` of the receivers `columns` of the second stack, in place."""
    if (mode := found[Scholte]).share:
        p, vz = (linalg.to_host(stack) for stack in stacks)
        for n, r in enumerate(_offsets(columns, acquisition, found)):
            mode.subtract(p[:, n], vz[:, n], r[shots], frequencies)
        stacks[1][...] = linalg.to_device(stacks[1], vz)


def without(
    source: Source, columns: np.ndarray, acquisition: Acquisition, found: Estimates
) -> Source:
    """Return a source of the receivers `columns` that does `remove`."""

    def read(frequencies: np.ndarray, which: int, shots: Index = ALL) -> np.ndarray:
        if not which:
            return source(frequencies, which, shots)
        wanted = np.arange(acquisition.sources)[shots]
        needed = np.union1d(wanted, _nearest(_offsets(columns, acquisition, found)))
        stacks = [source(frequencies, n, needed) for n in (0, 1)]
        remove(stacks, frequencies, columns, acquisition, found, needed)
        return stacks[1].take(np.searchsorted(needed, wanted), axis=2)

    return read if found[Scholte].share else source


def variables(acquisition: Acquisition, found: Estimates) -> dict[str, Entry]:
    values = found[Scholte].variables().items() if acquisition.pz else ()
    return {name: Entry(value, scholte.MEANINGS[name]) for name, value in values}

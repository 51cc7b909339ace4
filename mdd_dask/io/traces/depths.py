"""Depths in trace headers, and the node gathers that they give away.

Elevations are depths, with either sign, if one is a gun's and the other lies clearly deeper, within
a fifth of any stated water depth. Source and receiver are exchanged if the receiver lies at a gun's
depth and the source at least twice as deep, unless the user has moved the coordinates or the
sources lie far below the seabed.
"""

from dataclasses import replace

import numpy as np

from mdd_dask.io.traces.headers import Headers
from mdd_dask.io.traces.words import COORDINATES, Depths
from mdd_dask.options.reading import HEADERS, Reading, option
from mdd_dask.survey.positions import nearest

# In metres: no air gun is towed deeper, and a node lies at least this far below the guns.
_DEEPEST_GUN, _LEAST_DROP = 30.0, 10.0
_ON_THE_SEABED = 0.2
_JUDGED = "source", "receiver", "by_source_elevation", "water_at_source", "water_at_receiver"


def _typical(values: list[np.ndarray]) -> float:
    """Return the median of the values that are set, judged on a few of each file, or else 0."""
    some = np.concatenate([each[:: 1 + len(each) // 999] for each in values])
    return float(np.median(some[some != 0])) if some.any() else 0.0


def elevations_as_depths(
    label: str, scans: list[Headers], reading: Reading
) -> tuple[list[Headers], list[str]]:
    """Read the two words for elevation as depths, if only so they show guns above nodes."""
    source, receiver, surface, *water = (
        _typical([getattr(each.depths, name) for each in scans]) for name in _JUDGED
    )
    if (reading.headers or {}).get("source_depth") == "none":
        return scans, []
    # Beside a receiver below the datum, a small elevation of the source is the tide.
    borrowed = not source and (receiver < 0 or abs(surface) > _DEEPEST_GUN)
    gun, node = sorted([abs(surface) if borrowed else source, abs(receiver)])
    seabed = max(water) or node
    marine = 0 < gun <= min(_DEEPEST_GUN, node - _LEAST_DROP)
    # The positive elevation of a node may be its height above the seabed.
    height = 0 < -receiver == gun and not borrowed and node <= _DEEPEST_GUN
    if not (marine and (borrowed or receiver < 0)) or height:
        return scans, []
    if abs(node - seabed) > _ON_THE_SEABED * seabed:
        return scans, []

    def read(depths: Depths) -> Depths:
        source = np.abs(depths.by_source_elevation) if borrowed else depths.source
        return depths._replace(source=source, receiver=np.abs(depths.receiver))

    note = (
        f"The elevations of {label} were read as depths, whatever their sign, since they then put "
        f"the guns {gun:g} m and the nodes {node:g} m below the surface. If they are not, pass "
        f"source_depth=none in {option('headers')}."
    )
    return [replace(each, depths=read(each.depths)) for each in scans], [note]


def nodes_as_receivers(
    label: str, scans: list[Headers], reading: Reading
) -> tuple[list[Headers], list[str]]:
    """Exchange the two sides if the sources lie on the seabed and the receivers where guns do."""
    source = _typical([each.depths.source for each in scans])
    receiver = _typical([each.depths.receiver for each in scans])
    if not 0 <= receiver <= min(_DEEPEST_GUN, source / 2, source - _LEAST_DROP):
        return scans, []
    water = _typical([each.depths.water_at_source for each in scans])
    water = water or _typical([each.depths.water_at_receiver for each in scans])
    if water > 0 and source > 2 * water:
        return scans, []
    moved = {name: place[0] for name, place in reading.header_places().items() if place}
    if moved.get("source_x") == HEADERS["receiver_x"][0]:
        return [replace(each, depths=each.depths.exchanged()) for each in scans], []
    found = (
        f"The source words of {label} lie {source:g} m deep and the receiver words {receiver:g} m"
    )
    otherwise = f"If the sources do lie that deep, pass source_depth=none in {option('headers')}."
    placed = any(moved.get(name, HEADERS[name][0]) != HEADERS[name][0] for name in COORDINATES)
    if placed or not (receiver or abs(source - water) < _ON_THE_SEABED * water):
        doubt = (
            f"{found}. If these are node gathers with the node as the source, exchange the "
            f"coordinates, as in source_x=81 and receiver_x=73. {otherwise}"
        )
        return scans, [doubt] if source > _DEEPEST_GUN else []
    note = f"{found}, as in node gathers, so sources and receivers were exchanged. {otherwise}"
    return [_exchanged(each) for each in scans], [note]


def _exchanged(scan: Headers) -> Headers:
    return replace(
        scan,
        sources=scan.receivers,
        receivers=scan.sources,
        records=scan.channels,
        channels=scan.records,
        depths=scan.depths.exchanged(),
    )


def station_depths(
    depths: list[np.ndarray], stations: np.ndarray, points: np.ndarray | None
) -> np.ndarray | None:
    """Return each station's mean depth, if most have one. The rest take their neighbour's."""
    values = np.concatenate(depths)
    valid = (values > 0) & (values < np.inf)
    if not valid.any():
        return None
    counts = np.bincount(stations, valid)
    known = counts > 0
    means = np.round(np.bincount(stations, np.where(valid, values, 0)) / np.maximum(counts, 1), 3)
    if known.all():
        return means
    if points is None or known.mean() < 0.5:
        return None
    return means[known][nearest(points, points[known])[1]]

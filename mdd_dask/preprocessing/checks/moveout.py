"""Check the unit of the coordinates against the direct wave, which crosses the water.

At the offset `h` it arrives at `t = t0 + sqrt((h / v)^2 + tau^2)`, where `tau` is the time that it
takes to the depth of the receiver. Each receiver has its own `t0`, since its clock may be wrong.
"""

from typing import NamedTuple

import numpy as np

from mdd_dask.errors import InputError
from mdd_dask.options.conditioning import Cleaning
from mdd_dask.options.reading import Reading, option
from mdd_dask.preprocessing.checks import arrivals
from mdd_dask.survey.clusters import spread
from mdd_dask.survey.field import Field
from mdd_dask.survey.units import METRES, Lengths

# Water is this close to its usual velocity, and within this factor no other unit is likelier.
_NEAR, _FACTOR = np.linspace(0.92, 1.08, 9), 2.0
# Beyond this factor from a stated velocity, the solve would ask for absurd amounts of memory.
_ABSURD = 8.0
_VELOCITIES = arrivals.WATER * np.geomspace(1e-6, 1e5, 500)
_NODES, _LEAST_PICKS = 5, 6
# In samples: picks are no finer than this.
_LEAST_MOVEOUT = 0.1
# Near shots are taken more densely: the direct wave of far ones may miss the record.
_SHARES = np.linspace(0, 1, 32) ** 2
# A curve explains the picks if it leaves less than this share of their spread.
_EXPLAINED = 0.25
# The shares of its longest possible value that are tried for `tau`.
_TAUS = np.linspace(0, 1.15, 24)
# In metres: how much earlier than its peak a wave is picked.
_SLACK = 50.0
_WORDS = {
    **{"m": "metres", "ft": "feet", "dm": "decimetres", "cm": "centimetres", "mm": "millimetres"},
    **{"km": "kilometres", "arcsec": "seconds of arc", "deg": "degrees"},
}


class _Gather(NamedTuple):
    """The `times` of the arrivals from the `points[1:]` at `points[0]`, which lies `depth` deep."""

    points: np.ndarray
    times: np.ndarray
    depth: float


def check(p: Field, reading: Reading, cleaning: Cleaning) -> list[str]:
    """Refuse a moveout that is clearly not that of the water. What the user states earns a note."""
    water = cleaning.water_velocity or arrivals.WATER
    gathers = _gathers(p, cleaning.receiver_depth)
    scatter = sum(float(_deviation(each.times)) for each in gathers)
    samples = scatter / (len(gathers) * p.dt) if gathers and p.dt else 0
    if samples < _LEAST_MOVEOUT:
        return []
    as_read = _misfits(gathers, Lengths("m"), water * _NEAR, water).min()
    if as_read < _EXPLAINED * scatter:
        return []
    good = min(_EXPLAINED * scatter, as_read / 3)
    misfits = _misfits(gathers, Lengths("m"), _VELOCITIES, np.inf)
    seen, unit = _VELOCITIES[misfits.argmin()], _likely_unit(gathers, p.unit, water, good)
    factor = max(seen / water, water / seen)
    # Clocks that drift make up a sample of moveout, so without a unit to name it takes more.
    if factor < _FACTOR or not (unit or (misfits.min() < good and samples > 1)):
        return []
    found = (
        f"By the coordinates of {p.label}, its direct wave travels at about "
        f"{float(f'{seen:.2g}'):.10g} m/s, and not at the {water:g} of water. "
    )
    if unit:
        flags = f"--coordinate-unit {unit}{_depth_flag(gathers, p, unit, water)}"
        found += f'They seem to be in {_WORDS[unit]}: pass {flags} (coordinate_unit="{unit}").'
    else:
        found += f"Check their scalar and the sample interval, or pass {option('coordinate_unit')}."
    if reading.coordinate_unit or (cleaning.water_velocity and not (unit and factor > _ABSURD)):
        return [found]
    raise InputError(f"{found} If that velocity is true, state it with {option('water_velocity')}.")


def _gathers(p: Field, depth: float | None) -> list[_Gather]:
    """Pick the direct wave at a few receivers, as far as it lies well within the record."""
    if not arrivals.can_pick(p):
        return []
    assert p.sources is not None and p.receivers is not None and p.dt is not None
    gathers, length = [], p.samples.shape[2]
    for node in spread(len(p.receivers), _NODES).tolist():
        offsets = arrivals.distances(p, node)
        order = np.argsort(offsets, kind="stable")
        ranks = np.searchsorted(offsets[order], offsets.min() + np.ptp(offsets) * _SHARES)
        shots = order[np.unique(ranks.clip(max=len(order) - 1))]
        picks = arrivals.onsets(np.abs(arrivals.analytic(p, shots, node)))
        shots, picks = shots[~np.isnan(picks)], picks[~np.isnan(picks)]
        if len(picks) < _LEAST_PICKS:
            continue
        late = picks > (np.median(picks[:3]) + length) / 2
        count = max(_LEAST_PICKS, np.argmax([*(late[:-1] & late[1:]), True]) + 1)
        points = np.vstack([p.receivers[node], p.sources[shots[:count]]])
        own = 0.0 if p.receiver_depths is None else float(p.receiver_depths[node])
        gathers.append(_Gather(points, p.t0 + p.dt * picks[:count], depth or own))
    return gathers


def _deviation(times: np.ndarray) -> np.ndarray:
    """Return the median distance from the median, which wrong picks leave alone."""
    return np.asarray(np.median(np.abs(times - np.median(times, -1, keepdims=True)), -1))


def _apex(gather: _Gather) -> float:
    return max(float(np.median(gather.times[:3])), 0.0)


def _misfits(
    gathers: list[_Gather], lengths: Lengths, velocities: np.ndarray, sinking: float
) -> np.ndarray:
    """Return the seconds that each velocity leaves unexplained, summed over the gathers.

    `tau` is at most the time of the apex, or that in which `sinking` m/s reach the stated depth.
    """
    total = np.zeros(len(velocities))
    for each in gathers:
        points = lengths.metres(each.points)
        across = np.hypot(*(points[1:] - points[0]).T) / velocities[:, None, None]
        # A depth in another unit would excuse any moveout, but no sea is deeper than 11 km.
        down = max(_apex(each), each.depth / sinking * (each.depth < 11e3))
        total += _deviation(each.times - np.hypot(across, down * _TAUS[:, None])).min(axis=1)
    return total


def _likely_unit(gathers: list[_Gather], read_as: str, water: float, most: float) -> str | None:
    """Return the unit in which the moveout is that of water, to within `most` seconds."""
    if read_as not in METRES:
        return None
    raw = [each._replace(points=each.points / METRES[read_as]) for each in gathers]
    misfits = {
        unit: _misfits(raw, Lengths(unit), water * _NEAR, np.inf).min()
        for unit in _WORDS
        if unit != read_as and all(Lengths(unit).admits(each.points) for each in raw)
    }
    best = min(misfits, key=misfits.__getitem__)
    return best if misfits[best] < most else None


def _depth_flag(gathers: list[_Gather], p: Field, unit: str, water: float) -> str:
    """Return the flag for the depths, if they too need one to fit the time of the apex."""
    depth = np.median([each.depth for each in gathers]) / METRES[p.unit]
    reached = water * np.median([_apex(each) for each in gathers])
    # The gun may fire after the record begins, so the apex shows only a depth that is too large.
    deep = p.receiver_depths is not None and depth > _FACTOR * reached + _SLACK
    return f" --depth-unit {unit}" if deep and unit in ("dm", "cm", "mm") else ""

"""Tell the point sources of a real line from the line sources that a solve along it assumes."""

import numpy as np

from mdd_dask.errors import InputError, log
from mdd_dask.options.reading import option
from mdd_dask.preprocessing.estimates import Values, decibels
from mdd_dask.preprocessing.sources import spreading
from mdd_dask.preprocessing.sources.receiver_gathers import Gather
from mdd_dask.preprocessing.sources.spreading import Arrival

# A gather of fewer shots has no moveout to speak of.
FEWEST = 12
# In radians of the direct wave: receivers this close in phase stack without blurring the ghost.
_ALIKE = 0.15
# The most stacks that are tested, where the seabed slopes or the clocks differ.
_STACKS = 3
# The share of the energy above which neither kind of source explains the records as those of a
# water layer. Marine records leave about a hundredth at most, on a steep slope.
_FOREIGN = 0.02
# On a scale from a line at 0 to a point at 1, data this close to the middle speak for neither.
# Those within the second distance are heard again.
_UNDECIDED, _UNCLEAR = 0.05, 0.25


def _stack(gathers: list[Gather], centre: int, first: Arrival, dt: float) -> list[Gather]:
    """Return the `gathers` whose direct wave arrives with that of the `centre`."""
    time, omega = dt * np.arange(gathers[0].traces.shape[2]), 2 * np.pi * first.centroid
    late = (time - first.fired - first.depth / first.speed) * first.centroid
    window = np.exp(-1j * omega * time - late**2 / 8).astype("c8")

    def beam(gather: Gather) -> complex:
        paths = np.hypot(gather.offsets, first.depth)
        weights = np.exp(1j * omega * paths / first.speed) * (first.depth / paths) ** 4
        return complex(
            weights @ (gather.traces[0] @ window.real + 1j * (gather.traces[0] @ window.imag))
        )

    beams = np.array([beam(each) for each in gathers])
    alike = abs(np.angle(beams * beams[centre].conj())) <= _ALIKE
    return [each for each, kept in zip(gathers, alike, strict=True) if kept]


def evidence(
    gathers: list[Gather], dt: float, speed: float, pz: bool, array: bool = True
) -> tuple[float, float]:
    """Return where the `gathers` of a stretch lie from a line (0) to a point (1), and the share of
    their energy that the better of the two leaves. Both are NaN if the gathers are too small.
    """
    count = len(gathers)
    centres = list(dict.fromkeys([count // 2, count // 5, count - 1 - count // 5]))
    arrivals = [spreading.arrival(gathers[each], dt, speed) for each in centres]
    places, depths = [gathers[each].place for each in centres], [each.depth for each in arrivals]
    slope = (depths[-1] - depths[1]) / (places[-1] - places[1]) if len(centres) == 3 else 0.0
    found, stacked = [], 0
    for centre, first in zip(centres[:_STACKS], arrivals, strict=False):
        step = float(np.median(np.diff(np.unique(gathers[centre].legs.real))))
        stack = _stack(gathers, centre, first, dt)
        level = 2 * len(stack) > count
        ghost = spreading.Ghost(Gather.joined(stack), first, dt, step, slope * (not level), pz)
        ghost.array = array
        if ghost.usable:
            found.append(spreading.residuals(ghost))
        if 2 * (stacked := stacked + len(stack)) > count:
            break
    if not found:
        return np.nan, np.nan
    line, point = np.hstack([each for each, _ in found])
    # The blend of the two residuals that is least. What neither explains does not move it.
    place = line @ (line - point) / (np.square(line - point).sum() + 1e-30)
    return float(place), min(left for _, left in found)


def find(stretches: list[list[Gather]], dt: float, speed: float, pz: bool) -> str | None:
    """Return "line" or "point", or None for records that show no water layer to tell by."""
    seen = np.array([evidence(each, dt, speed, pz) for each in stretches]).reshape(-1, 2)
    if not len(marine := np.flatnonzero(seen[:, 1] < _FOREIGN)):
        return None
    place, fit = float(np.median(seen[marine, 0])), decibels(seen[marine, 1].min())
    if abs(place - 0.5) < _UNCLEAR:
        # Under deep water a short line sees few angles, over which an array can mimic either kind.
        single = [evidence(stretches[n], dt, speed, pz, False)[0] for n in marine]
        place = (place + float(np.median(single))) / 2
    log.debug("Sources: %.2f from a line to a point, with a fit of %.1f dB.", place, fit)
    if abs(place - 0.5) < _UNDECIDED:
        raise InputError(
            "The direct wave and its ghost fit line sources and point sources equally well, and "
            f"the wrong choice spoils the result. Pass {option('source_type')} point for real "
            "shots and 3D modelling, or line for 2D modelling."
        )
    return "point" if place > 0.5 else "line"


def remarks(values: Values) -> dict[str, str]:
    if not values.get("on_line", False):
        return {}
    origin = "as stated" if values["source_stated"] else "by their direct wave and its ghost"
    if np.isfinite(since := values["shot_time"]):
        done = f"corrected by the root of the time since {since:g} s"
        if np.isfinite(speed := values.get("sediment_speed", np.nan)):
            done = f"fired at {since:g} s, and turned into lines over ground of {speed:.0f} m/s"
        return {"sources": f"points, {origin}: {done}"}
    if values["source_stated"] or values.get("source_tested", False):
        return {"sources": f"lines, {origin}"}
    return {"sources": "taken as lines, untested; for real shots, pass --source-type point"}

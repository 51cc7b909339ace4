"""The state of every trace, as the result records it."""

import numpy as np

from mdd_dask.preprocessing.acquisition import Acquisition
from mdd_dask.preprocessing.corrections.clocks import Clocks, named
from mdd_dask.preprocessing.editing.gaps import Gaps
from mdd_dask.preprocessing.editing.outliers import Outliers
from mdd_dask.preprocessing.estimates import Entry, Estimates, Outcomes, Values, counted
from mdd_dask.preprocessing.kriging.medium import FEWEST, hindrance
from mdd_dask.preprocessing.kriging.plain import distances
from mdd_dask.survey import trace_states
from mdd_dask.survey.grid import Grid
from mdd_dask.survey.positions import nearest
from mdd_dask.survey.spread import evenly, plane
from mdd_dask.survey.trace_states import ABSENT, BAD, LEFT_OUT, RECORDED

# Zeroing this share of the traces puts an error of -20 dB into a field.
_HARMFUL_GAPS = 0.01


def of_shots(
    acquisition: Acquisition, found: Estimates, which: int, shots: np.ndarray
) -> np.ndarray:
    """Return the (shot, receiver) states of a field, for some rising `shots`."""
    gaps, bad = found[Gaps], found[Outliers]
    if not (gaps.counts[which] or len(bad.traces) or len(bad.shots)):
        return np.broadcast_to(np.int8(RECORDED), (len(shots), len(acquisition.everything[which])))
    states = gaps.absent(acquisition, which)(shots).astype(np.int8)
    states[bad.of_shots(shots).of_field(which)] = BAD
    states[np.isin(shots, bad.shots)] = LEFT_OUT
    states[:, found[Clocks].left_out] = LEFT_OUT
    return states


def to_hold_out(acquisition: Acquisition, found: Estimates, large: bool) -> np.ndarray:
    """Return a tenth of the live shots, at most 24, from the central half of them.

    The waves of the others go down mostly beyond the receivers.
    """
    shots = np.setdiff1d(np.arange(acquisition.sources), found[Outliers].shots)
    # The pilots of a large slice may be its solution, so they can spare only a hundredth.
    count = min(
        len(shots) // 100 if large else max(len(shots) // 10, 2 * (len(shots) >= FEWEST)), 24
    )
    rank = acquisition.ranks[0]
    sources, receivers = acquisition.geometry.sources, acquisition.geometry.receivers
    if sources is not None:
        widths = receivers.std(axis=0)
        away = np.abs(sources[shots] - receivers.mean(axis=0)) / np.maximum(widths, 1e-9)
        away = away[:, widths > 0.01 * widths.max()].max(axis=1, initial=0)
        shots = shots[np.lexsort((rank[shots], away.round(6)))[: (len(shots) + 1) // 2]]
    return np.sort(shots[evenly(rank[shots], count)]) if count else shots[:0]


def recorded(
    acquisition: Acquisition, found: Estimates, shots: np.ndarray, grid: Grid | None
) -> np.ndarray:
    """Return which traces of up, on `grid` or the receivers, stand for a live, recorded one."""
    live = of_shots(acquisition, found, 1, shots) == RECORDED
    if not (grid and (spread := acquisition.spreads[0])):
        return live
    away, closest = nearest(plane(grid.points / grid.steps), plane(spread.points / grid.steps))
    return live[:, closest] & (away < 0.6) & grid.inside


def variables(acquisition: Acquisition, found: Estimates) -> dict[str, Entry]:
    shots, receivers = np.arange(acquisition.sources), acquisition.geometry.receivers
    down, up = (of_shots(acquisition, found, which, shots) for which in (0, 1))
    # An offset limit halves the offsets of the response. Without one, all are supported.
    reach = np.fmin(found[Gaps].limit / 2, np.hypot(*np.ptp(receivers, axis=0)))
    beyond = 0.0
    if found[Gaps].limit > 0 and (guns := acquisition.geometry.sources) is not None:
        offsets = distances(guns[evenly(acquisition.ranks[0], 256)], receivers)
        beyond = float(np.mean(offsets > found[Gaps].limit))
    return {
        "beyond_limit": Entry(beyond, "share of the traces that lie beyond an offset limit"),
        "down_state": Entry(down, trace_states.MEANING, ("source", "station")),
        "up_state": Entry(up, trace_states.MEANING, ("source", "up_station")),
        "supported_offset": Entry(reach, "metres up to which the data support R"),
    }


def _count(values: Values, state: int) -> int:
    return sum(trace_states.count(values[name], state) for name in ("down_state", "up_state"))


def _stopped(values: Values) -> np.ndarray:
    """Return the nodes whose P or Vz lacks the first shots or the last, but not both."""
    if "node_x" not in values or values.get("beyond_limit", 0):
        return np.zeros(0, int)
    absent = (values["down_state"] == ABSENT) | (values["up_state"] == ABSENT)
    return np.flatnonzero(absent[:FEWEST].all(axis=0) ^ absent[-FEWEST:].all(axis=0))


def outcomes(values: Values) -> Outcomes:
    absent, bad, reason = _count(values, ABSENT), _count(values, BAD), hindrance(values)
    shots = trace_states.left_out(values["down_state"], axis=1)
    killed = (bad or shots) and ", ".join(
        [f"{counted(bad, 'bad trace')} killed"] * bool(bad)
        + [f"{counted(shots, 'noisy shot')} left out"] * bool(shots)
    )
    filled = absent + bad and not reason and f"{counted(absent + bad, 'trace')} interpolated"
    if filled and len(nodes := _stopped(values)):
        filled += f"; {counted(len(nodes), 'node')} stopped early: {named(values, nodes)}"
    return {
        "outliers": (killed, reason),
        "gaps": (filled, reason if absent or bad else ""),
    }


def cautions(values: Values, steps: frozenset[str]) -> list[str]:
    share = _count(values, ABSENT) / (values["down_state"].size + values["up_state"].size)
    if share <= _HARMFUL_GAPS or ("gaps" in steps and not hindrance(values)):
        return []
    why = "no trace predicts its neighbours" if "gaps" in steps else "that step is skipped"
    return [
        f"{share:.0%} of the traces are absent and stay zero, because {why}. That is enough to "
        "spoil the result: interpolate them first, or lower fmax if the band is aliased."
    ]

"""Judge the lag times A and B, by which SEG-Y lets a trace begin before its shot.

A runs from the start of the trace to the time break, and B from there to the shot. Processing often
leaves stale values in these words, or borrows them. So the first arrivals decide. Only differences
matter: a lag that all traces share passes for the delay of the guns.
"""

from dataclasses import replace
from typing import NamedTuple

import numpy as np

from mdd_dask.io.traces.headers import Headers
from mdd_dask.io.traces.layout import TraceFile
from mdd_dask.io.traces.samples import Part, TraceSamples
from mdd_dask.io.traces.words import LAGS
from mdd_dask.options.reading import HEADERS, Reading, option
from mdd_dask.preprocessing.checks import arrivals
from mdd_dask.survey.wavefield import Wavefield

# So many pairs of lags are judged, each by so many traces, of which one file gives a few. Thus one
# odd node weighs about as much as all the others.
_PAIRS, _TRACES, _OF_A_FILE = 32, 32, 8
# Lags must cut the scatter of the first arrivals to this share, which chance does not.
_CLEARLY = 0.7


class _Witness(NamedTuple):
    """Some traces of a file, which begin at `delays` and lie `paths` metres from their shots."""

    file: TraceFile
    dt: float
    numbers: np.ndarray
    delays: np.ndarray
    paths: np.ndarray

    def late(self) -> np.ndarray:
        """Return the seconds by which their first arrivals follow the direct wave."""
        index, band = self.numbers[:, None], range(self.file.samples)
        field = Wavefield("", TraceSamples((Part(self.file, 0, 0),), index, band))
        picks = arrivals.onsets(np.abs(arrivals.analytic(field, np.arange(len(index)), 0)))
        return self.delays + self.dt * picks - self.paths / arrivals.WATER


class Lags:
    """Some short-offset traces of one component, for each pair of lag times in seconds."""

    def __init__(self) -> None:
        self.witnesses: dict[tuple[float, float], list[_Witness]] = {}

    def add(self, scans: list[Headers], reading: Reading) -> "Lags":
        for each in scans:
            lags = each.lags[:, 0] + 1j * each.lags[:, 1]
            if not lags.any() and self._has_enough((0, 0)):
                continue
            offsets = np.hypot(*(each.sources - each.receivers).T)
            near = np.flatnonzero(each.live)[np.argsort(offsets[each.live], kind="stable")]
            for first in np.sort(np.unique(lags[near], return_index=True)[1])[:_PAIRS]:
                if not self._has_enough(pair := tuple(each.lags[near[first]].tolist())):
                    some = near[lags[near] == lags[near[first]]][:_OF_A_FILE]
                    drops = each.depths.of_receivers[some] - each.depths.source[some]
                    where = each.numbers[some], each.delays[some], np.hypot(offsets[some], drops)
                    witness = _Witness(each.file, each.interval(reading.dt) or 0, *where)
                    self.witnesses.setdefault(pair, []).append(witness)
        return self

    def _has_enough(self, pair: tuple[float, float]) -> bool:
        if pair not in self.witnesses:
            return len(self.witnesses) >= _PAIRS
        return sum(len(each.numbers) for each in self.witnesses[pair]) >= _TRACES


def judged(label: str, found: list[Lags], reading: Reading) -> tuple[Reading, list[str]]:
    """Return `reading` with the lag times that the arrivals show, if any, and a note on them."""
    seen = [(pair, w) for each in found for pair, some in each.witnesses.items() for w in some]
    if len({pair for pair, _ in seen}) < 2:
        return reading, []
    lags = np.concatenate([np.tile(pair, (len(each.numbers), 1)) for pair, each in seen])
    late = np.concatenate([each.late() for _, each in seen])
    varying = [n for n in (0, 1) if np.ptp(lags[:, n])]

    def scatter(words: list[int]) -> float:
        left = np.nan_to_num(late - lags[:, words].sum(axis=1))
        return float(np.abs(left - np.median(left)).mean())

    def flags(words: list[int], place: str = "") -> str:
        return " and ".join(f"{LAGS[n]}={place or HEADERS[LAGS[n]][0]}" for n in words)

    best = min([*([n] for n in varying), varying], key=scatter)
    low, high = 1e3 * np.quantile(lags[:, best].sum(axis=1), [0, 1])
    stated = f"The headers of {label} give lag times of {low:g} to {high:g} ms"
    if not scatter(best) < _CLEARLY * scatter([]):
        return reading, [
            f"{stated}, which its first arrivals do not show. They were left alone. To apply them, "
            f"pass {flags(best)} in {option('headers')}."
        ]
    named = dict.fromkeys(LAGS, "none") | {LAGS[n]: str(HEADERS[LAGS[n]][0]) for n in best}
    return replace(reading, headers={**named, **(reading.headers or {})}), [
        f"{stated} before the shot, which its first arrivals show, so they were taken off. To "
        f"leave the times as they are, pass {flags(best, 'none')} in {option('headers')}."
    ]

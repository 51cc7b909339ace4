"""What two surveys must share before either is transformed: their nodes, band and times."""

from collections.abc import Callable, Iterator, Sequence
from contextlib import contextmanager
from dataclasses import replace
from typing import Any, NamedTuple

import numpy as np

from mdd_dask.backend.runtime import plan
from mdd_dask.errors import InputError
from mdd_dask.io.stores.destination import Destination
from mdd_dask.options.reading import option
from mdd_dask.options.shaping import Shaping
from mdd_dask.pipeline.receivers.job import Solution
from mdd_dask.survey.fourier import Sampling
from mdd_dask.survey.positions import TOLERANCE, match, nearest, spacing

NAMES = "baseline", "monitor"
# In metres: the most that a lone node, which has no spacing, may lie from its partner.
_LONE = 50.0


class Both(NamedTuple):
    """The planned `steps` of both surveys, the baseline's `view`, and their stores.

    `solve` returns both solutions, and the monitor's gathers `Placed` as that view's.
    """

    steps: list[plan.Step]
    view: Any
    solve: Callable[[], tuple[list[Solution], Any]]
    destinations: list[Destination]


@contextmanager
def naming(survey: str) -> Iterator[None]:
    """Say in which `survey` a mistake lies."""
    try:
        yield
    except InputError as error:
        raise InputError(f"In the {survey}: {error}") from None


def partners(first: np.ndarray, later: np.ndarray) -> np.ndarray:
    """Return for each of the baseline's (count, 2) positions that of the monitor, or -1."""
    usual = min(spacing(first), spacing(later))
    tolerance = TOLERANCE * usual if np.isfinite(usual) else _LONE
    if ((found := match(first, later, tolerance)) < 0).all():
        raise InputError(
            f"No receiver of the monitor lies within {tolerance:.3g} m of one of the baseline: the "
            f"nearest two are {nearest(first, later)[0].min():.6g} m apart. Give both surveys in "
            "one system of coordinates."
        )
    return found


def common_length(samplings: Sequence[Sampling]) -> int:
    """Return the length of an FFT that serves both, or refuse records that cannot be compared."""
    first, later = (each.dt for each in samplings)
    if not (first and later):
        raise InputError("Time-lapse needs records in time, and these are in frequency.")
    if abs(first - later) > 1e-6 * first:
        raise InputError(
            f"The baseline is sampled every {first:g} s and the monitor every {later:g} s. "
            "Resample one of them."
        )
    return max(each.nfft for each in samplings)


def one_band(samplings: Sequence[Sampling]) -> list[Sampling]:
    """Return both with the frequencies in which both have signal, and with one decay."""
    bins = range(max(e.bins.start for e in samplings), min(e.bins.stop for e in samplings))
    if not bins:
        raise InputError("The two surveys share no frequency with signal. Check the inputs.")
    if len({each.shot_time is None for each in samplings}) > 1:
        raise InputError(
            "One survey seems to have point sources and the other line sources. Say which both "
            f"have, with {option('source_type')}."
        )
    damped, found = max(samplings, key=lambda each: each.decay), []
    for each in samplings:
        if (filters := each.horizontal_filters) is not None:
            filters = filters[:, bins.start - each.bins.start : bins.stop - each.bins.start]
        shared = replace(each, bins=bins, decay=damped.decay, restored=damped.restored)
        found.append(replace(shared, horizontal_filters=filters))
    return found


def common_times(samplings: Sequence[Sampling], shaping: Shaping) -> Shaping:
    """Return the `shaping` that also cuts both results to the times that both have."""
    times = [each.time for each in samplings]
    if np.array_equal(times[0], times[1]):
        return shaping
    first, last = max(each[0] for each in times), min(each[-1] for each in times)
    return replace(
        shaping,
        tmin=float(first if shaping.tmin is None else max(first, shaping.tmin)),
        tmax=float(last if shaping.tmax is None else min(last, shaping.tmax)),
    )

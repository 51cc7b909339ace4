"""The tasks that settle the transform on samples of the traces."""

from dataclasses import replace
from functools import partial
from typing import Any

import numpy as np

from mdd_dask.backend.runtime import plan
from mdd_dask.backend.runtime.builder import Graph, refs
from mdd_dask.backend.runtime.machine import Machine
from mdd_dask.backend.threads import small_matrices
from mdd_dask.errors import InputError, log
from mdd_dask.options.band import Band
from mdd_dask.options.conditioning import IN_TIME
from mdd_dask.pipeline.transform import selection
from mdd_dask.preprocessing.acquisition import Acquisition
from mdd_dask.preprocessing.kriging.plain import distances
from mdd_dask.preprocessing.sources import receiver_gathers
from mdd_dask.preprocessing.sources.receiver_gathers import Stretch
from mdd_dask.preprocessing.traces import clipping, edits, horizontals
from mdd_dask.preprocessing.traces import preview as previewing
from mdd_dask.survey import fourier
from mdd_dask.survey.fourier import Sampling
from mdd_dask.survey.spread import evenly
from mdd_dask.survey.wavefield import Samples, Survey, Wavefield

_BAND_SHOTS = 16
_BAND_RECEIVERS = 64
# The most shots, and the most receivers, in which clipping is sought.
_CENTRAL = 50
# Fewer bytes are left to the plan, whose advice then does for the whole job.
_SMALL = 2**27


def same_data(pz: bool) -> InputError:
    return InputError(
        f"{'p and vz' if pz else 'down and up'} are the same data, so the result would be a spike. "
        "Check the names of the two inputs."
    )


def _corrects(acquisition: Acquisition) -> bool:
    """Return whether point sources may have to be turned into lines."""
    stated = acquisition.source_type == "point" and len(acquisition.axes) == 1
    return stated or acquisition.tests_source


def require_room(
    survey: Survey, nfft: int, here: Machine, advice: str = "lower nfft (--nfft)"
) -> None:
    """Refuse a transform so long that the first look at the traces, before any plan, cannot fit."""
    shots, receivers, _ = survey.down.samples.shape
    # The band takes the traces with their spectra and power, and so does a point source's filter.
    band = 16 * min(shots, _BAND_SHOTS) * min(receivers, _BAND_RECEIVERS)
    central = 16 * min(shots, receiver_gathers.SHOTS) * min(receivers, receiver_gathers.RECEIVERS)
    peak = nfft * max(band, central)
    plan.require(
        f"Even a sample of the traces, at nfft={nfft},", peak * (peak > _SMALL), here, advice
    )


def is_open(sampling: Sampling, band: Band, acquisition: Acquisition) -> bool:
    """Return whether the data have a say in the transform: in the band, or by some steps."""
    edited = acquisition.steps & {*IN_TIME, "leakage"} or _corrects(acquisition)
    return sampling.dt is not None and (band.fmax is None or bool(edited))


def _central(acquisition: Acquisition) -> tuple[np.ndarray, np.ndarray]:
    """Return the central shots and receivers, whose traces are the strongest."""
    geometry, spread, ranks = acquisition.geometry, acquisition.spreads[0], acquisition.ranks[0]
    columns = spread.central(_CENTRAL) if spread else acquisition.everything[0]
    if geometry.sources is None:
        return evenly(ranks, _CENTRAL), columns
    middle = np.median(geometry.receivers[columns], axis=0)
    away = distances(geometry.sources, middle[None])[:, 0].round(2)
    return np.sort(np.lexsort((ranks, away))[:_CENTRAL]), columns


def preview(
    graph: Graph,
    survey: Survey,
    sampling: Sampling,
    band: Band,
    acquisition: Acquisition,
    whole: Survey | None = None,
) -> Any:
    """Add the tasks that settle `sampling` on a sample of the traces.

    The kind of source is found on the `whole` survey, if that has more virtual sources.
    """
    shots, *receivers = acquisition.ranks
    steps, start = acquisition.steps, survey.down.t0
    fields = [survey.down, survey.up] if steps else [survey.down]

    def read(some: list[Wavefield], rows: np.ndarray, columns: np.ndarray) -> Any:
        return refs(selection(graph, field, rows, columns) for field in some)

    chosen: Any = sampling
    samples = [
        selection(graph, field, evenly(shots, _BAND_SHOTS), evenly(rank, _BAND_RECEIVERS))
        for field, rank in zip(fields, receivers, strict=False)
    ]
    if "clipping" in steps:
        central = read(fields, *_central(acquisition))
        chosen = graph.add("clipping", _clipping, central, refs(samples), chosen, at_once=2)
    chosen = graph.add("band", _choose, refs(samples), chosen, band, acquisition, at_once=2)
    if _corrects(acquisition):
        chosen = _sources(graph, whole or survey, chosen, acquisition)
    if not (survey.horizontals and "leakage" in steps):
        return chosen
    groups, seen = horizontals.samples(acquisition), []
    for rows, columns in groups:
        parts = read([*fields, *survey.horizontals], rows, columns)
        where = acquisition.geometry.receivers[columns]
        seen.append(graph.add("horizontals", _fit, parts, where, start, chosen, at_once=2))
    nodes = [columns for _, columns in groups]
    return graph.add("horizontals", horizontals.decide, refs(seen), nodes, chosen)


def _clipping(central: list[Samples], others: list[Samples], sampling: Sampling) -> Sampling:
    return clipping.find([one.read() for one in central], [one.read() for one in others], sampling)


def _fit(
    fields: list[Samples], places: np.ndarray, start: float, sampling: Sampling
) -> horizontals.Seen:
    spectra = np.empty((len(fields), len(sampling.bins), *fields[0].shape[1::-1]), np.complex64)
    for field, out in zip(fields, spectra, strict=True):
        traces = np.nan_to_num(field.read(), posinf=0, neginf=0)
        fourier.to_frequency(edits.edited(traces, sampling), start, sampling, out)
    return horizontals.fit(spectra, places)


def _choose(
    fields: list[Samples], sampling: Sampling, band: Band, acquisition: Acquisition
) -> Sampling:
    if acquisition.steps:
        down, up = (each.read() for each in fields)
        # Lazy input is first read here.
        if down.any() and np.array_equal(down, up):
            raise same_data(acquisition.pz)
        return previewing.preview(down, up, sampling, band, acquisition)
    return sampling if band.fmax else fourier.choose_band(fields[0].read(), sampling, band)


def _sources(graph: Graph, survey: Survey, sampling: Any, known: Acquisition) -> Any:
    stretches = receiver_gathers.stretches(replace(known, geometry=survey.geometry))
    samples = refs(
        selection(graph, field, each.shots, columns)
        for each in stretches
        for field, columns in zip((survey.down, survey.up), each.columns, strict=True)
    )
    sources = previewing.Sources(known.source_type, known.water.speed, known.pz, known.solved)
    how = (survey.down.t0, survey.up.t0), stretches, sources
    return graph.add("sources", partial(_correct, *how), samples, sampling, at_once=1)


def _correct(
    starts: tuple[float, float],
    stretches: list[Stretch],
    sources: previewing.Sources,
    samples: list[Samples],
    sampling: Sampling,
) -> Sampling:
    pairs = [[each.read() for each in samples[n : n + 2]] for n in range(0, len(samples), 2)]
    with small_matrices():
        return previewing.with_source(pairs, starts, sampling, stretches, sources)


def settle(
    survey: Survey,
    sampling: Sampling,
    band: Band,
    acquisition: Acquisition,
    whole: Survey | None = None,
) -> Sampling:
    """Settle the transform now, reading a few traces."""
    if is_open(sampling, band, acquisition):
        graph = Graph()
        (sampling,) = graph.compute([preview(graph, survey, sampling, band, acquisition, whole)])
    frequencies = sampling.frequencies
    log.info("Band %.3g to %.3g Hz, %d frequencies.", *frequencies[[0, -1]], len(frequencies))
    return sampling

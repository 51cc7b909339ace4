"""The report of a result: one page to hand on with it."""

import os
from collections.abc import Callable
from functools import partial
from typing import Any

import numpy as np
import xarray as xr

from mdd_dask import __version__
from mdd_dask.api import deconvolution, summary
from mdd_dask.api.keywords import takes
from mdd_dask.api.labelled import points_of
from mdd_dask.drawing import overview, page
from mdd_dask.drawing.overview import Section
from mdd_dask.drawing.page import Part
from mdd_dask.errors import InputError
from mdd_dask.io.location import Location
from mdd_dask.io.stores.claims import claim
from mdd_dask.io.stores.store import foreign
from mdd_dask.options.requests import Report
from mdd_dask.pipeline import lazy
from mdd_dask.pipeline.job import Solution
from mdd_dask.quality import later
from mdd_dask.survey.positions import nearest
from mdd_dask.survey.strips import strip
from mdd_dask.survey.wavelet import Wavelet

_TRACES = 160
# Gathers are brought into memory up to this many bytes at a time.
_BYTES = 2**27
# Returns (receiver, virtual source, time) for some virtual sources, on some rising receivers.
Traces = Callable[[np.ndarray, np.ndarray], np.ndarray]


def destination(path: Any, storage_options: Any) -> Location:
    """Return where to write a report, unless that would replace anything but another."""
    target = Location.of(path, storage_options)
    if target.suffix not in (".html", ".htm"):
        raise InputError(f"The name of the report {target} must end in .html.")
    _require_ours(target)
    return target


def _require_ours(target: Location) -> None:
    if target.exists() and (
        target.is_folder() or target.read(0, len(page.MARK)) != page.MARK.encode()
    ):
        raise foreign(target)


@takes(Report)
def report(request: Report) -> None:
    """Write the report of `result` to `path`, as one HTML page. A lazy result is solved."""
    target, result = destination(request.path, request.storage_options), request.result
    with claim(target, "report"):
        _write_result(result, target, request)


def _write_result(result: Any, target: Location, request: Report) -> None:
    if isinstance(result, str | os.PathLike):
        result = deconvolution.open_result(Location.of(result, request.storage_options))
    elif not (isinstance(result, xr.Dataset) and {"reflectivity", "rank"} <= set(result.data_vars)):
        raise InputError("Pass a whole result, or the name of a .zarr result or solution.")
    elif "job" not in result.attrs:
        chosen = strip(points_of(result, "virtual_source"), _TRACES)[0]
        # The figures and the variables of a lazy result must come from one solve.
        result = result.isel(virtual_source=np.sort(chosen)).compute()
    gathers = result["reflectivity"].transpose("receiver", "virtual_source", ...)
    _write(result, lambda some, rows: gathers[rows, some].values, target)


def write_solved(view: Any, solution: Solution, target: Location) -> None:
    """Write the report of the gathers that `view` gives of a solution."""
    view = view.on(solution.about)
    gathers = partial(view.traces, solution.chunks)
    _write(
        lazy.at_hand(solution.report | view.frame.coordinates(), view.attributes), gathers, target
    )


def _traces(result: xr.Dataset, gathers: Traces) -> list[Section]:
    """Return the central gather and the zero-offset section, along a line through the middle."""
    receivers, sources = (points_of(result, dim) for dim in ("receiver", "virtual_source"))
    (chosen, along), time = strip(sources, _TRACES), result["time"].values
    own = nearest(sources[chosen], receivers)[1]
    step = max(1, _BYTES // (12 * len(receivers) * len(time)))
    parts = [slice(start, start + step) for start in range(0, len(chosen), step)]
    section = [_on(gathers, chosen[p], own[p]).diagonal().T for p in parts]
    middle = chosen[[abs(along).argmin()]]
    rows, offsets = strip(receivers, _TRACES, sources[middle[0]])
    gather = _on(gathers, middle, rows)[:, 0]
    return [Section(offsets, time, gather), Section(along, time, np.concatenate(section))]


def _on(gathers: Traces, some: np.ndarray, rows: np.ndarray) -> np.ndarray:
    """Return traces on receivers in any order. Those that were never recorded are zero."""
    rising, places = np.unique(rows, return_inverse=True)
    return np.nan_to_num(gathers(some, rising)[places])


def _pictures(found: xr.Dataset, gathers: Traces) -> list[Part]:
    parts = [Part("The survey", "What was found at each receiver.", overview.survey(found))]
    if found.sizes.get("time", 0) < 2:
        text = "This result holds no traces in time, so it has no gathers to show."
        return [*parts, Part("Spectra", text, overview.spectra(found, None))]
    raw = gather, section = _traces(found, gathers)
    shaping = f"The response has the wavelet: {found.attrs.get('wavelet', 'unrecorded')}."
    if not found.attrs.get("shaped"):
        peak = later.peak_frequency(found["frequency"].values, found["energy"].values)
        # A Ricker reaches to nearly three times its peak, and rings if the band cuts it off.
        peak = float(f"{min(peak, float(found['band'][1]) / 2.7) or 1:.2g}")
        dt = float(gather.time[1] - gather.time[0])
        peak = max(peak, 2 / (dt * max(len(gather.time), 1000)))
        wavelet = Wavelet.of(peak, None, dt, len(gather.time))
        assert wavelet is not None
        gather, section = (Section(s.across, s.time, wavelet.apply(s.values)) for s in raw)
        shaping = f"For display, the response has a Ricker wavelet of {peak:g} Hz."
    predicted = overview.prediction(found)
    test = "The response, convolved with down, should give up. All three have one scale."
    last = float(found.get("supported_time", np.nan))
    return [
        *parts,
        Part(
            "Gathers before and after",
            f"From the middle of the survey, each at its own scale. {shaping}",
            overview.before_and_after(found, gather),
        ),
        Part(
            "Prediction",
            test if predicted else "This result holds none. See `mdd-dask plot prediction`.",
            predicted,
        ),
        Part(
            "Zero-offset section",
            "Along a line through the middle. Time 0 is the level of the receivers.",
            overview.zero_offset(section, last),
        ),
        Part("Spectra", "", overview.spectra(found, raw[0])),
    ]


def _write(result: xr.Dataset, gathers: Traces, target: Location) -> None:
    found, attributes = result.drop_vars("reflectivity", errors="ignore").compute(), result.attrs
    rows = summary.rows(attributes, found)
    told = dict(rows)
    grade, _, reason = told["verdict"].partition(": ")
    sentences = [f"{reason[0].upper()}{reason[1:]}"]
    sentences += [f"It supports {told['supports']}."] if "supports" in told else []
    made = attributes.get("mdd_dask_version", __version__)
    record = [
        ("Inputs", attributes.get("inputs", "not recorded")),
        ("Options", attributes.get("given_options", "not recorded")),
        ("Version", f"mdd-dask {made}"),
    ]
    done = [row for row in rows if row[0] not in ("verdict", "supports")]
    parts = [Part("The job", "", record), Part("What was done", "", done)]
    title = "Multidimensional deconvolution"
    content = page.render(title, grade, sentences, [*parts, *_pictures(found, gathers)])
    _require_ours(target)
    target.write(content)

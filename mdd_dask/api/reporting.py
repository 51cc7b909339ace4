"""The report of a result: one page to hand on with it."""

from functools import partial
from typing import Any

import numpy as np
import xarray as xr

from mdd_dask import __version__
from mdd_dask.api import deconvolution, summary
from mdd_dask.api.figures import Stacked
from mdd_dask.api.keywords import takes
from mdd_dask.api.sections import (
    Datum,
    Lines,
    Traces,
    chosen,
    reader,
    velocities_of,
    whole_result,
    without_gathers,
)
from mdd_dask.errors import InputError
from mdd_dask.io.location import Location
from mdd_dask.io.stores.claims import claim
from mdd_dask.io.stores.store import foreign
from mdd_dask.io.stores.variables import PAIR
from mdd_dask.io.traces.history import of_result
from mdd_dask.options.reading import option
from mdd_dask.options.requests import Report
from mdd_dask.pipeline import lazy
from mdd_dask.pipeline.receivers.job import Solution
from mdd_dask.qc import change, verdict
from mdd_dask.qc.report import acquisition, overview, page
from mdd_dask.qc.report.page import Part
from mdd_dask.qc.stacking import Velocities

# The rows of `verdict.history` that the page has in other words, or further down.
_ELSEWHERE = "verdict", "supports", "inputs", "options", "solved", "version"


def destination(path: Any, request: Any) -> Location:
    """Return where to write a report, unless that would replace anything but another.

    A mistake in the `request`'s velocities is found here too, before any work.
    """
    velocities_of(request)
    target = Location.of(path, request.storage_options)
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
    with claim(target := destination(request.path, request), "report"):
        result = whole_result(request.result, request.storage_options)
        if "job" not in result.attrs and "section_result" not in result:
            # The figures and the variables of a lazy result must come from one solve.
            result = result.persist()
        _write_result(result, target, velocities_of(request))


def _write_result(result: xr.Dataset, target: Location, given: Velocities | None) -> None:
    names = PAIR[:2] if "nrms" in result else ["reflectivity"]
    _write(result, {name: reader(result[name]) for name in names}, target, given)


def write_solved(view: Any, solution: Solution, target: Location, request: Any) -> None:
    """Write the report of the gathers that `view` gives of a solution."""
    given = velocities_of(request)
    if "nrms" in solution.report:
        return _write_result(deconvolution.open_zarr(view.store.location), target, given)
    view = view.on(solution.about)
    found = lazy.at_hand(solution.report | view.frame.coordinates(), view.attributes)
    return _write(found, {"reflectivity": partial(view.traces, solution.chunks)}, target, given)


def _of_survey(found: xr.Dataset, whose: str, stacked: Stacked | None) -> list[Part]:
    """Return the maps of one survey, and its sea and guns."""
    lines = (
        {n: stacked.traces.centres[bins] for n, bins in stacked.lines.items()} if stacked else {}
    )
    shots = "What calibration found of each shot, and took out."
    return [
        Part(
            f"The survey{whose}",
            "What was found at the receivers, wherever they differ."
            + " Red crosses were left out." * bool(np.any(found.get("node_left_out", 0))),
            acquisition.survey(found, lines),
        ),
        Part(f"Receivers that differ most{whose}", "", acquisition.extremes(found)),
        Part(f"The sea and the guns{whose}", shots, acquisition.sea_and_guns(found)),
    ]


def _of_monitor(found: xr.Dataset) -> xr.Dataset:
    """Return the variables of a pair's monitor, as its own result would have them."""
    own = change.of_monitor(found.variables)  # type: ignore[arg-type]
    dims = {n: [str(d).removeprefix(change.MONITOR) for d in v.dims] for n, v in own.items()}
    return xr.Dataset({name: (dims[name], each.values) for name, each in own.items()})


def _pictures(
    found: xr.Dataset, gathers: dict[str, Traces], given: Velocities | None
) -> list[Part]:
    pair, first, stacked = "nrms" in found, [], None
    if found.sizes.get("time", 0) > 1:
        datum, own = Datum(found), next(iter(gathers.values()))
        traces = Lines.kept(datum) or Lines.read(datum, {"result": own})
        velocities = chosen(datum, given, scan := traces.scan())
        stacked = Stacked(traces, *velocities)
        first = Stacked(Lines.read(datum, gathers), *velocities).differences() if pair else []
    elif given:
        raise InputError(
            f"{option('velocities')} needs traces in time, and this result has none. Leave it out."
        )
    if pair:
        text = "NRMS is twice the RMS of the difference, over the sum of those of both surveys."
        first.append(Part("Repeatability", text, acquisition.repeatability(found)))
    whose = " of the baseline" * pair
    if stacked:
        first += [*stacked.parts(whose), *stacked.gather(), *stacked.autocorrelations()]
    test = "The response, convolved with the downgoing field, should give the first panel."
    lacking = "This result holds no traces in time, so it has no stack and no gather to show."
    parts = [
        *first,
        Part("Prediction", test, overview.prediction(found)),
        *(stacked.scanned(scan) if stacked else ()),
        Part(
            "Spectra",
            "" if stacked else lacking,
            overview.spectra(found, stacked.first if stacked else {}),
        ),
        *_of_survey(found, whose, stacked),
        *(_of_survey(_of_monitor(found), " of the monitor", None) if pair else ()),
    ]
    return [part for part in parts if part.content]


def _write(
    result: xr.Dataset, gathers: dict[str, Traces], target: Location, given: Velocities | None
) -> None:
    found, attributes = without_gathers(result), result.attrs
    rows = summary.rows(attributes, found)
    told, history = dict(rows), verdict.history(attributes, summary.small(found))
    grade, _, reason = told["verdict"].partition(": ")
    sentences = [f"{reason[0].upper()}{reason[1:]}"]
    sentences += [f"By octave: {told['bands']}."] if "bands" in told else []
    sentences += [f"It supports {told['supports']}."] if "supports" in told else []
    if "time" in found.dims and attributes.get("gathers_at") != "mirror":
        sentences[-1] += " Times count from the receivers."
    top = {name: text for name, text in history.items() if text and name not in _ELSEWHERE}
    sentences += [f"{name.capitalize()}: {text}" for name, text in top.items()]
    made = attributes.get("mdd_dask_version", __version__)
    record = [
        ("Inputs", attributes.get("inputs", "not recorded")),
        ("Options", attributes.get("given_options", "not recorded")),
        ("Wavelet", of_result(attributes)["wavelet"]),
        ("Version", f"mdd-dask {made}"),
    ]
    done = [row for row in rows if row[0] not in ("verdict", "supports", "bands", *top)]
    parts = [Part("The job", "", record), Part("What was done", "", done)]
    title = "Time-lapse deconvolution" if "nrms" in found else "Multidimensional deconvolution"
    content = page.render(title, grade, sentences, [*parts, *_pictures(found, gathers, given)])
    _require_ours(target)
    target.write(content)

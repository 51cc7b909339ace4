"""The commands that draw: `demo` and `plot`."""

import inspect
import io
from collections.abc import Iterator
from contextlib import contextmanager
from dataclasses import fields, replace
from pathlib import Path
from typing import Any

import xarray as xr
from matplotlib.figure import Figure

from mdd_dask import plot as figures
from mdd_dask import synthetic
from mdd_dask.api import deconvolution, operators
from mdd_dask.api.summary import summarise
from mdd_dask.errors import InputError
from mdd_dask.io.inputs.opener import Opener
from mdd_dask.io.location import Location
from mdd_dask.io.stores.claims import claim
from mdd_dask.io.stores.store import read_attributes
from mdd_dask.io.traces.signature import read_job
from mdd_dask.options.reading import Reading
from mdd_dask.options.requests import Down

_READING = {field.name for field in fields(Reading)}


@contextmanager
def _picture(path: str) -> Iterator[Location]:
    """Hold the name while its picture is made, so that one that cannot be written is told first."""
    out = Location.of(path)
    if out.suffix not in (".png", ".pdf", ".svg", ".jpg"):
        raise InputError(f"The name of the picture {out} must end in .png, .pdf, .svg or .jpg.")
    with claim(out, "plot", overwrite=True):
        yield out


def _save(figure: Figure, out: Location) -> str:
    buffer = io.BytesIO()
    figure.savefig(buffer, format=out.suffix[1:])
    out.write(buffer.getvalue())
    return f"Drew {out}."


def demo(out: str = "mdd-dask-demo.png") -> str:
    """Solve a small ocean-bottom survey with the defaults."""
    with _picture(out) as picture:
        return _demo(picture)


def _demo(picture: Location) -> str:
    survey = synthetic.ocean_bottom().load()
    result = deconvolution.compute(deconvolution.deconvolve(survey["down"], survey["up"]))
    peak, truth = survey.attrs["peak"], survey["reflectivity"]
    score = synthetic.score(result["reflectivity"], truth, peak=peak)
    shown = {"Down": survey["down"], "Up": survey["up"], f"Result ({score:.1f} dB)": result}
    drawn = _save(figures.gathers(shown | {"Truth": truth}, ricker=peak), picture)
    return f"{summarise(result)}\nscore     {score:.1f} dB against the true response\n{drawn}"


def _gathers(
    *paths: str, gather: int | None = None, ricker: float | None = None, **reading: Any
) -> Figure:
    shown: dict[str, Any] = {}
    for path in paths:
        location = Location.of(path)
        name = Path(str(location)).name
        name = str(location) if name in shown else name
        kind = (read_attributes(location) or {}).get("mdd_dask_store")
        if kind == "synthetic":
            survey = xr.open_zarr(location.url, consolidated=False)
            shown |= {"Down": survey["down"], "Up": survey["up"], "Truth": survey["reflectivity"]}
        else:
            shown[name] = deconvolution.open_result(path) if kind else _traces(path, reading)
    return figures.gathers(shown, gather=gather, ricker=ricker)


def _traces(path: str, reading: dict[str, Any]) -> xr.DataArray:
    """Open a wavefield, or the gathers that mdd-dask wrote as a trace file."""
    field, location = operators.open_down(Down(path, **reading))[0], Location.of(path)
    if not location.exists() or location.is_folder() or read_job(location) is None:
        return field
    names = [name for name in ("source", *field.coords) if str(name).startswith("source")]
    return field.rename({name: f"virtual_{name}" for name in names})


def _psf(down: str, gather: int | None = None, **reading: Any) -> Figure:
    spread = operators.point_spread(down, **reading)
    return figures.gathers({"Point-spread function": spread}, gather=gather, clip=99.8)


# Kind: the function that draws it, and its inputs.
_KINDS: dict[str, tuple[Any, str]] = {
    "gathers": (_gathers, ""),
    "prediction": (figures.prediction, "DOWN UP RESULT"),
    "report": (figures.report, "RESULT"),
    "damping": (figures.damping, "RESULT"),
    "map": (figures.survey_map, "DOWN UP"),
    "blocks": (figures.blocks, "DOWN UP"),
    "singular-values": (figures.singular_values, "DOWN"),
    "psf": (_psf, "DOWN"),
    "conditioning": (figures.conditioning, "DOWN UP RESULT"),
    "separation": (figures.separation, "P VZ"),
}


def _names_one(kind: str, inputs: list[str], roles: int) -> bool:
    """Return whether a single input stands for both fields."""
    if kind != "conditioning":
        return len(inputs) == roles - 1
    stores = [(read_attributes(Location.of(p)) or {}).get("mdd_dask_store") for p in inputs]
    return sum(store not in ("result", "solution") for store in stores) == 1 and len(inputs) < roles


def plot(kind: str, inputs: list[str], out: str | None = None, **flags: Any) -> str:
    """Draw the figure `kind` from files and stores."""
    with _picture(out or f"{kind}.png") as picture:
        return _save(_figure(kind, inputs, flags), picture)


def _figure(kind: str, inputs: list[str], flags: dict[str, Any]) -> Figure:
    draw, usage = _KINDS[kind]
    roles = usage.split() or ["PATH"] * len(inputs)
    if roles[1:2] in (["UP"], ["VZ"]) and _names_one(kind, inputs, len(roles)):
        reading = Reading(**{name: flags[name] for name in _READING & flags.keys()})
        reading = replace(reading, fields="pz") if "VZ" in roles else reading
        Opener(reading).pair(inputs[0], None)
        inputs = [inputs[0], *inputs]
    if kind == "conditioning" and len(inputs) < len(roles):
        roles = ["RESULT"] if len(inputs) == 1 else roles[:2]
    if len(inputs) != len(roles):
        raise InputError(f"This plot is called as `mdd-dask plot {kind} {usage}`.")
    accepted = set(inspect.signature(draw).parameters) | (set() if usage == "RESULT" else _READING)
    for name in flags.keys() - accepted:
        raise InputError(f"--{name.replace('_', '-')} does not apply to the {kind} plot.")
    given = [
        deconvolution.open_result(p) if role == "RESULT" else p
        for p, role in zip(inputs, roles, strict=True)
    ]
    figure: Figure = draw(*given, **flags)
    return figure

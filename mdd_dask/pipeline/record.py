"""How a result was made and where it lies: what is handed on with it, and enters no digest."""

import os
from collections.abc import Iterable, Mapping
from dataclasses import fields
from typing import Any

import numpy as np

from mdd_dask.errors import printable
from mdd_dask.io.location import Location
from mdd_dask.io.location.secrets import public
from mdd_dask.io.stores.store import Variable, job_id
from mdd_dask.options.group import Group
from mdd_dask.options.running import Running
from mdd_dask.options.shaping import Shaping
from mdd_dask.survey.positions import nearest
from mdd_dask.survey.wavefield import Survey

_NO_BEARING = {each.name for each in fields(Running)}
_NO_BEARING |= {"work", "report", "velocities", "byte_order", "per_node"}
# In dB: where the ghost fits better, its depths overrule those of the headers.
_TRUSTED_GHOST = 10.0


def _spelt(value: Any) -> str:
    if isinstance(value, str | os.PathLike):
        return printable(public(os.fspath(value)))
    if isinstance(value, Mapping):
        return ",".join(f"{name}={_spelt(each)}" for name, each in value.items())
    if isinstance(value, slice):
        ends = value.start, value.stop, value.step
        return ":".join("" if each is None else str(each) for each in ends).removesuffix(":")
    if isinstance(value, set | frozenset):
        value = sorted(value)
    if hasattr(value, "data_vars"):
        return "a Dataset"
    # A list is not checked yet, and may be ragged.
    value = np.asarray(value, object) if isinstance(value, list | tuple) else value
    shape = getattr(value, "shape", None) or np.shape(value)
    if len(shape) > 1 or (shape and shape[0] > 20):
        return f"array({'x'.join(map(str, shape))})"
    if shape:
        return ",".join(map(_spelt, np.asarray(value).tolist()))
    return f"{value:.12g}" if isinstance(value, float) else str(value)


def given(request: Group, left_out: Iterable[str] = ()) -> dict[str, str]:
    """Return the options of `request` that bear on the result, and are not the defaults."""
    values = {f: getattr(request, f.name) for f in fields(request) if f.kw_only}
    return {
        each.name: _spelt(value)
        for each, value in values.items()
        if each.name not in {*_NO_BEARING, *left_out}
        and not (isinstance(value, type(each.default)) and value == each.default)
    }


def command(request: Group) -> str:
    """Return a digest that a repeat of `request` shares, before any input is opened."""
    names = [_spelt(getattr(request, each.name)) for each in fields(request) if not each.kw_only]
    return job_id(names, given(request))


def of_request(request: Any) -> dict[str, Any]:
    """Return the inputs that `request` names, and the options that it gives."""
    inputs = [
        str(Location.of(each)) if isinstance(each, str | os.PathLike) else _spelt(each)
        for each in (request.down, request.up)
        if each is not None
    ]
    # Shaping is recorded where it is done, which a later export may do otherwise.
    options = given(request, [each.name for each in fields(Shaping)])
    return {"inputs": list(dict.fromkeys(inputs)), "given": options}


def of_survey(request: Any, survey: Survey) -> dict[str, Any]:
    """Return the record of a survey that `request` has opened."""
    guns = survey.down.source_depths
    depths = {"depths": survey.down.receiver_depths, "water": survey.down.water_depths}
    depths["gun_depth"] = None if guns is None else np.median(guns)
    known = {name: each.tolist() for name, each in depths.items() if each is not None}
    return of_request(request) | {"start": survey.up.t0} | known


def depths(
    record: Mapping[str, Any], values: Mapping[str, Any], stations: np.ndarray, points: np.ndarray
) -> dict[str, Variable]:
    """Return the depths of the datum and of the seabed at `points`: NaN where they are unknown."""
    stated = np.array(record.get("depths", np.full(len(stations), np.nan)))
    fitted = values.get("receiver_depth", np.nan) * np.where(
        values.get("sea_surface", 0), 1, np.nan
    )
    first, second = (
        (fitted, stated) if values.get("ghost_fit", 0) > _TRUSTED_GHOST else (stated, fitted)
    )
    datum = np.where(np.isnan(first), second, first)
    # Nodes lie on the seabed, unless the headers say otherwise.
    above = 0 if "ghost_fit" in values else np.nan
    above = np.array(record["water"]) - stated if {"water", "depths"} <= record.keys() else above
    closest = nearest(points, stations)[1]
    meanings = {"datum_depth": "metres below the sea surface", "water_depth": "metres"}
    return {
        name: Variable(("receiver",), each[closest], {"long_name": meaning})
        for (name, meaning), each in zip(meanings.items(), (datum, datum + above), strict=True)
    }

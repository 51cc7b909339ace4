"""Open `down` and `up`, from arrays or files of any supported format, as one survey."""

from collections.abc import Callable
from dataclasses import replace
from typing import Any

import numpy as np

from mdd_dask.errors import InputError, warn
from mdd_dask.io.common import tables
from mdd_dask.io.common.ungained import ungained
from mdd_dask.io.inputs import horizontals, pairing, probes
from mdd_dask.io.inputs.matching import Stations, match_receivers, match_stations, repeats
from mdd_dask.io.inputs.opener import Opener, check_options
from mdd_dask.io.inputs.placing import place
from mdd_dask.io.inputs.probes import gap_notes
from mdd_dask.io.traces.gains import levelled
from mdd_dask.options.conditioning import Cleaning
from mdd_dask.options.reading import Reading, option
from mdd_dask.preprocessing.checks import gain_check, moveout
from mdd_dask.survey.field import Field
from mdd_dask.survey.positions import spell
from mdd_dask.survey.strays import scattered
from mdd_dask.survey.wavefield import Geometry, Survey
from mdd_dask.survey.weights import edge_taper, integration_weights, slope_excess

_DOUBTFUL_DT = 0.5
_SWAPPED = (
    "up is stronger and earlier than down, so the two look swapped. The downgoing field comes "
    "first: check the order."
)
_TAPERED = (
    f"{option('taper')} usually lowers the accuracy. Without it, a solve extends the ends of the "
    "spread by default."
)


def open_survey(
    down: Any,
    up: Any,
    reading: Reading,
    admit: Callable[[Field, Field], None] | None = None,
    cleaning: Cleaning | None = None,
    announce: bool = True,
) -> Survey:
    """Return both fields on the same sources, with their geometry. Deferred input stays unread.

    Without `up`, the first input holds both. `admit` may refuse the fields before they are searched
    for dead traces. With `fields="pz"` they are pressure and vertical velocity, as recorded, and
    with `cleaning` they are held against what that says of the water and the sensor. Its notes
    are warned of, unless the caller is to `announce` them.
    """
    opener, pz = Opener(reading), reading.fields == "pz"
    first, second = opener.pair(down, up)
    notes = (pairing.check_components if pz else pairing.check_separated)(first, second)
    if admit:
        admit(first, second)
    if pz and cleaning:
        pairing.check_sensor(second, cleaning)
        notes += moveout.check(first, reading, cleaning)
    notes += opener.lengths.notes + [_TAPERED] * bool(reading.taper)
    survey = _survey(first, levelled(second, first, reading), reading, notes)
    if pz and cleaning:
        doubts = gain_check.check(survey.down, survey.up, reading, cleaning)
        survey = replace(survey, notes=(*survey.notes, *doubts))
    return announced(survey) if announce else survey


def announced(survey: Survey) -> Survey:
    for note in survey.notes:
        warn(note)
    return replace(survey, silent=None)


def open_down(down: Any, reading: Reading) -> Survey:
    """Return a survey in which `down` stands for both fields."""
    reading.refuse(("up_variable", "up_receivers"), "only down is read")
    reading.refuse_pz("only down is read. Make it first with separate (mdd-dask separate)")
    field = (opener := Opener(reading)).open("down", down)
    return announced(_survey(field, replace(field, name="up"), reading, opener.lengths.notes))


def _survey(first: Field, second: Field, reading: Reading, notes: list[str]) -> Survey:
    check_options(first, second, reading)
    # A spacing is measured along the cable already, whereas coordinates are horizontal.
    mapped = first.receivers is not None or reading.receivers is not None
    unplaced = second
    first, second = place(first, _on_sampling_of(first, second), reading)
    assert first.receivers is not None and second.receivers is not None
    silent = [probes.silent_traces(first)]
    silent.append(silent[0] if second.samples is first.samples else probes.silent_traces(second))
    down_shots, down_stations = probes.live(first, silent[0])
    up_shots, up_stations = probes.live(second, silent[1])
    shots = match_stations(
        "source",
        Stations.of(first, "source", down_shots),
        Stations.of(second, "source", up_shots),
        reading,
    )
    spread = match_receivers(
        Stations.of(first, "receiver", down_stations),
        Stations.of(second, "receiver", up_stations),
        reading,
    )
    down, up = first.select(shots.down, spread.down), second.select(shots.up, spread.up)
    sources, receivers = down.sources, first.receivers[spread.down]
    for side, points in (("receivers", receivers), ("sources", sources)):
        if points is not None and scattered(np.unique(points, axis=0)):
            raise InputError(
                f"The {side} of {first.label} lie in groups that are far apart, from "
                f"{spell(points.min(axis=0))} to {spell(points.max(axis=0))}. Check that all have "
                "one coordinate system and scalar, or solve each group alone."
            )
    virtuals = receivers if spread.paired else second.receivers[spread.up]
    up = replace(up, sources=sources, receivers=virtuals)
    kept = (down, silent[0], shots.down, spread.down), (up, silent[1], shots.up, spread.up)
    masks = [None if mask is None else mask[rows][:, columns] for _, mask, rows, columns in kept]
    gaps = [
        note for each, mask in zip((down, up), masks, strict=True) for note in gap_notes(each, mask)
    ]
    depths = down.receiver_depths if mapped else None
    weights = _weights(first.receivers, spread.down, depths, reading)
    log = first.log and first.log[shots.down]
    numbers = None if first.numbers is None else first.numbers[spread.down]
    geometry = Geometry(sources, receivers, virtuals, weights, log, numbers)
    survey = Survey(down, up, geometry, pz=reading.fields == "pz")
    if survey.pz and pairing.look_alike(survey):
        raise pairing.one_component(first.label)
    if survey.pz:
        others = horizontals.beside(first, unplaced, (shots.up, spread.up), up, reading)
        survey = replace(survey, horizontals=others)
    # One file that holds both fields gives its notes twice.
    notes = [*dict.fromkeys(first.notes + second.notes), *notes, *shots.notes, *spread.notes, *gaps]
    notes = list(dict.fromkeys(notes))
    notes += repeats(sources)
    if reading.weights is None and (longer := slope_excess(receivers, depths)):
        notes.append(
            f"The receivers lie on a slope, so the line was measured along the seabed: it is "
            f"{longer:.2%} longer than on the map."
        )
    if not survey.pz and probes.look_swapped(survey):
        notes.append(_SWAPPED)
    if (reading.dt or 0) >= _DOUBTFUL_DT:
        notes.append(
            f"{option('dt')} is {reading.dt:g} seconds. If that is in ms or us, convert it."
        )
    lacking = masks[0] | masks[1] if spread.paired and all(m is not None for m in masks) else None  # type: ignore[operator]
    down, up, *rest = (ungained(f, reading.time_gain) for f in (down, up, *survey.horizontals))
    survey = replace(survey, down=down, up=up, horizontals=tuple(rest))
    return replace(survey, notes=tuple(notes), silent=lacking, gaps=tuple(gaps))


def _on_sampling_of(down: Field, up: Field) -> Field:
    """Return `up` with exactly the interval or frequencies of `down`, if they agree."""
    if down.dt is not None and up.dt is not None:
        if abs(up.dt / down.dt - 1) > 1e-5:
            raise InputError(
                f"The sample intervals differ: {down.dt:g} s in {down.label} and {up.dt:g} s in "
                f"{up.label}. Resample one of them."
            )
    elif down.frequencies is None or up.frequencies is None:
        raise InputError("One field is in time and the other in frequency. Transform one of them.")
    elif len(down.frequencies) != len(up.frequencies) or not np.allclose(
        down.frequencies, up.frequencies, 1e-6, 0
    ):
        raise InputError(
            f"{down.name} and {up.name} have different frequencies. Select the same in both."
        )
    return replace(up, dt=down.dt, frequencies=down.frequencies)


def _weights(
    receivers: np.ndarray, kept: np.ndarray, depths: np.ndarray | None, reading: Reading
) -> np.ndarray:
    name = "p" if reading.fields == "pz" else "down"
    given, points = tables.column(reading, "weights"), receivers[kept]
    if given is not None:
        if len(given) != len(receivers) or (given <= 0).any():
            raise InputError(
                f"{option('weights')} has {len(given)} values, the least {given.min():g}. Give one "
                f"positive length or area for each of the {len(receivers)} receivers of {name}."
            )
        weights = given[kept]
    elif len(points) > 1:
        weights = integration_weights(points, depths)
    elif reading.dr is not None or reading.fields == "pz":
        # A lone node is solved over its shots, which needs no weight.
        weights = np.array([reading.dr or 1.0])
    else:
        raise InputError(
            f"{name} has one receiver, and so no spacing. Pass {option('dr')} or "
            f"{option('weights')}."
        )
    if len(points) == 1:
        reading.refuse(("taper",), f"{name} has one receiver")
    if not reading.taper:
        return weights
    taper = edge_taper(points, reading.taper, depths)
    if taper.max() < 1:
        raise InputError(
            f"{option('taper')} is {reading.taper:g} m, which reaches past the middle of the "
            "spread and would scale the whole result. Use a few receiver spacings."
        )
    return weights * taper

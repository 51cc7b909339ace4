"""Give both fields their positions, from the input or from the options."""

from dataclasses import replace

import numpy as np

from mdd_dask.errors import InputError
from mdd_dask.io.common import tables
from mdd_dask.options.reading import Reading, option
from mdd_dask.survey.field import Field
from mdd_dask.survey.positions import nearest, spell
from mdd_dask.survey.weights import line_spacing

_SAME_PLACE = 1e-6
_SPACING_ERROR = 0.02


def place(down: Field, up: Field, reading: Reading) -> tuple[Field, Field]:
    """Return fields that both have receivers, and that both have sources or both have none."""
    if down.sources is not None and up.sources is not None:
        reading.refuse(("sources",), "both fields have source coordinates")
    if up.receivers is not None:
        reading.refuse(("up_receivers",), f"{up.label} has receiver coordinates")
    if down.receivers is not None and (
        up.receivers is not None or reading.up_receivers is not None
    ):
        reading.refuse(("receivers",), f"{down.label} has receiver coordinates")
    if all(f.receivers is None for f in (down, up)) and reading.receivers is None:
        _check_bare(down, up, reading)
    own = "receivers" if reading.up_receivers is None else "up_receivers"
    down, up = _placed(down, "receivers", reading), _placed(up, own, reading)
    if down.sources is None or up.sources is None:
        _check_paired(down, up)
    names = down.name, up.name
    _check_labels("source", names, down.records, up.records)
    if reading.up_receivers is None:
        _check_labels("receiver", names, down.channels, up.channels)
    _check_spacing(down, reading)
    return down, up


def _check_bare(down: Field, up: Field, reading: Reading) -> None:
    if reading.dr is None:
        raise InputError(
            f"{down.label} has no receiver coordinates. Pass {option('dr')}, the spacing of a "
            f"uniform line in metres, or {option('receivers')}."
        )
    compared = 2 if down.timed and up.timed else 3
    only_spacing = reading.up_receivers is None and reading.sources is None
    if only_spacing and down.samples.shape[:compared] != up.samples.shape[:compared]:
        or_else = f", or pass {option('receivers')} and {option('up_receivers')}"
        raise InputError(
            f"{down.name} has the shape {down.samples.shape} and {up.name} {up.samples.shape}, as "
            "(source, receiver, sample). Without coordinates they must be equal: cut them to one "
            f"shape{'' if reading.fields == 'pz' else or_else}."
        )


def _placed(field: Field, receivers_option: str, reading: Reading) -> Field:
    sources, receivers = field.sources, field.receivers
    if sources is None:
        sources = _from_table(field, 0, "sources", reading)
    if receivers is None:
        receivers = _from_table(field, 1, receivers_option, reading)
    if receivers is None:
        if reading.dr is None:
            raise InputError(
                f"{field.label} has no receiver coordinates. Pass {option('receivers')}."
            )
        along = np.arange(field.samples.shape[1]) * reading.dr
        receivers = np.column_stack([along, np.zeros_like(along)])
    # A shot may be fired again, but one position for all is a coordinate that was never set.
    if sources is not None and not np.ptp(sources, axis=0).any():
        _check_distinct(field, "sources", sources)
    _check_distinct(field, "receivers", receivers)
    return replace(field, sources=sources, receivers=receivers)


def _from_table(field: Field, axis: int, name: str, reading: Reading) -> np.ndarray | None:
    points, shape = tables.positions(reading, name), field.samples.shape
    if points is not None and len(points) != shape[axis]:
        raise InputError(
            f"{option(name)} has {len(points)} positions, but {field.label} has {shape[axis]} "
            f"{('sources', 'receivers')[axis]}: its shape is {shape} as (source, receiver, "
            f"sample). Give one position for each, and check {option('axes')}."
        )
    return points


def _check_distinct(field: Field, side: str, points: np.ndarray) -> None:
    distance, other = nearest(points)
    if len(twins := np.flatnonzero(distance < _SAME_PLACE)):
        raise InputError(
            f"{field.label} has duplicate positions: {side} {twins[0]} and {other[twins[0]]} "
            f"(counted from 0) are both at {spell(points[twins[0]])}. Keep or stack one for each "
            "position, or mend the coordinates."
        )


def _check_paired(down: Field, up: Field) -> None:
    """Without source positions, the shots of both fields must correspond one to one."""
    if down.sources is not None or up.sources is not None:
        bare = down if down.sources is None else up
        raise InputError(
            f"{bare.label} has no source coordinates, so its shots cannot be matched with those of "
            f"the other field. Pass {option('sources')}."
        )
    counts = down.samples.shape[0], up.samples.shape[0]
    if counts[0] != counts[1]:
        raise InputError(
            f"The {counts[0]} sources of {down.name} and the {counts[1]} of {up.name} are not the "
            "same shots, and have no coordinates to match them by. Give both the same shots, or "
            "coordinates."
        )


def _check_labels(
    noun: str, names: tuple[str, str], down: np.ndarray | None, up: np.ndarray | None
) -> None:
    """Stations without coordinates are paired in order, so their labels must not contradict it."""
    if down is None or up is None or down.shape != up.shape:
        return
    real = down.dtype.kind == up.dtype.kind == "f"
    same = down.astype("f4") == up.astype("f4") if real else down == up
    if not same.all():
        first = np.argmin(same)
        raise InputError(
            f"{' and '.join(names)} do not have the same {noun}s in the same order: number {first} "
            f"(counted from 0) is labelled {down[first]} in {names[0]} and {up[first]} in "
            f"{names[1]}. Align them, or give both coordinates ({noun}_x) to match them by."
        )


def _check_spacing(down: Field, reading: Reading) -> None:
    if reading.dr is None or down.receivers is None or len(down.receivers) < 2:
        return
    found = line_spacing(down.receivers)
    steps = found, line_spacing(down.receivers, down.receiver_depths)
    if not any(step and abs(step / reading.dr - 1) <= _SPACING_ERROR for step in steps):
        layout = "cover an area" if found is None else f"are {found:.6g} m apart"
        raise InputError(
            f"{option('dr')} is {reading.dr:g} m, but the receivers of {down.label} {layout}. "
            "Leave it out, or mend the coordinates."
        )

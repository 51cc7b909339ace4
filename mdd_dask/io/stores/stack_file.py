"""A stack on a bin grid as a SEG-Y or SU file, with a trace in every bin."""

from collections.abc import Mapping, Sequence
from typing import Any

import numpy as np

from mdd_dask.errors import InputError
from mdd_dask.io.location import Location
from mdd_dask.io.stores.output import TRACE_KINDS, occupant
from mdd_dask.io.stores.store import another_job
from mdd_dask.io.traces import history as told
from mdd_dask.io.traces.packing import SHORT, TEXT_LINES, Packing, scalar_of, units_for
from mdd_dask.io.traces.signature import TITLE
from mdd_dask.survey.bins import BinGrid

# The code of horizontally stacked traces in the binary header.
_STACKED = 4


def require_stack_name(location: Location, job: str, overwrite: bool) -> None:
    """Refuse a `location` that the stack of `job` may not be written to."""
    if location.suffix not in TRACE_KINDS:
        raise InputError(f"The name of the stack {location} must end in {', '.join(TRACE_KINDS)}.")
    if not (job.startswith(occupant(location)) or overwrite):
        raise another_job(location)


def write_stack(
    location: Location,
    traces: Any,
    grid: BinGrid,
    first: tuple[int, int],
    timing: tuple[float, float],
    job: str,
    *,
    fold: np.ndarray | None = None,
    text: Sequence[str] = (),
    history: Mapping[str, str] | None = None,
    overwrite: bool = False,
) -> None:
    """Write (inline, crossline, time) `traces`, which are read one inline at a time.

    Their corner lies at the inline and crossline `first` of the `grid`, and `timing` is their
    interval and first time in seconds. `fold` counts the traces in each bin, and an empty bin is a
    dead trace. `text` adds lines to the textual header, beside the `history` of the result.
    """
    require_stack_name(location, job, overwrite)
    kind: Any = TRACE_KINDS[location.suffix]
    (inlines, crosslines, samples), history = traces.shape, history or {}
    packing, across = Packing(kind, *timing, samples, job), first[1] + np.arange(crosslines)
    corners = grid.centres(first[0] + np.array([[0], [inlines - 1]]), across[[0, -1]])
    units = units_for(float(np.abs(corners).max()))
    own = [
        f"STACK OF {inlines} INLINES FROM {first[0]}, {crosslines} CROSSLINES FROM {first[1]}",
        *text,
        *grid.text(),
        "INLINE: BYTES 189-192. CROSSLINE: 193-196. CDP: 21-24. FOLD: 33-34",
        "BIN CENTRE X, Y: BYTES 181-188, 73-80 AND 81-88. METRES. SCALAR: 71-72",
    ]
    lines = [TITLE, *told.lines(history, TEXT_LINES - 1 - len(own)), *own]
    with location.writer(size=packing.size(inlines * crosslines)) as stream:
        stream.write(packing.file_header(lines, 1, _STACKED))
        for n in range(inlines):
            inline = np.full(crosslines, first[0] + n)
            centres = np.rint(grid.centres(inline, across) * units)
            words = {
                "cdp": grid.cdp(inline, across),
                "stacked": 1 if fold is None else np.minimum(fold[n], SHORT),
                "coordinate_scalar": scalar_of(units),
                "coordinate_units": 1,
                **dict.fromkeys(("source", "receiver"), centres),
            }
            # SU has other uses for the bytes from 181.
            if kind == "segy":
                words |= {"bin_centre": centres, "bin_lines": np.column_stack([inline, across])}
            encoded = packing.encode(n * crosslines, np.asarray(traces[n]), words)
            if kind == "su":
                told.write_su(encoded, n * crosslines, history)
            stream.write(encoded.reshape(-1).data)

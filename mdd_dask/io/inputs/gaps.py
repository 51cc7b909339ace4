"""Say which traces of a field are missing or all zero, and whether they make an offset limit."""

import numpy as np

from mdd_dask.io.inputs import probes
from mdd_dask.io.traces.samples import MISSING, TraceSamples
from mdd_dask.options.reading import option
from mdd_dask.survey import offset_limit
from mdd_dask.survey.wavefield import Wavefield

# From this share of missing traces on, the cause may be stations that were split in two.
_MANY = 0.01


def gap_notes(field: Wavefield, silent: np.ndarray | None) -> list[str]:
    """`silent` marks the (source, receiver) traces without signal, if all were looked at."""
    if silent is None:
        return _estimate(field)
    if not silent.any():
        return []
    samples, notes = field.samples, []
    if limit := _offset_limit(field, silent):
        silent = silent & ~limit[1]
        notes.append(
            f"{field.name} has an offset limit: its {np.count_nonzero(limit[1])} traces beyond "
            f"{limit[0]:.0f} m are missing or zero. Trust the result only at offsets up to about "
            "half of that."
        )
    if isinstance(samples, TraceSamples):
        missing = silent & (samples.index == MISSING)
        silent = silent & ~missing
        if count := np.count_nonzero(missing):
            share = count / silent.size
            advice = f" If jitter has split stations, raise {option('position_tolerance')}."
            notes.append(
                f"Found {count} missing trace(s) of {field.name}, {share:.2%} of all."
                + (advice if share >= _MANY else "")
            )
    if count := np.count_nonzero(silent):
        source, receiver = divmod(int(silent.argmax()), silent.shape[1])
        notes.append(
            f"{count} of the {silent.size} traces of {field.name} are all zero, the first being "
            f"{samples.describe(source, receiver)}."
        )
    return notes


def _estimate(field: Wavefield) -> list[str]:
    if not (share := probes.zero_share(field.samples)):
        return []
    return [f"About {share:.1%} of the traces of {field.name} are all zero."]


def _offset_limit(field: Wavefield, silent: np.ndarray) -> tuple[float, np.ndarray] | None:
    """Return the largest offset with signal and the traces beyond it, if there are several."""
    if field.sources is None or field.receivers is None:
        return None
    limit = offset_limit.find(field.sources, field.receivers, silent.__getitem__)
    if np.isnan(limit):
        return None
    rows = [offset_limit.beyond(shot, field.receivers, limit) for shot in field.sources[:, None]]
    return limit, silent & np.concatenate(rows)

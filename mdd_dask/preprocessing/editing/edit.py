"""Apply the edits to stacks of spectra: scale them, kill bad traces and fill the gaps."""

from typing import Any

import numpy as np

from mdd_dask.backend import linalg
from mdd_dask.backend.linalg import Array
from mdd_dask.preprocessing.acquisition import Acquisition, Source, Tile
from mdd_dask.preprocessing.corrections.gains import Gains
from mdd_dask.preprocessing.editing.gaps import HALO, Filler, Gaps
from mdd_dask.preprocessing.editing.outliers import Outliers
from mdd_dask.preprocessing.estimates import Estimates
from mdd_dask.preprocessing.examination import Spectrum
from mdd_dask.preprocessing.kriging import medium
from mdd_dask.preprocessing.kriging.medium import Medium
from mdd_dask.preprocessing.kriging.plain import CHECKING_NU
from mdd_dask.preprocessing.regularisation.denoise import Noise
from mdd_dask.survey.spread import halo


def edit(
    stack: Array,
    frequencies: np.ndarray,
    which: int,
    columns: np.ndarray,
    acquisition: Acquisition,
    found: Estimates,
    fill: bool,
    fillers: list[Filler] | None = None,
) -> Array:
    """Edit the receivers `columns` of field `which`, in place.

    Fields on the same receivers share a list of `fillers`, since they often lack the same traces.
    """
    gains, bad = found[Gains], found[Outliers]
    factors = gains.of_receivers(acquisition, which)[columns, None]
    if len(gains.shots):
        factors = factors * gains.shots
    shots, receivers = bad.of_field(which)
    here = np.isin(receivers, columns)
    if here.any() or len(bad.shots):
        factors = factors * np.ones(stack.shape[2])
        factors[np.searchsorted(columns, receivers[here]), shots[here]] = 0
        factors[:, bad.shots] = 0
    along, across = medium.sides(acquisition, found, which)
    gaps = found[Gaps].counts[which] or not factors.all()
    fill = bool(fill and gaps and (along or across) and len(columns))
    if (factors != 1).any():
        real = stack.view(np.float32)
        factors = factors.repeat(2, axis=1) if factors.shape[1] > 1 else factors
        real *= linalg.to_device(stack, factors.astype(np.float32))
    if fill and (absent := ~linalg.live(stack).T).any() and not absent.all():
        spread, noise, spectrum = acquisition.spreads[which], found[Noise].share, found[Spectrum]
        nu = CHECKING_NU if np.isnan(noise) else max(noise, 0.1 * CHECKING_NU)
        steps = spread.steps if spread else np.ones(1)
        fillers = [] if fillers is None else fillers
        if not (fillers and np.array_equal(fillers[-1].absent, absent)):
            fillers[:] = [Filler(absent, along, across and across[columns], steps, nu)]
        for field, frequency in zip(stack, frequencies.tolist(), strict=True):
            fillers[-1](field.T, frequency, spectrum.strength(frequency))
    return stack


def edit_both(
    stacks: list[Array],
    frequencies: np.ndarray,
    columns: tuple[Any, Any],
    acquisition: Acquisition,
    found: Estimates,
    fill: object = True,
) -> list[Array]:
    """Do `edit` to each of the `stacks` that is not None."""
    shared: list[Filler] | None = [] if acquisition.colocated else None
    how = acquisition, found, bool(fill) and "gaps" in acquisition.steps, shared
    return [
        stack if stack is None else edit(stack, frequencies, which, own, *how)
        for which, (stack, own) in enumerate(zip(stacks, columns, strict=True))
    ]


def to_fill(
    wanted: np.ndarray, among: np.ndarray, acquisition: Acquisition, found: Estimates
) -> np.ndarray:
    """Return the receivers `among` that it takes to edit those `wanted`."""
    spread, bad = acquisition.spreads[0], found[Outliers]
    if not (spread and (found[Gaps].counts.any() or len(bad.traces) or len(bad.shots))):
        return wanted
    points, steps = spread.points, spread.steps
    return among[halo(points[wanted], points[among], steps, HALO[len(steps)])]


def read(
    source: Source,
    frequencies: np.ndarray,
    tile: Tile,
    acquisition: Acquisition,
    found: Estimates,
    shots: np.ndarray | None = None,
) -> list[np.ndarray]:
    """Return the edited stacks of a tile, of all or some rising, live `shots`.

    Where those are few among many, and the receivers can fill the gaps alone, no others are read.
    """
    slowness = found[Medium].slowness
    if shots is not None and 10 * len(shots) <= acquisition.sources and slowness[1]:
        apart = Medium(slowness * [0, 1, 1])
        few = found.plus(apart, found[Gains].of_shots(shots), found[Outliers].of_shots(shots))
        stacks = [source(frequencies, which, shots) for which in (0, 1)]
        return edit_both(stacks, frequencies, tile.columns, acquisition, few)
    stacks = [source(frequencies, which) for which in (0, 1)]
    stacks = edit_both(stacks, frequencies, tile.columns, acquisition, found)
    return stacks if shots is None else [stack.take(shots, axis=2) for stack in stacks]

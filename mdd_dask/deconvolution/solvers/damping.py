"""Choose one damping for the whole band from a few frequencies.

The search starts in proportion to the error with which held-out shots are predicted, or without
those where generalised cross-validation (GCV) is least. Both are blind to errors that the solution
can fit, such as those of a finite spread or of records that end early. But these make the solution
change quickly with the damping, which therefore rises until that has settled (quasi-optimality).
"""

from dataclasses import dataclass

import numpy as np

from mdd_dask.backend import linalg
from mdd_dask.deconvolution.solvers.direct import Spectral

# Below the first, single-precision rounding starts to show in the result.
CANDIDATES = 10.0 ** np.linspace(-5, -0.5, 37)

# A typical eigenvalue over the largest. Times the ratio of noise to signal, it is Wiener's damping.
_TYPICAL = 0.007
# Above this damping the solution changes less only because it vanishes.
_MOST = 3e-2
# Where this share of the data is not predicted, their noise outweighs the errors that are fitted.
_NOISY = 0.1
# The share of the data's energy below which a single-precision misfit is rounding.
_MISFIT_FLOOR = 1e-6
# A few frequencies cannot tell values of GCV apart that differ by this share.
_FLAT = 3e-3
_BINS_PER_DECADE = 32


@dataclass(frozen=True)
class Evidence:
    """What one frequency says about the damping, in the units of the data.

    Each entry of the arrays is a group of unknowns with one `value` of `d` (or of the mean of two,
    with reciprocity): their `count`, and the `power` of their right-hand sides.
    """

    value: np.ndarray
    count: np.ndarray
    power: np.ndarray
    energy: float
    data: int


@dataclass(frozen=True)
class Damping:
    """`largest = s_max^2`, the `damping` relative to it, and its criterion if it was chosen.

    `missed` is the share of held-out shots that is then not predicted, if any were held out. A
    solve over the carpet of shots takes `steps` of MDD. The rest is what the pilots show of the
    resolution, as `qc/resolution.py` measures it.
    """

    largest: float
    damping: float
    curve: tuple[float, ...] = ()
    missed: float | None = None
    steps: int = 0
    angle: float | None = None
    unresolved: float | None = None
    noise_gain: float | None = None

    @property
    def absolute(self) -> float:
        """Lambda, in the units of `W^H W`."""
        return self.largest * self.damping


def gather_evidence(
    system: Spectral, scales: tuple[float, float], energy: float, data: int
) -> Evidence:
    """Condense a factorised system whose operator and right-hand side were divided by `scales`.

    `energy` and `data` are the squared norm and the size of `B` before any compression.
    """
    a, b = scales[0] ** 2, scales[1] ** 2
    d = linalg.to_host(system.values).astype(float)
    power = abs(system.rhs) ** 2
    if system.reciprocity:
        # Nearly equal eigenvalues are merged, which leaves a few thousand pairs of millions.
        _, starts, sizes = np.unique(
            np.round(np.log10(d) * _BINS_PER_DECADE), return_index=True, return_counts=True
        )
        member = np.repeat(np.eye(len(starts), dtype=np.float32), sizes, axis=0)
        member = linalg.to_device(power, member)
        merged = linalg.to_host(linalg.product(member.T, linalg.product(power, member)))
        d = np.add.reduceat(d, starts) / sizes
        value = (d[:, None] + d) / 2
        count = (np.outer(sizes, sizes) + np.diag(sizes)) / 2
        merged = merged.astype(float).ravel()
        return Evidence(a * value.ravel(), count.ravel(), a * b * merged, energy, data)
    rows = linalg.to_host(power.sum(axis=1)).astype(float)
    return Evidence(a * d, np.full(len(d), power.shape[1]), a * b * rows, energy, data)


def choose(
    pilots: list[Evidence], largest: float, reciprocity: bool, missed: float | None = None
) -> Damping:
    """Pick one of `CANDIDATES`, given `largest = s_max^2` and the share that is `missed`."""
    d = np.concatenate([pilot.value for pilot in pilots]) / largest
    count = np.concatenate([pilot.count for pilot in pilots])
    energy, data = sum(pilot.energy for pilot in pilots), sum(pilot.data for pilot in pilots)
    power = np.concatenate([pilot.power for pilot in pilots]) / (energy * largest)
    damping = CANDIDATES[:, None]
    inverse = 1 / (d + damping)
    start = 0
    if missed is None:
        misfit = np.maximum(1 - (inverse * (1 + damping * inverse)) @ power, 0)
        freedom = np.maximum(1 - inverse @ (d * count) / data, 1e-6) ** 2
        missed = float(((misfit + _MISFIT_FLOOR) / freedom).min())
        start = int(np.argmax(misfit / freedom <= (1 + _FLAT) * missed))
    wiener = np.abs(np.log(CANDIDATES / max(_TYPICAL * missed, CANDIDATES[0]))).argmin()
    start = max(start, int(wiener))
    change = (damping**2 * inverse**4) @ power
    allowed = np.flatnonzero(CANDIDATES < _MOST)
    if reciprocity or missed > _NOISY:
        # The start suits these, unless the change settles: one that falls all the way has not.
        allowed = allowed[np.diff(change)[allowed] > 0]
    ahead = change[start : allowed.max(initial=start) + 1]
    steps = ahead.argmin()
    if reciprocity:
        # It steadies the solution, so the start stays unless the change there is twice the least.
        steps = np.argmax(ahead <= 1.5 * ahead.min()) * (ahead[0] > 2 * ahead.min())
    return Damping(largest, float(CANDIDATES[start + steps]), tuple(change.tolist()))

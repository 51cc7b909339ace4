"""Remove bias and swell, which lie far below the band of the source, as a polynomial in time."""

import math
from functools import lru_cache

import numpy as np
import scipy.fft

from mdd_dask.backend import linalg
from mdd_dask.preprocessing.estimates import Outcomes, Values
from mdd_dask.preprocessing.traces.timing import IN_FREQUENCY

# The most terms of a drift, which bounds the cost on long records.
_MOST_TERMS = 48
# Drift is removed from this share of the energy on, and only below a gap in the spectrum.
_MATTERS, _GAP = 1e-3, 0.25
# Drift has this many times the power of the gap above it.
_ABOVE_GAP = 4.0


@lru_cache(maxsize=4)
def _polynomials(samples: int, terms: int) -> np.ndarray:
    """Return orthonormal polynomials, (sample, degree)."""
    powers = np.polynomial.legendre.legvander(np.linspace(-1, 1, samples), terms - 1)
    return np.linalg.qr(powers)[0].astype(np.float32)


def remove(traces: np.ndarray, terms: int) -> np.ndarray:
    """Return (..., time) `traces` less their best polynomial of `terms` terms."""
    basis, flat = _polynomials(traces.shape[-1], terms), traces.reshape(-1, traces.shape[-1]).T
    trend = linalg.product(basis, linalg.product(basis.T, flat))
    return np.subtract(flat, trend, out=trend).T.reshape(traces.shape)


def most_terms(samples: int) -> int:
    # A short record needs a few terms more than its swell has, to show the gap above that.
    return min(_MOST_TERMS, max(math.ceil(samples / 16), min(samples // 8, 10)))


def choose(traces: np.ndarray) -> int:
    """Return how many terms to remove from (trace, time) `traces` of unit size, which may be 0."""
    if (most := most_terms(samples := traces.shape[1])) < 3:
        return 0
    spectrum = np.square(abs(scipy.fft.rfft(remove(traces, most)))).mean(axis=0) / samples
    # An early direct wave looks like drift, or hides it. So would a cut where the record is loud.
    first = samples // 16
    quiet = first + int(np.square(traces[:, first : 4 * first]).sum(axis=0).argmin())
    later = _terms(traces[:, quiet:], most, spectrum)
    return later and max(later, _terms(traces, most, spectrum))


def _terms(traces: np.ndarray, most: int, spectrum: np.ndarray) -> int:
    """Count the polynomials that stand above a gap below the `spectrum` of the whole record."""
    terms = linalg.product(traces, _polynomials(traces.shape[1], most))
    power = np.square(terms).mean(axis=0, dtype=float)
    # A polynomial of degree n follows about n / pi cycles.
    below = power[: max(3, round(math.pi * int(spectrum.argmax()) / 4))]
    gap = int(np.convolve(below, [0.5, 0.5], "valid").argmin())
    floor = below[gap : gap + 2].mean()
    excess = np.cumsum((below[: gap + 1] - floor)[::-1])[::-1] / (2 * spectrum.sum() + 1e-300)
    strong = np.flatnonzero((below[: gap + 1] > _ABOVE_GAP * floor) & (excess > _MATTERS / 100))
    if floor > _GAP * spectrum.max() or excess[0] < _MATTERS or not len(strong):
        return 0
    return int(strong[-1]) + 1


def outcomes(values: Values) -> Outcomes:
    terms = values["drift_terms"]
    why = "" if values.get("in_time", True) else IN_FREQUENCY
    return {"drift": (terms and f"bias and swell removed ({terms:.0f} terms)", why)}

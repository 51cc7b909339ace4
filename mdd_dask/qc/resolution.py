"""Which beams a solve resolves: those that `down` holds more strongly than damping and noise.

With `W^H W = Q diag(d) Q^H`, a solve returns the share `d / (d + lambda)` of each column of `Q`.
"""

from dataclasses import dataclass, replace

import numpy as np

from mdd_dask.deconvolution.solvers.damping import Damping
from mdd_dask.qc.beams import ANGLES, STEEP

# A beam is supported while this share of its amplitude is returned.
_SUPPORTED = 0.8
_BINS_PER_DECADE = 4
# Noise alone gives eigenvalues of up to this many times its mean power, in a square matrix.
_NOISE_EDGE = 4.0


@dataclass(frozen=True)
class Illumination:
    """The (place, axis, direction, angle, value) `shares` of each beam at some `values` of `d`.

    Noise as strong as up would add `loud` to each `d`, and `errors` times `1 / d` to the power of
    a gather's steep reflection coefficients.
    """

    values: np.ndarray
    shares: np.ndarray
    loud: float = 0.0
    errors: float = np.nan

    @classmethod
    def of(cls, values: np.ndarray, power: np.ndarray, shape: tuple[int, ...]) -> "Illumination":
        """Merge the columns of (beam, value) `power` whose rising `values` are nearly equal."""
        steps, starts = np.unique(np.round(np.log10(values) * _BINS_PER_DECADE), return_index=True)
        shares = np.add.reduceat(power, starts, axis=1).reshape(*shape, -1)
        return cls(10 ** (steps / _BINS_PER_DECADE), shares)

    def returned(self, damping: float, noise: float, reciprocity: bool) -> np.ndarray:
        """Return the (place, axis, angle) share that is resolved, under this share of `noise`.

        With reciprocity, a path that is lit from either of its ends is known.
        """
        floor = max(damping, _NOISE_EDGE * noise * self.loud)
        shares = self.shares @ (self.values / (self.values + floor))
        return shares.max(axis=2) if reciprocity else shares.mean(axis=2)

    def noise_gain(self, damping: float, angle: float, reciprocity: bool) -> float:
        """Return the power that noise as strong as up would add to reflections up to `angle`."""
        values, shares = self.values, self.shares[:, :, :, angle >= ANGLES]
        if not reciprocity:
            return self.errors * float((shares @ (values / (values + damping) ** 2)).mean())
        both, falling, rising = values[:, None] + values, shares[:, :, 0], shares[:, :, 1]
        gains = falling @ (both / (both + 2 * damping) ** 2) * rising
        return self.errors * float(gains.sum(axis=-1).mean())


def _supported_angle(returned: np.ndarray) -> float:
    """Return the degrees up to which all is resolved at the middle, from (pilot, ...) shares."""
    shares = np.median(returned[:, 0].min(axis=1), axis=0)
    if not len(lost := np.flatnonzero(shares < _SUPPORTED)):
        return float(ANGLES[-1])
    pair = [lost[0], max(lost[0] - 1, 0)]
    return float(np.interp(_SUPPORTED, shares[pair], ANGLES[pair]))


def with_resolution(
    settled: Damping, lit: list[Illumination], noise: float, reciprocity: bool
) -> Damping:
    """Return the calibration with what the pilots show of its resolution."""
    if not lit:
        return settled
    returned = np.array([each.returned(settled.absolute, noise, reciprocity) for each in lit])
    counted = min(STEEP, angle := _supported_angle(returned))
    # A filter that keeps some angles lets a little of the next ones through.
    gain = np.mean([each.noise_gain(settled.absolute, counted + 10, reciprocity) for each in lit])
    return replace(
        settled,
        angle=angle,
        unresolved=float(np.square(1 - returned[..., counted >= ANGLES]).mean()),
        noise_gain=float(gain) if np.isfinite(gain) else None,
    )

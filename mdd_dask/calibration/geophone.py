"""The step `geophone`: what turns the vertical sensor's records into `rho c Vz`.

With `s = 2 pi i f + decay`, that is `(a + b / s + c / s^2) exp(s delay + i phase)`. A flat sensor
has only `a`, an accelerometer only `b`, and a coil all three.
"""

from collections.abc import Iterator, Mapping
from dataclasses import dataclass, field, replace
from typing import Any

import numpy as np

from mdd_dask.errors import InputError

# In seconds.
_DELAYS = np.linspace(-0.02, 0.02, 801)
# How many `responses` there are, and the place of a coil among them.
KINDS, COIL = 8, 5
# What one node's Vz may have beyond the response of all, in seconds, hertz and shares of critical
# damping: a delay, a coil, a coil that it lacks, and a resonance on the seabed. 0 Hz is none.
OWN = (
    *("delay", "coil", "coil_damping", "lacking", "lacking_damping"),
    *("resonance", "resonance_damping"),
)


@dataclass(frozen=True)
class Geophone:
    """The `terms` a, b and c, the `delay` and the `phase`, and whether they were `fitted`."""

    terms: np.ndarray = field(default_factory=lambda: np.zeros(3))
    delay: float = 0.0
    phase: float = 0.0
    fitted: bool = False

    def factors(self, frequencies: np.ndarray, decay: float) -> np.ndarray:
        s = 2j * np.pi * frequencies + decay
        return _powers(s) @ self.terms * np.exp(s * self.delay + 1j * self.phase)


def _powers(s: np.ndarray) -> np.ndarray:
    # No sensor is restored below 1 Hz, where it has recorded nothing.
    inverse = s.conj() / np.maximum(abs(s), 2 * np.pi) ** 2
    return inverse[:, None] ** np.arange(3)


def own_factors(responses: np.ndarray, s: np.ndarray) -> np.ndarray:
    """Return (..., frequency) what undoes the (..., OWN) `responses`, at `s = i omega`."""
    delay, coil, h, lacking, g, resonance, zeta = np.moveaxis(responses, -1, 0)[..., None]
    inverse = 2 * np.pi * _powers(s)[:, 1]
    rocking = s / (2 * np.pi * np.where(resonance > 0, resonance, np.inf))
    factors = np.exp(s * delay) * (1 + rocking**2 / (1 + 2 * zeta * rocking))
    factors = factors * (1 + 2 * h * coil * inverse + (coil * inverse) ** 2)
    return np.asarray(factors / (1 + 2 * g * lacking * inverse + (lacking * inverse) ** 2))


def as_labelled(ratio: float, impedance: float) -> Geophone:
    """Take Vz in m/s, or in the unit of pressure, whichever the `ratio` of P to it bears out."""
    for gain in (impedance, 1.0):
        if 0.2 < ratio / gain < 5:
            return Geophone(np.array([gain, 0, 0]))
    raise InputError(
        f"The pressure is {ratio:.3g} times Vz, which is thus not in m/s. Calibrating it needs the "
        "step geophone and source positions. Give those, or scale Vz to m/s."
    )


def responses(
    frequencies: np.ndarray,
    decay: float,
    factors: np.ndarray,
    weights: np.ndarray,
    impedance: float,
) -> Iterator[Geophone]:
    """Yield responses that are close to the free `factors`, the simplest first."""
    s = 2j * np.pi * frequencies + decay

    def closest(used: list[int], delays: np.ndarray, turned: bool = False) -> Geophone:
        shapes = _powers(s)[:, used] * (np.exp(np.outer(delays, s)) * weights / factors)[..., None]
        phases = -np.angle(shapes.sum(axis=(1, 2))) * turned
        phases -= np.pi * np.round(phases / np.pi)
        shapes = shapes * np.exp(1j * phases)[:, None, None]
        design, wanted = np.hstack([shapes.real, shapes.imag]), np.append(weights, 0 * weights)
        values = np.linalg.pinv(design) @ wanted
        best = np.linalg.norm((design @ values[..., None])[..., 0] - wanted, axis=1).argmin()
        terms = np.zeros(3)
        terms[used] = values[best]
        return Geophone(terms, float(delays[best]), float(phases[best]), True)

    flat = closest([0], np.zeros(1))
    gain = min((impedance, 1.0), key=lambda each: abs(np.log(abs(flat.terms[0]) / each + 1e-300)))
    yield replace(flat, terms=np.array([np.copysign(gain, flat.terms[0]), 0, 0]))
    yield from (flat, closest([1], np.zeros(1)), closest([0], _DELAYS))
    if len(frequencies) > 2:
        yield from (closest([1], _DELAYS), closest([0, 1, 2], np.zeros(1)))
        yield from (closest([0], _DELAYS, turned=True), closest([0, 1, 2], _DELAYS))


def describe(values: Mapping[str, Any]) -> str:
    gains = values["geophone_gain"]
    size, coil = np.median(np.abs(gains)), values.get("geophone_frequency", 0)
    unit = "m/s^2" if coil == np.inf else "m/s"
    scale = f"in {unit}" if f"{size:.2g}" == "1" else f"multiplied by {size:.3g} to give {unit}"
    if np.isnan(values["ghost_fit"]) or not values.get("geophone_fitted", True):
        return f"not calibrated: Vz is taken as {scale}"
    kind = "an accelerometer" if coil == np.inf else f"a {coil:.1f} Hz coil" if coil else ""
    parts = [kind] * bool(kind) + [f"Vz is {scale}"]
    parts.append("polarity reversed" if np.median(gains) < 0 else "positive down")
    if abs(delay := 1e3 * values["geophone_delay"]) >= 0.05:
        parts.append(f"{abs(delay):.1f} ms {'behind' if delay > 0 else 'ahead of'} the hydrophone")
    parts += [f"phase rotated by {values['geophone_phase']:.0f} degrees"] * bool(
        values["geophone_phase"]
    )
    if scatter := np.log(np.abs(gains)).std().round(3):
        parts.append(f"gains that vary by {scatter:.0%}")
    return ", ".join(parts)

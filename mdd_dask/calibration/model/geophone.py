"""The step `geophone`: what turns the vertical sensor's records into `rho c Vz`.

With `s = 2 pi i f + decay`, that is `(a + b / s + c / s^2) exp(s delay + i phase)`. A flat sensor
has only `a`, an accelerometer only `b`, and a coil all three.
"""

from collections.abc import Iterator, Mapping
from dataclasses import dataclass, field, replace
from itertools import product
from typing import Any, ClassVar

import numpy as np

from mdd_dask.calibration.model.optimiser import Quadratic, minimise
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
# The variables of a result that hold them for each node, on either route: see `own_variables`.
OWN_MEANINGS = {
    "own_delay": "seconds by which this node's Vz lagged the others'",
    "own_coil": "hertz of a coil that this node has and the others lack, or 0",
    "own_lacking": "hertz of a coil that the others have and this node lacks, or 0",
    "own_resonance": "hertz at which this node rocks on the seabed, or 0",
}
# The parts of `OWN` that one node may have together, the simplest first.
_OWN_KINDS = (
    *(("delay",), ("resonance",), ("coil",), ("lacking",)),
    *(("delay", "resonance"), ("delay", "coil"), ("delay", "lacking")),
    *(("coil", "resonance"), ("lacking", "resonance"), ("coil", "lacking")),
)
# Where each part's search starts: in seconds, or in hertz and shares of critical damping. Coils are
# sold from 2 to 30 Hz and damped to 0.7, and nodes rock at 8 Hz on mud to 200 Hz on sand.
_STARTS: dict[str, list[Any]] = {
    "delay": [(each,) for each in _DELAYS[::20]],
    "resonance": list(product(np.geomspace(8, 200, 15), (0.15, 0.5))),
    **{name: list(product(np.geomspace(2, 30, 8), [0.7])) for name in ("coil", "lacking")},
}
# How far each of `OWN` usually lies from such a start: in seconds, and then in nepers.
_OWN_SPREADS = np.array([2e-3, 0.5, 0.3, 0.5, 0.3, 0.5, 0.7])


@dataclass(frozen=True)
class Geophone:
    """The `terms` a, b and c, the `delay` and the `phase`, and whether they were `fitted`."""

    key: ClassVar[str] = "Geophone"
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


def _closest_own(
    s: np.ndarray, factors: np.ndarray, weights: np.ndarray, kind: tuple[str, ...]
) -> tuple[float, np.ndarray]:
    """Fit the parts `kind` of a node's own response, from the best point of a coarse grid."""
    used = [OWN.index(name) + n for name in kind for n in range(len(_STARTS[name][0]))]
    grid = [sum(each, ()) for each in product(*map(_STARTS.__getitem__, kind))]
    starts, spreads = np.zeros((len(grid), len(OWN))), np.zeros(len(OWN))
    starts[:, used], spreads[used] = grid, _OWN_SPREADS[used]

    def fit(responses: np.ndarray) -> tuple[np.ndarray, np.ndarray]:
        shapes = own_factors(responses, s) * weights / factors
        gains = shapes.real @ weights / (np.square(abs(shapes)).sum(axis=-1) + 1e-300)
        return gains, (gains[..., None] * shapes - weights).view(float)

    def moved(responses: np.ndarray, step: np.ndarray) -> np.ndarray:
        step = step.clip(-2 * spreads, 2 * spreads)
        return np.where(np.arange(len(OWN)), responses * np.exp(step), responses + step)

    def misfit(responses: np.ndarray) -> Any:
        return np.log(np.square(fit(responses)[1]).sum(axis=-1) + 1e-12 * weights @ weights)

    def step_from(responses: np.ndarray) -> np.ndarray:
        small, rest = 1e-4 * _OWN_SPREADS, fit(responses)[1]
        design = (fit(moved(responses, np.diag(small)))[1] - rest) / small[:, None]
        noise = np.exp(misfit(responses)) / len(rest)
        taken = np.log((responses[1:] + 1e-300) / (start[1:] + 1e-300))
        near = Quadratic(design @ design.T / noise, design @ rest / noise)
        return near.step(spreads, np.append(responses[0] - start[0], taken))

    start = starts[misfit(starts).argmin()]
    found = minimise(start, misfit, step_from, moved, most=12 * bool(kind))
    return float(fit(found)[0]), found


def closest_coil(s: np.ndarray, factors: np.ndarray) -> tuple[np.ndarray, np.ndarray]:
    """Return what undoes the coil that rough `factors` suggest, at `s = i omega`.

    The second array is how the logarithm of that follows the logarithm of the coil's frequency.
    """
    gain, own = _closest_own(s, factors, np.ones(len(s)), ("coil",))
    higher = own * np.exp(0.01 * (np.array(OWN) == "coil"))
    return gain * own_factors(own, s), np.log(own_factors(higher, s) / own_factors(own, s)) / 0.01


def own_responses(
    s: np.ndarray, factors: np.ndarray, weights: np.ndarray
) -> Iterator[tuple[float, np.ndarray]]:
    """Yield gains and `OWN` responses that are close to one node's free `factors`, simplest first.

    `gain * own_factors(responses, s)` stands for the factors, and the `weights` multiply its
    relative errors. None has as many unknowns as there are frequencies.
    """
    factors, weights = np.where(factors == 0, 1, factors).astype(complex), weights * (factors != 0)
    for kind in ((), *_OWN_KINDS):
        if not kind or 1 + sum(len(_STARTS[name][0]) for name in kind) < len(s):
            yield _closest_own(s, factors, weights / (weights.max() or 1) + 1e-9, kind)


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
        # For hundreds of delays, normal equations take a tenth of the time of a pseudo-inverse.
        units = 1 / (np.linalg.norm(design[0], axis=0) + 1e-300)
        scaled = (design * units).mT
        normal = scaled @ scaled.mT + 1e-14 * np.eye(len(used))
        values = units * np.linalg.solve(normal, (scaled @ wanted)[..., None])[..., 0]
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


def own_variables(responses: np.ndarray) -> dict[str, np.ndarray]:
    """Return the values of `OWN_MEANINGS`, from the (node, OWN) `responses`."""
    return {name: responses[:, OWN.index(name.removeprefix("own_"))] for name in OWN_MEANINGS}


def _own_words(values: Mapping[str, Any]) -> Iterator[str]:
    for name, words, scale in (
        ("own_resonance", "poor coupling of {} corrected, with a resonance at {} Hz", 1),
        ("own_coil", "another make of geophone in {}, with a coil of {} Hz", 1),
        ("own_lacking", "another make of geophone in {}, without the coil of {} Hz", 1),
        ("own_delay", "Vz of {} behind the others by {} ms", 1e3),
    ):
        if len(own := np.extract(*[np.nan_to_num(values.get(name, 0))] * 2)):
            span = dict.fromkeys(f"{scale * each:.1f}" for each in (own.min(), own.max()))
            yield words.format(f"{len(own)} node" + "s" * (len(own) > 1), " to ".join(span))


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
    if scatter := np.log(np.abs(gains)).std().round(2):
        parts.append(f"gains that vary by {scatter:.0%}")
    if others := min(np.count_nonzero(gains < 0), np.count_nonzero(gains > 0)):
        parts.append(f"the other polarity in {others} of {len(gains)} nodes")
    return "; ".join([", ".join(parts), *_own_words(values)])

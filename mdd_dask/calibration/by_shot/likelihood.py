"""The likelihood of P and Vz under the water layer, at one frequency.

Each shot has its own strength, so with `r` its row less the direct wave, a sample costs

    log(r K^-1 r^H / n) + (log det K - log det of what calibrates the row) / n
"""

from dataclasses import dataclass, field, replace
from typing import Any

import numpy as np

from mdd_dask.backend import linalg
from mdd_dask.backend.linalg import phasor
from mdd_dask.calibration.model.water import FLOOR, Covariance, Layer, Waves, duals
from mdd_dask.preprocessing.corrections.clocks import TERMS
from mdd_dask.preprocessing.corrections.positions import MOVES

_PLACE = "x", "y", "depth"
# The steps of the numerical derivatives, which turn a phase by about a hundredth.
_NUDGES = dict.fromkeys((*MOVES, "depth", "gun_depth"), 0.03) | {"velocity": 0.1, "image": 0.01}
# In nepers: what waves 3 m high take from a ghost at 100 Hz.
_ROUGH_SEA = 0.2
# The parts of the logarithm of `Estimate.own`.
OWN_FACTORS = {"own_amplitude": 1, "own_phase": 1j}
# What the plane waves depend on.
_OF_WAVES = *MOVES, "depth", "velocity", "loss"
# The share of the pressure that is taken as noise when its slope is found.
_ROUGH = 1e-3


@dataclass(frozen=True, eq=False)
class Gathers:
    """The (frequency, shot, sensor) `values`, of P and then of Vz, along `axes` on the map.

    Each column lies `shifts` from one of the `nodes`. So the gather of a single node over its
    shots can stand for one shot over a spread, as it does where the ground changes little.
    `shares` are the (term, shot, column) parts of a clock's error.
    """

    values: np.ndarray
    frequencies: np.ndarray
    guns: np.ndarray | None
    nodes: np.ndarray
    shifts: np.ndarray
    axes: np.ndarray
    shares: np.ndarray = field(default_factory=lambda: np.eye(len(TERMS), 1)[..., None])

    @classmethod
    def across(
        cls, values: np.ndarray, frequencies: np.ndarray, guns: np.ndarray | None, axes: np.ndarray
    ) -> "Gathers":
        """Return shots that all nodes recorded."""
        count = values.shape[2] // 2
        return cls(values, frequencies, guns, np.arange(count), np.zeros((count, 3)), axes)

    @classmethod
    def alone(
        cls,
        values: np.ndarray,
        frequencies: np.ndarray,
        guns: np.ndarray,
        position: np.ndarray,
        node: int,
        axes: np.ndarray,
    ) -> "Gathers":
        """Return the (sensor, frequency, shot) `values` of one `node`, as one shot above it."""
        shifts = np.column_stack([position - guns, np.zeros(len(guns))])
        row = np.concatenate(list(values), axis=1)[:, None]
        return cls(row, frequencies, position[None], np.full(len(guns), node), shifts, axes)

    def of_shots(self, shots: slice) -> "Gathers":
        guns = None if self.guns is None else self.guns[shots]
        return replace(self, values=self.values[:, shots], guns=guns, shares=self.shares[:, shots])

    def exchanged(self) -> "Gathers":
        return replace(self, values=np.roll(self.values, len(self.nodes), axis=2))


@dataclass(frozen=True, eq=False)
class Estimate:
    """All that the likelihood depends on.

    For each node: `x`, `y` and `depth`, its `MOVES` from there, and the `TERMS` of its clock; the
    logarithms of what multiplies both sensors, `gain`, and Vz alone, `geophone`. For each
    frequency: the logarithm `amplitude + i phase` of what multiplies Vz, and the `variances`.
    The entries of a quantity that are `held` stay as they are. `own` are further (frequency, node)
    factors on Vz.
    """

    layer: Layer
    nodes: dict[str, np.ndarray]
    response: dict[str, np.ndarray]
    variances: np.ndarray = field(repr=False)
    own: np.ndarray = field(repr=False)
    held: dict[str, np.ndarray] = field(default_factory=dict, repr=False)

    @classmethod
    def of(cls, layer: Layer, places: np.ndarray, frequencies: int) -> "Estimate":
        nodes = dict(zip(_PLACE, places.T, strict=True))
        nodes |= dict.fromkeys(("gain", "geophone", *MOVES, *TERMS), np.zeros(len(places)))
        response = dict.fromkeys(("amplitude", "phase"), np.zeros(frequencies))
        return cls(
            layer,
            nodes,
            response,
            np.full((frequencies, 3), 0.1),
            np.ones((frequencies, len(places))),
        )

    @property
    def places(self) -> np.ndarray:
        return np.column_stack([self.nodes[name] for name in _PLACE])

    @property
    def factors(self) -> np.ndarray:
        """What multiplies Vz at each frequency."""
        return np.exp(self.response["amplitude"] + 1j * self.response["phase"])

    def with_factors(self, factors: np.ndarray) -> "Estimate":
        logs = np.log(factors.astype(complex))
        return replace(self, response={"amplitude": logs.real, "phase": logs.imag})

    def moved(self, name: str, change: np.ndarray | float) -> "Estimate":
        if name in self.held:
            change = change * ~self.held[name]
        if name in self.nodes:
            values = self.nodes[name] + change
            values = np.maximum(values, 1) if name == "depth" else values
            return replace(self, nodes=self.nodes | {name: values})
        if name in OWN_FACTORS:
            change = np.reshape(change, self.own.shape) * OWN_FACTORS[name]
            return replace(self, own=self.own * np.exp(change))
        if name in self.response:
            return replace(self, response=self.response | {name: self.response[name] + change})
        value = getattr(self.layer, name) + np.ravel(change)[0]
        value = max(value, {"gun_depth": 1, "loss": 0}.get(name, value))
        if name == "loss":
            # More would only excuse a wrong Vz, unless the records end so soon that they cut the
            # ghost off. Their decay is about one over their length.
            cut = 2 * self.nodes["depth"].mean() * self.layer.decay / self.layer.velocity
            value = min(value, _ROUGH_SEA + cut**2)
        changed: dict[str, Any] = {name: value}
        return replace(self, layer=replace(self.layer, **changed))


class Fit:
    """How well `estimate` explains the `number`-th frequency of `gathers`."""

    def __init__(self, gathers: Gathers, number: int, estimate: Estimate) -> None:
        self.gathers, self.number, self.estimate = gathers, number, estimate
        self.frequency, nodes = float(gathers.frequencies[number]), gathers.nodes
        k = estimate.layer.wavenumber(self.frequency)
        self.places = places = self._places(estimate)
        self.waves = Waves.over(places, gathers.axes, k)
        self.covariance, self.direct = Covariance(2 * len(nodes)), self._direct(estimate)
        for waves in self.waves.blocks():
            self.covariance.add(waves.sensed(estimate.layer, self.frequency, places))
        self.patterns = np.tile(estimate.layer.patterns(gathers.guns, places, gathers.axes), 2)
        gains = np.exp(estimate.nodes["gain"][nodes])
        vertical = gains * np.exp(estimate.nodes["geophone"][nodes]) * estimate.factors[number]
        self.factors = np.append(gains, vertical * estimate.own[number, nodes])
        if (late := np.array([estimate.nodes[term][nodes] for term in TERMS])).any():
            seconds = np.tile((gathers.shares * late[:, None]).sum(axis=0), 2)
            self.factors = self.factors * phasor(2j * np.pi * self.frequency * seconds)
        self.factors = self.factors.astype(np.complex64)
        self.rows = gathers.values[number] * self.factors
        self.is_vz = np.arange(2 * len(nodes)) >= len(nodes)
        self.assume(estimate.variances[number])

    def _places(self, estimate: Estimate) -> np.ndarray:
        places = estimate.places
        for name, axis in zip(MOVES, self.gathers.axes, strict=False):
            places[:, :2] += estimate.nodes[name][:, None] * axis
        return places[self.gathers.nodes] + self.gathers.shifts

    def _direct(self, estimate: Estimate) -> np.ndarray:
        guns, line = self.gathers.guns, len(self.gathers.axes) == 1
        return estimate.layer.direct(self.frequency, guns, self._places(estimate), line)

    def assume(self, variances: np.ndarray) -> None:
        """Evaluate the likelihood for these `variances`."""
        self.variances, count = variances, len(self.is_vz)
        self.inverse, volume = self.covariance.inverse(variances)
        self.finders, self.mixing = duals(self.direct * self.patterns, self.inverse)
        self.amplitudes = self._radiated(self.rows)
        rest = self.rows - self.amplitudes * self.direct
        self.weighed = linalg.product(rest, self.inverse)
        self.strengths = np.maximum((rest * self.weighed.conj()).real.mean(axis=1), 1e-20)
        self.cost = np.log(self.strengths).mean() + volume / count
        self.cost -= 2 * np.log(abs(self.factors)).mean()

    def _radiated(self, rows: np.ndarray) -> np.ndarray:
        """Return the amplitude of the direct wave that each shot sent to each sensor."""
        found = (self.finders * rows).sum(axis=2).T[:, None] @ self.mixing
        return (found.transpose(2, 0, 1) * self.patterns).sum(axis=0)

    def _whitened(self) -> np.ndarray:
        return self.weighed / np.sqrt(self.strengths)[:, None]

    def variance_evidence(self) -> np.ndarray:
        """Return what each of the four terms of `K` explains, and what it is expected to."""
        z = self._whitened()
        seen = linalg.inner(z, z * np.float32(1 / len(z)))
        sides = [
            [linalg.dot(each, part) for part in self.covariance.parts]
            + list(each.diagonal().real.reshape(2, -1).sum(axis=1))
            for each in (seen, self.inverse)
        ]
        return np.maximum(sides, 1e-12)

    def response_evidence(self) -> np.ndarray:
        """Return `<p, v>` and `<v, v>` of the rows' two parts, weighed as in the cost."""
        parts = self.rows * ~self.is_vz, self.rows * self.is_vz
        p, v = (part - self._radiated(part) * self.direct for part in parts)
        weighed = linalg.product(v, self.inverse).conj() / self.strengths[:, None]
        return np.array([(p * weighed).mean(), (v * weighed).mean()])

    def horizontal(self, name: str) -> np.ndarray:
        """Return `rho c` times the velocity along one of the `MOVES`, from the pressure alone."""
        count, nudge = len(self.gathers.nodes), _NUDGES[name]
        amplitudes, direct = self.amplitudes[:, :count], self.direct[:, :count]
        moved = self._direct(self.estimate.moved(name, nudge))[:, :count]
        matrix = self.covariance.parts[1][:count, :count] + np.float32(_ROUGH) * np.eye(
            count, dtype="f4"
        )
        slopes = np.zeros((count, count), np.complex64, order="F")
        for waves in self.waves.blocks():
            loose = waves.sensed(self.estimate.layer, self.frequency, self.places, vz=False)[2]
            rates = (1j * waves.along @ self._direction(name)).astype("c8")
            linalg.add_inner(slopes, loose, loose * rates[:, None])
        slope = linalg.product(
            self.rows[:, :count] - amplitudes * direct, linalg.solve_positive(matrix, slopes)
        )
        slope += amplitudes * (moved - direct) / np.float32(nudge)
        return slope * np.complex64(1j / self.estimate.layer.wavenumber(self.frequency))

    def _direction(self, name: str) -> np.ndarray:
        if name == "depth":
            return np.eye(3)[2]
        return np.append(self.gathers.axes[MOVES.index(name)], 0)

    def _through_waves(self, names: list[str]) -> dict[str, tuple[np.ndarray, np.ndarray]]:
        """Return what the plane waves add to the `tangent` of each of these `names`."""
        layer, where = self.estimate.layer, (self.frequency, self.places)
        changes = np.zeros((len(names), *self.rows.shape), np.complex64)
        volumes, shots = np.zeros((len(names), len(self.is_vz))), len(self.rows)
        known = np.vstack([self.weighed, self.inverse]).conj().T
        for waves in self.waves.blocks() if names else ():
            sensed, vectors = waves.sensed(layer, *where), waves.vectors(layer.wavenumber(where[0]))
            rows = sensed[0] + sensed[1], np.float32(self.variances[0]) * sensed[2]
            # The likeliest amplitudes of the waves in each shot, and what finds them in any.
            ghosted, loose = (linalg.product(each, known).conj() for each in rows)
            for n, name in enumerate(names):
                if name == "velocity":
                    moved = waves.sensed(self.estimate.moved(name, _NUDGES[name]).layer, *where)
                    slopes = (moved - sensed) * np.float32(1 / _NUDGES[name])
                elif name == "loss":
                    slopes = sensed * np.array([0, -1, 0], "f4")[:, None, None]
                else:
                    slopes = sensed * (1j * vectors @ self._direction(name))[..., None].astype("c8")
                for found, slope in ((ghosted, slopes[0] + slopes[1]), (loose, slopes[2])):
                    changes[n] -= linalg.product(found[:, :shots].T, slope)
                    volumes[n] += np.einsum("ws,ws->s", found[:, shots:], slope).real
        return dict(zip(names, zip(changes, volumes, strict=True), strict=True))

    def tangent(self, name: str) -> tuple[np.ndarray, np.ndarray]:
        """Return how the residual, and half the log determinant, follow `name` at each sensor.

        The plane waves are held as they are.
        """
        volume = np.zeros(len(self.is_vz))
        if name in TERMS:
            share = self.gathers.shares[TERMS.index(name)] * 2j * np.pi * self.frequency
            return self.rows * share.astype(np.complex64), volume
        if name == "loss":
            return np.zeros_like(self.rows), volume
        if name not in _NUDGES:
            turned = name in ("phase", "own_phase")
            change = (self.is_vz | (name == "gain")) * (1j if turned else 1)
            return self.rows * change.astype(np.complex64), -change.real.astype(float)
        change = self._direct(self.estimate.moved(name, _NUDGES[name])) - self.direct
        if name == "gun_depth":
            # Deeper guns are mainly louder, which the amplitudes take up.
            power = np.square(abs(self.direct)).sum(axis=1)
            change -= ((change * self.direct.conj()).sum(axis=1) / power)[:, None] * self.direct
        return self.amplitudes * change * np.float32(-1 / _NUDGES[name]), volume

    def normal_equations(self, designs: dict[str, np.ndarray]) -> tuple[np.ndarray, np.ndarray]:
        """Return Gauss-Newton's matrix and the gradient, for (sensor, unknown) `designs`."""
        weights, z = 1 / np.sqrt(self.strengths)[:, None], self._whitened().conj()
        tangents, gradient, taken = [], [], []
        more = self._through_waves([name for name in designs if name in _OF_WAVES])
        for name, design in designs.items():
            tangent, volume = self.tangent(name)
            if name in more:
                tangent, volume = tangent + more[name][0], volume + more[name][1]
            tangents.append(tangent := np.asfortranarray(tangent * weights))
            gradient.append(((tangent * z).real.sum(axis=0) + len(z) * volume) @ design)
            # Each shot's direct wave is fitted anew, and takes up its share of a change.
            taken.append(linalg.product((tangent * self.finders).reshape(-1, len(design)), design))
        pairs, inverse = list(zip(tangents, designs.values(), strict=True)), self.inverse.conj()
        blocks = [[np.zeros((a.shape[1], b.shape[1])) for _, b in pairs] for _, a in pairs]
        for i, (first, a) in enumerate(pairs):
            for j, (second, b) in enumerate(pairs[: i + 1]):
                coupled = np.asfortranarray((linalg.inner(first, second) * inverse).real)
                blocks[i][j] = a.T @ coupled @ b
                blocks[j][i] = blocks[i][j].T
        shares = np.hstack(taken)
        return np.block(blocks) - (shares.conj().T @ shares).real, np.concatenate(gradient)


def likeliest_variances(fits: list[Fit], loosest: float) -> np.ndarray:
    """Return better variances for `fits` of one frequency: a step of MacKay's iteration."""
    seen, expected = np.sum([fit.variance_evidence() for fit in fits], axis=0)
    ratios = seen / expected
    found = np.clip(
        fits[0].variances * ratios[1:] / ratios[0], FLOOR, [loosest, 1 / FLOOR, 1 / FLOOR]
    )
    return np.maximum(found, FLOOR * (1 + found[0]))


def likeliest_response(fits: list[Fit]) -> complex:
    """Return the further factor on Vz that suits `fits` of one frequency best."""
    cross, power = np.mean([fit.response_evidence() for fit in fits], axis=0)
    power = max(power.real, 1e-20)
    size = (abs(cross) + np.sqrt(abs(cross) ** 2 + 2 * power)) / (2 * power)
    return -size * np.exp(1j * np.angle(cross))

"""Fit the water's velocity, the seabed under some nodes and the response of Vz to their ghosts."""

from collections.abc import Callable, Sequence
from dataclasses import dataclass
from functools import cached_property
from itertools import islice
from typing import NamedTuple

import numpy as np

from mdd_dask.calibration import geophone
from mdd_dask.calibration.acceptance import acts
from mdd_dask.calibration.geophone import Geophone
from mdd_dask.calibration.ghost import GEOLOGY, Sounding, Terms, echo_free, echo_left, power
from mdd_dask.conditioning.acquisition import StatedWater

# The share by which the direct wave may miss the depth of all, and of one beside the others.
_FOCUS, _OWN_FOCUS = 0.15, 0.03
# Each unknown's step for its derivative, and how far it usually lies from its first guess:
# velocity in m/s, depth in metres, and the two gradients of the seabed.
_STEPS, _SPREADS = np.array([0.3, 0.1, 3e-4, 3e-4]), np.array([25.0, 50.0, 0.05, 0.05])
# What is left unexplained counts as noise on this many values: neighbours see the same ground.
_INDEPENDENT = 10
# Another cycle of the ghost must leave this share of what the first guess does, or less.
_CLEARLY = 0.7
# While this much is left unexplained, even responses that are richer than a coil are tried.
_POOR = 0.1
_SHALLOWEST, _ROUNDS, _SWEEPS = 6.0, 4, 4


@dataclass(frozen=True, eq=False)
class Seabed:
    """The `soundings` of nodes in water of `velocity`, with (node, 3) depths and `gradients`."""

    soundings: list[Sounding]
    velocity: float
    nodes: np.ndarray

    @cached_property
    def terms(self) -> list[Terms]:
        pairs = zip(self.soundings, self.nodes, strict=True)
        return [each.terms(self.velocity, node[0], node[1:]) for each, node in pairs]

    def moved(self, velocity: float, nodes: np.ndarray) -> "Seabed":
        nodes = self.nodes + nodes
        nodes[:, 0] = np.maximum(nodes[:, 0], _SHALLOWEST)
        return Seabed(self.soundings, self.velocity + velocity, nodes)

    def rests(self, factors: np.ndarray) -> list[np.ndarray]:
        return [each.rest(factors).ravel().view(np.float32) for each in self.terms]

    def cost(self, factors: np.ndarray) -> float:
        return float(np.mean([power(each) for each in self.rests(factors)])) / len(factors)

    def misfit(self, factors: np.ndarray) -> float:
        """Add the share of the echo that is left. Noise on Vz would mislead the `cost` alone."""
        return echo_left(self.terms, factors) + self.cost(factors)

    @property
    def _cycle(self) -> float:
        """The metres of depth in which the ghost turns by 1.5 radians at the most."""
        return 0.75 * float(self.velocity / abs(self.soundings[0].omega[-1]))

    def around(self, focus: float) -> list["Seabed"]:
        """Return a few nodes at their depths, and then up to the share `focus` off those."""
        count = int(focus * self.nodes[:, 0].mean() / self._cycle) + 3
        shifts = self._cycle * np.array(sorted(range(-count, count + 1), key=abs))
        few = Seabed(self.soundings[:3], self.velocity, self.nodes[:3])
        return [few.moved(0, np.array([shift, 0, 0])) for shift in shifts]

    def in_cycle(
        self, tried: list["Seabed"], factors: Callable[["Seabed"], np.ndarray]
    ) -> "Seabed":
        """Shift all depths as in the best of those `tried`, with the `factors` that suit each."""
        costs = np.array([each.misfit(factors(each)) for each in tried])
        costs[0] *= _CLEARLY
        return self.moved(0, tried[costs.argmin()].nodes[0] - self.nodes[0])

    def stepped(self, factors: np.ndarray, about: float | None = None) -> "Seabed":
        """Take a step of Gauss and Newton. The velocity is free if it lies `about` some value."""
        free = [*[0] * bool(about), 1, 2, *[3] * (not self.soundings[0].rings.line)]
        rests, count = self.rests(factors), len(self.nodes)
        tried = [self.moved(step[0], step[1:]).rests(factors) for step in np.diag(_STEPS)[free]]
        normal, slope = np.zeros((1 + 3 * count, 1 + 3 * count)), np.zeros(1 + 3 * count)
        for n, rest in enumerate(rests):
            design = np.array([each[n] - rest for each in tried], float) / _STEPS[free, None]
            own = [each and 3 * n + each for each in free]
            normal[np.ix_(own, own)] += design @ design.T
            slope[own] += design @ rest
        noise = self.cost(factors) * len(factors) * count / _INDEPENDENT + 1e-12
        prior = noise / np.append(_SPREADS[0], np.tile(_SPREADS[1:], count)) ** 2
        slope[0] += prior[0] * (self.velocity - (about or self.velocity))
        step = -np.linalg.solve(normal + np.diag(prior), slope)
        most = [self._cycle + abs(step[0]) * self.nodes[:, 0].max() / self.velocity, 0.03, 0.03]
        return self.moved(float(step[0]), np.clip(step[1:].reshape(-1, 3), np.negative(most), most))


class Explanation(NamedTuple):
    """The `misfit` that a `response` leaves over a `seabed`.

    The response multiplies the Vz of its soundings by `factors`.
    """

    misfit: float
    response: Geophone
    seabed: Seabed
    factors: np.ndarray

    def terms(self) -> list[Terms]:
        """Return those of each node with its Vz calibrated, and with what may leak into that."""
        pairs, velocity = (
            zip(self.seabed.soundings, self.seabed.nodes, strict=True),
            self.seabed.velocity,
        )
        return [
            each.scaled(self.factors).terms(velocity, n[0], n[1:], leaks=True) for each, n in pairs
        ]

    def sealed(self) -> "Explanation":
        """Return it with the misfit that no leak of horizontal motion accounts for."""
        terms, ones = [each.sealed() for each in self.terms()], np.ones(len(self.factors))
        cost = np.mean([power(each.rest(ones)) for each in terms])
        return self._replace(misfit=echo_left(terms, ones) + float(cost))

    def beats(self, other: "Explanation") -> bool:
        """Return whether it leaves less than a patchy seabed could account for."""
        return acts(other.misfit + 2 * GEOLOGY, self.misfit + 2 * GEOLOGY)


@dataclass(frozen=True)
class _Search:
    """Vz was multiplied by `ratio`, to be as strong as P. If not `free`, it is as labelled."""

    omega: np.ndarray
    ratio: float
    stated: StatedWater
    free: bool

    def nearest(self, seabed: Seabed, kind: int) -> tuple[Geophone, np.ndarray]:
        """Return the response of one `kind` that suits a seabed, and its factors."""
        hertz, decay = self.omega.real / (2 * np.pi), float(-self.omega[0].imag)
        impedance, (factors, weights) = (
            self.stated.impedance(seabed.velocity),
            echo_free(seabed.terms),
        )
        if self.free:
            seen = hertz, decay, self.ratio * factors, weights, impedance
            response = next(islice(geophone.responses(*seen), kind, None))
        else:
            response = geophone.as_labelled(self.ratio, impedance)
        return response, response.factors(hertz, decay) / self.ratio

    def fitted(self, seabed: Seabed, tried: list[Seabed], kind: int) -> Explanation:
        seabed = seabed.in_cycle(tried, lambda each: self.nearest(each, kind)[1])
        for _ in range(_ROUNDS):
            seabed = seabed.stepped(self.nearest(seabed, kind)[1], self.stated.speed)
        response, factors = self.nearest(seabed, kind)
        return Explanation(seabed.misfit(factors), response, seabed, factors)


def upright(sounding: Sounding, factors: np.ndarray) -> float:
    """Return -1 if energy flows up at a node whose Vz is multiplied by `factors`, or else 1."""
    return -1.0 if (factors.conj() @ sounding.flow).real < 0 else 1.0


def explain(
    soundings: list[Sounding], nodes: np.ndarray, unit: float, stated: StatedWater, free: bool
) -> Explanation:
    """Return the simplest response of Vz under which some nodes' gathers hold their own ghost.

    `nodes` are first guesses, as in `Seabed`. The `unit` of their Vz is that multiple of P's.
    """
    sizes = np.median([[power(each.p.ravel()), power(each.vz.ravel())] for each in soundings], 0)
    ratio = float(np.sqrt(sizes[0] / (sizes[1] + 1e-300)))
    usual = np.exp(1j * np.angle(sum(each.flow / (abs(each.flow) + 1e-300) for each in soundings)))
    alike = [each.scaled(ratio * upright(each, usual)) for each in soundings]
    search = _Search(soundings[0].omega, ratio / unit, stated, free)
    seabed = Seabed(alike, stated.speed, nodes)
    tried = seabed.around(_FOCUS)
    best = plain = search.fitted(seabed, tried, 0)
    if not free or best.misfit < GEOLOGY:
        return best
    coil = search.fitted(seabed, tried, geophone.COIL)
    for kind in range(1, geophone.KINDS):
        if not coil.beats(best) and best.misfit < _POOR:
            break
        found = coil if kind == geophone.COIL else search.fitted(seabed, tried, kind)
        best = found if found.beats(best) else best
    # A response may gain only by dimming the shear on Vz, which has a step of its own.
    return best if best is plain or best.sealed().beats(plain.sealed()) else plain


def under_node(sounding: Sounding, velocity: float, node: np.ndarray) -> np.ndarray:
    """Return the depth and the gradients of a node whose Vz is calibrated, from a first guess."""
    ones, seabed = np.ones(len(sounding.omega)), Seabed([sounding], velocity, node[None])
    seabed = seabed.in_cycle(seabed.around(_OWN_FOCUS), lambda _: ones)
    for _ in range(2):
        seabed = seabed.stepped(ones)
    return seabed.nodes[0]


def levelled(
    depths: np.ndarray, direct: np.ndarray, k: np.ndarray, near: Sequence[np.ndarray]
) -> np.ndarray:
    """Return `depths` that suit the (node, frequency) vertical `direct` waves of those `near`.

    The ghost errs by what the geology does. The direct wave ranks neighbouring depths far better.
    """
    depths, phases = depths.copy(), direct / (abs(direct) + 1e-300)
    for _ in range(_SWEEPS):
        signatures = phases * np.exp(1j * np.outer(depths, k))
        for node, others in enumerate(near):
            # A hydrophone may be wired in reverse.
            turns = signatures[node] * signatures[others].conj()
            turns *= np.sign(turns.real.sum(axis=1, keepdims=True))
            depths[node] -= np.angle(turns.sum(axis=0)) @ k / (k @ k)
    return depths

"""Fit the water's velocity, the seabed under some nodes and the response of Vz to their ghosts."""

from collections.abc import Callable, Sequence
from dataclasses import dataclass, replace
from functools import cache, cached_property
from itertools import islice
from typing import NamedTuple

import numpy as np

from mdd_dask.calibration.by_node.ghost import (
    GEOLOGY,
    DepthFit,
    Terms,
    echo_left,
    free_factors,
    power,
    unexplained,
)
from mdd_dask.calibration.model import geophone
from mdd_dask.calibration.model.acceptance import improves_fit
from mdd_dask.calibration.model.geophone import Geophone
from mdd_dask.calibration.model.optimiser import Quadratic, minimise
from mdd_dask.preprocessing.acquisition import StatedWater

# The share by which the direct wave may miss the depth of all, and of one beside the others.
_FOCUS, _OWN_FOCUS = 0.15, 0.03
# Each unknown's step for its derivative, and how far it usually lies from its first guess:
# velocity in m/s, depth in metres, and the two gradients of the seabed.
_STEPS, _SPREADS = np.array([0.3, 0.1, 3e-4, 3e-4]), np.array([25.0, 50.0, 0.05, 0.05])
# What is left unexplained counts as noise on this many values: neighbours see the same ground.
INDEPENDENT = 10
# Another cycle of the ghost must leave this share of what the first guess does, or less.
_CLEARLY = 0.7
# While this much is left unexplained, even responses that are richer than a coil are tried.
_POOR = 0.1
# A patchy seabed errs the gain that neighbouring nodes show by up to this share.
PATCHY = 0.1
# In metres: no node lies above the guns.
_SHALLOWEST = 6.0
# The most steps of a fit within one cycle, and the passes that level the depths.
_ROUNDS, _SWEEPS = 4, 4


@dataclass(frozen=True, eq=False)
class Seabed:
    """The `soundings` of nodes in water of `velocity`, with (node, 3) depths and `gradients`.

    Depths that are `held` do not move.
    """

    soundings: list[DepthFit]
    velocity: float
    nodes: np.ndarray
    held: bool = False

    @cached_property
    def terms(self) -> list[Terms]:
        pairs = zip(self.soundings, self.nodes, strict=True)
        return [each.terms(self.velocity, node[0], node[1:]) for each, node in pairs]

    def moved(self, velocity: float, nodes: np.ndarray) -> "Seabed":
        nodes = self.nodes + nodes
        nodes[:, 0] = np.maximum(nodes[:, 0], _SHALLOWEST)
        return replace(self, velocity=self.velocity + velocity, nodes=nodes)

    def rests(self, factors: np.ndarray) -> list[np.ndarray]:
        return [each.rest(factors).ravel().view(np.float32) for each in self.terms]

    def cost(self, factors: np.ndarray) -> float:
        return float(np.mean([power(each) for each in self.rests(factors)])) / len(factors)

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
        costs = np.array([unexplained(each.terms, factors(each)) for each in tried])
        costs[0] *= _CLEARLY
        return self.moved(0, tried[costs.argmin()].nodes[0] - self.nodes[0])

    def _step(self, factors: "Factors", about: float | None) -> np.ndarray:
        """Return the likeliest change of the velocity, and then of each node's three values."""
        free = [
            *[0] * bool(about),
            *[1] * (not self.held),
            2,
            *[3] * (not self.soundings[0].rings.line),
        ]
        held, count = factors(self), len(self.nodes)
        rests = self.rests(held)
        design = [np.zeros((1 + 3 * count, len(each))) for each in rests]
        for which in free:
            small = _STEPS * (np.arange(len(_STEPS)) == which)
            tried = self.moved(small[0], small[1:])
            # A response mimics what all depths share, so its own change belongs in the derivative.
            pairs = tried.rests(held), tried.rests(factors(tried) if which < 2 else held)
            for n, (alone, refitted) in enumerate(zip(*pairs, strict=True)):
                design[n][which and 3 * n + which] += (alone - rests[n]) / small[which]
                shared = slice(which, None, 3) if which else slice(1)
                design[n][shared] += (refitted - alone) / (small[which] * (count if which else 1))
        noise = self.cost(held) * len(held) * count / INDEPENDENT + 1e-12
        slopes, rest = np.hstack(design), np.concatenate(rests).astype(float)
        near = Quadratic(slopes @ slopes.T / noise, slopes @ rest / noise)
        spreads = np.append(_SPREADS[0], np.tile(_SPREADS[1:], count))
        step = near.step(
            spreads, (self.velocity - (about or self.velocity)) * np.eye(len(spreads))[0]
        )
        most = [self._cycle + abs(step[0]) * self.nodes[:, 0].max() / self.velocity, 0.03, 0.03]
        return np.append(step[0], step[1:].reshape(-1, 3).clip(np.negative(most), most))

    def fitted(self, factors: "Factors", most: int, about: float | None = None) -> "Seabed":
        """Take at `most` so many steps. The velocity is free if it lies `about` some value."""

        def misfit(seabed: Seabed) -> float:
            doubt = ((seabed.velocity - (about or seabed.velocity)) / _SPREADS[0]) ** 2
            return float(np.log(seabed.cost(factors(seabed)) + 1e-12) + doubt / INDEPENDENT)

        def moved(seabed: Seabed, step: np.ndarray) -> Seabed:
            return seabed.moved(float(step[0]), step[1:].reshape(-1, 3))

        return minimise(self, misfit, lambda each: each._step(factors, about), moved, most)


# What multiplies Vz at each frequency, to suit a seabed.
Factors = Callable[[Seabed], np.ndarray]


class Explanation(NamedTuple):
    """The `misfit` that a `response` leaves over a `seabed`.

    The response multiplies the Vz of its soundings by `factors`. Each node is `missed` by so much
    more than it need be, when the response is fitted to the others. The nodes lie `deeper` by so
    many metres than their direct waves would put them in this water.
    """

    misfit: float
    missed: float
    response: Geophone
    seabed: Seabed
    factors: np.ndarray
    deeper: float

    def terms(self) -> list[Terms]:
        """Return those of each node with its Vz calibrated, and with what may leak into that."""
        pairs, velocity = (
            zip(self.seabed.soundings, self.seabed.nodes, strict=True),
            self.seabed.velocity,
        )
        return [each.terms(velocity, n[0], n[1:], True).scaled(self.factors) for each, n in pairs]

    def sealed(self) -> "Explanation":
        """Return it with the misfit that no leak of horizontal motion accounts for."""
        terms = [each.sealed() for each in self.terms()]
        return self._replace(misfit=unexplained(terms, np.ones(len(self.factors))))

    def beats(self, other: "Explanation") -> bool:
        """Return whether it leaves less than a patchy seabed could account for."""
        return improves_fit(*(each.misfit + each.missed + 2 * GEOLOGY for each in (other, self)))


@dataclass(frozen=True)
class _Search:
    """Vz was multiplied by `ratio`, to be as strong as P. If not `free`, it is as labelled."""

    omega: np.ndarray
    ratio: float
    stated: StatedWater
    free: bool

    def nearest(
        self, terms: list[Terms], velocity: float, kind: int
    ) -> tuple[Geophone, np.ndarray]:
        """Return the response of one `kind` that suits some nodes, and its factors."""
        hertz, decay = self.omega.real / (2 * np.pi), float(-self.omega[0].imag)
        impedance = self.stated.impedance(velocity)
        if self.free:
            factors, weights = free_factors(terms, self.omega)
            seen = hertz, decay, self.ratio * factors, weights, impedance
            response = next(islice(geophone.responses(*seen), kind, None))
        else:
            response = geophone.as_labelled(self.ratio, impedance)
        return response, response.factors(hertz, decay) / self.ratio

    def fitted(self, seabed: Seabed, tried: list[Seabed], kind: int) -> Explanation:
        suited = cache(lambda each: self.nearest(each.terms, each.velocity, kind)[1])
        times = seabed.nodes[:, 0] / seabed.velocity
        seabed = seabed.in_cycle(tried, suited).fitted(suited, _ROUNDS, self.stated.speed)
        terms, missed = seabed.terms, 0.0
        response, factors = self.nearest(terms, seabed.velocity, kind)
        for n, own in enumerate(terms if len(terms) > 1 else ()):
            others = self.nearest(terms[:n] + terms[n + 1 :], seabed.velocity, kind)[1]
            missed += max(echo_left([own], others) - echo_left([own], factors), 0) / len(terms)
        deeper = float(np.median(seabed.nodes[:, 0] - times * seabed.velocity))
        return Explanation(unexplained(terms, factors), missed, response, seabed, factors, deeper)


def upright(sounding: DepthFit, factors: np.ndarray) -> float:
    """Return -1 if energy flows up at a node whose Vz is multiplied by `factors`, or else 1."""
    return -1.0 if (factors.conj() @ sounding.flow).real < 0 else 1.0


def _alike(soundings: list[DepthFit]) -> list[int]:
    """Return those whose Vz responds as that of the most usual one: a fleet may hold two makes."""
    seen = np.array([each.admittance for each in soundings]) + 1e-30
    apart = np.log(seen[:, None] / seen)
    gains = apart.real.mean(axis=2)
    # Seabeds differ more in their impedance than in its change with frequency.
    apart = power(apart - gains[..., None]) / seen.shape[1] + (gains / 3) ** 2
    apart = apart[np.median(apart, axis=1).argmin()]
    return np.flatnonzero(apart < np.median(apart) + GEOLOGY).tolist()


def explain(
    soundings: list[DepthFit], nodes: np.ndarray, unit: float, stated: StatedWater, free: bool
) -> Explanation:
    """Return the simplest response of Vz under which some nodes' gathers hold their own ghost.

    `nodes` are first guesses, as in `Seabed`. The `unit` of their Vz is that multiple of P's.
    """
    usual = np.exp(1j * np.angle(sum(each.flow / (abs(each.flow) + 1e-300) for each in soundings)))
    soundings = [each.scaled(upright(each, usual)) for each in soundings]
    some = _alike(soundings)
    sizes = np.median(
        [[power(soundings[n].p.ravel()), power(soundings[n].vz.ravel())] for n in some], 0
    )
    ratio = float(np.sqrt(sizes[0] / (sizes[1] + 1e-300)))
    search = _Search(soundings[0].omega, ratio / unit, stated, free)
    seabed = Seabed([soundings[n].scaled(ratio) for n in some], stated.speed, nodes[some])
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
    if abs(best.factors / plain.factors - 1).max() < PATCHY:
        return plain
    # A response may gain only by dimming the shear on Vz, which has a step of its own.
    return best if best.sealed().beats(plain.sealed()) else plain


def under_node(guess: Seabed, factors: np.ndarray) -> Seabed:
    """Return the seabed under one node whose Vz is calibrated by `factors`."""
    if not guess.held:
        guess = guess.in_cycle(guess.around(_OWN_FOCUS), lambda _: factors)
    return guess.fitted(lambda _: factors, 2)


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

"""Find the depth of some nodes, and the water's velocity, from their own gathers."""

from collections.abc import Callable
from dataclasses import dataclass, replace
from functools import cached_property

import numpy as np

from mdd_dask.carpet import gathers
from mdd_dask.carpet.ghost import Ghost, Terms, power, steep
from mdd_dask.carpet.patch import Patch
from mdd_dask.carpet.waves import Waves
from mdd_dask.conditioning.model.direct_wave import phasor
from mdd_dask.survey import clusters

# In metres, and in metres for each metre.
_DEPTHS, _STEEPEST = np.geomspace(12, 4000, 61), 0.15
# The share by which the direct wave may miss the depth, and by which the velocities of seas differ.
_FOCUS, _WATERS = 0.2, 0.015
# What a node leaves unexplained counts as noise on this many independent traces, over the band.
_INDEPENDENT = 10
# The nodes that find the cycle of the ghost for all.
_FEW = 6


@dataclass(frozen=True, eq=False)
class Sounding:
    """Nodes at `depths`, in water that is `slower` than first thought, at some frequencies."""

    ghosts: list[Ghost]
    depths: np.ndarray
    slower: float = 1.0

    def all_terms(self, leaks: bool = False) -> Terms:
        """Return the terms with a first axis of frequency."""
        each = [ghost.terms(self.depths, self.slower, leaks) for ghost in self.ghosts]
        shapes = (np.max([a.shape for a in own], axis=0) for own in zip(*each, strict=True))
        whole = [np.zeros((len(each), *shape), np.complex64) for shape in shapes]
        for f, terms in enumerate(each):
            for table, values in zip(whole, terms, strict=True):
                table[f, :, : values.shape[1]] = values
        return Terms(*whole)

    @cached_property
    def terms(self) -> Terms:
        return self.all_terms()

    @property
    def factors(self) -> tuple[np.ndarray, np.ndarray]:
        """What must multiply Vz at each frequency to leave no echo, and how well that is known.

        Least squares would shrink Vz, to be rid of the geology in it too.
        """
        terms = self.terms
        p, vz = ((each * terms.echo.conj()).sum(axis=(1, 2)) for each in (terms.p, terms.vz))
        return -p / (vz + 1e-30), np.sqrt(power(terms.echo).sum(axis=1))

    def rest(self, factors: np.ndarray) -> np.ndarray:
        return self.terms.p + self.terms.vz * factors.astype("c8")[:, None, None]

    def deeper(self, change: np.ndarray | float) -> "Sounding":
        return replace(self, depths=np.maximum(self.depths + change, _DEPTHS[0] / 2))

    def _only(self, some: np.ndarray) -> "Sounding":
        ghosts = [ghost.only(some) for ghost in self.ghosts]
        return replace(self, ghosts=ghosts, depths=self.depths[some])

    def in_cycle(self, factors: Callable[["Sounding"], np.ndarray]) -> "Sounding":
        """Shift all depths to where the ghost fits best, with the `factors` that suit each."""
        step = 0.6 / abs(self.ghosts[-1].waves.wavenumber)
        count = int(_FOCUS * self.depths.mean() / step) + 2
        shifts = step * np.arange(-count, count + 1)
        few = self._only(clusters.spread(len(self.depths), _FEW))
        costs = [power((tried := few.deeper(s)).rest(factors(tried))).sum() for s in shifts]
        return self.deeper(shifts[np.argmin(costs)]).renewed()

    def renewed(self) -> "Sounding":
        """Return the sounding with direct waves that are modelled at its depths."""
        depth = float(self.depths.mean())
        patch = replace(self.ghosts[0].patch, depths=self.depths - depth)
        return replace(self, ghosts=[replace(g, depth=depth, patch=patch) for g in self.ghosts])

    def stepped(self, factors: np.ndarray, velocity: bool = False) -> "Sounding":
        """Take a step of Gauss and Newton in each depth, and maybe in the velocity."""
        rest = self.rest(factors)

        def dot(first: np.ndarray, second: np.ndarray) -> np.ndarray:
            return (first * second.conj()).real.sum(axis=(0, 2), dtype=float)

        deeper = (self.deeper(0.1).rest(factors) - rest) / 0.1
        curvature, slower = dot(deeper, deeper) + 1e-30, 0.0
        if velocity:
            change = (replace(self, slower=self.slower + 2e-4).rest(factors) - rest) / 2e-4
            alone = change - deeper * (dot(change, deeper) / curvature)[:, None]
            prior = dot(rest, rest).mean() / _INDEPENDENT / _WATERS**2
            slope = dot(alone, rest).sum() + prior * (self.slower - 1)
            slower = -slope / (dot(alone, alone).sum() + prior + 1e-30)
            rest = rest + slower * change
        most = 1 / abs(self.ghosts[-1].waves.wavenumber)
        moved = self.deeper(np.clip(-dot(deeper, rest) / curvature, -most, most))
        return replace(moved, slower=self.slower + float(slower))


def wavenumbers(frequencies: np.ndarray, decay: float, velocity: float) -> np.ndarray:
    return (2 * np.pi * frequencies - 1j * max(decay, 1e-3)) / velocity


def upright(stacks: list[np.ndarray], factors: np.ndarray) -> np.ndarray:
    """Return -1 for each node whose Vz, times the `factors`, has energy flow up."""
    flows = (stacks[0] * stacks[1].conj().astype(complex)).sum(axis=2)
    return np.where((factors.conj() @ flows).real < 0, -1, 1).astype(np.float32)


def _beams(p: np.ndarray, waves: Waves, places: np.ndarray, depths: np.ndarray) -> np.ndarray:
    """Return the (node, depth) wavelets that P stacks to, along a direct wave from each depth."""
    p = p * waves.at(p, places) * (fade := steep(waves, 0.8))
    p /= np.linalg.norm(p, axis=1, keepdims=True) * np.linalg.norm(fade) + 1e-30
    return p @ phasor(1j * np.outer(waves.vertical.real, depths))


def sound(stacks: list[np.ndarray], k: np.ndarray, patch: Patch) -> tuple[Sounding, np.ndarray]:
    """Return the nodes at the depths that their direct waves show, and their polarities."""
    spectra, places = [], patch.places
    for wavenumber, *fields in zip(k.tolist(), *stacks, strict=True):
        waves, unit = Waves(patch.shape, patch.shots.steps, wavenumber), abs(fields[0]).max()
        fields = [each / (unit + np.float32(1e-37)) for each in fields]
        p, vz = gathers.transformed(fields, patch, waves, extend=False)
        spectra.append((waves, p, vz))

    def beams(depths: np.ndarray) -> np.ndarray:
        return np.array([_beams(p, waves, places, depths) for waves, p, _ in spectra])

    depth = float(_DEPTHS[np.square(abs(beams(_DEPTHS))).sum(axis=(0, 1)).argmax()])
    # Each node's wavelet lags the most central one's by the time through the water between them.
    away, step = np.linalg.norm(places - places.mean(axis=0), axis=1), 0.2 / abs(k[-1])
    count = int(_STEEPEST * 2 * away.max() / step) + 8
    shifts = step * np.arange(-count, count + 1)
    seen, nodes = beams(depth + shifts), np.arange(len(places))
    wavelet = seen[:, away.argmin(), count]
    for _ in range(2):
        matches = np.tensordot(wavelet.conj(), seen, 1).real
        # A hydrophone that is wired in reverse is rarer than a cycle that fits nearly as well.
        best = np.maximum(matches, -0.8 * matches).argmax(axis=1)
        wavelet = seen[:, nodes, best] @ (signs := np.where(matches[nodes, best] < 0, -1.0, 1.0))
    ghosts = [Ghost(p, vz, depth, patch, waves) for waves, p, vz in spectra]
    found = Sounding(ghosts, np.full(len(places), depth)).deeper(shifts[best] - shifts[best].mean())
    return found.renewed(), signs * np.sign(signs.sum() + 0.5)

"""Choose the simplest response of Vz under which the nodes' gathers hold their own ghost."""

from dataclasses import dataclass
from itertools import islice
from typing import NamedTuple

import numpy as np

from mdd_dask.carpet.ghost import GEOLOGY, power
from mdd_dask.carpet.patch import Patch
from mdd_dask.carpet.sounding import Sounding, sound, upright, wavenumbers
from mdd_dask.conditioning.acquisition import Acquisition
from mdd_dask.conditioning.calibration import geophone
from mdd_dask.conditioning.calibration.geophone import Geophone
from mdd_dask.conditioning.examination import acts


class Explanation(NamedTuple):
    """The share of the direct wave's `echo` that a `response` leaves in a `sounding`."""

    echo: float
    response: Geophone
    sounding: Sounding

    def beats(self, other: "Explanation") -> bool:
        """Return whether it leaves less than a patchy seabed could account for."""
        return acts(other.echo + 2 * GEOLOGY, self.echo + 2 * GEOLOGY)


@dataclass(frozen=True)
class _Search:
    """Vz was multiplied by `ratio`, to be as strong as P."""

    frequencies: np.ndarray
    decay: float
    ratio: float
    known: Acquisition

    def nearest(self, sounding: Sounding, kind: int) -> tuple[Geophone, np.ndarray]:
        """Return the response of one `kind` that suits a sounding, and its factors."""
        water, (free, weights) = self.known.water, sounding.factors
        impedance = water.impedance(water.speed / sounding.slower)
        if "geophone" in self.known.steps:
            seen = self.frequencies, self.decay, self.ratio * free, weights, impedance
            response = next(islice(geophone.responses(*seen), kind, None))
        else:
            response = geophone.as_labelled(self.ratio, impedance)
        return response, response.factors(self.frequencies, self.decay) / self.ratio

    def fitted(self, sounding: Sounding, kind: int) -> Explanation:
        for _ in range(3):
            sounding = sounding.stepped(self.nearest(sounding, kind)[1], velocity=True)
        (response, factors), terms = self.nearest(sounding, kind), sounding.terms
        left, whole = (
            (each * terms.echo.conj()).sum(axis=(1, 2))
            for each in (sounding.rest(factors), terms.p)
        )
        return Explanation(float(power(left) / (power(whole) + 1e-60)), response, sounding)


def explain(
    stacks: list[np.ndarray],
    frequencies: np.ndarray,
    decay: float,
    patch: Patch,
    known: Acquisition,
) -> Explanation:
    """Fit the water and Vz to the (frequency, node, shot) `stacks` of a patch."""
    p, vz = (stack.astype(complex) for stack in stacks)
    ratio = float(np.linalg.norm(p) / np.linalg.norm(vz))
    usual = np.exp(1j * np.angle((p * vz.conj()).sum(axis=(1, 2))))
    alike = [stacks[0], (vz * ratio * upright(stacks, usual)[:, None]).astype(np.complex64)]
    search = _Search(frequencies, decay, ratio, known)
    sounding = sound(alike, wavenumbers(frequencies, decay, known.water.speed), patch)[0]
    sounding = sounding.in_cycle(lambda each: search.nearest(each, geophone.COIL)[1])
    best = coil = search.fitted(sounding, geophone.COIL)
    for kind in range(geophone.KINDS if "geophone" in known.steps else 0):
        tried = coil if kind == geophone.COIL else search.fitted(coil.sounding, kind)
        best = tried if not kind or tried.beats(best) else best
        if not coil.beats(best):
            break
    return best

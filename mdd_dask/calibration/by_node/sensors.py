"""One node's vertical geophone: its gain, its own response, and the horizontal motion in it."""

from collections.abc import Collection
from dataclasses import replace
from itertools import islice
from typing import Any

import numpy as np

from mdd_dask.calibration.by_node import water
from mdd_dask.calibration.by_node.ghost import (
    GEOLOGY,
    Terms,
    echo_left,
    free_factors,
    power,
    unexplained,
)
from mdd_dask.calibration.by_node.water import Seabed
from mdd_dask.calibration.model import geophone
from mdd_dask.calibration.model.acceptance import chosen, improves_fit
from mdd_dask.calibration.model.optimiser import Quadratic
from mdd_dask.calibration.model.parameters import Nodes

# Each kind of flaw, with the step that may correct it and its column of `Nodes`.
_KINDS = {
    "gain": ("geophone", "geophones"),
    "tilt": ("leakage", "tilts"),
    "shear": ("leakage", "shear"),
}
# The ground under one node mimics a flaw this many times more than that under several does.
_ALONE = 5
# How far a gain usually lies from 1, and the tangents of a tilt along x and y from 0.
_SPREADS = np.array([0.3, 0.3, 0.3])
# A gain beyond this factor is another make's, and would mislead the fit of the depth.
_OTHER_MAKE = 1.4


def _fitted(terms: Terms, kinds: list[str], some: slice) -> tuple[np.ndarray, np.ndarray]:
    """Fit what adds to the gain, and a tilt, on `some` frequencies. Return what is left at all."""
    rest, count = terms.rest(np.ones(len(terms.p))), 1 + len(terms.leaks)
    design = np.stack([terms.vz, *-terms.leaks], axis=2)
    # The echo stands in for Vz, whose own noise would shrink the gain.
    share = np.vdot(terms.echo[some], terms.vz[some]).real / (power(terms.echo[some]).sum() + 1e-30)
    adjoint = np.stack([share * terms.echo, *-terms.leaks], axis=1)[some].conj()
    noise = power(rest[some]).sum() / water.INDEPENDENT + 1e-12
    normal, slope = (
        (adjoint @ a[some]).sum(axis=0).real / noise for a in (design, rest[..., None])
    )
    free = np.array([kind in kinds for kind in ("gain", "tilt", "tilt")])
    values = Quadratic(normal, slope[:, 0]).step((_SPREADS * free)[:count])
    return np.pad(values, (0, 3 - count)), rest + design @ values


def flaws(
    nodes: list[Terms], kinds: Collection[str], known: Collection[str] = (), floor: float = GEOLOGY
) -> tuple[str, ...]:
    """Return those `kinds` that are `known`, or whose fit to half the frequencies suits the rest.

    What the ground leaves unexplained, the `floor`, is no evidence of any.
    """

    def missed(some: list[str]) -> float:
        halves = [(slice(half, None, 2), slice(1 - half, None, 2)) for half in (0, 1)]
        rests = (_fitted(each, some, own)[1][other] for each in nodes for own, other in halves)
        return float(np.mean([power(each).mean() for each in rests])) + floor

    able = [kind for kind in ("gain", "tilt") if kind in kinds]
    if "gain" in able and "gain" not in known:
        # The ground errs a gain alike at all frequencies, so holding some out cannot show that.
        gains = [_fitted(each, able, slice(None))[0][0] for each in nodes]
        able = able[1:] if np.mean(np.square(gains)) < water.PATCHY**2 else able
    found = chosen(able, missed, [kind for kind in able if kind in known])
    rests = [(each, _fitted(each, found, slice(None))[1]) for each in nodes]
    before, after = np.mean(
        [[power(r), power(each.leaked(r)[1])] for each, r in rests], axis=(0, 2)
    )
    sheared = "shear" in kinds and ("shear" in known or improves_fit(before + floor, after + floor))
    return (*found, *["shear"] * sheared)


def allowed(steps: Collection[str]) -> list[str]:
    """Return the kinds of flaw that these `steps` correct."""
    return [kind for kind, (step, _) in _KINDS.items() if step in steps]


def _free(seabed: Seabed) -> tuple[np.ndarray, np.ndarray, np.ndarray]:
    omega = seabed.soundings[0].omega
    return 1j * omega, *free_factors(seabed.terms, omega)


def _missed(seabed: Seabed, most: int) -> list[float]:
    """Return how far the first few `own_responses` miss frequencies that are held out."""
    (s, factors, weights), errors = _free(seabed), []
    for own, other in ((slice(n, None, 2), slice(1 - n, None, 2)) for n in (0, 1)):
        fits = islice(geophone.own_responses(s[own], factors[own], weights[own]), most)
        shapes = [gain * geophone.own_factors(each, s) for gain, each in fits]
        errors.append([power((weights * (each / factors - 1))[other]) for each in shapes])
    return [sum(pair) / power(weights) + _ALONE * GEOLOGY for pair in zip(*errors, strict=False)]


def _response(guess: Seabed, plain: Seabed) -> tuple[float, np.ndarray, Seabed] | None:
    """Return a gain, a response and their seabed, if they beat a gain alone on its `plain` one."""
    least, best, floor = _missed(plain, 1)[0], 0, _ALONE * GEOLOGY
    if not improves_fit(least, floor):
        return None
    flat, (s, free, weights) = next(geophone.own_responses(*_free(plain)))[0], _free(guess)
    # Layers under a node, or its height above them, bend the admittance too, but not the ghost.
    before = unexplained(plain.terms, flat + 0 * free) + floor
    # No response explains the ghost better than a Vz that is free at each frequency.
    if not improves_fit(before, unexplained(guess.terms, free) + floor):
        return None
    for kind, missed in enumerate(_missed(guess, len(geophone.OWN) ** 2)):
        if kind and improves_fit(least, missed):
            least, best = missed, kind
    if not best:
        return None
    gain, responses = next(islice(geophone.own_responses(s, free, weights), best, None))
    # Vz leads P at a node above the seabed or on a thin layer, and no lead can be told from that.
    if responses[0] < 0:
        return None
    factors = gain * geophone.own_factors(responses, s)
    seabed = water.under_node(guess, factors)
    after = unexplained(seabed.terms, factors) + floor
    return (gain, responses, seabed) if improves_fit(before, after) else None


def fit(
    guess: Seabed, node: Nodes, prior: Nodes, steps: Collection[str], common: Collection[str]
) -> tuple[Nodes, float]:
    """Return a `node` with its seabed and its sensor, and the share of its echo that they leave.

    It gets the flaws that are `common` in its survey, and any that it clearly has. All that the
    `prior` states is held, and its Vz has been multiplied by that already.
    """
    (sounding,), gain, responses = guess.soundings, 1.0, np.zeros_like(node.responses)
    ones = np.ones(len(sounding.omega))
    kinds = [k for k in allowed(steps) if np.isnan(getattr(prior, _KINDS[k][1])).any()]
    if "gain" in kinds:
        _, factors, weights = _free(guess)
        size = float(np.exp(np.average(np.log(abs(factors)), weights=weights**2)))
        gain = size if abs(np.log(size)) > np.log(_OTHER_MAKE) else 1.0
    seabed = water.under_node(guess, gain * ones)
    if (
        "geophone" in steps
        and np.isnan(prior.responses).all()
        and (other := _response(guess, seabed))
    ):
        gain, responses, seabed = other
        gain = gain if abs(np.log(abs(gain))) > np.log(_OTHER_MAKE) / 2 else np.sign(gain)
        gain = gain if "gain" in kinds else 1.0
    depth, *dips = seabed.nodes[0]
    terms = sounding.terms(seabed.velocity, depth, np.array(dips), leaks=True)
    terms = terms.scaled(gain * geophone.own_factors(responses, 1j * sounding.omega))
    stated = np.nan_to_num(prior.tilts)[: len(terms.leaks)].astype("f4")
    terms = terms._replace(p=terms.p - np.tensordot(stated, terms.leaks, 1))
    found = list(flaws([terms], kinds, common, _ALONE * GEOLOGY))
    values, left = _fitted(terms, found, slice(None))
    shear = np.square(abs(terms.leaked(left)[0])).mean() * ("shear" in found)
    own: dict[str, Any] = {
        "geophones": node.geophones * gain * (1 + values[0]),
        "responses": responses,
    }
    own |= {"tilts": values[1:], "shear": shear, "depths": depth, "dips": dips}
    node = replace(node, **{name: np.array(each) for name, each in own.items()})
    return node, echo_left([terms], ones + values[0])

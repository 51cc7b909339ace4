"""Fit the response that each node's Vz has of its own, by the likelihood of the water layer.

Factors that are free at each node and frequency show which nodes differ. Each of those then gets
the simplest physical response that is close to its factors, and so holds at other frequencies too.
"""

from dataclasses import replace

import numpy as np

from mdd_dask.calibration.by_shot.fitting import Fitted, Unknowns, spreads_of
from mdd_dask.calibration.by_shot.likelihood import OWN_FACTORS
from mdd_dask.calibration.by_shot.patch import Patch
from mdd_dask.calibration.model import geophone
from mdd_dask.calibration.model.acceptance import improves_fit
from mdd_dask.calibration.model.geophone import OWN
from mdd_dask.preprocessing.corrections.clocks import TERMS
from mdd_dask.preprocessing.corrections.positions import MOVES
from mdd_dask.preprocessing.corrections.responses import Responses, usual

# In square nepers: an error of 3% on one node's Vz is 30 dB down, as far as any separation gets.
_HARMLESS = 1e-3


def _differ(fitted: Fitted, able: np.ndarray) -> bool:
    """Return whether factors on the nodes that are `able`, from half the shots, suit the others."""
    halves = [[fitted.gathers[0].of_shots(slice(start, None, 2))] for start in (0, 1)]
    count, change = len(halves[0][0].frequencies), 0.0
    # Each frequency has factors of its own, so all at once would only take more memory.
    factors = dict.fromkeys(OWN_FACTORS, np.tile(np.eye(len(able))[:, able], (count, 1)))
    for number in range(count):
        fits = (Fitted.of(each, fitted.estimate, [number]) for each in halves)
        own, held_out = (each.quadratic(factors) for each in fits)
        change += held_out.change(own.step(spreads_of(factors)))
    return improves_fit(1, 1 + change / halves[1][0].values.size)


def _simplest(
    s: np.ndarray, factors: np.ndarray, weights: np.ndarray, noise: float
) -> tuple[float, np.ndarray]:
    """Return the gain and the response of one node. None at all is the first candidate."""

    def missed(gain: float, own: np.ndarray) -> float:
        errors = abs(gain * geophone.own_factors(own, s) / factors - 1)
        # A fitted number gains by chance what it would lose on other frequencies.
        spare = 1 - np.count_nonzero(own) / (2 * len(s))
        return float(np.average(errors**2, weights=weights**2) + noise) / spare**2

    best = float(np.sign(factors.real.sum())), np.zeros(len(OWN))
    others = geophone.own_responses(s, factors, weights)
    while improves_fit(missed(*best), noise) and (other := next(others, None)):
        best = other if improves_fit(missed(*best), missed(*other)) else best
    return best


def fit(patch: Patch, fitted: Fitted, free: Unknowns) -> tuple[Responses, np.ndarray] | None:
    """Return the responses of the nodes, and (frequency, node) what they add to the patch's own.

    `fitted` is that of the shots across the patch. Return None if they call for no change.
    """
    given, prior, nodes = patch.responses, patch.prior, np.arange(len(patch.receivers))
    able = np.isnan(prior.responses).any(axis=1)
    rough = able & np.isnan(prior.geophones) & ((given.gains != 1) | given.own.any(axis=1))
    s = 2j * np.pi * patch.across.frequencies + fitted.estimate.layer.decay
    if len(s) < 3 or not (rough.any() or (able.any() and _differ(fitted, able))):
        return None
    factors = dict.fromkeys(OWN_FACTORS, np.eye(len(s) * len(nodes))[:, np.tile(able, len(s))])
    if patch.alone:
        fitted = Fitted.of(patch.every_node, fitted.estimate, rounds=3)
    # Whatever each node was given so far may have stood in for its response, and is fitted anew.
    names = "depth", *(n for n in ("gain", *MOVES, *TERMS) if fitted.estimate.nodes[n].any())
    best = fitted.improved(free | dict.fromkeys(names, np.eye(len(nodes))) | factors)
    seen = best.estimate.own * np.exp(best.estimate.nodes["geophone"])
    # What most nodes share is the response of all.
    plain = ~rough if np.count_nonzero(~rough) >= 3 else nodes
    seen = seen / (common := usual(seen.T[plain])[:, None])
    weights = 1 / np.sqrt(best.estimate.variances.sum(axis=1))
    # Most nodes differ by a gain at the most, so what that leaves is the error of a factor.
    scatter = np.square(abs(seen / seen.real.mean(axis=0) - 1))
    noise = _HARMLESS + np.quantile(np.average(scatter, axis=0, weights=weights**2), 0.25)
    gains, own, before = given.gains.copy(), given.own.copy(), given.factors(s, nodes)
    for node in nodes[able]:
        gains[node], own[node] = _simplest(s, (seen * before)[:, node], weights, noise)
    found = Responses(gains, own)
    flat = Responses(np.where(able, (seen * before).real.mean(axis=0), gains), own * ~able[:, None])

    def errors(responses: Responses) -> np.ndarray:
        estimate = replace(best.estimate, own=responses.factors(s, nodes) / before * common)
        estimate = estimate.moved("geophone", -estimate.nodes["geophone"])
        return Fitted.of(fitted.gathers, estimate, rounds=2).improved(free, 2).errors

    # Gains alone are fitted with the rest, so the responses must do better than those too.
    plain = errors(flat) if rough.any() else np.minimum(errors(flat), fitted.errors)
    if not (own[able].any() and improves_fit(plain, errors(found))):
        if not rough.any():
            return None
        found = Responses(np.where(rough, flat.gains, given.gains), flat.own)
    return found, found.factors(s, nodes) / before

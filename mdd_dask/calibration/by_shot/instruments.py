"""What sets each node apart from its neighbours: its place, its clock and its sensors."""

from dataclasses import dataclass, replace
from itertools import chain
from typing import ClassVar

import numpy as np

from mdd_dask.calibration.by_shot import coupling, leakage
from mdd_dask.calibration.by_shot.fitting import Fitted, Unknowns
from mdd_dask.calibration.by_shot.leakage import Leakage
from mdd_dask.calibration.by_shot.likelihood import Estimate
from mdd_dask.calibration.by_shot.patch import Patch
from mdd_dask.calibration.model.acceptance import chosen, improves_fit, independent
from mdd_dask.calibration.model.geophone import OWN
from mdd_dask.preprocessing.acquisition import Acquisition
from mdd_dask.preprocessing.corrections.clocks import TERMS
from mdd_dask.preprocessing.corrections.positions import MOVES
from mdd_dask.preprocessing.corrections.responses import Responses
from mdd_dask.preprocessing.estimates import empty

Group = tuple[str, ...]
Own = tuple[Leakage | None, Responses]

_STRETCHING = frozenset((*MOVES, *TERMS[1:]))


@dataclass(frozen=True)
class Instruments:
    """For each receiver, or NaN: its depth, and what multiplies both sensors and Vz alone.

    `tilts` are sines along x and y, and `shear` is a variance. `late` and `shifts` add to what
    the first arrivals showed. `responses` are the columns of the final `Responses`.
    """

    key: ClassVar[str] = "Instruments"
    depths: np.ndarray = empty()
    gains: np.ndarray = empty()
    geophones: np.ndarray = empty()
    shear: np.ndarray = empty()
    tilts: np.ndarray = empty(0, 2)
    shifts: np.ndarray = empty(0, 2)
    late: np.ndarray = empty(0, len(TERMS))
    responses: np.ndarray = empty(0, 1 + len(OWN))

    @classmethod
    def perfect(cls, depths: np.ndarray) -> "Instruments":
        ones, zeros = np.ones(len(depths)), np.zeros((len(depths), len(TERMS)))
        responses = np.column_stack(list(vars(Responses.alike(len(depths))).values()))
        return cls(depths, ones, ones, zeros[:, 0], zeros[:, :2], zeros[:, :2], zeros, responses)

    @classmethod
    def of(cls, patch: Patch, estimate: Estimate, more: Own, count: int) -> "Instruments":
        nodes, axes, (leak, responses) = estimate.nodes, patch.across.axes, more
        gains, geophones = np.exp([nodes["gain"], nodes["geophone"]]).real
        own = replace(
            cls.perfect(nodes["depth"]),
            gains=gains,
            geophones=geophones,
            shifts=np.column_stack([nodes[name] for name in MOVES[: len(axes)]]) @ axes,
            late=np.column_stack([nodes[name] for name in TERMS]),
            responses=np.column_stack([responses.gains, responses.own]),
        )
        own = replace(own, shear=leak.shear, tilts=leak.tilts.T @ axes) if leak else own
        tables = [np.full((count, *each.shape[1:]), np.nan) for each in vars(own).values()]
        for table, values in zip(tables, vars(own).values(), strict=True):
            table[patch.receivers] = values
        return cls(*tables)

    def filled(self, other: "Instruments") -> "Instruments":
        pairs = zip(vars(self).values(), vars(other).values(), strict=True)
        return Instruments(*(np.where(np.isnan(own), new, own) for own, new in pairs))

    def or_unknown(self, acquisition: Acquisition) -> "Instruments":
        if len(self.depths):
            return self
        some = Instruments.perfect(np.ones(len(acquisition.geometry.receivers)))
        return Instruments(*(each * np.nan for each in vars(some).values()))


def _polarities(fitted: Fitted) -> Estimate:
    """Reverse the sensors whose direct wave is upside down."""
    seen = sum((fit.rows * (fit.amplitudes * fit.direct).conj()).real for (fit,) in fitted.fits)
    p, vz = np.sum(seen, axis=0).reshape(2, -1) < 0
    return fitted.estimate.moved("gain", 1j * np.pi * p).moved("geophone", 1j * np.pi * (p ^ vz))


def _groups(patch: Patch, steps: frozenset[str]) -> list[Group]:
    """Return the quantities that may be tried. Those of a group go together."""
    axes = len(patch.across.axes)
    kinds: dict[str, list[Group]] = {"geophone": [("geophone",)], "gains": [("gain",)]}
    # Sparse nodes say nothing of each other, so their first arrivals have the last word.
    if not patch.alone:
        kinds |= {"clocks": [(term,) for term in TERMS], "positions": [MOVES[:axes]]}
    groups = [("depth",), *(group for step, own in kinds.items() if step in steps for group in own)]
    held = {name for name, each in patch.held.items() if each.all()}
    return [group for group in groups if not held.issuperset(group)]


def _own_values(patch: Patch, smooth: Fitted, steps: frozenset[str], free: Unknowns) -> Fitted:
    """Give each node its own values, where those of half the frequencies suit the others too."""
    count, gathers, groups = len(patch.receivers), [patch.across], _groups(patch, steps)
    best = Fitted.of(gathers, smooth.estimate, rounds=4) if patch.alone else smooth
    if {"gains", "geophone"} <= steps:
        turned = _polarities(best)
        if turned.nodes["gain"].any() or turned.nodes["geophone"].any():
            tried = Fitted.of(gathers, turned, rounds=3)
            best = tried if tried.cost < best.cost else best

    trend = patch.along @ np.linalg.pinv(patch.along, 1e-3)

    def unknowns(some: list[Group], stretched: bool = False) -> Unknowns:
        # What all nodes share is known already, and shows better where angles are told apart.
        names = (name for group in some for name in group)
        own = {name: np.eye(count) - (name not in patch.held) / count for name in names}
        if patch.alone or not own:
            return own
        # A bow in the seabed must not stand in for one in the clocks.
        whole = {name: np.eye(count) for name in own.keys() & {"depth", *MOVES}}
        own |= whole
        # A patch that is stretched as a whole, or has drifts that grow across it, passes for one in
        # other water. That is fitted last, if at all.
        own |= {n: own[n] - trend @ own[n] for n in own.keys() & _STRETCHING if not stretched}
        return free | {"depth": patch.surfaces(2)} | own

    # Any correction so far is in doubt: that of the first arrivals, and one fitted beside a leak.
    moved = {n for n, undo in patch.stated.items() if undo.any() or best.estimate.nodes[n].any()}
    doubted = [group for group in groups if moved.intersection(group)]
    needed = list(doubted)
    best = best.improved(unknowns(needed))
    while len(needed) < len(groups):
        missed = best.forecast(unknowns(groups))
        more = chosen(groups, lambda some: missed(unknowns(some)), needed)  # noqa: B023
        if set(more) <= set(needed):
            break
        best = best.improved(unknowns(needed := list(dict.fromkeys(needed + more))))
    for group in doubted:
        others = [each for each in needed if each != group]
        nodes = best.estimate.nodes | {name: patch.stated[name] for name in group}
        tried = Fitted.of(gathers, replace(best.estimate, nodes=nodes), rounds=2)
        # What fits far worse at once will not be made up for by the others.
        if tried.cost < best.cost + 1:
            tried = tried.improved(unknowns(others) or free, 3)
            best, needed = (
                (best, needed) if improves_fit(tried.errors, best.errors) else (tried, others)
            )
    if not patch.alone and (names := _STRETCHING.intersection(chain(*needed))):
        tried = best.improved(unknowns(needed, stretched=True), 3)
        errors = [tried.estimate.nodes[name] - patch.stated[name] for name in names]
        best = tried if all(independent(each, patch.along) for each in errors) else best
    if best is smooth or not patch.alone:
        return best
    estimate = replace(best.estimate, variances=smooth.estimate.variances)
    level = {"depth": np.ones((count, 1))}
    return Fitted.of(patch.gathers, estimate, rounds=1).improved(free | level)


def refined(
    patch: Patch, fitted: Fitted, acquisition: Acquisition, free: Unknowns
) -> tuple[Fitted, Own]:
    """Fit what each node has of its own. Leakage and the rest hide each other: they alternate."""
    steps, leak, responses = acquisition.steps, None, patch.responses
    if patch.across.guns is None or len(patch.across.frequencies) < 2:
        return fitted, (leak, responses)
    first = fitted
    if patch.alone:
        across = Fitted.of([patch.across], fitted.estimate, rounds=4)
    else:
        across = fitted = _own_values(patch, fitted, steps, free)
    if "geophone" in steps and (own := coupling.fit(patch, across, {} if patch.alone else free)):
        # Whatever was fitted so far may have stood in for the responses.
        responses, smooth = own[0], free | {"depth": patch.surfaces(1)}
        fitted = Fitted.of(first.gathers, replace(first.estimate, own=own[1]), rounds=4)
        fitted = fitted.improved(smooth)
        fitted = fitted if patch.alone else _own_values(patch, fitted, steps, free)
    smooth = free | {"depth": patch.surfaces(0 if patch.alone else 1)}
    stated = np.nan_to_num(patch.prior.tilts).any() or np.nan_to_num(patch.prior.shear).any()
    for _ in range(3 if "leakage" in steps or stated else 0):
        if not (cleaned := leakage.removed(patch, fitted, leak, "leakage" in steps)):
            break
        before = _uprightness(leak)
        patch, fitted, leak = cleaned
        estimate = fitted.estimate.moved("geophone", before - _uprightness(leak))
        fitted = Fitted.of(fitted.gathers, estimate).improved(smooth)
        if not patch.alone:
            fitted = _own_values(patch, fitted, steps, free)
    if patch.alone:
        # Across sparse nodes, a leak would pass for a gain.
        fitted = _own_values(patch, fitted, steps - {"geophone"} if leak else steps, free)
    return fitted, (leak, responses)


def _uprightness(leak: Leakage | None) -> np.ndarray:
    """Return the logarithm of the cosine of each tilt."""
    sines = np.square(leak.tilts).sum(axis=0) if leak else np.zeros(1)
    return np.log1p(-np.minimum(sines, 0.5)) / 2

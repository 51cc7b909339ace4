"""Explain a patch by the simplest sensors and sea that fit it, or refuse the components.

No source is assumed, so a Vz that is free at each frequency can pass off a wrong depth as right.
It is therefore held flat, or to the shape of a coil, while the ghost is sought.
"""

from collections.abc import Iterable, Iterator
from dataclasses import replace
from typing import NamedTuple

import numpy as np

from mdd_dask.calibration.by_shot import depths
from mdd_dask.calibration.by_shot.fitting import Fitted, Unknowns
from mdd_dask.calibration.by_shot.likelihood import Estimate
from mdd_dask.calibration.by_shot.patch import Patch
from mdd_dask.calibration.model import geophone
from mdd_dask.calibration.model.acceptance import improves_fit
from mdd_dask.calibration.model.parameters import held
from mdd_dask.calibration.model.water import GUNS, Layer
from mdd_dask.errors import InputError
from mdd_dask.preprocessing.acquisition import Acquisition

# In metres: receivers of which nothing is known.
DEEP = 300.0
# A fit that leaves this share of the ghost has not found it: of a spread, and of sparse nodes.
_MISFIT = 0.05, 0.25
# What the seabed reflects at first sight. It makes P stronger and Vz weaker.
_SEABED = 0.2


class Ghost(NamedTuple):
    """What the nodes' own gathers have shown: Vz, the water's m/s, and a usual depth in metres."""

    response: geophone.Geophone
    velocity: float
    depth: float


def shared() -> Unknowns:
    """Return the unknowns of the water and the guns."""
    return dict.fromkeys(("gun_depth", "velocity", "loss"), np.eye(1))


def free_response(patch: Patch) -> Unknowns:
    return dict.fromkeys(("amplitude", "phase"), np.eye(len(patch.across.frequencies)))


def start(patch: Patch, layer: Layer, depth: np.ndarray | float = DEEP) -> Estimate:
    places = np.column_stack([patch.positions, held(np.asarray(depth), patch.prior.depths)])
    layer = replace(layer, velocity=patch.velocity or layer.velocity)
    return replace(Estimate.of(layer, places, len(patch.across.frequencies)), held=patch.held)


def ratios(patch: Patch) -> np.ndarray:
    """Return P over Vz at each frequency: the ratio of their sizes, at their mean phase."""
    p, vz = np.split(patch.across.values.astype(complex), 2, axis=2)
    if not (p.any() and vz.any()):
        raise InputError("No receiver has both pressure and vertical velocity in the band.")
    sizes = [np.linalg.norm(each, axis=(1, 2)) + 1e-300 for each in (p, vz)]
    return sizes[0] / sizes[1] * np.exp(1j * np.angle((p * vz.conj()).sum(axis=(1, 2))))


def as_labelled(patch: Patch, acquisition: Acquisition) -> geophone.Geophone:
    water = acquisition.water
    return geophone.as_labelled(float(np.median(abs(ratios(patch)))), water.impedance(water.speed))


def seabeds(
    patch: Patch, first: Estimate, stated: np.ndarray | None, free: Unknowns
) -> Iterator[Fitted]:
    """Fit the depths as they are stated, and then as the data alone show them."""
    if np.isfinite(given := patch.prior.depths).all():
        yield depths.directed(patch, depths.refined(patch, first, free), free)
        return
    if stated is not None or np.isfinite(given).any():
        guess = np.nanmedian(given) if stated is None else stated[patch.receivers]
        placed = first.moved("depth", guess - first.nodes["depth"])
        yield depths.directed(patch, depths.refined(patch, placed, free), free)
    placed = depths.focused(patch, first.moved("depth", patch.relief))
    placed = depths.by_the_ghost(patch, placed, free) if first.layer.surface else placed
    yield depths.directed(patch, depths.refined(patch, placed, free), free)


def misfits(patch: Patch, fitted: Fitted) -> bool:
    """Return whether much of the ghost is left unexplained, or is missing."""
    # Over the shots of a lone node, the ground changes too.
    return fitted.unexplained[0] > _MISFIT[bool(patch.alone)]


def best(patch: Patch, fits: Iterable[Fitted]) -> Fitted:
    """Go through `fits` until one explains the ghost. A later one must be clearly better."""
    found = None
    for fitted in fits:
        if found is None or fitted.beats(found):
            found = fitted
            if not misfits(patch, found):
                break
    assert found is not None
    return found


def _sensors(
    patch: Patch, acquisition: Acquisition, decay: float
) -> list[tuple[np.ndarray, Unknowns]]:
    """Return the factors on Vz to start from, each with its unknowns, the likeliest first."""
    if "geophone" not in acquisition.steps:
        return [(as_labelled(patch, acquisition).factors(patch.across.frequencies, decay), {})]
    seen = ratios(patch) * (1 - _SEABED) / (1 + _SEABED)
    turns = (seen / abs(seen)).real
    gain = np.full(len(seen), np.copysign(np.median(abs(seen)), turns.sum()))
    level = np.ones((len(seen), 1))
    flat, curved = [(gain, {"amplitude": level})], [(seen, free_response(patch))]
    if len(seen) > 3:
        coil, slope = geophone.closest_coil(2j * np.pi * patch.across.frequencies + decay, seen)
        shape = {"amplitude": np.column_stack([level, slope.real]), "phase": slope.imag[:, None]}
        curved.insert(0, (coil, shape))
    # Reverberation turns the phase by less than 60 degrees, and most coils by more.
    return flat + curved if (turns * np.sign(gain)).min() > 0.5 else curved + flat


def explain(
    patch: Patch,
    acquisition: Acquisition,
    decay: float,
    free: Unknowns,
    known: geophone.Geophone | None = None,
    ghost: Ghost | None = None,
) -> Fitted:
    """Fit the water layer, below a sea surface or, if no `ghost` was seen, with none.

    Vz may be `known`.
    """

    def fits() -> Iterator[Fitted]:
        sensors = _sensors(patch, acquisition, decay)
        sensors = [(known.factors(patch.across.frequencies, decay), {})] if known else sensors
        for factors, response in sensors:
            first = start(patch, sea).with_factors(factors)
            yield from seabeds(patch, first, stated, free | response)
        if ghost:
            return
        # With no ghost to hold it, a free Vz would explain anything.
        factors, response = next(each for each in sensors if "phase" not in each[1])
        first = start(patch, replace(sea, surface=False, image=-0.5)).with_factors(factors)
        unknowns = {name: design for name, design in free.items() if name != "loss"}
        yield from seabeds(patch, first, stated, unknowns | response | {"image": np.eye(1)})

    sea, stated = Layer(acquisition.water.speed, GUNS, decay=decay), acquisition.water.depths
    if ghost:
        sea, count = replace(sea, velocity=ghost.velocity), len(acquisition.geometry.receivers)
        stated = np.full(count, ghost.depth) if stated is None else stated
    return best(patch, fits())


def simplest(free: Fitted, impedance: float, refit: Unknowns) -> tuple[geophone.Geophone, Fitted]:
    """Go from simple responses to rich ones, until a `free` factor is no clearly better."""
    frequencies, decay = free.gathers[0].frequencies, free.estimate.layer.decay

    def fit(response: geophone.Geophone) -> Fitted:
        estimate = free.estimate.with_factors(response.factors(frequencies, decay))
        return Fitted.of(free.gathers, estimate, rounds=2)

    weights = 1 / np.sqrt(free.estimate.variances.sum(axis=1))
    options = geophone.responses(frequencies, decay, free.estimate.factors, weights, impedance)
    best = fit(chosen := next(options)).improved(refit)
    while free.beats(best) and (response := next(options, None)):
        if (fitted := fit(response)).beats(best):
            chosen, best = response, fitted.improved(refit)
    return chosen, best


def require_components(patch: Patch, fitted: Fitted, acquisition: Acquisition) -> None:
    """Refuse inputs that are not P and then Vz, unless `fitted` has borne them out."""
    layer = fitted.estimate.layer
    if layer.surface and not (misfits(patch, fitted) or np.ptp(abs(fitted.estimate.factors)) > 0):
        return
    require_vertical(*(each.values for each in patch.gathers))
    other = patch.exchanged()
    factors, response = _sensors(other, acquisition, layer.decay)[0]
    first = start(other, Layer(layer.velocity, GUNS, decay=layer.decay)).with_factors(factors)
    tried = next(seabeds(other, first, acquisition.water.depths, shared() | response))
    # Where noise outweighs the waves, either order may seem the better.
    if (
        improves_fit(fitted.errors, tried.errors)
        and not misfits(other, tried)
        and tried.unexplained[1] < 1
    ):
        raise exchanged()


def require_vertical(*gathers: np.ndarray) -> None:
    """Refuse a horizontal component, by (frequency, gather, sensor) values of P and then Vz."""
    # Energy flows down at every shot, and sideways in a direction that depends on the shot.
    flows = [_flows(each) for each in gathers]
    by_shot = np.concatenate([_net(each, 2).ravel() for each in flows])
    # Noise may rule all weak traces and frequencies, so the strong ones are heard apart.
    strong = np.concatenate([_net(each * abs(each), (1, 2)) for each in flows])
    if max(np.median(by_shot), np.quantile(strong, 0.8)) < 0.5:
        raise InputError(
            "The second input does not behave as vertical velocity: it keeps no phase with the "
            "pressure from shot to shot. It may be a horizontal component, or mostly noise. Check "
            "the inputs and their positions, or pass skip=geophone (--skip geophone) for a Vz in "
            "m/s, positive down."
        )


def exchanged() -> InputError:
    return InputError(
        "The first input behaves as vertical velocity and the second as pressure. Pressure "
        "comes first: exchange them."
    )


def _flows(values: np.ndarray) -> np.ndarray:
    p, vz = np.split(values.astype(complex), 2, axis=2)
    return np.asarray(p * vz.conj())


def _net(flows: np.ndarray, axes: int | tuple[int, ...]) -> np.ndarray:
    """Return the net flow of energy over the gross one."""
    return np.asarray(abs(flows.sum(axes)) / (abs(flows).sum(axes) + 1e-300))

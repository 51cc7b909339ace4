"""What all nodes share, from the gathers of a few: the water, Vz's response and the covariances."""

from dataclasses import dataclass, field, replace
from typing import Any, NamedTuple

import numpy as np

from mdd_dask.backend import linalg
from mdd_dask.calibration.by_node import jitter, sensors, shot_misfit
from mdd_dask.calibration.by_node.ghost import GEOLOGY, DepthFit, power
from mdd_dask.calibration.by_node.water import Explanation, explain
from mdd_dask.calibration.by_shot import hypotheses
from mdd_dask.calibration.model import geophone
from mdd_dask.calibration.model.acceptance import improves_fit
from mdd_dask.calibration.model.geophone import Geophone
from mdd_dask.calibration.model.parameters import Water
from mdd_dask.errors import InputError
from mdd_dask.preprocessing import scholte
from mdd_dask.preprocessing.acquisition import StatedWater
from mdd_dask.preprocessing.editing.gathers import edits_of
from mdd_dask.preprocessing.kriging import circles
from mdd_dask.preprocessing.kriging.circles import Covariance, Evidence, Gather
from mdd_dask.preprocessing.regularisation.basis import Basis
from mdd_dask.preprocessing.regularisation.coverage import Coverage
from mdd_dask.preprocessing.scholte import Near, Scholte
from mdd_dask.survey.clusters import spread

# So many frequencies probe a gather. They have this share of the strongest one's energy, or more,
# and end where this share of all energy lies below: the rest alias most.
_PROBES, _WEAK, _LOWER = 16, 0.03, 0.85
# Where the ghost misfits by this much, the records hold no ghost.
_MISFIT = 0.5
# In seconds: how much of the first echo a record must hold for the ghost to be tested.
_ECHO = 0.15
# Shots that miss this share of each other's energy say nothing of the wavefield between them.
_ROUGH = 0.5
# Separated fields are tried at so many velocities, each slower than the last by the root of 2.
_VELOCITIES = 6


@dataclass(frozen=True, eq=False)
class Pilot:
    """A node's near `gather`, at the frequencies `picks` of the band, whose `omega` are complex.

    The `unit` of its second field is that multiple of the first's. `node` holds its depth and the
    seabed's gradients, and its record goes on for `spare` seconds after the direct wave.
    """

    gather: Gather
    picks: np.ndarray
    omega: np.ndarray
    unit: float
    node: np.ndarray
    spare: float

    def on_time(self, late: np.ndarray) -> "Pilot":
        values = self.gather.values * linalg.phasor(1j * np.outer(late, self.omega))[:, None]
        return replace(self, gather=replace(self.gather, values=values))

    def at(self, columns: np.ndarray, velocity: float) -> Gather:
        values = np.ascontiguousarray(self.gather.values[..., columns])
        return replace(self.gather, values=values, wavenumbers=self.omega[columns].real / velocity)


@dataclass(frozen=True)
class Probes:
    """The frequencies `picks` at which gathers are edited and sounded, and their `covariance`.

    If single traces are to be timed, `timing` is the covariance before that. Vz may hold
    `scholte` waves.
    """

    picks: tuple[int, ...]
    covariance: Covariance
    timing: Covariance | None = None
    scholte: Scholte = field(default_factory=Scholte)


class Shared(NamedTuple):
    """The `water`, the `response` of Vz, and the `flaws` that are common in the nodes' sensors.

    The ghost puts the nodes so many metres `deeper` than their direct waves did.
    """

    water: Water
    response: Geophone
    flaws: tuple[str, ...] = ()
    deeper: float = 0.0


def examined(count: int) -> np.ndarray:
    """Return the frequencies that a pilot keeps of `count`: enough for every band."""
    return np.union1d(np.geomspace(1, count, 64).round().astype(int) - 1, spread(count, 48))


def _columns(pilots: list[Pilot]) -> np.ndarray:
    """Return the frequencies of the pilots that probe them."""
    sizes = np.concatenate([abs(each.gather.values[:, 0]) for each in pilots])
    # Clipping keeps a few spikes from deciding.
    energy = np.square(np.minimum(sizes, np.quantile(sizes, 0.9, axis=0)), dtype=float).sum(axis=0)
    picks = pilots[0].picks
    below = np.cumsum(energy * (np.gradient(picks) if len(picks) > 1 else 1))
    strong = np.flatnonzero((energy >= _WEAK * energy.max()) & (pilots[0].omega.real > 0))
    lower = strong[: max(np.searchsorted(below[strong], _LOWER * below[-1]) + 1, _PROBES)]
    wanted = np.linspace(picks[lower[0]], picks[lower[-1]], _PROBES)
    return np.unique(lower[abs(picks[lower] - wanted[:, None]).argmin(axis=1)])


def uneven_probes(pilots: list[Pilot]) -> np.ndarray:
    """Return frequencies of the band in the lower half of those probes, and in the upper one.

    Uneven ones tell any two delays apart.
    """
    first, last = pilots[0].picks[_columns(pilots)][[0, -1]]
    width = min(max((last - first) // 2, _PROBES), last - first)
    steps = np.arange(_PROBES) + np.arange(_PROBES) ** 2 * (np.sqrt(5) - 1) / 2 % 1
    return np.add.outer(
        [first, last - width], np.unique((width * steps / _PROBES).round().astype(int))
    )


def velocity_of(pilots: list[Pilot], stated: StatedWater) -> float:
    """Return the least velocity of separated fields: that of water, unless they are slower."""
    columns, tiled = _columns(pilots), None
    best, speed = None, stated.speed
    for velocity in stated.speed / np.sqrt(2) ** np.arange(1 if stated.velocity else _VELOCITIES):
        gathers = [each.at(columns, velocity) for each in pilots]
        model = Covariance(float(gathers[0].wavenumbers[-1]))
        found = circles.fitted(gathers, model, tiled := tiled or model)
        if best is None or found.misses < best.misses / 2:
            best, speed = found, float(velocity)
    if best is None or best.misses > _ROUGH:
        raise InputError(
            "Neighbouring shots do not predict each other, so the solve cannot run over them. "
            "Lower fmax if they alias the band, or use another method."
        )
    return speed


def _without_scholte(pilots: list[Pilot]) -> Scholte:
    """Return the Scholte waves in the pilots, and take them out in place."""
    hertz = pilots[0].omega.real / (2 * np.pi)
    seen: list[Any] = [
        (*e.gather.values.transpose(1, 2, 0), np.hypot(*e.gather.offsets.T), e.unit) for e in pilots
    ]
    mode = scholte.find([near for each in seen if (near := Near.of(*each))], hertz)
    for p, vz, r, unit in seen:
        mode.subtract(p, vz, r, hertz, unit)
    return mode


def cleaned(
    pilots: list[Pilot], velocity: float, steps: frozenset[str], with_vz: bool = False
) -> tuple[list[Pilot], Probes]:
    """Return the pilots without bad traces, and the probes.

    Those `with_vz` as it was recorded lose their Scholte waves first.
    """
    columns, kill, mode = _columns(pilots), "outliers" in steps, Scholte()
    if with_vz and "leakage" in steps:
        pilots = [
            replace(p, gather=replace(p.gather, values=p.gather.values.copy())) for p in pilots
        ]
        mode = _without_scholte(pilots)

    def likeliest(some: list[Pilot]) -> Evidence:
        return circles.likeliest([each.at(columns, velocity) for each in some])

    found = likeliest(pilots)
    edits = (
        [edits_of(p.at(columns, velocity), found.covariance, kill) for p in pilots] if kill else []
    )
    if not all(each.live.all() for each in edits):
        pairs = zip(pilots, edits, strict=True)
        pilots = [replace(p, gather=p.gather.some(own.live)) for p, own in pairs]
        found = likeliest(pilots)
    timing = None
    # No more is missed of a clean gather than the ground accounts for.
    if "clocks" in steps and found.misses > shot_misfit.GROUND and len(columns) > 3:
        gathers = [each.at(columns, velocity) for each in pilots]
        tried = shot_misfit.covariance_of(gathers)
        if improves_fit(1, jitter.delays(gathers[0], tried, velocity)[1]):
            late = (jitter.delays(each, tried, velocity)[0] for each in gathers)
            pilots, timing = [p.on_time(own) for p, own in zip(pilots, late, strict=True)], tried
            found = likeliest(pilots)
    return pilots, Probes(tuple(pilots[0].picks[columns].tolist()), found.covariance, timing, mode)


def covariances(pilots: list[Pilot], basis: Basis, velocity: float) -> tuple[Covariance, ...]:
    """Return the likeliest covariance of each band."""
    found, picks = [], pilots[0].picks
    for band in basis.bands:
        columns = np.flatnonzero((picks >= band.start) & (picks < band.stop))
        columns = columns if len(columns) else abs(picks - band.start).argmin()[None]
        gathers = [each.at(columns, velocity) for each in pilots]
        top = max(float(basis.k[band][-1].real), np.pi / basis.radius)
        found.append(circles.likeliest(gathers, top).covariance)
    return tuple(found)


def explained(
    pilots: list[Pilot], probes: Probes, stated: StatedWater, free: bool, line: bool, guns: float
) -> Explanation | None:
    """Fit the water and, if that is `free`, the response of Vz. Guns lie `guns` metres deep.

    Return None if the records hold no ghost. Refuse fields that are not P and then Vz.
    """
    pilots = [
        p for p in pilots if not Coverage.of(p.gather.offsets, p.node[0], line).blind
    ] or pilots
    columns, unit = np.searchsorted(pilots[0].picks, probes.picks), pilots[0].unit
    gathers, omega = [each.at(columns, stated.speed) for each in pilots], pilots[0].omega[columns]
    soundings = [
        DepthFit.of(gather, probes.covariance, omega, line, guns).scaled(each.unit / unit)
        for gather, each in zip(gathers, pilots, strict=True)
    ]
    nodes, able = (
        np.array([each.node for each in pilots]),
        _echoes(pilots, stated) and len(omega) > 2,
    )
    best = explain(soundings, nodes, unit, stated, free) if able else None
    if free and (best is None or best.misfit > GEOLOGY):
        hypotheses.require_vertical(*(g.values.T.reshape(len(omega), 1, -1) for g in gathers))
        # Pascals beside m/s can be in no other order.
        in_units = 0.1 < unit * stated.impedance(stated.speed) < 10
        if best and not in_units and _grows_with_angle(gathers):
            other = explain([each.exchanged() for each in soundings], nodes, 1 / unit, stated, free)
            # Shear on Vz may pass for the pressure's own growth with the angle.
            if other.beats(best) and other.sealed().beats(best.sealed()):
                raise hypotheses.exchanged()
    return best if best and best.misfit < _MISFIT else None


def _echoes(pilots: list[Pilot], stated: StatedWater) -> bool:
    """Return whether the records last until the direct wave has come back from the sea surface."""
    return bool(
        np.median([each.spare - 2 * each.node[0] / stated.speed for each in pilots]) > _ECHO
    )


def water_layer(
    pilots: list[Pilot],
    probes: Probes,
    stated: StatedWater,
    steps: frozenset[str],
    line: bool,
    guns: float,
) -> Shared:
    """Return what is `explained`. With no ghost to hold it, Vz is taken as it is labelled."""
    if best := explained(pilots, probes, stated, free := "geophone" in steps, line, guns):
        shown, common = best.seabed.velocity, sensors.flaws(best.terms(), sensors.allowed(steps))
        water = Water(stated.velocity or shown, shown, True, True)
        return Shared(water, best.response, common, best.deeper)
    near = [np.argsort(np.hypot(*each.gather.offsets.T))[:_PROBES] for each in pilots]
    p, vz = np.concatenate(
        [
            each.gather.values[own] * [[1], [each.unit]]
            for each, own in zip(pilots, near, strict=True)
        ]
    ).swapaxes(0, 1)
    ratio = float(np.linalg.norm(p) / np.linalg.norm(vz))
    response = geophone.as_labelled(ratio, stated.impedance(stated.speed))
    sign = -1 if free and np.vdot(p, vz).real < 0 else 1
    water = Water(stated.speed, surface=not _echoes(pilots, stated))
    return Shared(water, replace(response, terms=sign * response.terms))


def _grows_with_angle(gathers: list[Gather]) -> bool:
    """Return whether the second field gains on the first with offset, as P does on Vz."""
    gains = []
    for gather in gathers:
        offsets, energy = np.hypot(*gather.offsets.T), power(gather.values)
        near, far = np.split(energy[np.argsort(offsets)], [len(offsets) // 20 + 1])
        gains.append(far[:, 1].sum() * near[:, 0].sum() > far[:, 0].sum() * near[:, 1].sum())
    return bool(np.mean(gains) > 0.5)

"""The task that takes a node's twin through the steps that its records took, and scores that."""

from dataclasses import replace
from itertools import groupby
from operator import attrgetter
from typing import NamedTuple

import numpy as np

from mdd_dask.backend.threads import small_matrices
from mdd_dask.deconvolution import mirror
from mdd_dask.deconvolution.methods import carpet
from mdd_dask.io.stores.node_store import Notes
from mdd_dask.pipeline.nodes import compress
from mdd_dask.pipeline.nodes.job import NodeJob
from mdd_dask.pipeline.nodes.solve import Around, Choice
from mdd_dask.preprocessing import separation
from mdd_dask.preprocessing.kriging.circles import Gather
from mdd_dask.preprocessing.regularisation.basis import Chunk, Taper, regularised
from mdd_dask.preprocessing.separation import Wavefields
from mdd_dask.qc.twin import Earth, Twin, minimum_phase
from mdd_dask.qc.window import Window
from mdd_dask.survey.clusters import spread
from mdd_dask.survey.positions import from_middle

# One node in so many has a twin, and no more than these. Each costs about what its node did.
_ONE_IN, _MOST = 8, 4
# The points at which a gather is scored.
_POINTS = 200
# The response of waves up to this sine stands for that at normal incidence.
_STEEP = 0.3


class Scored(NamedTuple):
    """The energies by band of a twin's `truth`, and of its errors.

    Those are of its `aperture` and sampling, of its `noise`, and of the `dip` of a lone node.
    """

    truth: np.ndarray
    aperture: np.ndarray
    noise: np.ndarray
    dip: np.ndarray


def chosen(job: NodeJob) -> list[int]:
    """Return nodes that stand for all, from the middle of the spread to its rim."""
    places = job.survey.layout.nodes[job.kept]
    count = int(np.clip(len(places) // _ONE_IN, 1, _MOST))
    ranks = ((np.arange(count) + 0.6) / count * len(places)).astype(int)
    return list(job.kept[from_middle(places, places)[ranks]].tolist())


def offsets(job: NodeJob, node: int) -> tuple[np.ndarray, np.ndarray]:
    """Return those of a node's shots, and of the points of its gather."""
    layout = job.survey.layout
    both = layout.shots[layout.members[node].values], job.points[job.rows(node)]
    shots, points = (layout.along(each - layout.nodes[node]) for each in both)
    return shots, points


def _divided(fields: Wavefields, chunk: Chunk, damping: float) -> np.ndarray:
    return next(carpet.estimates(fields, (), None, chunk, damping)).response  # type: ignore[arg-type]


def _recorded(
    around: Around, damping: float, points: np.ndarray
) -> tuple[np.ndarray, np.ndarray, np.ndarray]:
    """Return a node's steep upgoing response, its steep direct wave, and three gathers.

    They are its delivered response at `points`, that opposite, and what its dip adds at `points`.

    Only a lone node needs the last: neighbours see that error in each other.
    """
    count, surface = len(around.settings.setup.omega), around.settings.calibration.water.surface
    steep, direct = np.zeros((2, count), complex)
    gathers, sides = np.zeros((3 * len(points), count), "c8"), np.vstack([points, -points])
    lone = len(around.near) == 1
    for number, (chunk, _, both) in enumerate(around.solves(Choice(damping, int(lone)), "cpu")):
        own = compress.wavefields(around.shelves[0], number, chunk, with_up=True)
        power = damping * float(around.notes[0]["power"])
        weights = (chunk.sines <= np.maximum(chunk.sines[0], _STEEP)) * chunk.rings.cells[:, None]
        steep[chunk.span] = np.average(_divided(own, chunk, power).mean(axis=0), 0, weights)
        direct[chunk.span] = own.direct[0] if surface else own.down[:, 0].mean(axis=0)
        plain, *stepped = (around.moved(each.response, chunk) for each in both)
        chunk.rings.sampled(plain, sides, gathers[: len(sides), chunk.span])
        if lone:
            chunk.rings.sampled(stepped[0] - plain, points, gathers[len(sides) :, chunk.span])
    return steep, direct, gathers.reshape(3, len(points), count)


def _noise(notes: Notes, shape: tuple[int, ...], line: bool, seed: int) -> np.ndarray:
    """Return white noise on all shots, as strong as what held-out ones missed."""
    cover = 2 * notes["whole"] if line else np.pi * notes["whole"] ** 2
    values = np.random.default_rng(seed).standard_normal((*shape, 2), np.float32)
    size = np.float32(np.sqrt(notes["noise"] * shape[0] / 2) / cover)
    return np.asarray(values.view(np.complex64)[..., 0] * size)


def _fading(window: Window, direct: float) -> np.ndarray | float:
    """Return the share of its mean power that noise keeps at each lag, in damped records."""
    sampling = window.sampling
    if not sampling.dt:
        return 1.0
    kept = np.exp(-2 * sampling.decay * sampling.time)
    return np.asarray(kept * np.exp(-2 * sampling.decay * direct) / kept[sampling.lead :].mean())


@small_matrices()
def scored(
    around: Around,
    choice: Choice,
    window: Window,
    both: bool,
    shots: np.ndarray,
    points: np.ndarray,
) -> Scored | None:
    """Score the twin of a node with `shots` and a gather at `points`.

    One that was left out takes its earth and its water from a neighbour. Where `both` nodes of a
    pair give its trace, their mean errs by half as much.
    """
    settings, own = around.settings, around.notes[0]
    setup, basis, nodes = settings.setup, settings.basis, settings.calibration.nodes
    if not len(live := np.flatnonzero(nodes.live[around.near])):
        return None
    shots = np.delete(shots, np.append(own.get("killed", []), own.get("absent", [])).astype(int), 0)
    shots = shots[np.lexsort(shots.round(3).T)]
    shots = shots[np.hypot(*shots.T) < setup.radius]
    points = points[np.lexsort((*points.round(3).T, np.hypot(*points.T).round(2)))]
    near = max(int((np.hypot(*points.T) <= window.offset).sum()), 1)
    points, k = points[np.unique(spread(near, _POINTS))], basis.k
    around = replace(around, shelves=around.shelves[live[0] :], near=around.near[live[0] :])
    notes, node = around.notes[0], nodes[int(around.near[0])]
    node = replace(node, **{name: 0 * getattr(node, name) for name in ("tilts", "shear", "dips")})
    steep, direct, gathers = _recorded(around, choice.damping, points)
    depth, surface = float(node.depths), settings.calibration.water.surface
    power = float(notes["power"])
    if around.mirror:
        window = replace(window, path=mirror.CROSSINGS * depth)
    water = depth, setup.gun_depth, setup.radius, setup.line, surface
    twin = Twin(Earth.like(steep, window.from_seabed), window, k, direct, *water)
    vertical = np.concatenate([chunk.vertical[0] for chunk in basis.chunks])
    twin = replace(twin, signature=minimum_phase(direct / twin.direct(vertical), setup.sampling))
    shift = twin.shift_like(gathers[:2], points)
    taper, found = Taper.of(shots, setup.radius), np.zeros((2, len(points), len(k)), np.complex64)
    as_pz = replace(settings, setup=replace(setup, pz=True))
    for band, chunks in groupby(basis.chunks, attrgetter("band")):
        span, some = basis.bands[band], list(chunks)
        values = twin.at(shots, shift, span)
        # What is kriged of Vz's noise is as strong as that of P's, and stands for both.
        values[:, 2] = _noise(notes, values[:, 2].shape, setup.line, band)
        gather = Gather(values, shots, depth, k.real[span])
        field = regularised(gather, basis.covariances[band], some[0].rings, taper)
        del values, gather
        for chunk in some:
            part = field[..., chunk.span.start - span.start : chunk.span.stop - span.start]
            fields = compress.separated(part[:, :, :2], chunk, node, taper, as_pz)
            noise = chunk.rings.to_waves(np.ascontiguousarray(part[:, :, 2]))
            noise *= np.hypot(1, abs(separation.secants(chunk))) / 2 if setup.pz else 1
            fields = mirror.at_image(fields) if around.mirror else fields
            for out, up in zip(found, (fields.up, noise), strict=True):
                response = _divided(replace(fields, up=up), chunk, choice.damping * power)
                response = mirror.crossed(response, chunk, depth) if around.mirror else response
                chunk.rings.sampled(response, points, out[:, chunk.span])
    truth, away = twin.at(points, shift)[:, 2], np.hypot(*points.T)
    found[0] -= truth
    found /= np.sqrt(1 + both * (away > 0), dtype=np.float32)[:, None]
    powers = [window.powers(each.T, away) for each in (truth, *found, gathers[2])]
    powers[2] *= _fading(window, 0 if around.mirror else depth / basis.velocity)
    return Scored(*(each.sum(axis=1) for each in powers))

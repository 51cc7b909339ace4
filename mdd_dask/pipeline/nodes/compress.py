"""The task that takes one node from its traces to `down` and `up` in the basis of rings."""

from dataclasses import replace
from itertools import groupby
from operator import attrgetter

import numpy as np

from mdd_dask.backend import linalg
from mdd_dask.calibration.by_node import blame, jitter, sensors, water
from mdd_dask.calibration.by_node.ghost import DepthFit
from mdd_dask.calibration.model.geophone import own_factors
from mdd_dask.calibration.model.parameters import Nodes, nodes_of
from mdd_dask.io.stores.node_store import AnyShelf, Notes, Shelf
from mdd_dask.pipeline.nodes import sections
from mdd_dask.pipeline.nodes.calibrate import FEWEST, on_seabed
from mdd_dask.pipeline.nodes.job import Settings
from mdd_dask.pipeline.nodes.traces import BLOCK, Traces
from mdd_dask.preprocessing import separation
from mdd_dask.preprocessing.editing.gathers import edits_of
from mdd_dask.preprocessing.kriging.circles import Gather
from mdd_dask.preprocessing.regularisation.basis import (
    Aperture,
    Chunk,
    Taper,
    plane_waves,
    regularised,
)
from mdd_dask.preprocessing.regularisation.coverage import Coverage
from mdd_dask.preprocessing.separation import Wavefields
from mdd_dask.survey.clusters import runs

# The steepest waves, whose power stands for that of a frequency.
_STEEP = 3


def wavefields(shelf: AnyShelf, number: int, chunk: Chunk, with_up: bool) -> Wavefields:
    """Return a chunk of what `compress` has put on a shelf."""
    both = shelf.get(2 * number).reshape(-1, *chunk.shape[1:])
    up = shelf.get(2 * number + 1).reshape(chunk.shape) if with_up else both[:0]
    return Wavefields(both[:-1], up, both[-1])


def _sounded(
    gather: Gather, factors: np.ndarray, node: Nodes, settings: Settings, prior: Nodes | None = None
) -> tuple[Nodes, float]:
    """Return the node's row with what its own ghost shows, and the share of the echo left.

    All that its `prior` states is held.
    """
    setup, sea, picks = settings.setup, settings.calibration.water, list(settings.probes.picks)
    node, prior = node.overruled(prior), prior or node.unknown()
    known = settings.probes.covariance, setup.omega[picks], setup.line, setup.gun_depth
    sounding = DepthFit.of(gather, *known).scaled((factors * _own(node, settings))[picks])
    if "geophone" in setup.steps and np.isnan(prior.geophones):
        sign = water.upright(sounding, np.ones(len(picks)))
        node, sounding = replace(node, geophones=sign * node.geophones), sounding.scaled(sign)
    coverage = Coverage.of(gather.offsets, gather.depth, setup.line)
    if not sea.echoes or coverage.blind:
        return node, np.nan
    slower, held = sea.velocity / sea.shown, bool(np.isfinite(prior.depths))
    guess = water.Seabed(
        [sounding], sea.shown, np.append(node.depths / slower, node.dips)[None], held
    )
    # What kriging guesses beyond the last shots would pass for a flaw of the sensor.
    steps = setup.steps if coverage.margins(np.zeros(2)) > 0 else frozenset()
    found, echo = sensors.fit(guess, node, prior, steps, settings.flaws)
    return replace(found, depths=found.depths * slower).overruled(prior), echo


def _own(node: Nodes, settings: Settings) -> np.ndarray:
    """Return what multiplies the Vz of one `node` at each frequency, beyond that of all."""
    return np.asarray(node.geophones * own_factors(node.responses, 1j * settings.setup.omega))


def separated(
    field: linalg.Array, chunk: Chunk, node: Nodes, taper: Taper, settings: Settings
) -> Wavefields:
    waves, setup, depth = plane_waves(field, chunk.rings), settings.setup, float(node.depths)
    p, vz = waves
    if setup.pz:
        vz = separation.without_tilt(p, vz, node.tilts, chunk) if node.tilts.any() else vz
        vz = separation.without_shear(p, vz, chunk) if node.shear else vz
        waves = list(separation.pz_separate(p, vz, chunk))
    if not settings.calibration.water.surface:
        return Wavefields(waves[0], waves[1], np.zeros_like(p[0]))
    shapes = separation.direct_waves(chunk, taper, depth, setup.gun_depth)
    ghosts = separation.ghost(chunk, depth, node.dips)
    fields = separation.with_direct(waves[0], waves[1], chunk, ghosts, shapes)
    if "ends" not in setup.steps:
        return fields
    return separation.extended(fields, chunk, shapes, depth, setup.gun_depth)


def _moved_up(values: np.ndarray, rows: np.ndarray) -> np.ndarray:
    """Return the rising `rows` of `values`, in their place: a gather is too large to copy."""
    for run in runs(len(rows), max(BLOCK // values[0].size, 1)):
        values[run] = values[rows[run]]
    return values[: len(rows)]


def compress(
    traces: Traces,
    number: int,
    settings: Settings,
    example: np.ndarray,
    stacked: np.ndarray,
    shelf: AnyShelf | None,
    aperture: Aperture | None = None,
    device: str = "cpu",
) -> AnyShelf:
    """Edit, calibrate and separate node `number`. Its notes keep some traces for the report.

    One of a time-lapse pair keeps to the `aperture` that both have.
    """
    shelf, setup, basis = shelf or Shelf(), settings.setup, settings.basis
    node, picks = settings.calibration.nodes[number], list(settings.probes.picks)
    seen = traces.read(setup, node)
    notes = {
        name: seen.values[np.argsort(seen.rows)[own], 1 - setup.pz]
        * np.float32(seen.units[1 - setup.pz])
        for name, own in (("recorded", example), (sections.NOTE, stacked))
    }
    fired = traces.firing.shots.live[seen.rows]
    shots = np.flatnonzero(seen.live & fired & (np.hypot(*seen.offsets.T) < setup.radius))
    shots = shots[aperture.holds(seen.offsets[shots])] if aperture else shots
    if not node.live or len(shots) < FEWEST:
        shelf.close(notes | vars(replace(node, live=np.array(False))))
        return shelf
    k, depth, (p, vz) = basis.k.real, float(node.depths), seen.values.transpose(1, 2, 0)
    known = np.hypot(*seen.offsets.T), setup.sampling.frequencies, seen.units[1] / seen.units[0]
    settings.probes.scholte.subtract(p, vz, *known)
    probe = seen.gather(shots, seen.values[..., picks][shots], depth, k[picks])
    if settings.probes.timing:
        late = jitter.delays(probe, settings.probes.timing, basis.velocity)[0]
        for run in runs(len(shots), max(BLOCK // len(k), 1)):
            seen.values[shots[run]] *= linalg.phasor(1j * np.outer(late[run], setup.omega))[:, None]
        probe, notes["jitter"] = replace(probe, values=seen.values[..., picks][shots]), late.std()
    edits = edits_of(probe, settings.probes.covariance, "outliers" in setup.steps)
    factors = np.full(len(k), seen.units[1] / seen.units[0], complex)
    factors *= settings.calibration.response.factors(
        setup.sampling.frequencies, setup.sampling.decay
    )
    if setup.pz:
        prior = settings.prior and settings.prior[number]
        node, notes["echo"] = _sounded(probe.some(edits.live), factors, node, settings, prior)
    if len(example):
        rows = seen.rows[shots[edits.live]]
        fired_in = traces.firing.shots.lines[rows], traces.order[rows]
        notes |= blame.shares(probe.some(edits.live), *fired_in, basis.velocity)
    killed = np.append(shots[~edits.live], np.flatnonzero(seen.live & ~fired))
    notes |= {"killed": seen.rows[killed], "absent": seen.rows[~seen.live]}
    shots, power = shots[edits.live], np.zeros(len(k))
    taper = aperture.taper if aperture else Taper.of(seen.offsets[shots], setup.radius)
    factors = factors * _own(node, settings)
    signature, values = np.zeros(len(k), complex), _moved_up(seen.values, shots)
    values[:, 1] *= factors.astype(np.complex64)
    numbered = {chunk: n for n, chunk in enumerate(basis.chunks)}
    for band, chunks in groupby(basis.chunks, attrgetter("band")):
        span, own = basis.bands[band], list(chunks)
        gather = seen.gather(shots, values[..., span], depth, k[span])
        field = regularised(gather, basis.covariances[band], own[0].rings, taper, aperture, device)
        for chunk in own:
            within = slice(chunk.span.start - span.start, chunk.span.stop - span.start)
            found = separated(field[..., within], chunk, node, taper, settings)
            power[chunk.span] = np.square(abs(found.down[:, :_STEEP])).mean(axis=(0, 1))
            signature[chunk.span] = found.direct[:_STEEP].mean(axis=0)
            shelf.put(2 * numbered[chunk], np.concatenate([found.down, found.direct[None]]))
            shelf.put(2 * numbered[chunk] + 1, found.up)
        del field
    # White noise on each shot adds up in a plane wave, over the length or area that it stands for.
    cover = 2 * taper.start if setup.line else np.pi * taper.start**2
    # Waves that are longer than the gather are not resolved, and may come out at any strength.
    resolved = k >= min(2 * np.pi / taper.start, np.median(k))
    figures = {
        "power": power[resolved].max(),
        "noise": edits.noise * cover**2 / len(shots),
        "missed": edits.missed,
    }
    figures |= {"unit": seen.units[0], "whole": taper.start, "horizontal": seen.horizontal}
    coverage = Coverage.of(seen.offsets[shots], depth, setup.line)
    notes |= {"direct": signature[picks] * (not coverage.blind), "reach": coverage.reach}
    if aperture:
        notes["spectrum"] = np.square(abs(signature)) / figures["power"]
    shelf.close({name: np.asarray(v) for name, v in (notes | figures | vars(node)).items()})
    return shelf


def joined(
    notes: list[Notes], settings: Settings, places: np.ndarray, near: tuple[np.ndarray, ...]
) -> Settings:
    """Return the settings with what each node's compression has found of it."""
    nodes = nodes_of({n: [e[n] for e in notes] for n in Nodes.__annotations__ if n in notes[0]})
    live = nodes.live
    if settings.calibration.water.echoes:
        k = settings.basis.k.real[list(settings.probes.picks)]
        direct = np.array([each.get("direct", 0 * k) for each in notes])
        # A node without shots above it has no direct wave, and takes its depth from the others.
        depths = water.levelled(nodes.depths, direct, k, near)
        nodes = replace(nodes, depths=depths, live=np.asarray(direct.any(axis=1)))
    nodes = on_seabed(nodes.overruled(settings.prior), places, near).overruled(settings.prior)
    calibration = replace(settings.calibration, nodes=replace(nodes, live=np.asarray(live)))
    return replace(settings, calibration=calibration)

"""The step that conditions the fields, and separates pressure and vertical velocity."""

from dataclasses import dataclass, replace
from functools import partial
from typing import Any

import numpy as np

from mdd_dask.backend.linalg import Array
from mdd_dask.backend.runtime import plan
from mdd_dask.backend.runtime.builder import Graph, refs
from mdd_dask.backend.runtime.machine import Machine
from mdd_dask.backend.threads import small_matrices
from mdd_dask.calibration.by_shot import corrections, patch, slow_waves, stopped, tables
from mdd_dask.calibration.by_shot.water_layer import WaterLayer
from mdd_dask.calibration.model.water import VELOCITY
from mdd_dask.deconvolution.methods.problem import Columns
from mdd_dask.deconvolution.solvers.damping import Damping
from mdd_dask.deconvolution.solvers.held_out import HeldOut
from mdd_dask.deconvolution.wavefields import Regularisation
from mdd_dask.errors import InputError, warn
from mdd_dask.io.stores.store import Variable
from mdd_dask.pipeline.receivers import footprint, rounds
from mdd_dask.pipeline.receivers.flow import Flow, Slices
from mdd_dask.pipeline.receivers.job import Estimated, Job, Step, Where
from mdd_dask.pipeline.receivers.rounds import Round
from mdd_dask.preprocessing import examination
from mdd_dask.preprocessing.acquisition import Acquisition, Tile
from mdd_dask.preprocessing.corrections import positions
from mdd_dask.preprocessing.editing import edit, gaps, states
from mdd_dask.preprocessing.editing.gaps import Gaps
from mdd_dask.preprocessing.editing.outliers import Outliers
from mdd_dask.preprocessing.estimates import Estimates
from mdd_dask.preprocessing.examination import Spectrum
from mdd_dask.preprocessing.kriging.medium import Medium
from mdd_dask.preprocessing.regularisation.denoise import Noise
from mdd_dask.preprocessing.regularisation.gridding import Gridding
from mdd_dask.preprocessing.sources.point_to_line import INEXACT
from mdd_dask.preprocessing.traces.timing import Timing
from mdd_dask.qc import summary
from mdd_dask.survey.fourier import Sampling
from mdd_dask.survey.wavefield import ALL, Index


@dataclass(frozen=True)
class Condition(Step):
    """With `in_place`, the fields stay on their receivers, whatever grid the solve would use."""

    acquisition: Acquisition
    in_place: bool = False

    @classmethod
    def of(cls, job: Job) -> "Condition | None":
        return cls(job.acquisition) if job.acquisition else None

    def bound(self, job: Job) -> Job:
        tiles = self.acquisition.tiles
        job = self._on(job, None if self.in_place else self.acquisition.bounds)
        return replace(job, reads=[tile.columns for tile in tiles] if job.groups else None)

    def _on(self, job: Job, grid: Any) -> Job:
        known, groups = self.acquisition, None
        if job.large and known.colocated and known.spreads[0]:
            owners = known.owners((grid or known.spreads[0]).points)
            groups = [np.flatnonzero(owners == tile.number) for tile in known.tiles]
        return replace(job, geometry=known.on_grid(grid), output=known.output, groups=groups)

    def peak(self, job: Job, machine: Machine) -> int:
        # Only a few shots are read with a halo, unless the nodes are sparse.
        sparse = self.acquisition.most_divisions.max() > 1
        tiles = *self.acquisition.tiles, self.acquisition.centre
        widest = max(len((t.columns if sparse else t.own)[0]) for t in tiles)
        count = min(len(job.sampling.bins), examination.EXAMINED)
        peak = footprint.diagnosis_peak(job.sources, widest, count)
        peak += footprint.model_bytes(self.acquisition)
        fits = count * (patch.NODES if sparse else 1)
        peak += footprint.fitting_bytes(self.acquisition, fits, machine.cores)
        most = max(peak, footprint.preview_bytes(self.acquisition, job.sampling.samples))
        plan.require("Conditioning", most, machine, "pass conditioning=False (--no-conditioning)")
        return peak

    def estimate(self, flow: Flow) -> Any:
        storage, known = flow.storage, self.acquisition
        job, peak = storage.job, self.peak(storage.job, storage.machine)
        spans = storage.examined_spans
        found = storage.derive("condition-start", _start, storage.live, job.large, known)
        for turn in rounds.rounds(known):
            if (turn.of_pz and not known.pz) or not (tiles := turn.tiles(known)):
                continue
            at_once = plan.fit("condition", len(tiles), peak, storage.machine).at_once

            def unit(graph: Graph, *, tile: Tile, how: Any) -> Any:
                slices = refs(flow.slices(graph, span, tile.columns) for span in spans)
                return graph.add("condition", _examine, slices, tile, *how[1:], at_once=how[0])

            how = at_once, turn, known, found
            units: Any = [partial(unit, tile=tile, how=how) for tile in tiles]
            seen = storage.gather(f"condition ({turn.name})", units, at_once)
            found = storage.derive(f"condition-{turn.name}", _conclude, seen, turn, known, found)
        return storage.derive("condition-end", _end, known, found)

    def pose(self, job: Job, estimated: Estimated) -> Job:
        known, found = self.acquisition, Estimates(estimated)
        job = replace(
            job, velocity=_velocity(known, found), noise=float(np.fmax(found[Noise].share, 0))
        )
        grid = None if self.in_place else found[Gridding].grid(known)
        shots = states.to_hold_out(known, found, job.large)
        held_out = None
        if len(shots) and known.steps - {"geophone"}:
            held_out = HeldOut(shots, states.recorded(known, found, shots, grid))
        spread, smooth = positions.spread_of(known, found), any(found[Medium].slowness)
        return replace(
            self._on(job, grid),
            taps=None if self.in_place else known.way_back(grid, spread, smooth),
            left_out=tuple(found[Outliers].shots.tolist()),
            held_out=held_out,
            unseen=INEXACT * bool(np.isfinite(found[Timing].shot_time)),
        )

    def needs(self, estimated: Estimated, where: Where) -> Columns:
        known, found, (columns, _) = self.acquisition, Estimates(estimated), where.columns
        points = where.nodes[0] if where.nodes else None
        if not where.posed.groups or columns is None or points is None:
            return where.columns
        needed = Regularisation(known, found, columns, points, self.in_place).needed
        needed = edit.to_fill(needed, columns, known, found)
        return needed, needed

    def apply(self, estimated: Estimated, stacks: list[Array], where: Where) -> list[Array]:
        known, found, frequencies = self.acquisition, Estimates(estimated), where.frequencies
        for which, (stack, own) in enumerate(zip(stacks, where.columns, strict=True)):
            if known.pz and stack is not None and own is not None:
                corrections.correct(stack, frequencies, which, own, known, found)
        if where.columns[0] is not None and all(stack is not None for stack in stacks):
            slow_waves.remove(stacks, frequencies, where.columns[0], known, found)
        silent = stopped.find(stacks, known, found) if where.nodes else None
        stacks = edit.edit_both(stacks, frequencies, where.columns, known, found, where.nodes)
        if where.nodes is None or not known.colocated:
            return stacks
        columns, points = where.columns[0], where.nodes[0]
        assert columns is not None and points is not None
        placing = Regularisation(known, found, columns, points, self.in_place)
        stacks = placing(stacks, frequencies, silent)
        limit, geometry = found[Gaps].limit, where.posed.geometry
        if limit > 0 and where.posed.taps and "gaps" in known.steps:
            assert geometry.sources is not None
            gaps.fade(stacks[0], geometry.sources, geometry.receivers[points], limit)
        return stacks

    def report(self, estimated: Estimated, calibration: Damping | None) -> dict[str, Variable]:
        missed = calibration.missed if calibration else None
        entries = rounds.variables(self.acquisition, Estimates(estimated), missed)
        return {n: Variable(e.dims, e.values, {"long_name": e.meaning}) for n, e in entries.items()}


def _velocity(known: Acquisition, found: Estimates) -> float | None:
    """Return the velocity at which angles are measured, if it is not that of usual water.

    Smoothness shows only the apparent velocity of the waves that arrive, which in deep water is far
    too high, and in shallow water too low by up to half.
    """
    if known.pz:
        return found[WaterLayer].velocity
    slowness = float(found[Medium].slowness[1] or found[Medium].slowness[0])
    return known.water.velocity or (1 / slowness if slowness > 2 / VELOCITY else None)


def _start(live: Sampling, large: bool, known: Acquisition) -> Estimates:
    frequencies = live.axis[examination.candidates(live.bins, large)]
    return tables.imposed(known, Estimates().plus(Timing.of(live), Spectrum(frequencies)))


def _examine(
    chunks: list[Slices], tile: Tile, turn: Round, known: Acquisition, found: Estimates
) -> Any:
    if not len(found[Spectrum].frequencies):
        return None
    with small_matrices():
        return turn.run(_Source(chunks, known.sources), tile, known, found)


def _conclude(seen: list[Any], turn: Round, known: Acquisition, found: Estimates) -> Estimates:
    if not len(found[Spectrum].frequencies):
        return found
    return turn.joined(seen, known, found)


def _end(known: Acquisition, found: Estimates) -> Estimated:
    if known.pz and not len(found[Spectrum].examined):
        raise InputError("The pressure is all zero in the band. Check the input, fmin and fmax.")
    values = {name: entry.values for name, entry in rounds.variables(known, found).items()}
    for caution in summary.cautions(values, known.steps) + tables.cautions(known):
        warn(caution)
    return found.arrays


@dataclass(frozen=True)
class _Source:
    """Reads a tile for the rounds, which run on the host."""

    chunks: list[Slices]
    sources: int

    def __call__(self, frequencies: np.ndarray, which: int, shots: Index = ALL) -> np.ndarray:
        parts = []
        for chunk in self.chunks:
            if len(picks := np.flatnonzero(np.isin(chunk.frequencies, frequencies))):
                read = chunk.readers[which]
                empty = np.zeros((len(picks), 0, self.sources), np.complex64)
                parts.append(read(picks, shots) if read else empty[..., shots])
        return parts[0] if len(parts) == 1 else np.concatenate(parts)

"""Two node surveys: each is calibrated and compressed alone, and then both are solved alike."""

from collections.abc import Callable, Sequence
from contextlib import suppress
from dataclasses import replace
from typing import Any

import numpy as np

from mdd_dask.backend.runtime.machine import Machine
from mdd_dask.errors import InputError
from mdd_dask.io.location import Location
from mdd_dask.io.stores.store import job_id
from mdd_dask.options.requests import Run
from mdd_dask.options.shaping import Shaping
from mdd_dask.pipeline import route
from mdd_dask.pipeline.nodes import read
from mdd_dask.pipeline.nodes.assemble import NodeView
from mdd_dask.pipeline.nodes.job import NodeJob, Onto
from mdd_dask.pipeline.nodes.read import Opened
from mdd_dask.pipeline.nodes.stored import Compression, Prepared, Solving
from mdd_dask.pipeline.receivers.job import Solution
from mdd_dask.pipeline.timelapse import pairing
from mdd_dask.pipeline.timelapse.pairing import NAMES, Both, naming
from mdd_dask.pipeline.timelapse.view import AtShots, Placed
from mdd_dask.preprocessing.regularisation.basis import Aperture
from mdd_dask.survey.recording import Recording


def _monitor(run: Run, first: Recording) -> Recording:
    """Open the monitor. Of a part of the baseline's nodes, it keeps the partners alone."""
    run = replace(run, method="carpet") if run.method == "auto" else run
    if run.nodes is not None:
        # Where the numbers have stayed the same, the other files need not be indexed.
        with suppress(InputError):
            later: Any = route.open_input(run)
            if (pairing.partners(first.layout.nodes, later.layout.nodes) >= 0).all():
                return later  # type: ignore[no-any-return]
    with naming("monitor"):
        later = route.open_input(replace(run, nodes=None))
    if run.nodes is not None:
        kept = pairing.partners(first.layout.nodes, later.layout.nodes)
        later = later.only({n: later.layout.members[n] for n in sorted(kept[kept >= 0].tolist())})
    return later  # type: ignore[no-any-return]


def _opened(runs: Sequence[Run], recordings: list[Recording], partners: np.ndarray) -> list[Opened]:
    """Open both with one transform and one radius, and each pair of nodes with one aperture."""
    opened = []
    for name, run, recording in zip(NAMES, runs, recordings, strict=True):
        with naming(name):
            opened.append(read.open_nodes(run, recording))
    nfft = pairing.common_length([each.survey.setup.sampling for each in opened])
    for n, run in enumerate(runs):
        if opened[n].survey.setup.sampling.nfft != nfft:
            opened[n] = read.open_nodes(replace(run, nfft=nfft), recordings[n])
    surveys = [each.survey for each in opened]
    if (line := surveys[0].setup.line) != surveys[1].setup.line:
        raise InputError("One survey's shots lie on a line and the other's over an area.")
    radius = min(each.setup.radius for each in surveys)
    apertures: list[dict[int, Aperture]] = [{}, {}]
    for pair in ((n, partner) for n, partner in enumerate(partners.tolist()) if partner >= 0):
        offsets = [
            each.layout.along(
                each.layout.shots[each.layout.members[n].values] - each.layout.nodes[n]
            )
            for each, n in zip(surveys, pair, strict=True)
        ]
        apertures[0][pair[0]] = apertures[1][pair[1]] = Aperture.of(offsets, radius, line)
    for n, sampling in enumerate(pairing.one_band([each.setup.sampling for each in surveys])):
        setup = replace(surveys[n].setup, sampling=sampling, radius=radius)
        digest = job_id([each.job for each in surveys], NAMES[n])
        survey = replace(surveys[n], job=digest, setup=setup, apertures=apertures[n])
        opened[n] = opened[n]._replace(survey=survey)
    return opened


def _onto(first: NodeJob, later: NodeJob, partners: np.ndarray) -> Onto:
    assert first.settings and later.settings
    depths = [each.settings.calibration.nodes.depths for each in (first, later)]  # type: ignore[union-attr]
    ours, steps = np.flatnonzero(partners >= 0), np.zeros((len(later.found), 3))
    theirs = partners[ours]
    steps[theirs, :2] = later.survey.layout.along(first.found[ours] - later.found[theirs])
    steps[theirs, 2] = depths[0][ours] - depths[1][theirs]
    return Onto(steps, first.settings.basis.velocity)


def _stronger(prepared: list[Prepared]) -> np.ndarray:
    """Return the (survey, frequency) power of the guns, over that of the weaker ones.

    One damping would fade two signatures differently. Times these factors, it fades both alike.
    """
    own = [[notes["spectrum"] for notes in each.notes if "spectrum" in notes] for each in prepared]
    if not all(own):
        raise InputError("No node can be used in both surveys. Check their clocks and positions.")
    spectra = np.array([np.median(each, axis=0) for each in own]) + 1e-12
    return np.asarray(spectra / spectra.min(axis=0))


def _solved(stages: list[Solving], partners: np.ndarray) -> list[Solution]:
    """Solve with the larger damping, and with MDD only if both surveys bear it out."""
    if all(finished := [each.finished() for each in stages]):
        return finished  # type: ignore[return-value]
    prepared = []
    for name, stage in zip(NAMES, stages, strict=True):
        with naming(name):
            prepared.append(stage.prepare())
    first, later = prepared
    choice = replace(
        first.choice,
        damping=max(first.choice.damping, later.choice.damping),
        steps=min(first.choice.steps, later.choice.steps),
    )
    stronger, onto = _stronger(prepared), _onto(first.settled, later.settled, partners)
    kept = replace(first.settled, stronger=stronger[0])
    moved = replace(later.settled, stronger=stronger[1], onto=onto)
    return [
        finished[0] or stages[0].finish(first._replace(choice=choice, settled=kept)),
        stages[1].finish(later._replace(choice=choice, settled=moved)),
    ]


def _placed(view: NodeView, first: NodeJob, partners: np.ndarray) -> Placed:
    """Return the monitor's `view` on the places of the baseline's settled job."""
    later = view.about
    assert first.settings and later.settings
    columns = np.full(len(later.found), -1)
    columns[later.kept] = np.arange(len(later.kept))
    paired = partners >= 0
    if first.at_shots:
        # Between the nodes, the others speak for one that was left out. Here none does.
        paired &= first.settings.calibration.nodes.live
        paired &= later.settings.calibration.nodes.live[partners]
    apart = np.hypot(*(first.found - later.found[partners]).T)[first.kept]
    columns = np.where(paired, columns[partners], -1)[first.kept]
    if first.at_shots:
        return Placed(AtShots(view, first, partners), np.arange(len(first.points)), columns, apart)
    return Placed(view, partners, columns, apart)


def planner(
    runs: Sequence[Run], first: Recording, stores: list[Location], shaping: Shaping
) -> tuple[Callable[[Machine], Both], Recording]:
    """Open the monitor, and resolve the options of both."""
    later = _monitor(runs[1], first)
    partners = pairing.partners(first.layout.nodes, later.layout.nodes)
    opened = _opened(runs, [first, later], partners)
    jobs = [read.job_of(run, each.survey) for run, each in zip(runs, opened, strict=True)]
    if not len(kept := partners[jobs[0].kept][partners[jobs[0].kept] >= 0]):
        raise InputError("The monitor has no node at any of the virtual_sources. Name others.")
    jobs[1] = replace(jobs[1], kept=kept)
    shaping = pairing.common_times([each.survey.setup.sampling for each in jobs], shaping)

    def planned(here: Machine) -> Both:
        firsts = [Compression(each, stores[2 * n], here, runs[n]) for n, each in enumerate(opened)]
        stages = [Solving(jobs[n], firsts[n], stores[2 * n + 1], here, runs[n]) for n in (0, 1)]

        def solve() -> tuple[list[Solution], Placed]:
            solutions = _solved(stages, partners)
            view = NodeView.of(solutions[1].about, shaping)
            return solutions, _placed(view, solutions[0].about, partners)

        steps = [step for stage in stages for step in stage.steps]
        destinations = [each.destination for each in (*firsts, *stages)]  # type: ignore[attr-defined]
        return Both(steps, NodeView.of(jobs[0], shaping), solve, destinations)

    return planned, later

"""Two lines or dense spreads: each is conditioned alone, and then both are solved alike."""

from collections.abc import Callable, Sequence
from dataclasses import replace

import numpy as np

from mdd_dask.backend.runtime.machine import Machine
from mdd_dask.deconvolution.solvers.damping import Damping
from mdd_dask.errors import InputError
from mdd_dask.io.location import Location
from mdd_dask.io.stores.survey_store import survey_job
from mdd_dask.options.requests import Run
from mdd_dask.options.shaping import Shaping
from mdd_dask.pipeline.receivers import line, pilots, read, solve
from mdd_dask.pipeline.receivers.assemble import View
from mdd_dask.pipeline.receivers.flow import Flow
from mdd_dask.pipeline.receivers.ingest import Ingest
from mdd_dask.pipeline.receivers.job import Solution
from mdd_dask.pipeline.receivers.read import Opened
from mdd_dask.pipeline.receivers.stored import InStores
from mdd_dask.pipeline.timelapse import pairing
from mdd_dask.pipeline.timelapse.pairing import NAMES, Both, naming
from mdd_dask.pipeline.timelapse.view import Placed
from mdd_dask.preprocessing.corrections import positions
from mdd_dask.preprocessing.estimates import Estimates
from mdd_dask.preprocessing.kriging.medium import Medium
from mdd_dask.preprocessing.regularisation.gridding import Gridding
from mdd_dask.survey.positions import nearest
from mdd_dask.survey.wavefield import Survey

# In steps of the monitor's receivers: no point of their grid lies farther from them all.
_COVERED = 0.75


def _opened(runs: Sequence[Run], first: Survey) -> list[Opened]:
    """Open both with one method and one transform, and with digests that each tell of the other."""
    with naming("baseline"):
        opened = [read.open_job(runs[0], first)]
    wanted = opened[0].survey.geometry.virtual_sources
    with naming("monitor"):
        later, run = read.read_survey(runs[1], runs[1].memory), runs[1]
        if run.method == "auto":
            run = replace(run, method=opened[0].job.options.method)
        if runs[0].virtual_sources is not None:
            kept = pairing.partners(wanted, later.geometry.virtual_sources)
            run = replace(run, virtual_sources=kept[kept >= 0])
        opened.append(read.open_job(run, later))
    runs = runs[0], run
    nfft = pairing.common_length([each.job.sampling for each in opened])
    for n, survey in enumerate((first, later)):
        if opened[n].job.sampling.nfft != nfft:
            opened[n] = read.open_job(replace(runs[n], nfft=nfft), survey)
    digests = [
        job.digest(survey_job(survey, job.sampling, recording), job.everything[1])
        for survey, job, recording, _ in opened
    ]
    for n, sampling in enumerate(pairing.one_band([each.job.sampling for each in opened])):
        survey, own, recording, _ = opened[n]
        job = read.job_of(runs[n], survey.geometry, own.sources, sampling, survey.notes, recording)
        attributes = job.attributes | {"paired_with": digests[1 - n]}
        job = line.with_steps(replace(job, record=own.record, attributes=attributes))
        opened[n] = opened[n]._replace(job=job)
    return opened


def _damped(flow: Flow, own: Damping, damping: float) -> Damping:
    """Return what the pilots of a `flow` show under another `damping` than its `own`."""
    if damping == own.damping:
        return own
    posed = replace(flow.posed, options=replace(flow.posed.options, damping=damping))
    return replace(pilots.calibrate(replace(flow, posed=posed)), curve=own.curve)


def _solved(storages: list[InStores]) -> tuple[list[Flow], list[Solution]]:
    """Solve both with the larger of their dampings."""
    flows, settled = [], []
    for name, storage in zip(NAMES, storages, strict=True):
        with naming(name):
            flows.append(flow := line.fields(storage))
            settled.append(storage.recalled[0] if storage.recalled else pilots.calibrate(flow))
    damping = max(each.damping for each in settled)
    return flows, [
        flow.storage.keep(flow, _damped(flow, own, damping), solve.compress_and_solve)
        for flow, own in zip(flows, settled, strict=True)
    ]


def _found(flow: Flow) -> np.ndarray:
    """Return where the receivers of a result lay, by the data."""
    known, stated = flow.storage.job.acquisition, flow.storage.about.geometry.receivers
    return (
        positions.on_map(known, Estimates(flow.estimated[0]))
        if known and not known.grid
        else stated
    )


def _interpolated(flows: list[Flow], first: View, later: View) -> Placed | None:
    """Return the monitor's response at the baseline's receivers, if its own predict that."""
    known = flows[1].storage.job.acquisition
    if not (known and known.colocated and first.about.geometry.colocated):
        return None
    found, wanted = Estimates(flows[1].estimated[0]), _found(flows[0])
    if (spread := positions.spread_of(known, found)) is None:
        return None
    apart, closest = nearest(wanted, spread.map)
    points = spread.points[closest] + (wanted - spread.map[closest]) @ spread.axes.T
    try:
        smooth = any(found[Medium].slowness)
        taps = known.way_back(found[Gridding].grid(known), spread, smooth, points)
    except InputError:
        return None
    about = replace(later.about, geometry=first.about.geometry, taps=taps)
    rows = np.where(apart <= _COVERED * spread.steps.max(), np.arange(len(wanted)), -1)
    view = replace(later, about=about, virtuals=np.arange(len(wanted)))
    return Placed(view, rows, rows, apart) if (rows >= 0).any() else None


def _picked(first: View, later: View) -> Placed:
    """Return the monitor's response at those of its own receivers that are the baseline's."""
    ours, theirs = first.frame, later.frame
    columns = pairing.partners(ours.virtuals, theirs.virtuals)
    apart = np.hypot(*(ours.virtuals - theirs.virtuals[columns]).T)
    return Placed(later, pairing.partners(ours.receivers, theirs.receivers), columns, apart)


def planner(
    runs: Sequence[Run], first: Survey, stores: list[Location], shaping: Shaping
) -> tuple[Callable[[Machine], Both], Survey]:
    """Open the monitor, and resolve the options of both."""
    opened = _opened(runs, first)
    ours, theirs = (each.survey.geometry.receivers for each in opened)
    if nearest(ours, theirs)[0].min() > _COVERED * pairing.spacing(theirs):
        pairing.partners(ours, theirs)
    shaping = pairing.common_times([each.job.sampling for each in opened], shaping)

    def planned(here: Machine) -> Both:
        storages, destinations = [], []
        for n, (survey, job, recording, _) in enumerate(opened):
            made = job.sampling, recording, job.record
            ingest = Ingest.of(survey, *made, stores[2 * n], here, runs[n].overwrite)
            storages.append(
                InStores(job, ingest, job.everything[1], stores[2 * n + 1], here, runs[n])
            )
            destinations += [ingest.destination, storages[n].destination]

        def solve() -> tuple[list[Solution], Placed]:
            flows, solutions = _solved(storages)
            views = [View.of(each.about, runs[0].device, shaping) for each in solutions]
            return solutions, _interpolated(flows, *views) or _picked(*views)

        view = View.of(storages[0].about, runs[0].device, shaping)
        return Both([step for each in storages for step in each.steps], view, solve, destinations)

    return planned, opened[1].survey

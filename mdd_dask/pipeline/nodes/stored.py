"""Keep each node's wavefields in a survey store and its response in a solution store."""

from dataclasses import asdict, replace
from functools import cached_property
from typing import Any, NamedTuple

import numpy as np

from mdd_dask.backend.runtime.builder import single
from mdd_dask.backend.runtime.machine import Machine
from mdd_dask.backend.runtime.plan import Step
from mdd_dask.calibration.model.parameters import Calibration, Firing
from mdd_dask.errors import InputError, log
from mdd_dask.io.location import Location
from mdd_dask.io.stores import firing_store, node_store
from mdd_dask.io.stores.destination import Destination
from mdd_dask.io.stores.node_store import Notes, StoredShelf
from mdd_dask.io.stores.store import Store, Variable, is_intact
from mdd_dask.options.running import Running
from mdd_dask.options.solving import Options
from mdd_dask.pipeline.nodes import flow, footprint, report, sections
from mdd_dask.pipeline.nodes.calibrate import calibrate
from mdd_dask.pipeline.nodes.job import NodeJob, NodeSurvey, Settings
from mdd_dask.pipeline.nodes.read import Opened
from mdd_dask.pipeline.nodes.solve import Choice
from mdd_dask.pipeline.nodes.tasks import Eager
from mdd_dask.pipeline.nodes.traces import Reader
from mdd_dask.pipeline.receivers.job import Solution


def _shelves(store: Store, job: str, layout: Any) -> list[StoredShelf]:
    return [StoredShelf(store, job, node) for node in range(len(layout.nodes))]


def _lacking(
    tasks: Eager, to: Destination, shelves: list[StoredShelf], nodes: list[int], at_once: int
) -> dict[int, StoredShelf]:
    """Return the shelves of those `nodes` that an earlier attempt has not left whole."""
    units = [single("verify", shelves[node].is_whole) for node in nodes if to.found]
    whole = tasks.gather("verify", units, at_once) or [False] * len(nodes)
    return {node: shelves[node] for node, done in zip(nodes, whole, strict=True) if not done}


class Compression:
    """The planned way from a recording to the survey store at `location`."""

    def __init__(
        self, opened: Opened, location: Location, machine: Machine, running: Running
    ) -> None:
        self.survey, self.recording = opened.survey, opened.recording
        self.destination = Destination.of(location, "survey", self.survey.job, running.overwrite)
        self.steps, self.tasks = (
            footprint.compression(self.survey, machine),
            Eager(machine, running.progress),
        )
        self.worked = False

    def run(self, job: NodeJob | None = None) -> tuple[Settings, Firing, list[StoredShelf]]:
        """Compress the nodes that the store lacks, unless the calibration rules out the `job`."""
        survey, to, reader = self.survey, self.destination, Reader(self.recording)
        shelves, at_once = _shelves(to.store, survey.job, survey.layout), self.steps[1].at_once
        log.info("Working through %s.", repr(to.store.location).rpartition("/")[0])
        try:
            if to.found and is_intact(lambda: firing_store.get(to.store)):
                # The transform is that of this run, whose preview holds what no store keeps.
                settings = replace(Settings.from_json(to.found["settings"]), setup=survey.setup)
                firing = firing_store.get(to.store)
            else:
                how = reader, survey.setup, self.steps[0].at_once
                settings, firing = calibrate(self.tasks, survey, *how)
            if job:
                job.require(settings)
            lacking = _lacking(self.tasks, to, shelves, list(range(len(shelves))), at_once)
            node_store.begin(
                to.store, survey.job, survey.layout, survey.saved(settings), firing_store.NAMES
            )
            firing_store.put(to.store, firing)
            if lacking:
                self.worked = True
                to.store.mark(complete=False)
            device = job.options.device if job else "cpu"
            units = flow.compressing(survey, reader, settings, firing, lacking, at_once, device)
            self.tasks.gather("compress", units, at_once)
        except InputError:
            # Mended input is another job, so nothing here could ever be resumed.
            if to.store.check(survey.job, overwrite=True):
                to.store.delete()
            raise
        to.store.mark(complete=True)
        return settings, firing, shelves


class _Unkept(node_store.Shelf):
    """Keeps the notes of a node alone."""

    def put(self, number: int, values: np.ndarray) -> None:
        return None


def calibrated(
    opened: Opened, job: NodeJob, tasks: Eager, steps: list[Step]
) -> tuple[Calibration, dict[str, Any]]:
    """Return what a run would find, and the variables that tell of it. Nothing is stored."""
    survey, reader, at_once = opened.survey, Reader(opened.recording), steps[1].at_once
    settings, firing = calibrate(tasks, survey, reader, survey.setup, steps[0].at_once)
    shelves = {node: _Unkept() for node in range(len(survey.layout.nodes))}
    units = flow.compressing(survey, reader, settings, firing, shelves, at_once)
    notes = flow.notes_of(tasks, tasks.gather("compress", units, at_once))
    settled, settings = flow.settle(tasks, job, settings, notes)
    found, planned = report.of_calibration(settled, notes, firing), report.planned(job)
    values = {
        n: replace(v, values=np.asarray(found[n], float)) for n, v in planned.items() if n in found
    }
    return replace(settings.calibration, firing=firing), values


class Compressed:
    """A finished survey store, in the place of a `Compression`."""

    steps: tuple[()] = ()

    def __init__(self, location: Location) -> None:
        self.store = Store(location, "survey")
        self.saved = self.store.open()
        self.survey = NodeSurvey.of(node_store.layout_of(self.store), self.saved)

    def run(self, job: NodeJob | None = None) -> tuple[Settings, Firing, list[StoredShelf]]:
        shelves = _shelves(self.store, self.survey.job, self.survey.layout)
        return Settings.from_json(self.saved["settings"]), firing_store.get(self.store), shelves


class Prepared(NamedTuple):
    """A survey that is compressed to `wavefields`, with its job `settled` and its `choice` made."""

    settled: NodeJob
    firing: Firing
    wavefields: list[StoredShelf]
    notes: list[Notes]
    choice: Choice


class Solving:
    """The planned way from the `first` stage to the solution store at `location`."""

    def __init__(
        self,
        job: NodeJob,
        first: Compression | Compressed,
        location: Location,
        machine: Machine,
        running: Running,
    ) -> None:
        self.job, self.first, self.tasks = job, first, Eager(machine, running.progress)
        self.destination = Destination.of(location, "solution", job.job, running.overwrite)
        self.steps = [*first.steps, footprint.solving(job, machine)]
        self.twins = footprint.twins(job, machine)
        self.responses = _shelves(self.destination.store, job.job, job.survey.layout)
        self.worked = False

    @cached_property
    def lacking(self) -> dict[int, StoredShelf]:
        wanted, at_once = self.job.solved.tolist(), self.steps[-1].at_once
        return _lacking(self.tasks, self.destination, self.responses, wanted, at_once)

    def run(self) -> Solution:
        """Solve the nodes that the store lacks. If that is none, nothing is compressed either."""
        return self.finished() or self.finish(self.prepare())

    def finished(self) -> Solution | None:
        """Return the solution, if an earlier attempt has left all of it."""
        found, location = self.destination.found, self.destination.store.location
        whole = found and found["complete"] and not self.lacking
        sound = whole and is_intact(lambda: open_solution(location))
        return open_solution(location) if sound else None

    def prepare(self) -> Prepared:
        job, to, tasks, at_once = self.job, self.destination, self.tasks, self.steps[-1].at_once
        settings, firing, wavefields = self.first.run(job)
        notes = flow.notes_of(tasks, wavefields)
        settled, settings = flow.settle(tasks, job, settings, notes)
        if to.found:
            choice = Choice(**to.found["calibration"])
        else:
            choice = flow.choose(tasks, job, settings, wavefields, notes, at_once)
        return Prepared(settled, firing, wavefields, notes, choice)

    def finish(self, prepared: Prepared) -> Solution:
        (job, firing, wavefields, notes, choice), responses = prepared, self.responses
        to, tasks, at_once = self.destination, self.tasks, self.steps[-1].at_once
        settings, lacking = job.settings, self.lacking
        planned = report.planned(self.job) | sections.planned(self.job)
        assert settings is not None
        self.worked = True
        saved = (
            job.survey.saved(settings) | job.attributes | {"record": job.survey.record | job.record}
        )
        saved |= {
            "options": asdict(job.options),
            "calibration": asdict(choice),
            "findings": list(planned),
        }
        node_store.begin(to.store, job.job, job.survey.layout, saved, [*planned, "kept"])
        to.store.mark(complete=False)
        tasks.gather(
            "solve", flow.solving(job, settings, choice, wavefields, lacking, at_once), at_once
        )
        found = flow.appraise(
            tasks, self.job, job, choice, notes, firing, wavefields, responses, self.twins.at_once
        )
        to.store.put(found | {"kept": Variable(("virtual_source",), job.kept)})
        to.store.mark(complete=True)
        return Solution(job, responses, found)  # type: ignore[arg-type]


def open_solution(location: Location) -> Solution:
    store = Store(location, "solution")
    saved, layout = store.open(), node_store.layout_of(store)
    survey, options = NodeSurvey.of(layout, saved), Options(**saved["options"])
    settings, at_shots = Settings.from_json(saved["settings"]), saved["gathers_at"] != "nodes"
    kept, mirror = np.array(store.get("kept")), saved["gathers_at"] == "mirror"
    job = NodeJob(survey, options, at_shots, kept, {}, settings, mirror=mirror)
    found = store.variables(saved["findings"])
    found["frequency"] = Variable(("frequency",), found["frequency"].values, {"units": "Hz"}, True)
    return Solution(job, _shelves(store, saved["job"], layout), found)  # type: ignore[arg-type]

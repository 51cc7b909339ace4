"""The ingest stage: transpose from shots to frequencies through the survey store."""

import math
from contextlib import suppress
from dataclasses import dataclass
from functools import partial
from typing import Any

import numpy as np

from mdd_dask.backend.runtime import plan
from mdd_dask.backend.runtime.builder import Graph, single
from mdd_dask.backend.runtime.execute import run_units
from mdd_dask.backend.runtime.machine import Machine
from mdd_dask.errors import InputError, StoreError
from mdd_dask.io.location import Location
from mdd_dask.io.stores.chunks import ChunkedArray
from mdd_dask.io.stores.destination import Destination
from mdd_dask.io.stores.store import is_intact
from mdd_dask.io.stores.survey_store import (
    FIELDS,
    StoredField,
    SurveyStore,
    array_names,
    survey_job,
)
from mdd_dask.options.solving import DEFAULT_LEAF
from mdd_dask.pipeline import transform
from mdd_dask.pipeline.receivers import footprint
from mdd_dask.survey import clusters
from mdd_dask.survey.fourier import Sampling
from mdd_dask.survey.wavefield import ALL, Survey

_FREQUENCY_CHUNK_BYTES = 2**24
# Blocks of sources grow until a stored chunk has this size, if the memory allows.
OBJECT_BYTES = 2**21


@dataclass(frozen=True)
class Ingest:
    """A planned ingest. Its `target` is the store that the `destination` has it write."""

    survey: Survey
    target: SurveyStore
    step: plan.Step
    destination: Destination

    @classmethod
    def of(
        cls,
        survey: Survey,
        sampling: Sampling,
        recording: dict[str, Any],
        record: dict[str, Any],
        location: Location,
        machine: Machine,
        overwrite: bool,
        nodes: float = math.inf,
    ) -> "Ingest":
        """Plan it. No stored chunk holds more receivers than `nodes`."""
        job = survey_job(survey, sampling, recording)
        destination = Destination.of(location, "survey", job, overwrite)
        store, found = destination.store, destination.found
        geometry, count = survey.geometry, len(sampling.bins)
        sources, receivers, _ = survey.down.samples.shape
        leaf = DEFAULT_LEAF if footprint.is_large(sources, receivers) else math.inf
        leaf = min(leaf, nodes)
        points = geometry.receivers, geometry.virtual_sources
        patches = [clusters.split(p, int(min(leaf, len(p)))) for p in points]
        frequencies = footprint.frequency_chunk(sources, receivers, count, _FREQUENCY_CHUNK_BYTES)
        names = array_names(recording)
        if found:
            # An earlier release may have cut the band otherwise.
            with suppress(StoreError):
                frequencies = ChunkedArray.open(store.location / names[0]).chunks[0]
        shot = footprint.COMPLEX * count * max(map(len, points))
        column = footprint.COMPLEX * frequencies * len(patches[0][0])
        decoding = transform.decoding_bytes(survey.down, survey.up)

        def peak(block: int) -> int:
            reading = max(transform.read_bytes(f, block) for f in (survey.down, survey.up))
            return block * (shot + 2 * column) + reading + decoding

        parallel = machine.cores * machine.workers
        block = min(math.ceil(OBJECT_BYTES / column), math.ceil(sources / parallel))
        while block > 1 and peak(block) > machine.memory / footprint.readers(decoding, machine):
            block = block * 3 // 4
        block = found["source_block"] if found else clusters.cluster_size(sources, block)
        advice = footprint.chunk_advice(decoding, machine, "lower fmax")
        plan.require(f"Transforming {block} shots at a time", peak(block), machine, advice)

        fields = {}
        for (name, dim), stored, patch in zip(FIELDS.items(), names, patches, strict=True):
            order = np.concatenate(patch)
            sizes = (count, len(order), sources), (frequencies, len(patch[0]), block)
            array = ChunkedArray(
                store.location / stored, ("frequency", dim, "source"), *sizes, "complex64"
            )
            fields[name] = StoredField(array, order)
        disk = footprint.COMPLEX * count * sources * sum(map(len, points))
        objects = sum(math.prod(field.array.grid) for field in fields.values())
        step = plan.fit(
            "ingest", 2 * math.ceil(sources / block), peak(block), machine, disk, objects
        )
        target = SurveyStore(
            store, job, sampling, geometry, survey.notes, fields, recording, record
        )
        return cls(survey, target, step, destination)

    def run(self, machine: Machine, progress: bool, device: str = "cpu") -> int:
        """Write the blocks that the store lacks, and return their number."""
        target, at_once = self.target, self.step.at_once
        array = target.fields["down"].array
        blocks = [(name, block) for block in range(array.grid[2]) for name in FIELDS]
        target.begin(array.chunks[2])
        live = set()
        if self.destination.found:
            checks = [partial(target.fields[name].verify_block, block) for name, block in blocks]
            units = [single("verify", is_intact, check) for check in checks]
            sound = run_units("verify", units, at_once, machine, progress)
            live = {name for (name, _), good in zip(blocks, sound, strict=True) if good}
            blocks = [block for block, good in zip(blocks, sound, strict=True) if not good]
        if blocks:
            target.store.mark(complete=False)
        try:
            units = [partial(self._transform, name=n, block=b, device=device) for n, b in blocks]
            signal = run_units("ingest", units, at_once, machine, progress)
            live |= {name for (name, _), some in zip(blocks, signal, strict=True) if some}
            for name in FIELDS.keys() - live:
                raise InputError(f"{name} is all zero in the band. Check the input, fmin and fmax.")
        except InputError:
            # Mended input is another job, so nothing here could ever be resumed.
            target.store.delete()
            raise
        target.store.mark(complete=True)
        return len(blocks)

    def _transform(self, graph: Graph, name: str, block: int, device: str) -> Any:
        field, stored = getattr(self.survey, name), self.target.fields[name]
        sampling = self.target.sampling
        shots, band = stored.array.span(2, block), transform.band_of(sampling)
        arguments = transform.selection(graph, field, shots, ALL, band), field.t0, sampling
        beside, at_once = transform.horizontals(graph, self.survey, name, shots), self.step.at_once
        around = beside, transform.Places.of(self.survey, name, shots), device
        return graph.add(
            "ingest",
            _write,
            *arguments,
            *around,
            stored,
            block,
            at_once=at_once,
            gpu=device == "gpu",
        )


def _write(
    samples: Any,
    t0: float,
    sampling: Sampling,
    beside: Any,
    places: Any,
    device: str,
    stored: StoredField,
    block: int,
) -> bool:
    spectra = transform.transform(samples, t0, sampling, beside, places, device)
    stored.write_block(block, spectra)
    return any(frequency.any() for frequency in spectra)

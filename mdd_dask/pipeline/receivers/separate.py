"""Give the conditioned down and up themselves, on their receivers, in place of a solution."""

import math
from dataclasses import dataclass, replace

import numpy as np
import scipy.fft

from mdd_dask.backend import linalg
from mdd_dask.backend.runtime import plan
from mdd_dask.io.stores import variables
from mdd_dask.io.stores.store import Variable
from mdd_dask.pipeline.receivers import footprint
from mdd_dask.pipeline.receivers.condition import Condition
from mdd_dask.pipeline.receivers.flow import Slices
from mdd_dask.pipeline.receivers.job import Job
from mdd_dask.preprocessing.acquisition import Tile
from mdd_dask.preprocessing.corrections.gains import Gains
from mdd_dask.preprocessing.estimates import Estimates
from mdd_dask.survey.fourier import Sampling
from mdd_dask.survey.wavefield import Survey

_BLOCK_BYTES = 2**24


def without_solve(job: Job) -> Job:
    """Return `job` with conditioning as its only step, which leaves the fields where they lie."""
    assert job.acquisition is not None
    return replace(job, steps=(Condition(job.acquisition, in_place=True),))


@dataclass(frozen=True)
class Records:
    """How the fields of a `job` are cut up: into `tiles`, and into `blocks` of shots.

    In time, they have `samples` samples from `start` seconds.
    """

    job: Job
    tiles: list[Tile]
    blocks: list[range]
    start: float
    samples: int

    @classmethod
    def of(cls, job: Job, survey: Survey) -> "Records":
        acquisition, (sources, receivers, samples) = job.acquisition, survey.down.samples.shape
        assert acquisition is not None
        whole = [Tile(0, job.everything, job.everything)]
        tiles = [t for t in acquisition.tiles if len(t.own[0])] if job.large else whole
        samples = samples if job.sampling.dt else len(job.sampling.bins)
        most = max(1, _BLOCK_BYTES // (footprint.COMPLEX * receivers * samples))
        blocks = plan.chunks_of(sources, math.ceil(sources / math.ceil(sources / most)))
        return cls(job, tiles, blocks, survey.down.t0, samples)

    @property
    def dims(self) -> tuple[str, str, str]:
        return "source", "receiver", "time" if self.job.sampling.dt else "frequency"

    @property
    def dtype(self) -> str:
        return "float32" if self.job.sampling.dt else "complex64"

    def coordinates(self) -> dict[str, Variable]:
        geometry, sampling = self.job.geometry, self.job.sampling
        sources = geometry.sources
        with_y = bool(
            geometry.receivers[:, 1].any() or (sources is not None and sources[:, 1].any())
        )
        where = variables.positions("receiver", geometry.receivers, with_y)
        where |= {} if sources is None else variables.positions("source", sources, with_y)
        if geometry.numbers is not None:
            where["receiver_number"] = Variable(("receiver",), geometry.numbers, coordinate=True)
        for name, values in variables.shot_log(geometry.log).items():
            where[name] = replace(values, coordinate=True)
        if not sampling.dt:
            return where | variables.axis("frequency", sampling.frequencies, "Hz")
        return where | variables.axis(
            "time", self.start + sampling.dt * np.arange(self.samples), "s"
        )

    def joined(self, pieces: list[np.ndarray], which: int, sampling: Sampling) -> np.ndarray:
        """Return (source, receiver, sample) from the `spectra` of each chunk, tile by tile."""
        shape = pieces[0].shape[2], len(self.job.everything[which]), len(sampling.bins)
        spectra, first = np.empty(shape, np.complex64), 0
        for number, piece in enumerate(pieces):
            tile = self.tiles[number % len(self.tiles)]
            spectra[:, tile.own[which], first : first + len(piece)] = piece.T
            first += len(piece) * (tile is self.tiles[-1])
        if not sampling.dt:
            return spectra
        padded = np.zeros((*shape[:2], len(sampling.axis)), np.complex64)
        band = slice(sampling.bins.start, sampling.bins.stop)
        padded[..., band] = spectra * (sampling.delay(-self.start) / np.float32(sampling.dt))
        traces = scipy.fft.irfft(padded, sampling.nfft)[..., : self.samples]
        return traces / sampling.gain(self.start + sampling.dt * np.arange(self.samples))


def spectra(slices: Slices, tile: Tile) -> list[np.ndarray]:
    """Return down and up on the receivers of `tile`, with the shots at their own strength."""
    stacks = [linalg.to_host(stack) for stack in slices.load(nodes=tile.own)]
    gains = Estimates(slices.estimated[0])[Gains].shots.astype(np.float32)
    return [stack / gains for stack in stacks] if len(gains) else stacks

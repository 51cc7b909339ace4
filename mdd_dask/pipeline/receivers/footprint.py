"""Project the memory that reading and solving take, and choose the chunks to suit.

The plan counts the largest grid that conditioning may choose, with its ends and virtual nodes. The
ranks of a large slice are not known beforehand, and are estimated from the plane waves that a
cluster can tell apart.
"""

from __future__ import annotations

import math
from typing import TYPE_CHECKING

import numpy as np

from mdd_dask.backend.runtime.machine import Machine
from mdd_dask.backend.runtime.plan import Step, fit, require
from mdd_dask.calibration.by_shot.patch import RECEIVERS
from mdd_dask.deconvolution.methods.problem import Problem
from mdd_dask.options.solving import DEFAULT_TOL
from mdd_dask.preprocessing.acquisition import Acquisition
from mdd_dask.preprocessing.editing import scattered
from mdd_dask.preprocessing.examination import EXAMINED
from mdd_dask.survey.wavefield import Geometry

if TYPE_CHECKING:
    from mdd_dask.pipeline.receivers.job import Job

COMPLEX = 8
# Above this many entries a slice is large: it gets tasks of its own, a panel at a time.
_LARGE = 2**22
_FEW_PANELS = 6
# A small band has so many chunks. One of fewer entries than this is mostly its tasks' overhead.
_CHUNKS, _WORTH_A_TASK = (4, 16), 2**16
# The slowest waves that are assumed when a rank is estimated: sound in water.
_VELOCITY = 1480.0
# As measured, by whether the water layer separates the fields and whether they cover an area.
_MODELS = {(False, False): 15e6, (False, True): 30e6, (True, False): 55e6, (True, True): 100e6}
# What each further core holds while it fits the water layer at one frequency.
_FIT = 8 * 10**6


def beside_numba(job: Job, machine: Machine) -> Machine:
    """Return `machine` with the memory that is left for tasks, should `job` load Numba."""
    known, loads = job.acquisition, bool(job.options.near)
    if known and "gaps" in known.steps and len(known.axes) == 2:
        loads |= scattered.large_enough(known.sources, max(map(len, known.everything)))
    return machine.beside_numba(loads)


def readers(decoding: int, machine: Machine) -> int:
    """Return how many cores may each hold `decoding` bytes of the input, in half the memory."""
    return max(1, min(machine.cores, machine.memory // max(1, 2 * decoding)))


def chunk_advice(decoding: int, machine: Machine, otherwise: str) -> str:
    """Name the input's chunks where they are what fills the memory."""
    return "store the input in smaller chunks" if 2 * decoding > machine.memory > 0 else otherwise


def is_large(sources: int, receivers: int) -> bool:
    return sources * receivers > _LARGE


def in_one_piece(bound: Job) -> bool:
    """Return whether one task reads and conditions a whole large slice, which spares the halos.

    That takes less memory than the diagnosis, and its many frequencies keep the cores busy.
    """
    few = bound.reads is not None and len(bound.reads) <= _FEW_PANELS
    return few and bound.options.declared.clustered and len(bound.sampling.bins) > EXAMINED


def frequency_chunk(sources: int, receivers: int, frequencies: int, chunk_bytes: int) -> int:
    """Return how many frequencies share a chunk: enough to outweigh a task's overhead."""
    if is_large(sources, receivers):
        return 1
    fewest, most = _CHUNKS
    count = min(max(sources * receivers * frequencies // _WORTH_A_TASK, fewest), most)
    size = min(chunk_bytes // (sources * receivers * COMPLEX), math.ceil(frequencies / count))
    return max(1, size)


def expected_share(problem: Problem, geometry: Geometry, frequency: float) -> float:
    """Estimate the share of columns that `h2` keeps: the plane waves that a cluster tells apart."""
    options, members = problem.options, min(problem.receivers[:-1] or problem.receivers, key=len)
    tight = options.tol is not None and options.tol < DEFAULT_TOL / 10
    if tight or not options.declared.clustered:
        return 1.0
    if options.rank is not None:
        return min(1.0, options.rank / len(members))
    points = geometry.receivers[members]
    sides = np.sqrt(12 * np.abs(np.linalg.eigvalsh(np.cov(points.T, bias=True))))
    waves = np.pi * np.prod(sides * frequency / _VELOCITY + 1.5)
    return min(1.0, float(waves) / len(members))


def held_bytes(problem: Problem, frequencies: int) -> int:
    """Project what a graph in memory holds: the band, as read and as compressed, and X."""
    sources, receivers, virtuals = problem.shape
    return COMPLEX * frequencies * (2 * sources * (receivers + virtuals) + receivers * virtuals)


def solve_peak(problem: Problem, count: int, share: float, cores: int) -> float:
    """Project the peak bytes of compressing, solving and storing `count` frequencies.

    `share` is the part of the columns that the bases keep.
    """
    options = problem.options
    sources, receivers, virtuals = problem.shape
    data, side = sources * (receivers + virtuals), receivers * max(receivers, virtuals)
    if options.declared.whole_band:
        return COMPLEX * (count * (4 * data + 10 * receivers * virtuals) + 7 * side) + 10**8

    held, unknowns = share * data, share**2 * side
    if problem.near_data is not None and problem.near_model is not None:
        # Padding to a common rank can make a near block half as wide again.
        held += 2 * 2.25 * problem.near_data.mean() * data
        unknowns += 2.25 * problem.near_model.mean() * side
    rows = min(1.0, 1.4 * share) if options.declared.clustered else 1.0
    system = held * (1.0 if options.near else rows)
    solving = (3 if options.iterations else 1) * system + 8 * unknowns
    if options.declared.clustered and is_large(sources, receivers):
        panels = cores * 5 * sources * max(map(len, problem.receivers))
        return COMPLEX * (panels + max(held + 1.5 * system, solving))
    if not options.declared.compresses:
        return COMPLEX * (count * (data + 2 * unknowns) + solving)
    return COMPLEX * (count * (data + held + 3 * unknowns) + data + solving)


def model_bytes(known: Acquisition | None) -> int:
    """Project what a task holds of the covariances and plane waves, however small its data are."""
    if known is None:
        return 0
    return int(_MODELS[known.pz, len(known.axes) == 2])


def fitting_bytes(known: Acquisition, fits: int, cores: int) -> int:
    """Project what `fits` of the water layer add to `model_bytes`, on so many `cores`."""
    # Poor coupling is fitted with two unknowns for each frequency of a node, beside its others.
    unknowns = (2 * EXAMINED + 4) * min(len(known.geometry.receivers), RECEIVERS)
    return (_FIT * (min(fits, cores) - 1) + 4 * 8 * unknowns**2) * known.pz


def preview_bytes(known: Acquisition, samples: int) -> int:
    """Project the preview: some shots and receivers of both fields, and what is made of them."""
    shots, receivers = (min(count, 50) for count in (known.sources, len(known.geometry.receivers)))
    return 4 * samples * shots * receivers * (9 if known.pz else 4)


def diagnosis_peak(sources: int, receivers: int, frequencies: int) -> int:
    """Project a round on one tile: both fields, as read, edited and checked."""
    return COMPLEX * sources * receivers * (6 * frequencies + 4)


def solve_advice(problem: Problem) -> str:
    """Name the options that would make a solve smaller."""
    if problem.options.declared.clustered:
        return "lower fmax, raise tol, or fix a smaller rank"
    if problem.options.declared.whole_band:
        return "lower fmax, or use a method that solves one frequency at a time, such as usv"
    return "use method h2"


def solve_step(bound: Job, problem: Problem, chunks: list[range], machine: Machine) -> Step:
    """Plan the solve. Expected ranks decide if it fits, and full ranks how many run at once."""
    options, geometry, sampling = problem.options, bound.geometry, bound.sampling
    sources, receivers, virtuals = problem.shape
    whole = options.declared.whole_band
    count = len(sampling.bins) if whole else max(map(len, chunks))
    shares = [expected_share(problem, geometry, f) for f in sampling.frequencies.tolist()]
    model = model_bytes(bound.acquisition)
    # The fields as read and as placed, and a panel of each.
    loaded = model + 5 * COMPLEX * sources * receivers if in_one_piece(bound) else 0
    model *= machine.cores if is_large(sources, receivers) else 1
    peak = max(model + solve_peak(problem, count, max(shares), machine.cores), loaded)
    what = f"Method {options.method!r}" if whole else f"Solving {sampling.frequencies.max():g} Hz"
    require(what, peak, machine, solve_advice(problem))
    worst = model + solve_peak(problem, count, max(shares) if options.rank else 1.0, machine.cores)
    leaf = len(problem.receivers[0]) if options.declared.shared_basis else 0
    disk = sum(COMPLEX * s * receivers * (s * virtuals + leaf) for s in shares)
    at_once = fit("solve", 1 if whole else len(chunks), max(worst, loaded), machine).at_once
    return Step("solve", 1 if whole else len(chunks), int(peak), at_once, int(disk))

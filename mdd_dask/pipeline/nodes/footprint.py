"""The memory and the disk that the stages of a node survey need. They follow one node's fold."""

import math

from mdd_dask.backend.runtime import plan
from mdd_dask.backend.runtime.machine import Machine
from mdd_dask.pipeline.nodes import calibrate, traces
from mdd_dask.pipeline.nodes.job import NodeJob, NodeSurvey
from mdd_dask.pipeline.nodes.twin import chosen
from mdd_dask.preprocessing.kriging.circles import LARGE
from mdd_dask.preprocessing.regularisation.basis import Basis
from mdd_dask.qc import twin

ADVICE = "lower max_offset (--max-offset) or fmax"
_COMPLEX = 8
# The slowest water that is planned for, as a share of the stated velocity.
_SLOWEST = 0.96
# SciPy's modules, the covariances of a few tiles, and the blocks of traces in transit.
_FIXED = 45 * 10**6 + 40 * traces.BLOCK
# The frequencies of a pilot, and the bytes that a shot's geometry and its edits take.
_EXAMINED, _SHOT = 100, 1200
# The bytes of the sums over one shot, and of what is fitted to them.
_CALIBRATED = 2000


def _basis(survey: NodeSurvey) -> Basis:
    return survey.setup.basis(_SLOWEST * survey.setup.stated.speed)


def _chunk(basis: Basis) -> int:
    return _COMPLEX * max(math.prod(chunk.shape) for chunk in basis.chunks)


def _rings(basis: Basis, band: slice) -> int:
    """Return the points on the rings of a band."""
    rings = next(each.rings for each in basis.chunks if each.span.start == band.start)
    return len(rings.azimuths) * len(rings.radii)


def _tables(basis: Basis) -> int:
    """Return the bytes of Bessel's functions: those of all bands, and one in the making."""
    rings = {chunk.rings for chunk in basis.chunks}
    sizes = [len(each.radii) * len(each.wavenumbers) * (each.orders + 8) for each in rings]
    return 4 * (sum(sizes) + max(sizes)) * 5 // 2


def _room(survey: NodeSurvey, machine: Machine) -> Machine:
    return machine.beside_numba(survey.layout.folds.max() >= LARGE)


def compression(survey: NodeSurvey, machine: Machine, stored: bool = True) -> list[plan.Step]:
    """Plan to calibrate and to compress, with or without a store."""
    basis, folds, machine = _basis(survey), survey.layout.folds, _room(survey, machine)
    fold, count = int(folds.max()), len(basis.omega)
    pilots = 3 * len(survey.pilots) * min(fold, calibrate.PILOT_SHOTS) * _EXAMINED * 2 * _COMPLEX
    band = max(_rings(basis, span) * (span.stop - span.start) for span in basis.bands)
    peak = 2 * _COMPLEX * (fold * count + band) + 10 * _chunk(basis) + _SHOT * fold
    peaks = _FIXED + pilots + _CALIBRATED * len(survey.layout.shots), _FIXED + _tables(basis) + peak
    plan.require("Compressing a node's gather", max(peaks), machine, ADVICE)
    tasks = math.ceil(len(folds) / calibrate.TIMED) + len(survey.pilots) + 3
    disk = wavefield_bytes(survey) * stored, len(folds) * (2 * len(basis.chunks) + 1) * stored
    return [
        plan.fit("calibrate", tasks, peaks[0], machine),
        plan.fit("compress", len(folds), peaks[1], machine, *disk),
    ]


def wavefield_bytes(survey: NodeSurvey) -> int:
    return 2 * _COMPLEX * _basis(survey).size * len(survey.layout.nodes)


def _rows(job: NodeJob) -> int:
    return max(map(len, job.members)) if job.members else len(job.points)


def response_bytes(job: NodeJob) -> int:
    basis = _basis(job.survey)
    return (
        _COMPLEX * len(job.solved) * (basis.size if job.at_shots else _rows(job) * len(basis.omega))
    )


def solving(job: NodeJob, machine: Machine, held: int = 0) -> plan.Step:
    basis, near = _basis(job.survey), max(map(len, job.survey.neighbours))
    column = 0 if job.at_shots else _rows(job) * (3 * len(basis.omega) + _chunk(basis) // 400)
    peak = _FIXED + _tables(basis) + (2 * near + 18) * _chunk(basis) + _COMPLEX * column
    machine = _room(job.survey, machine)
    plan.require("Solving a node", held + peak, machine, ADVICE)
    objects = len(job.solved) * (len(basis.chunks) + 1)
    return plan.fit("solve", len(job.solved), peak, machine, response_bytes(job), objects)


def twins(job: NodeJob, machine: Machine) -> plan.Step:
    """Plan the twins. Each is kriged as its node was, but is modelled one band at a time."""
    basis, fold = _basis(job.survey), int(job.survey.layout.folds.max())
    band = max((fold + _rings(basis, span)) * (span.stop - span.start) for span in basis.bands)
    radii = twin.radii(basis.k, basis.radius)
    held = _COMPLEX * (3 * band + 6 * len(radii) * len(basis.omega)) + 10 * _chunk(basis)
    peak = _FIXED + _tables(basis) + held + _SHOT * fold
    machine = _room(job.survey, machine)
    plan.require("Modelling a node's twin", peak, machine, ADVICE)
    return plan.fit("verdict", len(chosen(job)), peak, machine)


def assembly(job: NodeJob, gather_bytes: int) -> tuple[int, int]:
    """Return the bytes that a task holds whatever it assembles, and those of each gather."""
    basis = _basis(job.survey)
    spectra = _COMPLEX * _rows(job) * len(basis.omega)
    fixed = _FIXED + (_tables(basis) + 6 * _chunk(basis)) * job.at_shots + _SHOT * _rows(job)
    # A gather is held as traces beside its spectra, and then beside what is written of it.
    return fixed, gather_bytes + max(spectra, gather_bytes * 11 // 10) * (2 - job.at_shots)

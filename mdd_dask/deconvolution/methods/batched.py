"""`dense` and `usv` on all the frequencies of a chunk at once, which is how a GPU likes them.

Each operation is one launch for the whole stack, and the host waits only for the ranks and for the
report. Bases are padded with zeros to the largest rank. Stacks hold each matrix transposed.
"""

import math

import numpy as np

from mdd_dask.backend import linalg
from mdd_dask.backend.linalg import Array
from mdd_dask.deconvolution.methods import probing
from mdd_dask.deconvolution.methods.bases import Cut
from mdd_dask.deconvolution.methods.factors import Factors, Report, Solved
from mdd_dask.deconvolution.methods.problem import Problem
from mdd_dask.deconvolution.methods.system import by_cluster
from mdd_dask.deconvolution.solvers.direct import ROUNDING, Spectral
from mdd_dask.deconvolution.solvers.lsqr import symmetric


def applies(problem: Problem) -> bool:
    options = problem.options
    method, joint = options.declared, options.basis == "joint" and problem.colocated
    closed = options.solver == "direct" and options.damping != 0
    whole = method.diagonalises and not method.clustered and (joint or not method.compresses)
    return options.device == "gpu" and closed and whole


def _total(stack: Array) -> Array:
    return stack.sum(axis=(1, 2), dtype=np.float64, keepdims=True)


def _balanced(stack: Array) -> tuple[Array, Array, Array]:
    """Return each matrix at unit size, its scale, and its energy then."""
    scale = linalg.namespace(stack).maximum(abs(stack).max(axis=(1, 2), keepdims=True), 1e-37)
    stack = stack * (1 / scale)
    return stack, scale.astype(np.float64), _total(stack.view(np.float32) ** 2)


def _bases(
    fields: list[Array], energies: list[Array], scale: Array, cut: Cut
) -> tuple[Array, list[int]]:
    """Return the padded joint bases and their ranks."""
    xp, total = linalg.namespace(scale), 0
    for field, energy in zip(fields, energies, strict=True):
        real = field.view(np.float32)
        total = total - (real @ real.swapaxes(1, 2)) * (1 / xp.maximum(energy, 1e-30)).astype(
            np.float32
        )
    values, vectors = linalg.eigh(total)
    found = [(-values).astype(np.float64).T, (energies[0] * scale**2).reshape(1, -1)]
    ranks = [cut.keep(row[:-1], row[-1]) for row in linalg.to_host(xp.concatenate(found)).T]
    kept = np.arange(max(*ranks, 1)) < np.array(ranks)[:, None, None]
    return vectors[..., : kept.shape[2]] * linalg.to_device(scale, kept.astype(np.float32)), ranks


def solve(
    down: Array, up: Array, damping: float, problem: Problem, probes: list[Array] | None = None
) -> list[Solved]:
    """Solve (frequency, receiver, source) stacks, where `damping` is lambda itself.

    `probes` are what `probing.within` takes: a sample of both fields, the beams and the signs.
    """
    options, xp, basis = problem.options, linalg.namespace(down), None
    (w, a, strength), (b, c, energy) = _balanced(down), _balanced(up)
    ranks = [w.shape[1]] * len(w)
    if options.declared.shared_basis:
        basis, ranks = _bases([w, b], [strength, energy], a, Cut.of(options, damping))
        w, b = ((basis.swapaxes(1, 2) @ f.view(np.float32)).view(np.complex64) for f in (w, b))
    adjoint = w.conj()
    d, q = linalg.eigh(adjoint @ w.swapaxes(1, 2))
    values = xp.maximum(d, ROUNDING * d[:, -1:])
    d = values[..., None]
    turned = q.conj()
    rhs = turned.swapaxes(1, 2) @ (adjoint @ b.swapaxes(1, 2))
    if options.reciprocity:
        rhs, d = symmetric(rhs @ turned), 0.5 * (d + d.swapaxes(1, 2))
    scaled = xp.clip(damping / a**2, 1e-30, 1e30)
    y, probed = rhs * (1 / (d + scaled.astype(np.float32))), None
    if probes:
        levels = [[basis.astype(np.complex64)]] if basis is not None else []
        scales = (each.astype(np.float32) for each in (a, c, scaled))
        probed = probing.within(Spectral(values, q, rhs, 0, True), levels, *scales, *probes)
    misfit = energy - _total((y.conj() * rhs).real) - scaled * _total(abs(y) ** 2)
    y *= xp.clip(c / a, 0, 1e37).astype(np.float32)
    cores = q @ y @ q.swapaxes(1, 2) if options.reciprocity else q @ y
    figures = linalg.to_host(xp.concatenate([strength, energy, c, misfit]).reshape(4, -1))
    solved = []
    for f, (rank, (live, size, unit, left)) in enumerate(
        zip(ranks, figures.T.tolist(), strict=True)
    ):
        if not (rank and live and size):
            solved.append(Solved(report=Report(energy=size * unit**2)))
            continue
        sides = None if basis is None else [basis[f, :, :rank]]
        core = cores[f] if basis is None else cores[f, :rank, :rank]
        nbytes = 8 * down.shape[2] * (rank + core.shape[1])
        report = Report(rank, math.sqrt(max(left, 0) / size), nbytes, size * unit**2)
        factors = Factors(sides, sides, by_cluster(core, sides, problem))
        solved.append(Solved(factors, report, probed=probed and (probed[0][:, f], probed[1][f])))
    return solved

"""`time`: all frequencies at once, coupled by a causality window. The paper's "full, time domain".

The response is `R(t) = M(t) z(t)`, with `M` the window and `z` limited to the band. LSQR finds the
spectrum `Z` that minimises `sum_f |W F(M F^-1 Z) - B|^2 + lambda |Z|^2`. `Z` is what is stored;
the window is applied again on the way to time.
"""

import math
from dataclasses import dataclass

import numpy as np

from mdd_dask import clusters, linalg
from mdd_dask.fourier import Sampling
from mdd_dask.linalg import Array
from mdd_dask.methods.factors import Factors, Report, Solved
from mdd_dask.methods.problem import Problem
from mdd_dask.methods.system import System, by_cluster
from mdd_dask.solvers import direct
from mdd_dask.solvers.lsqr import Operator, constrained, lsqr, symmetric
from mdd_dask.wavefield import Geometry

_BLOCK_SAMPLES = 2**21


@dataclass(frozen=True)
class Window:
    """Opens just before `offset / velocity`, or before zero lag, and closes with the record."""

    sampling: Sampling
    geometry: Geometry
    velocity: float | None

    def __call__(self, virtuals: np.ndarray | slice, receivers: slice, like: Array) -> Array:
        """Return the (time, virtual source, receiver) window, on the device of `like`."""
        sampling, geometry, xp = self.sampling, self.geometry, linalg.namespace(like)
        onset = np.zeros((1, 1))
        if self.velocity and sampling.dt:
            offsets = clusters.distances(
                geometry.virtual_sources[virtuals], geometry.receivers[receivers]
            )
            onset = offsets / (self.velocity * sampling.dt)
        lag = xp.arange(sampling.samples, dtype=np.float32)[:, None, None] - sampling.lead
        # A band-limited event starts before its arrival time, so the taper lies in the lead.
        ramp = (lag - linalg.beside(like, onset.astype(np.float32))) / max(sampling.lead, 1)
        return xp.sin((math.pi / 2) * xp.clip(2 * ramp + 1.5, 0, 1)) ** 2


def _weights(sampling: Sampling, like: Array) -> Array:
    """Return what makes the transform of real signals orthogonal: 0 Hz and Nyquist count half."""
    weights = np.where(2 * np.array(sampling.bins) % sampling.nfft, 1, math.sqrt(0.5))
    return linalg.beside(like, weights.astype(np.float32)[:, None, None])


def windowed_operator(down: Array, window: Window) -> Operator:
    """Return `Z -> W F(M F^-1 Z)` on (frequency, virtual source, receiver) arrays.

    `down` is (frequency, receiver, source). `Z` and the data both carry `_weights`.
    """
    sampling, xp = window.sampling, linalg.namespace(down)
    band, weights = slice(sampling.bins.start, sampling.bins.stop), _weights(sampling, down)
    shift = linalg.beside(down, sampling.delay(-sampling.time[0]))[:, None, None]
    step = max(1, _BLOCK_SAMPLES // (sampling.nfft * down.shape[1]))

    def gate(z: Array) -> Array:
        out = xp.empty_like(z)
        for start in range(0, z.shape[1], step):
            block = z[:, start : start + step]
            padded = xp.zeros((sampling.nfft // 2 + 1, *block.shape[1:]), np.complex64)
            padded[band] = block * (shift / weights)
            signal = linalg.irfft(padded, sampling.nfft)[: sampling.samples]
            signal *= window(slice(start, start + step), slice(None), z)
            spectrum = linalg.rfft(signal, sampling.nfft)[band]
            out[:, start : start + step] = spectrum * (shift.conj() * weights)
        return out

    def adjoint(data: Array) -> Array:
        return gate(xp.stack([linalg.inner(w.T, b.T).T for w, b in zip(down, data, strict=True)]))

    return Operator(lambda z: _predict(down, gate(z)), adjoint)


def _predict(down: Array, x: Array) -> Array:
    slices = [linalg.product(w.T, z.T).T for w, z in zip(down, x, strict=True)]
    return linalg.namespace(x).stack(slices)


def solve(down: Array, up: Array, damping: float, problem: Problem, window: Window) -> list[Solved]:
    """Solve the whole band. Both fields are (frequency, receiver, source)."""
    options, xp = problem.options, linalg.namespace(down)
    assert options.iterations is not None
    weights = _weights(window.sampling, down)
    system = System.of(down, up * weights)
    down, up, damping = system.operator, system.rhs, system.scaled(damping)
    energies = [linalg.energy(b) for b in up]

    start = None
    if options.warm_start:
        start = xp.zeros((len(up), up.shape[1], down.shape[1]), np.complex64)
        for f, energy in enumerate(energies):
            if energy and linalg.energy(down[f]) > 1e-12 * damping:
                start[f] = direct.solve(
                    down[f].T, up[f].T, damping, bool(options.reciprocity)
                ).value.T
    operator = windowed_operator(down, window)
    if options.reciprocity:
        operator = constrained(operator, symmetric)
    outcome = lsqr(operator, up, damping, options.iterations, start)

    misfits = [linalg.energy(r) for r in operator.forward(outcome.value) - up]
    history = system.report(outcome, 0).history
    solved = []
    for z, misfit, energy in zip(
        system.rescaled(outcome) / weights, misfits, energies, strict=True
    ):
        residual = math.sqrt(misfit / energy) if energy else 1.0
        sizes = system.nbytes // len(up), energy * system.scales[1] ** 2
        report = Report(z.shape[1], residual, *sizes, history)
        solved.append(Solved(Factors(cores=by_cluster(z.T, None, problem)), report))
    return solved

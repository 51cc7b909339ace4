"""`time`: all frequencies at once, coupled by a causality window. The paper's "full, time domain".

The response is `R(t) = M(t) z(t)`, with `M` the window and `z` limited to the band. LSQR finds the
spectrum `Z` that minimises `sum_f |W F(M F^-1 Z) - B|^2 + lambda |Z|^2`. `Z` is what is stored;
the window is applied again on the way to time.
"""

import math
from collections.abc import Callable
from dataclasses import dataclass

import numpy as np

from mdd_dask.backend import linalg
from mdd_dask.backend.linalg import Array
from mdd_dask.backend.threads import side_by_side
from mdd_dask.deconvolution.methods.factors import Factors, Report, Solved
from mdd_dask.deconvolution.methods.problem import Problem
from mdd_dask.deconvolution.methods.system import System, by_cluster
from mdd_dask.deconvolution.solvers import direct
from mdd_dask.deconvolution.solvers.lsqr import Operator, constrained, lsqr, symmetric
from mdd_dask.survey import clusters
from mdd_dask.survey.fourier import Sampling
from mdd_dask.survey.wavefield import Geometry

# Samples that are windowed at a time: what the cache holds, or what keeps a GPU busy.
_CPU_SAMPLES, _GPU_SAMPLES = 2**18, 2**23


@dataclass(frozen=True)
class Window:
    """Opens just before `offset / velocity`, or before zero lag, and closes with the record."""

    sampling: Sampling
    geometry: Geometry
    velocity: float | None

    def __call__(self, virtuals: np.ndarray | slice, receivers: slice, like: Array) -> Array:
        """Return the (receiver, virtual source, time) window, on the device of `like`."""
        sampling, geometry, xp = self.sampling, self.geometry, linalg.namespace(like)
        onset = np.zeros((1, 1))
        if self.velocity and sampling.dt:
            offsets = clusters.distances(
                geometry.receivers[receivers], geometry.virtual_sources[virtuals]
            )
            onset = offsets / (self.velocity * sampling.dt)
        lag = xp.arange(sampling.samples, dtype=np.float32) - sampling.lead
        # A band-limited event starts before its arrival time, so the taper lies in the lead.
        lag = lag - linalg.to_device(like, onset.astype(np.float32))[..., None]
        ramp = lag / max(sampling.lead, 1)
        return xp.sin((math.pi / 2) * xp.clip(2 * ramp + 1.5, 0, 1)) ** 2


def _weights(sampling: Sampling, like: Array) -> Array:
    """Return what makes the transform of real signals orthogonal: 0 Hz and Nyquist count half."""
    weights = np.where(2 * np.array(sampling.bins) % sampling.nfft, 1, math.sqrt(0.5))
    return linalg.to_device(like, weights.astype(np.float32)[:, None, None])


def windowed_operator(down: Array, window: Window) -> Operator:
    """Return `Z -> W F(M F^-1 Z)` on (frequency, virtual source, receiver) arrays.

    `down` is (frequency, receiver, source). `Z` and the data both carry `_weights`.
    """
    sampling, xp = window.sampling, linalg.namespace(down)
    band, weights = slice(sampling.bins.start, sampling.bins.stop), _weights(sampling, down).ravel()
    shift = linalg.to_device(down, sampling.delay(-sampling.time[0]))
    there, back = shift / weights, shift.conj() * weights
    step = max(1, (_CPU_SAMPLES if xp is np else _GPU_SAMPLES) // (sampling.nfft * down.shape[1]))

    def gate(z: Array) -> Array:
        out = xp.empty_like(z)

        def fill(start: int) -> None:
            virtuals = slice(start, start + step)
            tile = z[:, virtuals].T
            padded = xp.zeros((*tile.shape[:2], sampling.nfft // 2 + 1), np.complex64)
            padded[..., band] = tile
            padded[..., band] *= there
            signal = linalg.irfft(padded, sampling.nfft)
            signal[..., : sampling.samples] *= window(virtuals, slice(None), z)
            signal[..., sampling.samples :] = 0
            spectrum = linalg.rfft(signal, sampling.nfft)[..., band] * back
            out[:, virtuals] = spectrum.T

        side_by_side(fill, range(0, z.shape[1], step))
        return out

    return Operator(
        lambda z: _by_frequency(linalg.product, down, gate(z), down.shape[2]),
        lambda data: gate(_by_frequency(linalg.inner, down, data, down.shape[1])),
    )


def _by_frequency(
    function: Callable[[Array, Array], Array], down: Array, other: Array, rows: int
) -> Array:
    """Apply `function` to each `W` and its slice of `other`. Each result has `rows` rows."""
    out = linalg.namespace(down).empty((len(down), other.shape[1], rows), np.complex64)

    def fill(f: int) -> None:
        out[f] = function(down[f].T, other[f].T).T

    side_by_side(fill, range(len(down)))
    return out


def solve(down: Array, up: Array, damping: float, problem: Problem, window: Window) -> list[Solved]:
    """Solve the whole band. Both fields are (frequency, receiver, source)."""
    options, xp = problem.options, linalg.namespace(down)
    assert options.iterations is not None
    weights = _weights(window.sampling, down)
    system = System.of(down, up * weights)
    down, up, damping = system.operator, system.rhs, system.scaled(damping)
    energies = [linalg.energy(b) for b in up]

    def closed_form(w: Array, b: Array) -> Array:
        if linalg.energy(b) and linalg.energy(w) > 1e-12 * damping:
            return direct.solve(w, b, damping, bool(options.reciprocity)).value
        return xp.zeros((w.shape[1], b.shape[1]), np.complex64)

    start = _by_frequency(closed_form, down, up, down.shape[1]) if options.warm_start else None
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

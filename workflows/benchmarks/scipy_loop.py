"""The peer that a capable user would write: a loop of complex64 Cholesky solves.

As a script: python scipy_loop.py DOWN.su UP.su OUT.su RECEIVERS DR FMAX DAMPING
"""

import sys

import numpy as np
import scipy.fft
from scipy.linalg import blas, cho_factor, cho_solve


def solve_slice(w: np.ndarray, b: np.ndarray, damping: float) -> np.ndarray:
    """Return `(W^H W + damping I)^-1 W^H B`. Column-major slices are used without a copy."""
    normal = blas.cherk(1.0, w, trans=2)
    normal[np.diag_indices_from(normal)] += damping
    factor = cho_factor(normal, overwrite_a=True, check_finite=False)
    return cho_solve(factor, blas.cgemm(1.0, w, b, trans_a=2), overwrite_b=True, check_finite=False)


def deconvolve(
    down: np.ndarray, up: np.ndarray, dt: float, dr: float, fmax: float, damping: float
) -> np.ndarray:
    """Return (virtual source, receiver, time), with negative lags wrapped to the end."""
    samples = down.shape[2]
    nfft = scipy.fft.next_fast_len(samples, real=True)
    count = int(fmax * nfft * dt) + 1
    w, b = (scipy.fft.rfft(a, nfft, workers=-1)[..., :count].T.copy() for a in (down, up))
    strongest = w[np.argmax([np.vdot(each, each).real for each in w])]
    absolute = damping * scipy.linalg.norm(strongest, 2) ** 2
    x = np.stack([solve_slice(each.T, rhs.T, absolute).T for each, rhs in zip(w, b, strict=True)])
    x /= dr * dt
    return scipy.fft.irfft(x.transpose(1, 2, 0), nfft, workers=-1)


def main(down: str, up: str, out: str, receivers: str, *numbers: str) -> None:
    samples, microseconds = np.fromfile(down, "<u2", 2, offset=114).tolist()
    shape = -1, int(receivers), 60 + samples
    fields = [np.fromfile(path, "<f4").reshape(shape) for path in (down, up)]
    response = deconvolve(*(f[..., 60:] for f in fields), microseconds / 1e6, *map(float, numbers))
    traces = fields[1][: len(response)]
    traces[..., 60:] = response[..., :samples]
    traces.tofile(out)


if __name__ == "__main__":
    main(*sys.argv[1:])

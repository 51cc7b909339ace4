"""Plain double-precision answers, and small surveys, to check the package against."""

import numpy as np
import scipy.linalg
import xarray as xr


def decibels(estimate, truth):
    error = np.linalg.norm(np.asarray(estimate, complex) - np.asarray(truth))
    return 20 * np.log10(np.linalg.norm(np.asarray(truth, complex)) / max(error, 1e-300))


def noise(rng, *shape):
    return (rng.standard_normal(shape) + 1j * rng.standard_normal(shape)).astype(np.complex64)


def dense_solve(w, b, damping, reciprocity):
    """Minimise |W X - B|^2 + damping |X|^2; over symmetric X, that is a Sylvester equation."""
    w, b = w.astype(complex), b.astype(complex)
    normal, rhs = w.conj().T @ w + damping * np.eye(w.shape[1]), w.conj().T @ b
    if reciprocity:
        return scipy.linalg.solve_sylvester(normal, normal.T, rhs + rhs.T)
    return np.linalg.solve(normal, rhs)


def band_solve(down, up, weights, damping, reciprocity):
    """Solve (source, receiver, frequency) spectra with a damping relative to s_max^2."""
    w = np.moveaxis(np.asarray(down, complex) * np.reshape(weights, (-1, 1)), 2, 0)
    lam = damping * max(np.linalg.norm(each, 2) for each in w) ** 2
    pairs = zip(w, np.moveaxis(np.asarray(up), 2, 0), strict=True)
    return np.stack([dense_solve(a, b, lam, reciprocity) for a, b in pairs], axis=-1)


def spectra(values, source_x=None, receiver_x=None):
    """Label (source, receiver, frequency) values, on lines with 10 m spacing."""
    sources, receivers, count = values.shape
    coordinates = {
        "source_x": ("source", 10.0 * np.arange(sources) if source_x is None else source_x),
        "receiver_x": (
            "receiver",
            10.0 * np.arange(receivers) if receiver_x is None else receiver_x,
        ),
        "frequency": 5.0 + np.arange(count),
    }
    return xr.DataArray(values, coordinates, ("source", "receiver", "frequency"))


def spike_survey(sources=30, receivers=9, samples=96, dt=0.004, dr=12.5, symmetric=False, seed=0):
    """Return down, up and R, with up from direct sums in time. Nothing is cut off or wraps."""
    rng = np.random.default_rng(seed)
    down = np.zeros((sources, receivers, samples))
    down[..., : samples // 2] = rng.standard_normal((sources, receivers, samples // 2))
    response = np.zeros((receivers, receivers, samples))
    up = np.zeros_like(down)
    for lag in (0, 7, samples // 3):
        spikes = rng.standard_normal((receivers, receivers))
        response[..., lag] = spikes + spikes.T if symmetric else spikes
        mixed = np.einsum("sit,ij->sjt", down[..., : samples - lag], response[..., lag])
        up[..., lag:] += dt * dr * mixed
    return down.astype(np.float32), up.astype(np.float32), response


def causal(result, samples):
    return result["reflectivity"].sel(time=slice(-1e-9, None)).values[..., :samples]


def labelled(values, t0=0.0):
    sources, receivers, samples = values.shape
    coordinates = {
        "source_x": ("source", 10.0 * np.arange(sources)),
        "receiver_x": ("receiver", 12.5 * np.arange(receivers)),
        "time": t0 + 0.004 * np.arange(samples),
    }
    return xr.DataArray(values, coordinates, ("source", "receiver", "time"))


def opened(path, **options):
    return xr.open_zarr(path, consolidated=False, **options).load()


def snapshot(folder):
    """Return every file below `folder` with the time at which it was written."""
    return {path: path.stat().st_mtime_ns for path in folder.rglob("*") if path.is_file()}

"""Up/down deconvolution of node files as a short script, told the water. It writes nothing.

Each shot goes to the nearest cell of a 25 x 50 m grid, and each gather is divided in (kx, ky, f).
"""

import sys
from collections.abc import Iterator
from pathlib import Path

import numpy as np
import scipy.fft

VELOCITY, IMPEDANCE, STEPS, TOP = 1500.0, 1.5e6, np.array([25.0, 50.0]), 70.0


def gathers(folder: Path) -> Iterator[tuple[np.ndarray, np.ndarray, np.ndarray]]:
    """Yield each node's position, those of its shots, and its (shot, time) response."""
    for file in sorted(folder.glob("*.sgy")):
        micros, _, samples = np.fromfile(file, ">i2", 3, offset=3216).tolist()
        words = np.memmap(file, ">i4", "r", 3600).reshape(-1, 2, 60 + samples)
        units = -float(words[0, 0, 17:18].view(">i2")[1])
        shots, node, dt = words[:, 0, 18:20] / units, words[0, 0, 20:22] / units, micros / 1e6
        cells, offsets = np.rint(shots / STEPS).astype(int), np.hypot(*(shots - node).T)
        box = [scipy.fft.next_fast_len(round(1.25 * n)) for n in np.ptp(cells, axis=0)]
        size, decay = scipy.fft.next_fast_len(samples * 5 // 4), np.geomspace(1, 0.15, samples)
        hertz = scipy.fft.rfftfreq(size, dt)[1 : round(TOP * size * dt)]
        taper = np.clip(4 - 4 * offsets / offsets.max(), 0, 1)[:, None, None]
        traces = words[..., 60:].view(">f4") * (taper * decay).astype("f4")
        fields, (x, y) = np.zeros((2, *box, len(hertz)), "c8"), (cells % box).T
        fields[:, x, y] = scipy.fft.rfft(traces, size, workers=-1)[
            ..., 1 : len(hertz) + 1
        ].swapaxes(0, 1)
        p, vz = scipy.fft.fft2(fields, axes=(1, 2), overwrite_x=True, workers=-1)
        kx, ky = np.ix_(*(scipy.fft.fftfreq(n, step) for n, step in zip(box, STEPS, strict=True)))
        squares = (1 - (kx**2 + ky**2)[..., None] * (VELOCITY / hertz) ** 2).astype("f4")
        vz *= IMPEDANCE / np.sqrt(squares.clip(0.04))
        power = np.square(abs(p + vz))
        ratio = (
            (p - vz) * (p + vz).conj() * ((5 * squares).clip(0, 1) / (power + 1e-6 * power.max()))
        )
        ratio *= np.exp(-2j * np.pi * (kx * node[0] + ky * node[1]))[..., None].astype("c8")
        spectra = scipy.fft.ifft2(ratio, axes=(0, 1), overwrite_x=True, workers=-1)[x, y]
        traces = scipy.fft.irfft(np.pad(spectra, ((0, 0), (1, 0))), size, workers=-1)[:, :samples]
        yield node, cells * STEPS, traces / (decay * dt * STEPS.prod()).astype("f4")


def spectra(folder: Path) -> Iterator[np.ndarray]:
    """Only read each file, and transform its traces."""
    for file in sorted(folder.glob("*.sgy")):
        samples = int(np.fromfile(file, ">i2", 1, offset=3220)[0])
        traces = np.fromfile(file, ">f4", offset=3600).reshape(-1, 60 + samples)[:, 60:]
        yield scipy.fft.rfft(traces.astype("f4"), scipy.fft.next_fast_len(samples), workers=-1)


if __name__ == "__main__":
    for _ in (spectra if "--read" in sys.argv else gathers)(Path(sys.argv[-1])):
        pass

"""The flaws of seabed nodes, for P in pascals and Vz in m/s."""

from collections.abc import Callable

import numpy as np
import scipy.fft
from scipy.spatial import KDTree
from scipy.spatial.distance import cdist

from mdd_dask.synthetic.flaws import Records

_DENSITY = 1000.0
# In m/s: Scholte waves of high frequency on soft ground.
_SLOW = 250.0


def _filtered(
    records: Records, traces: np.ndarray, response: Callable[[np.ndarray], np.ndarray]
) -> np.ndarray:
    """Return `traces` after a filter whose `response` is a function of i omega."""
    time = records.time()
    s = 2j * np.pi * scipy.fft.rfftfreq(2 * len(time), time[1] - time[0])
    spectra = scipy.fft.rfft(traces, 2 * len(time)) * response(s).astype(np.complex64)
    return scipy.fft.irfft(spectra)[..., : len(time)]


def _delayed(records: Records, traces: np.ndarray, seconds: np.ndarray) -> np.ndarray:
    return _filtered(records, traces, lambda s: np.exp(-s * seconds[..., None]))


def _horizontal_velocity(records: Records) -> np.ndarray:
    """Return (source, receiver, time) the motion along each node's own heading.

    Over layers that are nearly flat, the gradient of P along the shots is minus that at the node.
    """
    shots = records.places("source")
    width = 1.5 * np.median(KDTree(shots).query(shots, 2)[0][:, 1])
    kernel = np.exp(-0.5 * cdist(shots, shots, "sqeuclidean") / width**2)
    p = records.values[0]
    weights = np.linalg.solve(kernel + 1e-7 * np.eye(len(shots)), p.reshape(len(shots), -1))
    on_area = np.ptp(shots, axis=0).all()
    heading = records.rng.uniform(0, 2 * np.pi, (records.receivers, 1)) * on_area
    gradient = sum(
        ((axis - axis[:, None]) / width**2 * kernel @ weights).reshape(p.shape) * share
        for axis, share in zip(shots.T, (np.cos(heading), np.sin(heading)), strict=True)
    )
    return _filtered(records, np.divide(gradient, _DENSITY), lambda s: -s / (1 - s**2))


def _late_node(records: Records, seconds: float = 0.02) -> None:
    node = records.some(1, records.inner(2))
    records.values[:, :, node] = _delayed(records, records.values[:, :, node], np.array(seconds))


def _clock_errors(records: Records, seconds: float = 0.002) -> None:
    late = seconds * records.white((records.receivers,))
    records.values[:] = _delayed(records, records.values, late)


def _clock_drift(records: Records, seconds: float = 0.004) -> None:
    order = np.lexsort(records.places("source").T).argsort() / records.sources
    late = np.outer(order, records.rng.normal(0, seconds, records.receivers))
    records.values[:] = _delayed(records, records.values, late)


def _misplaced_nodes(records: Records, metres: float = 3.0) -> None:
    for axis, true in zip("xy", records.places("receiver").T, strict=True):
        if np.ptp(true):
            records.stated[f"receiver_{axis}"] = records.rng.normal(true, metres)


def _coil(records: Records, hertz: float = 10.0) -> None:
    natural = 2 * np.pi * hertz
    records.values[1] = _filtered(
        records, records.values[1], lambda s: s**2 / (s**2 + 1.4 * natural * s + natural**2)
    )


def _accelerometer(records: Records) -> None:
    records.values[1] = _filtered(records, records.values[1], lambda s: s)


def _tilt(records: Records, degrees: float = 15.0) -> None:
    tilts = np.radians(records.rng.uniform(-degrees, degrees, (records.receivers, 1)))
    leak = np.sin(tilts) * _horizontal_velocity(records)
    records.values[1] = np.cos(tilts) * records.values[1] + leak


def _shear(records: Records, share: float = 0.3) -> None:
    motion, echoes = _horizontal_velocity(records), np.zeros_like(records.values[1])
    for late in records.rng.uniform(0.05, 0.7, (3, records.receivers)):
        echoes += records.white((records.receivers, 1)) * _delayed(records, motion, late)
    records.values[1] += share * records.rms[1] / echoes.std() * echoes


def _slow_waves(records: Records, share: float = 0.3) -> None:
    """The direct wave above each shot sets off waves along the seabed, which disperse."""
    offsets = cdist(records.places("source"), records.places("receiver"))[..., None]
    traces = records.values[0].reshape(offsets.size, -1)
    above = traces[traces.std(axis=1).argmax()]

    def travelled(s: np.ndarray) -> np.ndarray:
        speed = _SLOW * (1 + 1 / (1 + abs(s) / 30))
        return np.exp(-(s + abs(s) / 60) * offsets / speed) / np.sqrt(1 + offsets / 50)

    waves = _filtered(records, above, travelled)
    records.values[1] += share * records.rms[1] / waves.std() * waves


def _clipping(records: Records, share: float = 0.5) -> None:
    records.time()
    records.values[0] = records.values[0].clip(-share * records.peak, share * records.peak)


def _hum(records: Records, hertz: float = 50.0) -> None:
    nodes = records.some(max(records.receivers // 10, 1), np.arange(records.receivers))
    cycles = hertz * records.time() + records.rng.uniform(size=(records.sources, len(nodes), 1))
    records.values[1][:, nodes] += 4 * records.rms[1] * np.cos(2 * np.pi * cycles)


INSTRUMENTS: dict[str, Callable[..., None]] = {
    "late_node": _late_node,
    "clock_errors": _clock_errors,
    "clock_drift": _clock_drift,
    "misplaced_nodes": _misplaced_nodes,
    "coil": _coil,
    "accelerometer": _accelerometer,
    "tilt": _tilt,
    "shear": _shear,
    "slow_waves": _slow_waves,
    "hum": _hum,
    "clipping": _clipping,
}

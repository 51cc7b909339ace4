"""Small ocean-bottom surveys, the flaws of field data, and the score of a result."""

from functools import cache

import numpy as np
from reference import decibels

from mdd_dask import synthetic

PEAK, DT = 10.0, 0.012


@cache
def line(sources=56, receivers=40, **changes):
    """Return a survey in time. It is shared, so it must not be changed."""
    options = {"samples": 200, "dt": DT, "peak": PEAK, "water_depth": 200.0} | changes
    return synthetic.ocean_bottom(sources, receivers, **options).load()


@cache
def slices(sources=(20, 18), receivers=(16, 14), frequencies=(10, 16), **changes):
    """Return a survey in frequency, by default on an area."""
    options = {"frequencies": list(frequencies), "water_depth": 100.0} | changes
    return synthetic.ocean_bottom(sources, receivers, **options).load()


def pair(survey):
    return [survey[name] for name in (("p", "vz") if "p" in survey else ("down", "up"))]


def in_water_of(speed, survey):
    """Stretch a line, so that its samples are those of water of another `speed`."""
    return survey.assign_coords({x: survey[x] * speed / 1500 for x in ("source_x", "receiver_x")})


def scaled(fields, factors):
    """Multiply by a factor for each (source, receiver)."""
    return [field * np.asarray(factors, np.float32)[..., None] for field in fields]


def missing(fields, share=0.15, seed=0):
    return scaled(fields, np.random.default_rng(seed).random(fields[0].shape[:2]) >= share)


def noisy(fields, share=0.2, seed=0):
    """Add white noise: a `share` of each field's RMS, which may vary by (source, receiver)."""
    rng, spoilt = np.random.default_rng(seed), []
    for field in fields:
        real, imaginary = rng.standard_normal((2, *field.shape), np.float32)
        white = real + 1j * imaginary if field.dtype.kind == "c" else real
        spoilt.append(field + scaled([white], share * float(field.std()))[0])
    return spoilt


def mixed(fields, seed=0):
    """Drown shot 11, reverse receiver 7, vary the shots' strength, and add noise and gaps."""
    level, factors = np.full(fields[0].shape[:2], 0.05), np.ones(fields[0].shape[:2])
    level[11], factors[:, 7] = 5, -1
    factors *= np.exp(0.2 * np.random.default_rng(seed).standard_normal((len(factors), 1)))
    return missing(scaled(noisy(fields, level, seed), factors), 0.05, seed)


def shaped(response, seconds, peak=PEAK):
    """Return `response` after a Ricker wavelet, at the times `seconds`."""
    phase = (np.pi * peak * (seconds - response["time"].values[:, None])) ** 2
    return response.values @ ((1 - 2 * phase) * np.exp(-phase)).astype(np.float32)


def score(result, survey, until=1.0, peak=PEAK):
    """Return the dB to which `result` is true, at whichever receivers of `survey` it has."""

    def places(data, dim):
        return data[f"{dim}_x"].values + 1j * np.asarray(data.get(f"{dim}_y", 0))

    rows, columns = (
        np.abs(places(result, dim)[:, None] - places(survey, "receiver")).argmin(axis=1)
        for dim in ("receiver", "virtual_source")
    )
    found, truth = result["reflectivity"], survey["reflectivity"][rows][:, columns]
    if "time" not in found.dims:
        return decibels(found.values, truth.values)
    seconds = np.arange(0, until, 0.1 / peak)
    return decibels(shaped(found, seconds, peak), shaped(truth, seconds, peak))

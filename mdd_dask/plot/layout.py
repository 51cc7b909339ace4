"""How `h2` sees a survey: its clusters on a map, and the blocks of its compressed operator."""

from dataclasses import dataclass, replace
from typing import Any

import numpy as np
from matplotlib.figure import Figure

from mdd_dask.api.keywords import takes
from mdd_dask.backend.runtime.builder import Graph
from mdd_dask.deconvolution import methods
from mdd_dask.deconvolution.methods.bases import Cut
from mdd_dask.deconvolution.methods.problem import Problem
from mdd_dask.errors import InputError
from mdd_dask.options.band import Band
from mdd_dask.options.drawing import Clustering, Slice
from mdd_dask.options.requests import Deconvolve, Fields
from mdd_dask.options.values import check_number
from mdd_dask.pipeline import preview, transform
from mdd_dask.pipeline.receivers.read import open_job
from mdd_dask.preprocessing.acquisition import Acquisition
from mdd_dask.qc.report.figure import panels
from mdd_dask.survey import clusters
from mdd_dask.survey.fourier import Sampling
from mdd_dask.survey.wavefield import Survey


@dataclass(frozen=True)
class SurveyMap(Fields, Clustering):
    pass


@dataclass(frozen=True)
class Blocks(Fields, Slice):
    pass


def _open(request: Fields) -> tuple[Survey, Sampling, Problem]:
    h2 = replace(request.part(Deconvolve), method="h2", reciprocity=False, conditioning=False)
    survey, job, *_ = open_job(h2, lazily=True)
    return survey, Sampling.of(survey, Band()), replace(job.problem, nested=False)


@takes(SurveyMap)
def survey_map(request: SurveyMap) -> Figure:
    """Draw sources and receivers, coloured by cluster, and the receivers' integration weights."""
    survey, _, problem = _open(request)
    where = survey.geometry
    maps = [("Receivers", where.receivers, problem.receivers)]
    if where.sources is not None:
        maps.insert(0, ("Sources", where.sources, problem.sources))
    figure, axes = panels(1, len(maps) + 1, (4.0, 3.6), sharex=True, sharey=True)
    dots = {"s": float(np.clip(15000 / max(len(p) for _, p, _ in maps), 0.5, 16)), "linewidths": 0}
    for ax, (title, points, groups) in zip(axes, maps, strict=False):
        ax.scatter(*points.T, c=clusters.labels(groups) % 20, cmap="tab20", vmin=0, vmax=19, **dots)
        ax.set_title(f"{title}: {len(points)} in {len(groups)} cluster{'s' * (len(groups) > 1)}")
    weights = axes[-1].scatter(*where.receivers.T, c=where.weights, vmin=0, **dots)
    figure.colorbar(weights, label="Length (m) or area (m²)")
    axes[-1].set_title("Integration weights")
    for ax in axes:
        ax.set_xlabel("x (m)")
        ax.locator_params(axis="x", nbins=4)
        if np.ptp(where.receivers, axis=0).min() > 0.1 * np.ptp(where.receivers, axis=0).max():
            ax.set_aspect("equal")
    axes[0].set_ylabel("y (m)")
    return figure


def _slices(survey: Survey, sampling: Sampling, frequency: float | None) -> tuple[float, list[Any]]:
    """Return the frequency nearest to the one asked for, and `W` and `B` there."""
    shots, top = survey.down.samples.shape[0], float(sampling.frequencies[-1])
    unconditioned = Acquisition(survey.geometry, shots, top, frozenset())
    have = preview.settle(survey, sampling, Band(), unconditioned).frequencies
    check_number("frequency", frequency)
    if frequency is not None and frequency > sampling.frequencies.max() * 1.01:
        raise InputError(f"frequency must be at most {sampling.frequencies.max():g} Hz.")
    wanted = have[len(have) // 2] if frequency is None else frequency
    nearest = float(sampling.frequencies[np.argmin(abs(sampling.frequencies - wanted))])
    one, graph = sampling.within(Band(fmin=nearest, fmax=nearest or 1e-12)), Graph()
    fields, band = (survey.down, survey.up), transform.band_of(one)
    parts = [(transform.selection(graph, f, band=band), f.t0) for f in fields]
    tasks = [graph.add("read", transform.transform, *part, one) for part in parts]
    w, b = (spectra[0].T for spectra in graph.compute(tasks))
    return nearest, [w * survey.geometry.weights.astype(np.float32), b]


@takes(Blocks)
def blocks(request: Blocks) -> Figure:
    """Draw `W` at one frequency, sorted by cluster, beside the entries that `h2` keeps of it.

    The slice, by default the middle of the band, is held in memory.
    """
    survey, sampling, problem = _open(request)
    found, (w, b) = _slices(survey, sampling, request.frequency)
    system = methods.compress(w, b, problem, Cut.of(problem.options, 0.0))
    sizes = [np.array([len(m) for m in group]) for group in (problem.sources, problem.receivers)]
    if system.pattern is None:
        kept = np.zeros(w.shape, np.float32)
        assert system.left is not None
        ranks = system.row_ranks, [basis.shape[1] for basis in system.left]
        leading = (
            np.concatenate(
                [start + np.arange(r) for start, r in zip(np.cumsum(n) - n, rs, strict=True)]
            )
            for n, rs in zip(sizes, ranks, strict=True)
        )
        kept[np.ix_(*leading)] = abs(system.operator)
        edges = [np.cumsum(n)[:-1] for n in sizes]
    else:
        kept = abs(system.pattern.expand(system.operator))
        edges = [m * np.arange(1, len(n)) for m, n in zip(system.pattern.block, sizes, strict=True)]
    ordered = abs(w[np.ix_(np.concatenate(problem.sources), np.concatenate(problem.receivers))])
    share = np.count_nonzero(kept) / w.size
    figure, axes = panels(1, 2, (4.4, 5.0))
    pictures = {
        f"W at {found:.3g} Hz": (ordered, [np.cumsum(n)[:-1] for n in sizes]),
        f"$U^H W V^T$: {share:.0%} of the entries kept": (kept, edges),
    }
    for ax, (title, (values, (rows, columns))) in zip(axes, pictures.items(), strict=True):
        level = 20 * np.ma.log10(np.ma.masked_equal(values, 0) / (values.max() or 1))
        image = ax.imshow(level, vmin=-60, vmax=0, aspect="auto", interpolation="nearest")
        ax.hlines(rows - 0.5, -0.5, values.shape[1] - 0.5, "0.6", linewidth=0.5)
        ax.vlines(columns - 0.5, -0.5, values.shape[0] - 0.5, "0.6", linewidth=0.5)
        ax.set(title=title, xlabel="Receivers, by cluster")
    axes[0].set_ylabel("Sources, by cluster")
    figure.colorbar(image, ax=axes, label="Magnitude (dB below the largest)")
    return figure

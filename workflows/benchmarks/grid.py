"""One 20 Hz slice of a 3D survey on a 20 m grid: the methods side by side, and their kernels."""

from functools import partial
from pathlib import Path
from typing import Any

import numpy as np
import xarray as xr
from dask.system import CPU_COUNT

import mdd_dask
from benchmarks import scipy_loop
from benchmarks.measure import decibels, product_rate, row, timed
from benchmarks.slices import H2, PLAIN, SMALL
from mdd_dask import synthetic
from mdd_dask.backend import linalg
from mdd_dask.backend.threads import share
from mdd_dask.deconvolution import methods
from mdd_dask.deconvolution.methods import h2_near
from mdd_dask.deconvolution.methods.bases import Cut
from mdd_dask.deconvolution.methods.problem import Problem
from mdd_dask.io.inputs.opening import open_survey
from mdd_dask.options.reading import Reading
from mdd_dask.options.solving import Options

DAMPING, TOL = PLAIN["damping"], H2["tol"]
MEDIUM = (96, 64), (80, 48)


def survey_of(sizes: Any) -> xr.Dataset:
    return synthetic.ocean_bottom(*map(tuple, sizes), frequencies=[20.0])


def one_slice(folder: Path, quick: bool) -> None:
    """6144 sources x 3840 receivers at 20 Hz, arrays in and out"""
    survey = survey_of(SMALL if quick else MEDIUM).load()
    truth = survey["reflectivity"].values[..., 0]

    def ours(**options: Any) -> xr.Dataset:
        return mdd_dask.deconvolve(survey["down"], survey["up"], **options).compute()

    slowest, dense = timed(partial(ours, method="dense", **PLAIN))
    fastest, h2 = timed(partial(ours, method="h2", tol=TOL, **PLAIN), 3)
    w, b = (np.asfortranarray(survey[name].values[..., 0]) for name in ("down", "up"))
    w = w * dense["weights"].values.astype(np.float32)
    peer = timed(partial(scipy_loop.solve_slice, w, b, DAMPING * dense["s_max"].item() ** 2), 2)
    reference = dense["reflectivity"].values[..., 0]
    row("", "seconds", "vs h2", "score", "against dense")
    for name, (seconds, x) in {
        "dense": (slowest, reference),
        "SciPy Cholesky solve (no reciprocity)": peer,
        "h2": (fastest, h2["reflectivity"].values[..., 0]),
    }.items():
        agreement = "" if x is reference else f"{decibels(x, reference):.1f} dB"
        row(
            name,
            f"{seconds:.2f}",
            f"{seconds / fastest:.1f}x",
            f"{decibels(x, truth):.1f} dB",
            agreement,
        )
    row(
        "h2: columns kept, share of dense bytes",
        h2["rank"].item(),
        f"{(h2['bytes'] / dense['bytes']).item():.1%}",
    )


def kernels(folder: Path, quick: bool) -> None:
    """the large products of h2 on that slice, against a complex64 matrix product"""
    survey = survey_of(SMALL if quick else MEDIUM)
    w, b = (np.asfortranarray(survey[name].values[..., 0]) for name in ("down", "up"))
    geometry = open_survey(survey["down"], survey["up"], Reading()).geometry
    limit = product_rate(200 if quick else 3000)
    row("", "GFLOP/s", "of the limit")
    row("Complex64 matrix product", f"{limit / 1e9:.0f}", "100%")

    def report(name: str, operations: float, work: Any) -> None:
        work()
        rate = operations / timed(work, 1 if quick else 10)[0]
        row(name, f"{rate / 1e9:.0f}", f"{rate / limit:.0%}")

    def problem_of(**options: Any) -> Problem:
        resolved = Options(method="h2", tol=TOL, **options).resolve(w.shape[1], True)
        return Problem.of(resolved, geometry, len(w))

    def on_every_core(work: Any) -> None:
        # Panels run side by side, with one BLAS thread each.
        from dask import compute, delayed

        def task(_: int) -> None:
            with share(CPU_COUNT, CPU_COUNT):
                work()

        compute(*map(delayed(task), range(4 * CPU_COUNT)), scheduler="threads")

    problem = problem_of()
    system = methods.compress(w, b, problem, Cut(tol=TOL))
    panel, basis = linalg.take(w, problem.receivers[0], axis=1), system.left[0]
    each = 4 * CPU_COUNT * 2 * panel.size
    gram, projection = partial(linalg.real_gram, panel), partial(linalg.product, panel, basis)
    report(
        "Compression: Gram matrix of a panel", each * panel.shape[1], partial(on_every_core, gram)
    )
    report(
        "Compression: projection of a panel",
        2 * each * basis.shape[1],
        partial(on_every_core, projection),
    )

    problem = problem_of(near=250.0, reciprocity=False)
    system = methods.compress(w, b, problem, Cut(tol=TOL))
    operator, _ = h2_near.operator_of(system, problem)
    with share(CPU_COUNT, 1):
        model = operator.adjoint(system.rhs)
        for name, product, vector in (
            ("forward", operator.forward, model),
            ("adjoint", operator.adjoint, system.rhs),
        ):
            report(f"Near-block LSQR: {name} product", product.operations, partial(product, vector))

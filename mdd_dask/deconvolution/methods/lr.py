"""`lr`: `X = L V`, with `V` the leading right singular vectors of `B`. The paper's tables' "LR".

Without reciprocity `W L = B V^H`. With it `X = (L V + (L V)^T) / 2`, which has no closed form.
"""

from mdd_dask.backend import linalg
from mdd_dask.backend.linalg import Array
from mdd_dask.deconvolution.methods import bases, dense
from mdd_dask.deconvolution.methods import system as systems
from mdd_dask.deconvolution.methods.bases import Cut
from mdd_dask.deconvolution.methods.factors import Factors, Solved
from mdd_dask.deconvolution.methods.problem import Problem
from mdd_dask.deconvolution.methods.system import System
from mdd_dask.deconvolution.solvers.lsqr import Operator, lsqr


def compress(down: Array, up: Array, index: int, problem: Problem, cut: Cut) -> System:
    """Find `V`. The symmetric form predicts data outside its span, so it keeps all of `B`."""
    first, rank, energy = bases.receiver_basis(down, up, True, cut)
    vectors = first(rank)
    whole = problem.options.reciprocity and vectors.size
    rhs = up if whole else linalg.product(up, vectors)
    return System.of(down, rhs, energy, right=[vectors.conj()])


join = dense.join


def symmetric_operator(down: Array, basis: Array) -> Operator:
    """Return `L -> W (L V + V^T L^T) / 2`, where `basis` is `V^T`."""
    half = 0.5 * basis
    projected, conjugate = linalg.product(down, half), half.conj()

    def forward(factor: Array) -> Array:
        data = linalg.product(linalg.product(down, factor), half.T)
        data += linalg.product(projected, factor.T)
        return data

    def adjoint(data: Array) -> Array:
        factor = linalg.inner(down, linalg.product(data, conjugate))
        factor += linalg.inner(projected, data).T
        return factor

    return Operator(forward, adjoint)


def solve(system: System, damping: float, problem: Problem) -> Solved:
    """Solve for `L`."""
    options = problem.options
    if not options.reciprocity:
        return systems.solve(system, damping, problem)
    assert system.right is not None and options.iterations is not None
    operator = symmetric_operator(system.operator, system.right[0])
    outcome = lsqr(operator, system.rhs, system.scaled(damping), options.iterations)
    factor = system.rescaled(outcome)
    factors = Factors(right=system.right, cores={0: factor}, mirrored=True)
    return Solved(factors, system.report(outcome, factor.shape[1]))

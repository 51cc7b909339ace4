import cupy
import scipy.linalg


def solve_triangular(a, b, trans=0, lower=False):
    """Like CuPy's, this casts `b` to the type of `a`."""
    a, b = cupy._single(a), cupy._device(b)
    solved = scipy.linalg.solve_triangular(a, b.astype(a.dtype), trans, lower, check_finite=False)
    return cupy.ndarray(solved)

from contextlib import contextmanager

import cupy


@contextmanager
def errstate(*, linalg=None):
    cupy.state.linalg = linalg
    try:
        yield
    finally:
        cupy.state.linalg = "ignore"

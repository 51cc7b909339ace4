"""Reuse the memory of temporary arrays, but not beyond the budget.

Dask starts workers with `MALLOC_TRIM_THRESHOLD_`. That also stops glibc from raising its threshold
for mapped memory, so the pages of every array of over 128 kB are fetched and zeroed anew.
"""

import ctypes
import os
import platform
from functools import cache

import psutil

# The parameters of `mallopt`, and the values to which glibc would raise them by itself.
_TRIM_THRESHOLD, _MMAP_THRESHOLD = -1, -3
_SETTINGS = {_MMAP_THRESHOLD: 2**25, _TRIM_THRESHOLD: 2**26}
_DASKS_THRESHOLD = "65536"
# The share of the budget from which freed memory is given back.
_NEAR = 0.5


@cache
def reuse_memory() -> None:
    """Undo Dask's default in this process. A threshold that the user chose stays."""
    chosen = os.environ.get("MALLOC_TRIM_THRESHOLD_"), os.environ.get("MALLOC_MMAP_THRESHOLD_")
    if chosen == (_DASKS_THRESHOLD, None) and _is_glibc():
        for parameter, value in _SETTINGS.items():
            ctypes.CDLL(None).mallopt(parameter, value)


def keep_within(budget: int) -> None:
    """Give freed memory back to the system, if this process has come near its `budget`.

    Each thread keeps what it has freed, so over many stages that adds up to more than any holds.
    """
    if psutil.Process().memory_info().rss > _NEAR * budget and _is_glibc():
        ctypes.CDLL(None).malloc_trim(0)


@cache
def _is_glibc() -> bool:
    return platform.libc_ver()[0] == "glibc"

"""Clocks, memory gauges and the machine's own limits."""

import math
import os
import platform
import subprocess
import sys
import tempfile
import time
from collections.abc import Callable, Iterable
from contextlib import suppress
from dataclasses import dataclass
from itertools import count
from pathlib import Path
from typing import Any

import numpy as np
import psutil
import scipy
from dask.system import CPU_COUNT
from threadpoolctl import threadpool_info

COMMAND = [sys.executable, "-m", "mdd_dask"]


@dataclass(frozen=True)
class Peers:
    """The path of Delft's program `mdd`, and of a checkout of an `earlier` release."""

    delft: Path | None = None
    earlier: Path | None = None

    def releases(self, name: str) -> list[tuple[str, list[Any]]]:
        """Return a label for each release, and the words that make a Python command run it."""
        earlier = f"{name}, earlier", ["env", "-C", self.earlier]
        return [(name, []), *[earlier] * bool(self.earlier)]


def hardware() -> str:
    memory = psutil.virtual_memory().total / 2**30
    blas = ", ".join(sorted({str(each.get("architecture")) for each in threadpool_info()}))
    return (
        f"{platform.machine()}, {CPU_COUNT} cores, {memory:.0f} GiB, Python "
        f"{platform.python_version()}, NumPy {np.__version__}, SciPy {scipy.__version__}, "
        f"BLAS kernels for {blas}"
    )


def timed(work: Callable[[], Any], repeats: int = 1) -> tuple[float, Any]:
    """Return the least seconds that `work` took in `repeats` runs, and its result."""
    best = math.inf
    for _ in range(repeats):
        result = None
        start = time.perf_counter()
        result = work()
        best = min(best, time.perf_counter() - start)
    return best, result


def span(values: Iterable[float], digits: int = 2) -> str:
    """Write the range of several runs."""
    low, high = np.quantile(list(values), [0, 1])
    return "-".join(dict.fromkeys(f"{each:.{digits}f}" for each in (low, high)))


def process(command: list[Any], watch: bool = False) -> tuple[float, int, str]:
    """Run a whole process. Return its seconds, its peak memory (with `watch`) and its output.

    The peak is the resident memory summed over all its processes, sampled every 50 ms.
    """
    # Users have bytecode, and without it the imports take seconds.
    environment = {k: v for k, v in os.environ.items() if k != "PYTHONDONTWRITEBYTECODE"}
    start, peak = time.perf_counter(), 0
    with tempfile.TemporaryFile("w+") as log:
        streams = {"stdout": log, "stderr": subprocess.STDOUT}
        child = subprocess.Popen(list(map(str, command)), env=environment, **streams)
        family, looks = [psutil.Process(child.pid)], count()
        while watch and child.poll() is None:
            with suppress(psutil.Error):
                # Listing them takes long enough to stall a threaded BLAS.
                if next(looks) % 20 == 0:
                    family[1:] = family[0].children(recursive=True)
                peak = max(peak, sum(member.memory_info().rss for member in family))
            time.sleep(0.05)
        status = child.wait()
        seconds = time.perf_counter() - start
        log.seek(0)
        output = log.read()
    if status:
        raise SystemExit(f"{command} failed:\n{output}")
    return seconds, peak, output


def product_rate(size: int) -> float:
    """Return the floating-point operations per second of a large complex64 matrix product."""
    a = np.random.default_rng(0).standard_normal((size, 2 * size), np.float32).view(np.complex64)
    return 8 * size**3 / timed(lambda: a @ a, 3)[0]


def decibels(estimate: Any, truth: Any) -> float:
    truth = np.asarray(truth)
    error = np.linalg.norm(np.asarray(estimate) - truth)
    return 20 * math.log10(np.linalg.norm(truth) / error) if error else math.inf


def row(name: str, *cells: Any) -> None:
    print(f"{name:<46}" + "".join(f"{cell:>15}" for cell in cells), flush=True)

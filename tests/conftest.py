import ctypes
import gc
import importlib
import os
import platform
import socket
import subprocess
import sys
from pathlib import Path

import pytest

# Idle BLAS threads would spin, on the core of the other test process.
os.environ.setdefault("OPENBLAS_THREAD_TIMEOUT", "4")
if platform.libc_ver()[0] == "glibc":
    # Keep freed memory for the next test. Fetching its pages anew takes a tenth of the time.
    for parameter, size in {-1: 2**30, -2: 2**26, -3: 2**25}.items():
        ctypes.CDLL(None).mallopt(parameter, size)
# The longest files start first, so that all test processes end together.
LONGEST = "test_nodes.py", "test_cluster.py", "test_memory.py"
# These test how tasks work side by side, and so keep all cores.
THREADED = "cli", "cluster", "failures", "linalg", "line", "memory", "outputs", "safety"
ON_GPU = "test_gpu.py", "test_condition.py"


def pytest_ignore_collect(collection_path, config):
    """A machine with a GPU may lack what the other tests import."""
    if config.option.markexpr == "gpu" and collection_path.name.startswith("test_"):
        return collection_path.name not in ON_GPU
    return None


def pytest_collection_modifyitems(items):
    items.sort(key=lambda item: item.path.name not in LONGEST)
    # Every full collection of garbage would walk through all that the tests have imported.
    gc.freeze()
    gc.set_threshold(20_000)


@pytest.fixture(scope="module", autouse=True)
def plain_layout(request):
    """Fitting axes to labels is half the cost of a figure. Only `test_report.py` looks at it."""
    from matplotlib.layout_engine import ConstrainedLayoutEngine

    with pytest.MonkeyPatch.context() as patch:
        if request.path.name != "test_report.py":
            patch.setattr(ConstrainedLayoutEngine, "execute", lambda *_: None)
        yield


@pytest.fixture(scope="module", autouse=True)
def one_core(request):
    """Hold a test process to a core of its own. BLAS threads that vie for cores spin."""
    worker = os.environ.get("PYTEST_XDIST_WORKER")
    threaded = request.path.stem.removeprefix("test_") in THREADED
    if threaded or not (worker and hasattr(os, "sched_setaffinity")):
        yield
        return
    from threadpoolctl import threadpool_limits

    from mdd_dask.backend.runtime import builder, machine

    cores = sorted(os.sched_getaffinity(0))
    with pytest.MonkeyPatch.context() as patch, threadpool_limits(1):
        for module in (builder, machine):
            patch.setattr(module, "CPU_COUNT", 1)
        os.sched_setaffinity(0, [cores[int(worker.removeprefix("gw")) % len(cores)]])
        yield
        os.sched_setaffinity(0, cores)


def has_gpu():
    from mdd_dask import InputError
    from mdd_dask.backend import linalg

    try:
        linalg.backend("gpu")
    except InputError:
        return False
    return True


@pytest.fixture
def stand_in(monkeypatch):
    names = "cupy", "cupyx", "cupyx.scipy", "cupyx.scipy.linalg", "mdd_dask.backend.gpu"
    for name in names:
        monkeypatch.delitem(sys.modules, name, raising=False)
    monkeypatch.syspath_prepend(Path(__file__).parent / "stand_in")
    yield importlib.import_module("cupy")
    for name in names:
        sys.modules.pop(name, None)


@pytest.fixture(params=["stand-in", pytest.param("hardware", marks=pytest.mark.gpu)])
def gpu(request):
    if request.param == "stand-in":
        return request.getfixturevalue("stand_in")
    return None if has_gpu() else pytest.skip("no CuPy with a CUDA device")


# Moto's own server looks through all its services for each request. This one serves S3 alone, on a
# socket that is listening already.
S3 = """
import sys
from moto.moto_server.werkzeug_app import create_backend_app
from werkzeug.serving import make_server
make_server("127.0.0.1", 0, create_backend_app("s3"), True, fd=int(sys.argv[1])).serve_forever()
"""


@pytest.fixture(scope="session")
def s3_server():
    """Return the address of an S3 server on loopback."""
    with socket.create_server(("127.0.0.1", 0), backlog=256) as listener:
        command = [sys.executable, "-c", S3, str(listener.fileno())]
        address = f"http://127.0.0.1:{listener.getsockname()[1]}"
        quiet = {"stdout": subprocess.DEVNULL, "stderr": subprocess.DEVNULL}
        process = subprocess.Popen(command, pass_fds=[listener.fileno()], **quiet)
    with process:
        yield address
        process.kill()


@pytest.fixture(scope="session")
def shared_data():
    default = Path(__file__).parents[2] / "shared" / "data"
    folder = Path(os.environ.get("MDD_DASK_TEST_DATA", default))
    if not folder.is_dir():
        pytest.skip("the public test data are absent: set MDD_DASK_TEST_DATA")
    return folder

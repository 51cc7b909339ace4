import os
from pathlib import Path

import pytest

# Idle BLAS threads would spin, on the core of the other test process.
os.environ.setdefault("OPENBLAS_THREAD_TIMEOUT", "4")
# The longest files start first, so that all test processes end together.
LONGEST = "test_workflows.py", "test_nodes.py", "test_cluster.py"
# These folders test how tasks work side by side, and so keep all cores.
THREADED = "cli", "linalg", "pipeline", "runtime", "stores"


def pytest_collection_modifyitems(items):
    items.sort(key=lambda item: item.path.name not in LONGEST)


@pytest.fixture(scope="module", autouse=True)
def one_core(request):
    """Hold a test process to a core of its own. Threads that vie for cores waste a fifth."""
    worker = os.environ.get("PYTEST_XDIST_WORKER")
    if not (worker and hasattr(os, "sched_setaffinity")) or request.path.parent.name in THREADED:
        yield
        return
    from threadpoolctl import threadpool_limits

    from mdd_dask.runtime import builder, machine

    cores = sorted(os.sched_getaffinity(0))
    with pytest.MonkeyPatch.context() as patch, threadpool_limits(1):
        for module in (builder, machine):
            patch.setattr(module, "CPU_COUNT", 1)
        os.sched_setaffinity(0, [cores[int(worker.removeprefix("gw")) % len(cores)]])
        yield
        os.sched_setaffinity(0, cores)


@pytest.fixture(scope="session")
def shared_data():
    default = Path(__file__).parents[2] / "shared" / "data"
    folder = Path(os.environ.get("MDD_DASK_TEST_DATA", default))
    if not folder.is_dir():
        pytest.skip("the public test data are absent: set MDD_DASK_TEST_DATA")
    return folder

import os
from pathlib import Path

import pytest

# Idle BLAS threads would spin, on the core of the other test process.
os.environ.setdefault("OPENBLAS_THREAD_TIMEOUT", "4")
# The longest files start first, so that all test processes end together.
LONGEST = "test_notebooks.py", "test_workflows.py", "test_water.py", "test_nodes.py"


def pytest_collection_modifyitems(items):
    items.sort(key=lambda item: item.path.name not in LONGEST)


@pytest.fixture(scope="session")
def shared_data():
    default = Path(__file__).parents[2] / "shared" / "data"
    folder = Path(os.environ.get("MDD_DASK_TEST_DATA", default))
    if not folder.is_dir():
        pytest.skip("the public test data are absent: set MDD_DASK_TEST_DATA")
    return folder

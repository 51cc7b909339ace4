import os
from pathlib import Path

import pytest


@pytest.fixture(scope="session")
def shared_data():
    default = Path(__file__).parents[2] / "shared" / "data"
    folder = Path(os.environ.get("MDD_DASK_TEST_DATA", default))
    if not folder.is_dir():
        pytest.skip("the public test data are absent: set MDD_DASK_TEST_DATA")
    return folder

"""`python -m mdd_dask` is the `mdd-dask` command."""

import sys

from mdd_dask.cli import main

if __name__ == "__main__":
    sys.exit(main())

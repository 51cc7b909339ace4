"""From S3 to S3. Credentials and the endpoint come from the usual AWS variables and files.

python workflows/object_store.py s3://bucket/down.sgy s3://bucket/up.sgy s3://bucket/mdd
"""

import sys

import mdd_dask


def main(down: str, up: str, prefix: str) -> None:
    print(mdd_dask.ingest(down, up, f"{prefix}/survey.zarr"))
    print(mdd_dask.solve(f"{prefix}/survey.zarr", f"{prefix}/solution.zarr"))
    # Only the factors of this one virtual source are downloaded.
    gather = mdd_dask.open_solution(f"{prefix}/solution.zarr", virtual_sources=[0])["reflectivity"]
    print(f"Peak of the first gather: {float(abs(gather).max()):.3g}")


if __name__ == "__main__":
    main(*sys.argv[1:])

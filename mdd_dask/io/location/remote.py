"""Delete, move and upload on remote file systems, where fsspec's plain calls are not safe.

Its `rm` and `mv` take `[`, `*` and `?` in a name as a pattern, and s3fs's `rm` does not raise for a
key that it was denied.
"""

import errno
import glob
import math
from contextlib import suppress
from typing import Any

# S3's limits: keys in one delete, parts in one upload, and bytes in one part.
_KEYS, _PARTS, _LARGEST_PART = 1000, 10_000, 5 * 2**30
# Requests for small objects that may be under way at a time.
REQUESTS = 64
LARGEST_UPLOAD = _PARTS * _LARGEST_PART


def is_s3(fs: Any) -> bool:
    return hasattr(fs, "call_s3")


def part_size(fs: Any, size: int) -> int:
    """Return the size of the parts in which `size` bytes go to S3."""
    return max(fs.default_block_size, math.ceil(size / _PARTS))


def move(fs: Any, source: str, target: str) -> None:
    if glob.has_magic(source + target):
        # A file system that cannot copy has an `mv` of its own, which renames one file.
        with suppress(NotImplementedError):
            fs.cp_file(source, target)
            fs.rm_file(source)
            return
    fs.mv(source, target)


def delete(fs: Any, paths: list[str]) -> None:
    """Delete exactly these files, or raise. On S3 they lie in one bucket."""
    if not is_s3(fs):
        for path in paths:
            with suppress(FileNotFoundError):
                fs.rm_file(path)
        return
    for start in range(0, len(paths), _KEYS):
        keys = [{"Key": fs.split_path(path)[1]} for path in paths[start : start + _KEYS]]
        request = {"Bucket": fs.split_path(paths[0])[0], "Delete": {"Objects": keys, "Quiet": True}}
        errors = fs.call_s3("delete_objects", **request).get("Errors")
        fs.invalidate_cache()
        if errors:
            raise PermissionError(
                f"{len(errors)} object(s) were not deleted, such as {errors[0].get('Key')} "
                f"({errors[0].get('Code')})"
            )


def whole(fs: Any, path: str) -> bytes:
    """Return an object on S3 with one request, unless it is large enough to come in parts.

    Without a range, s3fs first asks for the size, and lists a name that it does not find.
    """
    try:
        content = fs.cat_file(path, start=0, end=fs.default_block_size)
    except OSError as error:
        # An empty object has no range.
        if error.errno != errno.EINVAL:
            raise
        return bytes(fs.cat_file(path))
    return bytes(content if len(content) < fs.default_block_size else fs.cat_file(path))

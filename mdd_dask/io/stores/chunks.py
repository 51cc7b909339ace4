"""Zarr 3 arrays, read and written one whole chunk at a time.

The Zarr library reads a missing chunk as the fill value. Here a missing chunk is an error, as is
one whose CRC-32C is wrong, and a chunk appears atomically. So a sound chunk is finished work.
"""

import json
import math
from dataclasses import dataclass, field
from typing import Any

import google_crc32c
import numpy as np

from mdd_dask.errors import StoreError
from mdd_dask.io.location import Location

METADATA = "zarr.json"
_FILL = {"f": "NaN", "c": ["NaN", "NaN"], "i": -1}
# A negative level leaves the samples as they are, which is several times faster.
_ZSTD: dict[str, Any] = {"name": "zstd", "configuration": {"level": -1, "checksum": False}}


def damaged(location: Location, state: str) -> StoreError:
    """Return the error for a stored object that is missing or damaged."""
    return StoreError(
        f"{location} is {state}. Repeat the command that wrote this store: it recomputes only "
        "what is lacking."
    )


def unshared(location: Location, who: str = "A worker", why: str = "") -> StoreError:
    """Return the error for a worker that has no file, or another file, under a name."""
    return StoreError(
        f"{who} does not see {location} as this process does{why}. Put the inputs, the output and "
        "the work folder on a file system or object store that all workers share, under one name."
    )


def _zstd() -> Any:
    from numcodecs import Zstd

    return Zstd(**_ZSTD["configuration"])


def _checksum(payload: np.ndarray) -> bytes:
    return int(google_crc32c.value(payload)).to_bytes(4, "little")


def _as_bytes(values: np.ndarray) -> np.ndarray:
    return np.ascontiguousarray(values).reshape(-1).view(np.uint8)


def write_checked(location: Location, values: np.ndarray) -> None:
    """Write the bytes of `values` and then their checksum."""
    payload = _as_bytes(values)
    location.write(payload.data, _checksum(payload))


def read_checked(location: Location) -> np.ndarray:
    """Return the bytes that `write_checked` wrote."""
    content = location.read()
    if content is None:
        raise damaged(location, "missing")
    payload = np.frombuffer(content, np.uint8)[:-4]
    if not payload.size or _checksum(payload) != content[-4:]:
        raise damaged(location, "damaged")
    return payload


def write_changed(location: Location, content: bytes) -> None:
    """Write a small file unless it already holds `content`."""
    if location.read() != content:
        location.write(content)


def encoded(document: dict[str, Any]) -> bytes:
    return json.dumps(document, indent=1).encode()


@dataclass(frozen=True)
class ChunkedArray:
    """One array of a store. If it is `compressed`, what a chunk holds of NaN takes no room."""

    location: Location
    dims: tuple[str, ...]
    shape: tuple[int, ...]
    chunks: tuple[int, ...]
    dtype: str
    attributes: dict[str, Any] = field(default_factory=dict)
    compressed: bool = False

    @classmethod
    def open(cls, location: Location) -> "ChunkedArray":
        try:
            saved = json.loads((location / METADATA).read() or b"")
            chunks = saved["chunk_grid"]["configuration"]["chunk_shape"]
            sizes = tuple(saved["dimension_names"]), tuple(saved["shape"]), tuple(chunks)
            compressed = _ZSTD in saved["codecs"]
            return cls(location, *sizes, saved["data_type"], saved["attributes"], compressed)
        except (ValueError, KeyError, TypeError):
            raise damaged(location / METADATA, "missing or damaged") from None

    def declare(self, attributes: dict[str, Any]) -> None:
        """Write the metadata by which Zarr and xarray read the array."""
        write_changed(self.location / METADATA, self._metadata(attributes))

    def _metadata(self, attributes: dict[str, Any]) -> bytes:
        document = {
            "zarr_format": 3,
            "node_type": "array",
            "shape": self.shape,
            "data_type": self.dtype,
            "chunk_grid": {"name": "regular", "configuration": {"chunk_shape": self.chunks}},
            "chunk_key_encoding": {"name": "default", "configuration": {"separator": "/"}},
            "fill_value": _FILL[np.dtype(self.dtype).kind],
            "codecs": [
                {"name": "bytes", "configuration": {"endian": "little"}},
                *[_ZSTD] * self.compressed,
                {"name": "crc32c"},
            ],
            "attributes": attributes,
            "dimension_names": self.dims,
        }
        return encoded(document)

    @property
    def grid(self) -> tuple[int, ...]:
        """The number of chunks along each axis."""
        return tuple(math.ceil(n / c) for n, c in zip(self.shape, self.chunks, strict=True))

    def span(self, axis: int, number: int) -> slice:
        """Return the part of an axis that chunk `number` covers."""
        size = self.chunks[axis]
        return slice(number * size, min((number + 1) * size, self.shape[axis]))

    def chunk(self, index: tuple[int, ...]) -> Location:
        return self.location / "/".join(["c", *map(str, index)])

    def write(self, index: tuple[int, ...], values: np.ndarray) -> None:
        if values.shape != self.chunks:
            missing = zip(self.chunks, values.shape, strict=True)
            values = np.pad(values, [(0, whole - part) for whole, part in missing])
        values = values.astype(self.dtype, copy=False)
        if self.compressed:
            values = np.frombuffer(_zstd().encode(_as_bytes(values)), np.uint8)
        write_checked(self.chunk(index), values)

    def whole(self, values: np.ndarray) -> dict[str, bytes]:
        """Return the content of both files of an array of one chunk."""
        payload, chunk = _as_bytes(values), "/".join(["c", *"0" * values.ndim])
        content = payload.tobytes() + _checksum(payload)
        return {METADATA: self._metadata(self.attributes), chunk: content}

    def read(self, index: tuple[int, ...]) -> np.ndarray:
        payload = read_checked(self.chunk(index))
        payload = np.frombuffer(_zstd().decode(payload), np.uint8) if self.compressed else payload
        if payload.size != math.prod(self.chunks) * np.dtype(self.dtype).itemsize:
            raise damaged(self.chunk(index), "damaged")
        spans = [self.span(axis, number) for axis, number in enumerate(index)]
        inside: Any = (*(slice(span.stop - span.start) for span in spans), ...)
        return payload.view(self.dtype).reshape(self.chunks)[inside]

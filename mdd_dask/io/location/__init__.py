"""A local path or an fsspec URL, with credentials kept out of every message."""

import glob
import os
import re
import uuid
from collections.abc import Callable, Iterable, Iterator, Mapping
from concurrent.futures import ThreadPoolExecutor
from contextlib import contextmanager, suppress
from dataclasses import dataclass, field, replace
from pathlib import Path, PurePosixPath
from typing import IO, Any

from mdd_dask.errors import InputError, MddError, StoreError, printable
from mdd_dask.io.location import remote
from mdd_dask.io.location.secrets import public, redact
from mdd_dask.options.values import PathLike, at_home

PARTIAL = ".partial-"


@dataclass(frozen=True, repr=False)
class Location:
    """A file or folder. It pickles, so a worker opens it with its own connection."""

    url: str
    options: Mapping[str, Any] = field(default_factory=dict)

    @classmethod
    def of(cls, path: PathLike, options: Mapping[str, Any] | None = None) -> "Location":
        """Make a local path absolute, since workers may run in another folder."""
        url = os.fspath(path).removeprefix("file://")
        if not url or "\0" in url:
            raise InputError("A path is empty or holds a null character. Give a name or a URL.")
        if "://" not in url:
            # A file URL has a slash before its drive letter.
            url = re.sub("^/(?=[A-Za-z]:)", "", url) if os.name == "nt" else url
            url = str(Path(at_home(url)).absolute())
        return cls(url.rstrip("/") or "/", dict(options or {}))

    def __repr__(self) -> str:
        return printable(public(self.url))

    def __truediv__(self, name: str) -> "Location":
        return replace(self, url=f"{self.url}/{name}")

    def beside(self, suffix: str) -> "Location":
        """Return the location whose name is this one's plus `suffix`."""
        return replace(self, url=self.url + suffix)

    @property
    def local(self) -> bool:
        return "://" not in self.url

    @property
    def on_s3(self) -> bool:
        return self.url.startswith(("s3://", "s3a://"))

    @property
    def web(self) -> bool:
        return self.url.startswith(("http://", "https://"))

    @property
    def real(self) -> PurePosixPath:
        """The path with links and dots resolved, by which two locations can be compared."""
        if self.local:
            return PurePosixPath(os.path.normcase(os.path.realpath(self.url)).replace(os.sep, "/"))
        fs, path = self.resolve()
        return PurePosixPath(fs.unstrip_protocol(path))

    @property
    def followed(self) -> "Location":
        """This location, or the folder that it leads to through links."""
        linked = self.local and os.path.realpath(self.url) != self.url and self.is_folder()
        return replace(self, url=os.path.realpath(self.url)) if linked else self

    @property
    def suffix(self) -> str:
        return Path(str(self)).suffix.lower()

    def resolve(self) -> tuple[Any, str]:
        """Return the fsspec file system and the path within it, spelt as its listings are."""
        import fsspec

        if self.local:
            fs = fsspec.filesystem("file")
            return fs, fs._strip_protocol(self.url)
        # Other processes write here too, so a cached listing would be stale.
        usual: dict[str, Any] = {"use_listings_cache": False}
        if self.on_s3:
            given = fsspec.config.conf.get("s3", {}).get("config_kwargs", {})
            usual["config_kwargs"] = {"max_pool_connections": remote.REQUESTS, **given}
            # Some stores that speak S3 take only parts of equal size.
            usual["fixed_upload_size"] = True
        try:
            return fsspec.url_to_fs(self.url, **{**usual, **self.options})
        except (ImportError, ValueError, TypeError) as error:
            raise InputError(
                f"Cannot open {self}: {self._explain(error)}. Check the URL and its options."
            ) from None

    def _explain(self, error: Exception) -> str:
        environment = {name: value for name, value in os.environ.items() if "AWS_" in name}
        return redact(str(error) or type(error).__name__, self.url, self.options, environment)

    @contextmanager
    def access(self, verb: str) -> Iterator[tuple[Any, str]]:
        """Yield `resolve()`, and turn the many faults of a file system into one clear error."""
        try:
            yield self.resolve()
        except (MddError, MemoryError):
            raise
        except Exception as error:
            if self.local and not isinstance(error, OSError):
                raise
            fix = "path, permissions and free space" if self.local else "URL and your credentials"
            raise StoreError(
                f"Cannot {verb} {self}: {self._explain(error)}. Check the {fix}, then try again."
            ) from None

    def each(
        self, function: Callable[[Any], Any], items: Iterable[Any], at_once: int = remote.REQUESTS
    ) -> list[Any]:
        """Map a `function` that waits for this file system: many at a time, if that is remote."""
        if self.local:
            return list(map(function, items))
        with ThreadPoolExecutor(at_once) as pool:
            return list(pool.map(function, items))

    def exists(self) -> bool:
        with self.access("reach") as (fs, path):
            return bool(fs.exists(path))

    def is_folder(self) -> bool:
        with self.access("reach") as (fs, path):
            return bool(fs.isdir(path))

    def listing(self) -> dict[str, dict[str, Any]]:
        """Return the record of each file below this folder, by its name relative to the folder."""
        with self.access("list") as (fs, path):
            prefix = path.rstrip("/") + "/"
            found = {
                name: info for name, info in fs.find(path, detail=True).items() if name != path
            }
            for name in found:
                if not name.startswith(prefix):
                    raise OSError(f"its listing holds {name}, which lies outside it")
            return {name.removeprefix(prefix): info for name, info in found.items()}

    def files(self) -> list[str]:
        return list(self.listing())

    def matches(self) -> dict[str, dict[str, Any]]:
        """Return the records of what this pattern names. Folders that exist are taken literally."""
        with self.access("list") as (fs, path):
            folder = path.rpartition("/")[0]
            while glob.has_magic(folder) and not fs.isdir(folder):
                folder = folder.rpartition("/")[0]
            return fs.glob(glob.escape(folder) + path[len(folder) :], detail=True)

    def read(self, start: int | None = None, stop: int | None = None) -> bytes | None:
        """Return the file's bytes, or None if there is no such file."""
        with self.access("read") as (fs, path):
            try:
                if self.on_s3 and start is None and stop is None:
                    return remote.whole(fs, path)
                return fs.cat_file(path, start=start, end=stop)
            except (FileNotFoundError, NotADirectoryError):
                return None

    @contextmanager
    def writer(self, staging: "Location | None" = None, size: int = 0) -> Iterator[IO[bytes]]:
        """Yield a stream whose content appears here whole or not at all.

        Where the file system needs a temporary file, that is `staging` or lies beside this one.
        A large file needs its `size` told, so that S3 gets it in few enough parts.
        """
        with self.access("write") as (fs, path):
            if not remote.is_s3(fs):
                fs.makedirs(path.rpartition("/")[0] or "/", exist_ok=True)
                stem = staging.resolve()[1] if staging else path
                partial = f"{stem}{PARTIAL}{uuid.uuid4().hex[:8]}"
                try:
                    with fs.open(partial, "wb") as stream:
                        yield stream
                    if self.local:
                        Path(partial).replace(path)
                    else:
                        remote.move(fs, partial, path)
                except BaseException:
                    with suppress(OSError):
                        fs.rm_file(partial)
                    raise
            else:
                stream = fs.open(path, "wb", block_size=remote.part_size(fs, size))
                try:
                    yield stream
                except BaseException:
                    stream.discard()
                    stream.closed = True
                    raise
                stream.close()

    def write(self, *pieces: Any) -> None:
        """Write byte buffers one after another, atomically."""
        with self.writer() as stream:
            for piece in pieces:
                stream.write(piece)

    def remove(self, names: list[str]) -> None:
        """Delete the named files below this folder, then the folders that this leaves empty."""
        with self.access("clear") as (fs, path):
            if not self.local:
                remote.delete(fs, [f"{path}/{name}" for name in names])
                return
            for name in names:
                Path(path, name).unlink(missing_ok=True)
            folders = {Path(path, parent) for name in names for parent in Path(name).parents}
            for folder in sorted(folders, reverse=True):
                with suppress(OSError):
                    folder.rmdir()

    def adopt(self, source: "Location", names: list[str]) -> None:
        """Bring the named files of the folder `source` here. Remote ones are copied, not moved."""
        with self.access("write") as (fs, path):
            origin = source.resolve()[1]
            if not self.on_s3:
                for folder in {name.rpartition("/")[0] for name in names}:
                    fs.makedirs(f"{path}/{folder}", exist_ok=True)
            bring = os.replace if self.local else fs.cp_file
            self.each(lambda name: bring(f"{origin}/{name}", f"{path}/{name}"), names)

    def prune(self) -> None:
        """Delete this folder if it is empty. Object stores keep no empty folders."""
        if self.local:
            with suppress(OSError):
                Path(self.url).rmdir()

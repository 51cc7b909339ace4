"""A local path or an fsspec URL, with credentials kept out of every message."""

import os
import re
import uuid
from collections.abc import Iterator, Mapping
from contextlib import contextmanager, suppress
from dataclasses import dataclass, field, replace
from pathlib import Path, PurePosixPath
from typing import IO, Any

from mdd_dask.errors import InputError, MddError, StoreError

PathLike = str | os.PathLike[str]
PARTIAL = ".partial-"
_SECRET_NAME = re.compile("secret|key|token|password|credential", re.IGNORECASE)


def redact(text: str) -> str:
    """Remove the user, password and query of every URL in `text`."""
    text = re.sub(r"(://)[^\s@/:]*(:[^\s@]*)?@", r"\1", text)
    return re.sub(r"(://[^\s?]*)\?[^\s'\"]*=[^\s'\"]*", r"\1", text)


def _secrets(options: Mapping[str, Any]) -> Iterator[str]:
    for name, value in options.items():
        if isinstance(value, Mapping):
            yield from _secrets(value)
        elif isinstance(value, str) and len(value) > 3 and _SECRET_NAME.search(name):
            yield value


@dataclass(frozen=True, repr=False)
class Location:
    """A file or folder. It pickles, so a worker opens it with its own connection."""

    url: str
    options: Mapping[str, Any] = field(default_factory=dict)

    @classmethod
    def of(cls, path: PathLike, options: Mapping[str, Any] | None = None) -> "Location":
        """Make a local path absolute, since workers may run in another folder."""
        url = os.fspath(path).removeprefix("file://")
        if not url:
            raise InputError("A path is empty. Give a file name or a URL.")
        if "://" not in url:
            url = str(Path(url).expanduser().absolute())
        return cls(url.rstrip("/") or "/", dict(options or {}))

    def __repr__(self) -> str:
        return redact(self.url)

    def __truediv__(self, name: str) -> "Location":
        return replace(self, url=f"{self.url}/{name}")

    def beside(self, suffix: str) -> "Location":
        """Return the location whose name is this one's plus `suffix`."""
        return replace(self, url=self.url + suffix)

    @property
    def local(self) -> bool:
        return "://" not in self.url

    @property
    def real(self) -> PurePosixPath:
        """The path with links and dots resolved, by which two locations can be compared."""
        return PurePosixPath(os.path.realpath(self.url) if self.local else self.url)

    @property
    def suffix(self) -> str:
        return Path(str(self)).suffix.lower()

    def resolve(self) -> tuple[Any, str]:
        """Return the fsspec file system and the path within it."""
        import fsspec

        if self.local:
            return fsspec.filesystem("file"), self.url
        try:
            # Other processes write here too, so a cached listing would be stale.
            return fsspec.url_to_fs(self.url, **{"use_listings_cache": False, **self.options})
        except (ImportError, ValueError, TypeError) as error:
            raise InputError(
                f"Cannot open {self}: {self._explain(error)}. Check the URL and its options."
            ) from None

    def _explain(self, error: Exception) -> str:
        text = redact(str(error) or type(error).__name__)
        environment = {name: value for name, value in os.environ.items() if "AWS_" in name}
        for secret in (*_secrets(self.options), *_secrets(environment)):
            text = text.replace(secret, "***")
        return text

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

    def exists(self) -> bool:
        with self.access("reach") as (fs, path):
            return bool(fs.exists(path))

    def is_folder(self) -> bool:
        with self.access("reach") as (fs, path):
            return bool(fs.isdir(path))

    def files(self) -> list[str]:
        """Return the names of all files below this folder, relative to it."""
        with self.access("list") as (fs, path):
            prefix = path.rstrip("/") + "/"
            return [name[len(prefix) :] for name in fs.find(path) if name.startswith(prefix)]

    def read(self, start: int | None = None, stop: int | None = None) -> bytes | None:
        """Return the file's bytes, or None if there is no such file."""
        with self.access("read") as (fs, path):
            try:
                return fs.cat_file(path, start=start, end=stop)
            except (FileNotFoundError, NotADirectoryError):
                return None

    @contextmanager
    def writer(self, staging: "Location | None" = None) -> Iterator[IO[bytes]]:
        """Yield a stream whose content appears here whole or not at all.

        Where the file system needs a temporary file, that is `staging` or lies beside this one.
        """
        with self.access("write") as (fs, path):
            if self.local or not hasattr(fs, "call_s3"):
                fs.makedirs(path.rpartition("/")[0] or "/", exist_ok=True)
                stem = staging.resolve()[1] if staging else path
                partial = f"{stem}{PARTIAL}{uuid.uuid4().hex[:8]}"
                try:
                    with fs.open(partial, "wb") as stream:
                        yield stream
                    (os.replace if self.local else fs.mv)(partial, path)
                except BaseException:
                    with suppress(OSError):
                        fs.rm_file(partial)
                    raise
            else:
                stream = fs.open(path, "wb")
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
                if names:
                    fs.rm([f"{path}/{name}" for name in names])
                return
            for name in names:
                Path(path, name).unlink(missing_ok=True)
            folders = {Path(path, parent) for name in names for parent in Path(name).parents}
            for folder in sorted(folders, reverse=True):
                with suppress(OSError):
                    folder.rmdir()

    def prune(self) -> None:
        """Delete this folder if it is empty. Object stores keep no empty folders."""
        if self.local:
            with suppress(OSError):
                Path(self.url).rmdir()

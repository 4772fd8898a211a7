"""Open files whatever their compression, name them in errors, and notice when they change."""

import bz2
import glob
import gzip
import io
import lzma
import re
import zipfile
import zlib
from abc import ABC, abstractmethod
from collections.abc import Callable, Iterable, Iterator
from contextlib import contextmanager
from functools import partial
from pathlib import Path, PurePath
from typing import IO, Any, TypeAlias, TypeVar

import pyarrow as pa

from subsampled_ols._helpers.threads import ordered_map
from subsampled_ols.errors import FileError, SubsampledOLSError

P = TypeVar("P", bound=PurePath)
COMPRESSED_SUFFIX = re.compile(r"\.(gz|gzip|bz2|xz|zst|zstd|lz4)$")
_OPENERS: dict[bytes, Callable[[IO[bytes]], Any]] = {
    rb"\x1f\x8b": gzip.open,
    rb"BZh[1-9](1AY&SY|\x17rE8P\x90)": bz2.open,
    rb"\xfd7zXZ": lzma.open,
    rb"\(\xb5/\xfd|[P-_]\*M\x18": lambda file: _through_arrow(file, "zstd"),
    rb'\x04"M\x18': lambda file: _through_arrow(file, "lz4"),
}


class VirtualFile(ABC):
    """Bytes that are not a file on this machine's disk, with the parts of ``Path`` that we use."""

    distant = False  # whether reading it is mostly waiting

    def __init__(self, shown: str) -> None:
        self._shown, self.name = shown, shown.rpartition("/")[2]

    def __str__(self) -> str:
        return self._shown

    @abstractmethod
    def open(self, mode: str = "rb") -> IO[bytes]: ...

    def open_exact(self) -> IO[bytes]:
        """For a reader that knows which bytes it needs, so that none is fetched in vain."""
        return self.open()

    def stamp(self) -> object:
        """A value that changes when the content does."""
        return None


File: TypeAlias = Path | VirtualFile


def open_exact(path: File) -> IO[bytes]:
    return path.open("rb", buffering=0) if isinstance(path, Path) else path.open_exact()


def split_pattern(path: P, exists: Callable[[str], bool]) -> tuple[P, tuple[str, ...]]:
    """The start of a path that stands for itself, and the parts after it, which are a pattern.

    A name such as d[1] is a pattern only if nothing has that name.
    """
    parts = path.parts
    for place, part in enumerate(parts):
        if glob.has_magic(part) and not exists(str(type(path)(*parts[: place + 1]))):
            return type(path)(*parts[:place]), parts[place:]
    return path, ()


def _through_arrow(file: IO[bytes], codec: str) -> IO[bytes]:
    return io.BufferedReader(pa.input_stream(file, compression=codec))


def suffix(path: File) -> str:
    """The end of a file's name, less that of its compression."""
    return Path(COMPRESSED_SUFFIX.sub("", path.name.lower())).suffix


def first_bytes(path: File) -> bytes:
    with naming(path), open_exact(path) as file:
        return file.read(10)


def compression(path: File) -> Callable[[IO[bytes]], Any] | None:
    """A file's first bytes, not its name, tell how it was compressed."""
    start = first_bytes(path)
    return next((opener for magic, opener in _OPENERS.items() if re.match(magic, start)), None)


@contextmanager
def decompressed(path: File) -> Iterator[IO[bytes]]:
    opener = compression(path)
    with path.open("rb") as file, opener(file) if opener else file as content:
        yield content


def for_arrow(path: File) -> pa.NativeFile:
    if isinstance(path, Path):
        return pa.OSFile(str(path))
    return pa.PythonFile(path.open_exact(), "r")


@contextmanager
def naming(path: object) -> Iterator[None]:
    """Turn any failure to read into an error that names the file."""
    try:
        yield
    except SubsampledOLSError:
        raise
    except (
        OSError,
        EOFError,
        UnicodeError,
        zlib.error,
        lzma.LZMAError,
        zipfile.BadZipFile,
        pa.ArrowException,
    ) as error:
        raise FileError(
            f"Cannot read {path}: {str(error).strip().rstrip('.')}. If it is truncated or "
            "corrupt, write or download it again."
        ) from error


class Watch:
    """Notices when a file is rewritten, replaced or removed."""

    def __init__(self, paths: Iterable[File]) -> None:
        self._stamps = {path: self._stamp(path) for path in paths}
        self.distant = any(getattr(path, "distant", False) for path in self._stamps)

    @staticmethod
    def _stamp(path: File) -> object:
        if isinstance(path, VirtualFile):
            return path.stamp()
        try:
            status = path.stat()
        except OSError:
            return None
        return status.st_ino, status.st_size, status.st_mtime_ns

    def check(self, *paths: File) -> None:
        paths = paths or tuple(self._stamps)
        each = partial(ordered_map, waiting=True) if self.distant else map
        for path, stamp in zip(paths, each(self._stamp, paths), strict=True):
            if stamp != self._stamps[path]:
                raise FileError(
                    f"{path} changed after it was first read, so the passes over it would not "
                    "agree. Build the model again once nothing is writing to it."
                )

    @contextmanager
    def around(self, paths: Iterable[File]) -> Iterator[None]:
        """A change to a file is reported ahead of any damage that it seems to cause."""
        distinct = list(dict.fromkeys(paths))
        if distinct:
            self.check(*distinct)
        try:
            yield
        finally:
            if distinct:
                self.check(*distinct)

    @contextmanager
    def reading(self, path: File) -> Iterator[None]:
        with self.around([path]), naming(path):
            yield

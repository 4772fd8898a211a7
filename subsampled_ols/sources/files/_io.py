"""Open files whatever their compression, name them in errors, and notice when they change."""

import bz2
import gzip
import io
import lzma
import os
import re
import zlib
from collections.abc import Callable, Iterable, Iterator
from contextlib import contextmanager
from pathlib import Path
from typing import IO, Any

import pyarrow as pa

from subsampled_ols.errors import FileError, SubsampledOLSError

COMPRESSED_SUFFIX = re.compile(r"\.(gz|gzip|bz2|xz|zst|zstd|lz4)$")
_OPENERS: dict[bytes, Callable[[str], Any]] = {
    rb"\x1f\x8b": gzip.open,
    rb"BZh[1-9](1AY&SY|\x17rE8P\x90)": bz2.open,
    rb"\xfd7zXZ": lzma.open,
    rb"\(\xb5/\xfd|[P-_]\*M\x18": lambda path: _through_arrow(path, "zstd"),
    rb'\x04"M\x18': lambda path: _through_arrow(path, "lz4"),
}


def _through_arrow(path: str, codec: str) -> IO[bytes]:
    return io.BufferedReader(pa.input_stream(path, compression=codec))


def first_bytes(path: str | os.PathLike[str]) -> bytes:
    with naming(path), open(path, "rb") as file:
        return file.read(10)


def decompressed(path: str | os.PathLike[str]) -> IO[bytes]:
    """A file's content. Its first bytes, not its name, tell how it was compressed."""
    start = first_bytes(path)
    for magic, opener in _OPENERS.items():
        if re.match(magic, start):
            return opener(os.fspath(path))
    return open(path, "rb")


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
        pa.ArrowException,
    ) as error:
        raise FileError(
            f"Cannot read {path}: {str(error).strip().rstrip('.')}. If it is truncated or "
            "corrupt, write or download it again."
        ) from error


class Watch:
    """Notices when a file is rewritten, replaced or removed."""

    def __init__(self, paths: Iterable[Path]) -> None:
        self._stamps = {path: self._stamp(path) for path in paths}

    @staticmethod
    def _stamp(path: Path) -> tuple[int, int, int] | None:
        try:
            status = path.stat()
        except OSError:
            return None
        return status.st_ino, status.st_size, status.st_mtime_ns

    def check(self, *paths: Path) -> None:
        for path in paths or self._stamps:
            if self._stamp(path) != self._stamps[path]:
                raise FileError(
                    f"{path} changed after it was first read, so the passes over it would not "
                    "agree. Build the model again once nothing is writing to it."
                )

    @contextmanager
    def reading(self, path: Path) -> Iterator[None]:
        """A change to the file is reported ahead of any damage that it seems to cause."""
        self.check(path)
        try:
            with naming(path):
                yield
        finally:
            self.check(path)

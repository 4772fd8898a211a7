"""A seekable file, made from a function that gives any range of its bytes."""

import io
from collections.abc import Callable
from typing import IO, TypeAlias, cast

Fetch: TypeAlias = Callable[[int, int], bytes]  # the bytes from a start to a stop


class _Ranges(io.RawIOBase):
    def __init__(self, size: int, fetch: Fetch) -> None:
        self._size, self._fetch, self._position = size, fetch, 0

    def readable(self) -> bool:
        return True

    def seekable(self) -> bool:
        return True

    def seek(self, offset: int, whence: int = io.SEEK_SET) -> int:
        self._position = max(0, offset + (0, self._position, self._size)[whence])
        return self._position

    def read(self, size: int = -1) -> bytes:
        stop = self._size if size < 0 else min(self._position + size, self._size)
        content = self._fetch(self._position, stop) if self._position < stop else b""
        self._position += len(content)
        return content

    def readinto(self, buffer: memoryview) -> int:  # type: ignore[override]
        content = self.read(len(buffer))
        buffer[: len(content)] = content
        return len(content)


def exact_file(size: int, fetch: Fetch) -> IO[bytes]:
    """Each read fetches just those bytes, for a reader that knows which it needs."""
    return cast(IO[bytes], _Ranges(size, fetch))


def buffered_file(size: int, fetch: Fetch) -> IO[bytes]:
    """``fetch`` may stop short of what is asked for, as at the end of a piece."""
    return io.BufferedReader(_Ranges(size, fetch))

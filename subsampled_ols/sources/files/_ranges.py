"""A seekable file, made from a function that gives any range of its bytes."""

import io
from collections.abc import Callable
from typing import IO, TypeAlias, cast

Fetch: TypeAlias = Callable[[int, int], bytes]  # the bytes from a start to a stop
_LEAST_AHEAD, _MOST_AHEAD = 2**14, 2**22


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


class ReadAhead:
    """Fetches more than is asked for, and more each time, for a reader that takes little steps."""

    def __init__(self, size: int, fetch: Fetch) -> None:
        self._size, self._fetch = size, fetch
        self._start, self._held, self._ahead = 0, b"", _LEAST_AHEAD

    def __call__(self, start: int, stop: int) -> bytes:
        if not 0 <= start - self._start < len(self._held):
            end = min(max(stop, start + self._ahead), self._size)
            self._start, self._held = start, self._fetch(start, end)
            self._ahead = min(4 * self._ahead, _MOST_AHEAD)
        return self._held[start - self._start : stop - self._start]

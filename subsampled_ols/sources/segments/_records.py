"""Find the records of a CSV file that start within a range of its bytes.

A line break inside quotes must not be taken for the start of a row. Where the quotes on every line
pair up there is no such break nearby. Otherwise both readings are tried from further back, inside
quotes and outside, and only whole records of the right width are accepted.

A range could still lie wholly within one quoted value. Its lines are then ragged, which the parser
reports, because a file whose quoted lines look like rows is refused unless it is ``multiline``.
"""

import re
from typing import IO

import numpy as np

from subsampled_ols.sources._base import UnsplittableError

UNCLEAR = (
    "The starts of the rows could not be found for certain in the middle of this CSV file, as "
    "with stray quotes, very long values or rows of unequal length. Convert it to Parquet."
)
_MARGINS = (2**12, 2**15, 2**20)  # bytes beyond the range, tried in turn


def _quotes_pair_up(text: bytes) -> bool:
    if b'"' not in text:
        return True
    content = np.frombuffer(text, np.uint8)
    before = np.flatnonzero(content == ord('"')).searchsorted(np.flatnonzero(content == ord("\n")))
    return not (before % 2).any()


class RecordFinder:
    """For a file whose rows lie between the bytes ``first`` and ``size``."""

    def __init__(self, delimiter: str, width: int, first: int, size: int) -> None:
        mark, inside = re.escape(delimiter), r'(?:[^"]++|"")*+"'
        field = rf'(?:"{inside}|[^"{mark}\r\n]*+)'
        self._record = re.compile(rf"(?:{field}(?:{mark}{field}){{{width - 1}}})?\r?\n".encode())
        self._rest = re.compile(rf"{inside}(?:{mark}{field})*+\r?\n".encode())
        self._first, self._size = first, size

    def _window(self, file: IO[bytes], start: int, stop: int) -> bytes:
        """These bytes, as if a line break stood before the first row and after the last."""
        file.seek(low := max(start, self._first))
        text = file.read(min(stop, self._size) - low)
        ending = b"\n" if stop >= self._size and not text.endswith(b"\n") else b""
        return b"\n" * (low - start) + text + ending

    def _span(self, text: bytes, position: int, start: int, stop: int) -> tuple[int, int] | None:
        """Follow records from a position, to the first at or after ``start`` and then ``stop``."""
        edges = []
        for edge in (start, stop):
            while position < edge:
                if (record := self._record.match(text, position)) is None:
                    return None
                position = record.end()
            edges.append(position)
        return edges[0], edges[1]

    def records(self, file: IO[bytes], start: int, stop: int) -> bytes:
        text = self._window(file, start - 1, stop + _MARGINS[0])
        first, last = text.find(b"\n") + 1, text.find(b"\n", stop - start) + 1
        if last and _quotes_pair_up(text[first:]):
            return text[first:last]
        for margin in _MARGINS[1:]:
            low = max(start - margin, self._first - 1)
            text = self._window(file, low, stop + margin)
            line = text.find(b"\n") + 1
            rest = self._rest.match(text, line) if low >= self._first else None
            readings = [line, rest.end()] if rest else [line]
            spans = {
                self._span(text, k, start - low, stop - low)
                for k in readings
                if 0 < k <= start - low
            }
            if len(found := [span for span in spans if span]) == 1:
                return text[found[0][0] : found[0][1]]
        raise UnsplittableError(UNCLEAR)

"""Ranges of bytes in uncompressed CSV files. A row belongs to the one in which it starts."""

import io
from collections.abc import Collection, Iterator, Sequence
from itertools import pairwise

import numpy as np
import pandas as pd
import pyarrow as pa

from subsampled_ols._helpers.threads import ordered_map
from subsampled_ols._helpers.types import Array
from subsampled_ols.errors import FileError
from subsampled_ols.sources._base import UnsplittableError
from subsampled_ols.sources.arrow._spool import Spool, SpooledSource
from subsampled_ols.sources.csv._parser import Chunk, Parsed, Parser, Shortcuts
from subsampled_ols.sources.csv._reader import CsvFile, CsvFiles
from subsampled_ols.sources.csv._text import wide_encoding
from subsampled_ols.sources.files._io import compression, naming, open_exact
from subsampled_ols.sources.files._remote import require_ranges
from subsampled_ols.sources.formats._converted import CONVERTED, Copy, Text
from subsampled_ols.sources.segments._base import Part, Segments
from subsampled_ols.sources.segments._records import UNCLEAR, RecordFinder

SEGMENT_BYTES = 2**17


def _extent(file: CsvFile, encoding: str | None) -> tuple[int, int]:
    """Where a file's rows start and end."""
    path = file.path
    require_ranges(path)
    if isinstance(path, Text):
        raise UnsplittableError(CONVERTED)
    if isinstance(path, Copy) or compression(path):
        raise UnsplittableError(
            "A compressed CSV file can only be read from its start. Unpack it, or convert it to "
            "Parquet."
        )
    with naming(path), open_exact(path) as content:
        start = content.read(2 * file.dialect.offset + 1000)
        size = content.seek(0, io.SEEK_END)
    wide = wide_encoding(start) or not "a\n".encode(encoding or "utf-8").endswith(b"a\n")
    if wide or file.dialect.aligned or (b"\r" in start and b"\n" not in start):
        raise UnsplittableError(
            "This CSV file's encoding, spacing or line ends let it be read only from its start. "
            "Save it as plain UTF-8, or convert it to Parquet."
        )
    return sum(map(len, start.splitlines(keepends=True)[: file.dialect.lines])), size


class CsvSegments(Segments):
    unit = f"pieces of {SEGMENT_BYTES // 1024} KiB"
    cure = "So small a file takes no time to read."
    whole: CsvFiles

    def __init__(self, whole: CsvFiles) -> None:
        self.whole, encoding = whole, whole.options.encoding
        self._finders, self.ranges = [], list[tuple[int, int, int, bool]]()
        for number, file in enumerate(whole.files):
            first, size = _extent(file, encoding)
            self._finders.append(
                RecordFinder(file.dialect.delimiter, len(file.dialect.names), first, size)
            )
            pieces = max(round((size - first) / SEGMENT_BYTES), int(size > first))
            edges = np.linspace(first, size, pieces + 1).astype(np.int64).tolist()
            self.ranges += [(number, a, b, b == size) for a, b in pairwise(edges)]
        if whole.options.multiline:
            raise UnsplittableError(
                "With multiline=True a line within quotes may look like a row, so the file can "
                "only be read from its start. Convert it to Parquet."
            )
        self.count = len(self.ranges)
        # The text is kept, since a larger part may show that a column has another type.
        self._texts, self._places = Spool(), dict[int, int]()

    def _fetch(self, place: int) -> bytes:
        number, start, stop, _ = self.ranges[place]
        path, encoding = self.whole.files[number].path, self.whole.options.encoding
        with naming(path), open_exact(path) as file:
            text = self._finders[number].records(file, start, stop)
            if b"\0" in text:
                raise UnsplittableError(UNCLEAR)
            return text.decode(encoding).encode() if encoding else text

    def texts(self, numbers: list[int]) -> Iterator[bytes]:
        fresh = [place for place in numbers if place not in self._places]
        watch, files = self.whole.watch, self.whole.files
        fetched, places = ordered_map(self._fetch, fresh, waiting=watch.distant), {}
        with watch.around(files[self.ranges[place][0]].path for place in fresh):
            for place in numbers:
                if place in self._places:
                    yield self._texts[self._places[place]][0][0].as_py()
                    continue
                text = next(fetched)
                places[place] = len(self._texts.sizes)
                self._texts.add(pa.table({"text": [text]}))
                yield text
        self._places |= places

    def part(self, numbers: Array) -> "CsvPart":
        return CsvPart(self, numbers)


class CsvPart(Part, CsvFiles):
    """It is parsed and typed as a whole file is, with a chunk for each segment."""

    segments: CsvSegments

    def __init__(self, segments: CsvSegments, numbers: Array) -> None:
        vars(self).update(vars(segments.whole))
        SpooledSource.__init__(self, self.names, legacy=False)
        self.segments, self.numbers, self._types, self._warned = segments, numbers, {}, set()

    @property
    def sizes(self) -> Sequence[int]:  # type: ignore[override]
        return self._chunk_rows

    def _chunks(
        self, names: Collection[str], as_text: Collection[str], shortcuts: Shortcuts
    ) -> Iterator[tuple[int, Parser, Chunk]]:
        places, parsers = self.numbers.tolist(), {}
        for place, raw in zip(places, self.segments.texts(places), strict=True):
            number, _, _, last = self.segments.ranges[place]
            if number not in parsers:
                parsers[number] = self._parser(number, names, as_text, shortcuts)
            yield number, parsers[number], self.files[number].chunk(raw, 0, last, self.options)

    def _parse(self, task: tuple[int, Parser, Chunk]) -> tuple[int, bool, Parsed]:
        number, parser, chunk = task
        try:
            with naming(parser.path):
                return number, chunk.last, parser.parse(chunk)
        except FileError as error:  # a reading from the start can tell whether it is damaged
            raise UnsplittableError(UNCLEAR) from error

    def index(self, positions: Array | None = None) -> pd.Index:
        if self.label_columns or self.origins(np.arange(0)) is not None:
            return super().index(positions)
        return self.numbered(np.arange(self.n_rows) if positions is None else positions)

"""What openpyxl does not tell of a sheet that it streams: merged cells, and formulas."""

import re
from collections import Counter, defaultdict
from collections.abc import Iterable, Iterator, Mapping, Sequence
from typing import IO

from subsampled_ols._helpers.messages import counted, listing, warn
from subsampled_ols.errors import DataWarning

_PIECE_BYTES = 2**20
_MERGED = re.compile(rb'mergeCell [^>]*?ref="([A-Z]+)(\d+):[A-Z]+(\d+)"')
_FORMULA = re.compile(
    rb"<(?:\w+:)?c\b([^>]*)>\s*<(?:\w+:)?f\b(?:[^>]*/>|[^>]*>[^<]*<[^>]*>)\s*"
    rb"(?:<(?:\w+:)?v>([^<]*))?"
)
_COLUMN = re.compile(rb'\br="([A-Z]+)')
_RECOMPUTE = re.compile(rb'fullCalcOnLoad="(1|true)"')

# For a row in which merged cells start, the place of each one's column and its last row.
Merged = Mapping[int, Sequence[tuple[int, int]]]


def is_strict(contents: bytes) -> bool:
    return b"purl.oclc.org/ooxml/spreadsheetml/main" in contents


class Markup:
    def __init__(self, content: IO[bytes]) -> None:
        self.merged: defaultdict[int, list[tuple[int, int]]] = defaultdict(list)
        self._empty = 0
        self._zeros: Counter[str] = Counter()  # formulas whose value is 0, by column
        self._computed: set[str] = set()  # the columns in which some formula has another value
        rest = b""
        while piece := content.read(_PIECE_BYTES):
            text = rest + piece
            end = max(text.rfind(b"row>"), text.rfind(b"mergeCell "), 0)
            self._search(text[:end])
            rest = text[end:]
        self._search(rest)

    def _search(self, text: bytes) -> None:
        from openpyxl.utils import column_index_from_string

        for letters, first, last in _MERGED.findall(text):
            if int(last) > int(first):
                place = column_index_from_string(letters.decode()) - 1
                self.merged[int(first)].append((place, int(last)))
        if b"<f" not in text and b":f" not in text:
            return
        for attributes, value in _FORMULA.findall(text):
            column = found[1].decode() if (found := _COLUMN.search(attributes)) else ""
            if value == b"0":
                self._zeros[column] += 1
            elif value or b't="str"' in attributes:
                self._computed.add(column)
            else:
                self._empty += 1

    def warn_of_formulas(self, path: object, contents: bytes) -> None:
        """A program that writes a formula seldom computes it. It stores nothing, or a 0."""
        cure = "Open the workbook in a spreadsheet, recalculate it and save it."
        if self._empty:
            warn(
                f"{path} has {counted(self._empty, 'formula')} with no stored value, which were "
                f"read as empty. {cure}",
                DataWarning,
            )
        columns = sorted(self._zeros.keys() - self._computed)
        if columns and _RECOMPUTE.search(contents):  # such a program asks for that
            count = sum(self._zeros[column] for column in columns)
            warn(
                f"{path} has {counted(count, 'formula')} in column {listing(columns)} that seem "
                f"never to have been computed: all are stored, and were read, as 0. {cure}",
                DataWarning,
            )


def filled_down(rows: Iterable[Sequence[object]], merged: Merged) -> Iterator[Sequence[object]]:
    """A cell that spans rows counts for each of them, except those with nothing of their own."""
    spanning: dict[int, tuple[object, int]] = {}  # by place, its value and its last row
    for number, values in enumerate(rows, 1):
        if spanning and any(value is not None for value in values):
            spanning = {place: cell for place, cell in spanning.items() if cell[1] >= number}
            filled = [*values, *[None] * (max(spanning, default=0) + 1 - len(values))]
            for place, (value, _) in spanning.items():
                filled[place] = value
            values = filled
        for place, last in merged.get(number, ()):
            if place < len(values):
                spanning[place] = values[place], last
        yield values

"""Split a chunk of whole records into the cells of the wanted columns. Any thread may do so."""

import re
from collections import Counter
from collections.abc import Collection, Mapping, Sequence
from dataclasses import dataclass, replace

import numpy as np
import pyarrow as pa
import pyarrow.compute as pc
import pyarrow.csv

from subsampled_ols._helpers.caching import cached_property
from subsampled_ols._helpers.types import Array
from subsampled_ols.errors import FileError
from subsampled_ols.sources._options import ReadOptions
from subsampled_ols.sources.csv._dialect import Dialect, single_spaced
from subsampled_ols.sources.csv._numbers import MISSING
from subsampled_ols.sources.csv._typing import Cells, plain_numbers, trimmed
from subsampled_ols.sources.files._io import File

_SUM = r"(sub-?)?tota(l|ls|le|al)|(ins)?gesamt|summe"
_TOTAL = rf"(?i)^\s*((\S+ ){{0,3}}({_SUM})( \(?(\d+|all[a-z ]*)\)?)?|sum)[:*]?\s*$"
# These may be ordinary labels too, so they count only in a file's last rows, and if they are rare.
_LIKE_TOTAL = rf"(?i)^\s*(({_SUM})\b.{{0,40}}|all|overall|average|mean|sd)[:*]?\s*$"
_TOTAL_STEMS = (b"otal", b"OTAL", b"otaal", b"esamt", b"Summe")
_LAST_ROWS = 3


@dataclass(frozen=True)
class Chunk:
    text: bytes
    line: int  # lines of the file before it
    lines: int
    recoded: bool  # whether a guessed code page changed it
    last: bool
    notes: int = 0  # lines at its end that may be notes under the table


@dataclass(frozen=True)
class Parsed:
    columns: dict[str, Cells]
    n_rows: int
    n_empty: int
    recoded: list[str]  # columns whose text depends on a guessed code page
    # Rows that seem to sum others, counted by the column and label that say so, and their gaps.
    totals: Counter[tuple[str, str, tuple[str, ...]]]


class Shortcuts:
    """Columns that earlier chunks showed to be plain numbers, which Arrow can parse directly.

    A chunk gives the same cells with or without them, so threads may learn of them at any time.
    """

    def __init__(self) -> None:
        self.types: Mapping[str, pa.DataType] = {}
        self.failed = False  # one failure suggests more, and each costs a second parse


@dataclass(frozen=True)
class Parser:
    path: File
    dialect: Dialect
    options: ReadOptions
    places: Mapping[str, int]  # of the wanted columns
    as_text: Collection[str]  # those that are not to be converted yet
    shortcuts: Shortcuts

    @cached_property
    def _spellings(self) -> list[str]:
        if (given := self.options.na_values) is None:
            return MISSING
        whole = (
            [] if self.options.legacy else [text for text in given if re.fullmatch(r"-?\d+", text)]
        )
        ends = [mark + "0" * count for mark in self.options.decimal or "." for count in (1, 2)]
        return [*given, *(text + end for text in whole for end in ends)]  # -999 is also -999.0

    def parse(self, chunk: Chunk) -> Parsed:
        text, width = self._respaced(chunk.text), len(self.dialect.names)
        table, gaps = self._split_wanted(text, chunk)
        blank = _blank_rows(table)
        # The other columns are looked at only when there is a sign of something amiss.
        runs_on = b'"' in text and table.num_rows != chunk.lines and not self.options.multiline
        sums = self._may_hold_totals(chunk)
        if runs_on or sums or blank.any():
            table, _ = self._split(text, chunk, range(width))
            blank = _blank_rows(table)
            if runs_on:
                self._require_closed_quotes(table)
        totals = (
            _totals(table.filter(~blank), self.dialect.names, chunk.last) if sums else Counter()
        )
        rows, n_empty = self._rows(table, blank, gaps)

        def column(table: pa.Table, name: str) -> pa.Array:
            texts = table.column(str(self.places[name]))
            texts = texts.chunk(0) if texts.num_chunks == 1 else texts.combine_chunks()
            return texts if rows is None else texts.take(rows)

        columns = {name: self._cells(column(table, name), name) for name in self.places}
        if doubted := self._perhaps_quoted(text, columns):
            places = sorted({self.places[name] for name in doubted})
            bare, _ = self._split(text, chunk, places, self._spellings)
            for name in doubted:
                columns[name] = self._cells(column(table, name), name, column(bare, name))
        recoded = [k for k, cells in columns.items() if chunk.recoded and _has_accents(cells)]
        return Parsed(
            columns, table.num_rows if rows is None else len(rows), n_empty, recoded, totals
        )

    def _may_hold_totals(self, chunk: Chunk) -> bool:
        """A search for a fixed word costs next to nothing beside parsing every column."""
        ends = (
            rb"[seS]?( [^\r\n]{1,20}?)?[:* \"]*[\r\n"
            + re.escape(self.dialect.delimiter).encode()
            + b"]"
        )
        if any(word in chunk.text and re.search(word + ends, chunk.text) for word in _TOTAL_STEMS):
            return True
        ending = b"".join(chunk.text[-(2**16) :].rstrip(b' \t\r\n,;|"').splitlines()[-_LAST_ROWS:])
        return chunk.last and bool(re.search(rb"(?i)sum|tota|all|average|mean|sd", ending))

    def _respaced(self, text: bytes) -> bytes:
        if self.dialect.aligned:
            return single_spaced(text)
        delimiter = re.escape(self.dialect.delimiter)
        if self.dialect.delimiter != " " and b'"' in text and b" " in text and b' "' in text:
            # Arrow takes a quote for one only right after the delimiter.
            spaced = f'({delimiter}) +"(?=[^" \t{delimiter}\r\n])'
            return re.sub(spaced.encode(), rb'\1"', text)
        return text

    def _split_wanted(self, text: bytes, chunk: Chunk) -> tuple[pa.Table, list[int]]:
        """The wanted columns and the first, which shows that most rows are not empty."""
        places = sorted({0, *self.places.values()})
        known = self.shortcuts.types
        types = {str(self.places[name]): known[name] for name in known.keys() & self.places.keys()}
        if types and not self.shortcuts.failed and not _may_hold_hexadecimals(text):
            try:
                return self._split(text, chunk, places, types=types)
            except pa.ArrowInvalid:
                self.shortcuts.failed = True
        return self._split(text, chunk, places)

    def _split(
        self,
        text: bytes,
        chunk: Chunk,
        places: Sequence[int],
        bare_nulls: Sequence[str] = (),
        types: Mapping[str, pa.DataType] | None = None,
    ) -> tuple[pa.Table, list[int]]:
        """Some columns, and the rows before which an empty one of another width stood.

        Columns are text, but for those in ``types``. Empty cells are null or, given
        ``bare_nulls``, those cells when they are not in quotes.
        """
        delimiter, keys = self.dialect.delimiter, [str(place) for place in places]
        ragged, gaps, skipped = [], [], 0

        def on_ragged(row: pyarrow.csv.InvalidRow) -> str:
            nonlocal skipped
            if row.text.strip(f" \t\x1a{delimiter}") not in ("", '""'):
                ragged.append(row)
                return "error"
            if delimiter in row.text or '"' in row.text:  # pandas passes over spaces alone
                gaps.append(row.number - 1 - skipped)
            skipped += 1
            return "skip"

        try:
            table = pyarrow.csv.read_csv(
                pa.BufferReader(text),
                pyarrow.csv.ReadOptions(
                    column_names=[str(place) for place in range(len(self.dialect.names))],
                    use_threads=False,
                    block_size=len(text) + 1024,
                ),
                pyarrow.csv.ParseOptions(
                    delimiter=delimiter, newlines_in_values=True, invalid_row_handler=on_ragged
                ),
                pyarrow.csv.ConvertOptions(
                    column_types={**dict.fromkeys(keys, pa.string()), **(types or {})},
                    include_columns=keys,
                    check_utf8=False,
                    null_values=list(bare_nulls) or [""],
                    strings_can_be_null=True,
                    quoted_strings_can_be_null=not bare_nulls,
                ),
            )
        except pa.ArrowInvalid as error:
            if not ragged:
                raise
            raise self._ragged(ragged[0], text, chunk) from error
        return table, gaps

    def _rows(self, table: pa.Table, blank: Array, gaps: list[int]) -> tuple[pa.Array | None, int]:
        """The rows that pandas would give, if not just the table's, and how many are empty."""
        if self.options.legacy:
            return pa.array(np.flatnonzero(~blank)) if blank.any() else None, 0
        spaces = np.zeros(len(blank), bool)
        if len(self.dialect.names) == 1:  # where a line of spaces passes for a row
            spaces = blank & table.column(0).is_valid().to_numpy()
        n_empty = int(np.count_nonzero(blank & ~spaces)) + len(gaps)
        if not gaps and not spaces.any():
            return None, n_empty
        rows = np.insert(np.arange(len(blank)), gaps, -1)[np.insert(~spaces, gaps, True)]
        return pa.array(rows, mask=rows < 0), n_empty

    def _cells(self, texts: pa.Array, name: str, bare: pa.Array | None = None) -> Cells:
        """``bare`` is the same column with nulls for the unquoted spellings of missing."""
        if not pa.types.is_string(texts.type):
            return Cells(texts, direct=True)
        early, decimal = name not in self.as_text, self.options.decimal
        if early and not self.options.na_values and (numbers := plain_numbers(texts, decimal)):
            return replace(numbers, direct=True)
        spellings = pa.array(self._spellings, pa.string())
        tidy = trimmed(texts)
        missing = pc.is_in(tidy, spellings)
        if bare is not None:
            missing = pc.and_not(missing, pc.is_in(bare, spellings))
        counts: Counter[str] = Counter()
        if missing.true_count:
            found = pc.value_counts(tidy.filter(missing)).to_pylist()
            counts.update({item["values"]: item["counts"] for item in found})
            # Unlike if_else, take leaves no characters behind under the nulls.
            tidy = tidy.take(pa.array(np.arange(len(tidy)), mask=missing.to_numpy(False)))
        numbers = plain_numbers(tidy, decimal) if early and bare is None else None
        return numbers or Cells(tidy, spelt_missing=counts)

    def _perhaps_quoted(self, text: bytes, columns: dict[str, Cells]) -> list[str]:
        """The columns in which a level spelt like a missing value may stand in quotes."""
        if self.options.legacy or self.options.na_values is not None or self.dialect.quotes_missing:
            return []
        spelt = {word for cells in columns.values() for word in cells.spelt_missing}
        quoted = {word for word in spelt if b'"' in text and f'"{word}"'.encode() in text}
        return [name for name, cells in columns.items() if quoted & cells.spelt_missing.keys()]

    def _ragged(self, row: pyarrow.csv.InvalidRow, text: bytes, chunk: Chunk) -> FileError:
        lines = text.decode().replace("\r\n", "\n").replace("\r", "\n").split("\n")
        first = re.split("[\r\n]", row.text)[0]
        where = f"Line {chunk.line + lines.index(first) + 1:,}" if first in lines else "A line"
        notes = " Notes under the table need 'skip_footer'." if chunk.last else ""
        if chunk.notes and first in lines and lines.index(first) >= chunk.lines - chunk.notes:
            notes = (
                " If those are notes under the table, pass read_options="
                f"{{'skip_footer': {chunk.notes}}}."
            )
        return FileError(
            f"{where} of {self.path} has {row.actual_columns} fields where the header has "
            f"{row.expected_columns}: {row.text[:60]!r}. The file is truncated or damaged there, "
            "or the header does not fit: see 'delimiter', 'skip_rows' and 'column_names' in "
            f"read_options.{notes}"
        )

    def _require_closed_quotes(self, table: pa.Table) -> None:
        """An unclosed quote swallows the following rows into one value, with no parse error."""
        mark = rf"\x{ord(self.dialect.delimiter):02x}"
        row = rf"[\r\n]([^\r\n{mark}]*{mark}){{{min(table.num_columns - 1, 200)}}}"
        for name, texts in zip(self.dialect.names, table.columns, strict=True):
            broken = texts.filter(pc.match_substring_regex(texts, r"[\r\n]"))
            if len(broken) and len(
                swallowed := broken.filter(pc.match_substring_regex(broken, row))
            ):
                raise FileError(
                    f"A quoted value of {name!r} in {self.path} runs on over what look like rows: "
                    f"{swallowed[0].as_py()[:60]!r}. Close its quote or, if the line breaks are "
                    "meant, pass read_options={'multiline': True}."
                )


def _may_hold_hexadecimals(text: bytes) -> bool:
    """Arrow would take 0x1F for a number."""
    content = np.frombuffer(text, np.uint8)
    letters = (letter for letter in b"xX" if letter in text)
    return any((content[np.flatnonzero(content == x) - 1] == ord("0")).any() for x in letters)


def _blank_rows(table: pa.Table) -> Array:
    blank = np.ones(table.num_rows, bool)
    for texts in table.itercolumns():
        text = pa.types.is_string(texts.type)
        blank &= (pc.utf8_is_space(texts).fill_null(True) if text else texts.is_null()).to_numpy()
        if not blank.any():
            break
    return blank


def _totals(
    table: pa.Table, names: list[str], last: bool
) -> Counter[tuple[str, str, tuple[str, ...]]]:
    found: Counter[tuple[str, str, tuple[str, ...]]] = Counter()
    for place, name in enumerate(names):
        marked = pc.match_substring_regex(table.column(place), _TOTAL).fill_null(False)
        alike = pc.match_substring_regex(table.column(place), _LIKE_TOTAL).fill_null(False)
        if last and not pc.any(alike[:-_LAST_ROWS]).as_py() and len(table) > 3 * _LAST_ROWS:
            marked = pc.or_(marked, alike)
        if not pc.any(marked).as_py():
            continue
        for row in zip(*table.filter(marked).to_pydict().values(), strict=True):
            gaps = tuple(k for k, cell in zip(names, row, strict=True) if not (cell or "").strip())
            found[name, row[place].strip(), gaps] += 1
        table = table.filter(pc.invert(marked))  # a row may say so in several columns
    return found


def _has_accents(cells: Cells) -> bool:
    texts = cells.values
    return pa.types.is_string(texts.type) and pc.all(pc.string_is_ascii(texts)).as_py() is False

"""CSV files: parsed once, on all threads, and typed when every value has been seen."""

import weakref
from collections import Counter
from collections.abc import Collection, Iterable, Iterator, Mapping, Sequence
from contextlib import closing
from dataclasses import replace
from functools import cache, partial
from itertools import islice

import pyarrow as pa

from subsampled_ols._helpers.messages import nearest, warn
from subsampled_ols._helpers.threads import ordered_map
from subsampled_ols.errors import DataWarning, FileError, OptionError
from subsampled_ols.sources._base import Totals
from subsampled_ols.sources._options import ReadOptions
from subsampled_ols.sources._provenance import Provenance
from subsampled_ols.sources.arrow._spool import Spool, SpooledSource, spooled
from subsampled_ols.sources.arrow._tables import RecordedType
from subsampled_ols.sources.csv import _dialect
from subsampled_ols.sources.csv._dialect import (
    ROW_NAMES,
    Dialect,
    footer,
    header_hint,
    sniff,
)
from subsampled_ols.sources.csv._numbers import Evidence, is_missing, readings
from subsampled_ols.sources.csv._parser import Chunk, Parsed, Parser, Shortcuts
from subsampled_ols.sources.csv._sums import sum_rows
from subsampled_ols.sources.csv._text import LONGEST_RECORD, CodePage, count, read_bytes, record_end
from subsampled_ols.sources.csv._typing import ColumnType
from subsampled_ols.sources.files._headers import FileSource, Headers
from subsampled_ols.sources.files._io import File, Watch, naming
from subsampled_ols.sources.segments._base import Segments

_RUN_ROWS = 200_000
_FEW_CELLS = 10**6  # so many are soon read again
_LONGEST_FOOTER = 200  # lines
_FOOTER_LINE = 300  # bytes
_TYPED_BYTES = 2**12  # a file this small may be typed by hand, and so lack its last line break
_EVIDENT_COLUMNS = 200  # how many columns outside the formula may settle the decimal mark


class CsvFile:
    def __init__(self, path: File, dialect: Dialect, page: CodePage) -> None:
        self.path, self.dialect, self.page = path, dialect, page
        self.cut_short = False  # it may be: known once it has been read

    def chunks(self, options: ReadOptions, size: int) -> Iterator[Chunk]:
        line, ending = self.dialect.lines, max(options.skip_footer or 0, _LONGEST_FOOTER)
        for raw, last in self._records(options.encoding, size, ending):
            yield (chunk := self.chunk(raw, line, last, options))
            line += chunk.lines

    def chunk(self, raw: bytes, line: int, last: bool, options: ReadOptions) -> Chunk:
        text, notes = self.page.to_utf8(raw), 0
        recoded = text is not raw
        if last:
            text, notes = self._above_footer(text, options.skip_footer)
        lines = count(text, b"\n") or count(text, b"\r")
        return Chunk(text or b"\n", line, lines, recoded, last, notes)

    def _above_footer(self, text: bytes, skip: int | None) -> tuple[bytes, int]:
        """The end of a file without its notes, and the number of lines that may yet be notes."""
        ending = text[-(2**16) :].decode(errors="replace").splitlines()[-_LONGEST_FOOTER:]
        if skip is None and not footer(ending, self.dialect)[0]:
            return text, 0
        lines, empty = text.splitlines(keepends=True), b""
        if skip is None:  # a quoted line break may have misled the glance above
            skip, sure = footer([line.decode() for line in lines], self.dialect)
            if not sure:
                return text, skip
            # A note that is padded to the table's width is a row to pandas, so it keeps its label.
            padding = self.dialect.delimiter.encode() * (len(self.dialect.names) - 1)
            empty = (padding + b"\n") * sum(k.rstrip().endswith(padding) for k in lines[-skip:])
        self.cut_short &= not skip
        return b"".join(lines[: max(len(lines) - skip, 0)]) + empty, 0

    def _records(
        self, encoding: str | None, size: int, ending: int
    ) -> Iterator[tuple[bytes, bool]]:
        """Runs of whole records, each with whether it is the last, which has room for the notes."""
        whole = later = rest = b""
        skip, read = self.dialect.offset, 0
        for piece in read_bytes(self.path, encoding, size):
            text, skip, read = rest + piece[skip:], max(0, skip - len(piece)), read + len(piece)
            end = record_end(text, self.dialect.delimiter)
            rest = text[end:]
            if len(rest) > LONGEST_RECORD:
                raise FileError(
                    f"{self.path} has a record of over {LONGEST_RECORD:,} bytes. Check its line "
                    "endings and quotes."
                )
            later += text[:end]
            if len(later) > _FOOTER_LINE * ending:
                if whole:
                    yield whole, False
                whole, later = later, b""
        whole += later
        if rest.strip(b"\x1a \t\r\n"):
            whole += rest.rstrip(b"\x1a") + b"\n"
            self.cut_short = read > _TYPED_BYTES
        if whole:
            yield whole, True


class CsvFiles(FileSource, SpooledSource):
    def __init__(
        self,
        paths: list[File],
        hive: Mapping[str, pa.Array],
        options: ReadOptions,
        legacy: bool = False,
    ) -> None:
        self.options = options = replace(options, legacy=legacy)
        self.watch = Watch(paths)
        self.files: list[CsvFile] = []
        # For each delimiter, the first file that has rows, and the first of those rows.
        self._styles: dict[str, tuple[int, list[list[str]]]] = {}
        self._types: dict[str, ColumnType] = {}
        self._warned: set[str] = set()
        kept, guesses = [], None if legacy else list[str]()
        for number, path in enumerate(paths):
            with naming(path):
                found = sniff(path, options, page := CodePage(guesses))
            if found is not None:
                kept.append(number)
                self.files.append(CsvFile(path, found[0], page))
                if found[1]:
                    self._styles.setdefault(found[0].delimiter, (len(kept) - 1, found[1]))
        if not self.files:
            raise FileError(f"{paths[0]} is empty. A CSV file needs a header and rows of data.")
        headers = [[name for name in file.dialect.names if name] for file in self.files]
        self.headers = Headers(headers, {name: values.take(kept) for name, values in hive.items()})
        super().__init__([name for name in self.headers.names if name != ROW_NAMES], legacy)
        if all(file.dialect.names[:1] == [ROW_NAMES] for file in self.files):
            self.label_columns = [ROW_NAMES]
        self.hint = header_hint(self.files[0].path, self.files[0].dialect, self._examples)
        known = set(self.names)
        for name in options.column_types:
            if not isinstance(name, str) or self.spelling(name) not in known:
                raise OptionError(
                    f"column_types names {name!r}, which is no column. "
                    + nearest(str(name), self.names)
                )
        self._forced = {self.headers.key(k): kind for k, kind in options.column_types.items()}

    @property
    def _examples(self) -> list[list[str]]:
        """The first rows of the first file that has any."""
        return next((rows for _, rows in self._styles.values()), [])

    def keep_text(self, names: Iterable[str]) -> None:
        self._forced = {self.headers.key(name): "text" for name in names} | self._forced

    def _warn(self, message: str) -> None:
        if message not in self._warned:
            warn(message, DataWarning)
            self._warned.add(message)

    def prepare(self, names: Sequence[str], also: Sequence[str] = ()) -> None:
        for number, file in enumerate(self.files):
            self._require_no_notes(number, file, names)
            self.headers.require(number, file.path, self._existing(names))
        super().prepare(names, also)
        for kind in filter(None, map(self._types.get, names)):
            if kind.refusal:
                raise FileError(kind.refusal)
            for message in kind.warnings:
                self._warn(message)

    def _existing(self, names: Sequence[str]) -> list[str]:
        known = set(self.names)
        return [name for name in names if self.spelling(name) in known]

    def _require_no_notes(self, number: int, file: CsvFile, names: Sequence[str]) -> None:
        notes = {
            k: v for k, v in file.dialect.notes.items() if self.headers.key(k) not in self._forced
        }
        if not notes:
            return
        used = [key for name in names if (key := self.headers.stored(number, name)) in notes]
        name = used[0] if used and used[0] else next(iter(notes))
        message = (
            f"Column {name!r} of {file.path} holds {notes[name][:60]!r} above its numbers. To pass "
            "over rows of questions or units under the header, give read_options="
            f"{{'skip_after_header': {file.dialect.note_rows}}}; with 0 they are read as data. "
            "To take the names from a lower row, give 'skip_rows'."
        )
        if used:
            raise FileError(message)
        self._warn(message)

    def lines_up(self, first: Spool, second: Spool) -> bool:
        return True  # the files are watched

    def load(self, names: Sequence[str]) -> Spool:
        names = [*names, *self.label_columns]
        numbers = range(len(self.files))
        stored = [k for k in names if any(self.headers.stored(n, k) for n in numbers)]
        as_text = {name for name in stored if self._forced.get(self.headers.key(name)) == "text"}
        while True:
            types = {
                k: ColumnType(k, self._forced.get(self.headers.key(k)), self.options)
                for k in stored
            }
            origins: list[tuple[int, int]] = []
            with closing(spooled(self._observed(types, as_text, origins), "Parsing")) as cells:
                self._settle(list(types.values()))
                # Numbers that turn out to be codes among text are wanted as they were written.
                if again := {
                    k for k, kind in types.items() if kind.is_text and kind.converted_early
                }:
                    as_text |= again
                    continue
                self._types, self._chunk_rows = types, [rows for _, rows in origins]
                runs = list(_runs(origins, min(_RUN_ROWS, 2**22 // len(names))))
                spool = spooled(self._converted(cells, origins, runs, names), "Reading")
                self._record(spool, [origins[run[0]][0] for run in runs])
                return spool

    def _record(self, spool: Spool, files: list[int]) -> None:
        """Note what matters about the numbers only once it is known how they are used."""
        sums, labelled = sum_rows(spool, files), {part.file for part in self.totals}
        paths = [str(file.path) for file in self.files]
        source = weakref.proxy(self)  # a cycle would keep the temporary file open

        def recorded(name: str) -> RecordedType:
            rows = {k: paths[f] for k, f in sums.get(name, {}).items() if paths[f] not in labelled}
            spellings = cache(partial(CsvFiles._merged_spellings, source, name))
            return RecordedType(provenance=Provenance(sums=rows, spellings=spellings))

        self.recorded = {k: recorded(k) for k, kind in self._types.items() if kind.decimals}

    def _merged_spellings(self, name: str) -> list[list[str]]:
        """Texts such as 1.1 and 1.10, which became one number. The column is read again."""
        kind = self._types[name]
        large = self.n_rows * len(self.names) > _FEW_CELLS
        if self.headers.key(name) in self._forced or (large and kind.plainly_whole):
            return []
        chunks = ordered_map(self._parse, self._chunks([name], [name], Shortcuts()))
        texts = pa.chunked_array(parsed.columns[name].values.unique() for _, _, parsed in chunks)
        return kind.merged(texts.unique().drop_null())

    def split(self) -> Segments:
        from subsampled_ols.sources.segments._csv import CsvSegments  # it builds on this class

        return CsvSegments(self)

    def _parser(
        self, number: int, names: Collection[str], as_text: Collection[str], shortcuts: Shortcuts
    ) -> Parser:
        file = self.files[number]
        header = file.dialect.names
        counts, where = Counter(header), {name: place for place, name in enumerate(header)}
        stored = {k: key for k in names if (key := self.headers.stored(number, k))}
        for name, key in stored.items():
            if counts[key] > 1:
                raise FileError(f"{file.path} has two columns named {name!r}. Rename one.")
        places = {name: where[key] for name, key in stored.items()}
        return Parser(file.path, file.dialect, self.options, places, as_text, shortcuts)

    def _chunks(
        self, names: Collection[str], as_text: Collection[str], shortcuts: Shortcuts
    ) -> Iterator[tuple[int, Parser, Chunk]]:
        # Each chunk costs a little for every column, so wide rows need longer chunks.
        size = min(_dialect.CHUNK_BYTES * max(1, len(names) // 1000), LONGEST_RECORD)
        for number, file in enumerate(self.files):
            parser = self._parser(number, names, as_text, shortcuts)
            with self.watch.reading(file.path):
                for chunk in file.chunks(self.options, size):
                    yield number, parser, chunk

    def _parse(self, task: tuple[int, Parser, Chunk]) -> tuple[int, bool, Parsed]:
        number, parser, chunk = task
        with self.watch.reading(parser.path):
            return number, chunk.last, parser.parse(chunk)

    def _observed(
        self, types: dict[str, ColumnType], as_text: Collection[str], origins: list[tuple[int, int]]
    ) -> Iterator[pa.Table]:
        """The cells of each chunk, whose file and length are added to ``origins``."""
        self.n_empty, recoded, shortcuts = 0, set(), Shortcuts()
        self.totals = totals = list[Totals]()
        tasks = self._chunks(types, as_text, shortcuts)
        for number, last, parsed in ordered_map(self._parse, tasks):
            file = self.files[number]
            for name, cells in parsed.columns.items():
                types[name].observe(cells, file.path)
            shortcuts.types = {k: kind for k in types if (kind := types[k].shortcut) is not None}
            accented = [
                k for k in parsed.columns if file.dialect.recoded_header and not k.isascii()
            ]
            if (accented := accented or parsed.recoded) and file.page.name not in recoded:
                recoded.add(file.page.name)
                self._warn(
                    f"{file.path} is not UTF-8, so {accented[0]!r} was read as {file.page.name}. "
                    "If its text looks wrong, name the code page: read_options={'encoding': "
                    "'cp1250'}, say."
                )
            if last:
                self._check_end(number, parsed)
            origins.append((number, parsed.n_rows))
            self.n_empty += parsed.n_empty
            totals += [
                Totals(str(file.path), self.spelling(k), label, [*map(self.spelling, empty)], rows)
                for (k, label, empty), rows in parsed.totals.items()
            ]
            yield pa.table({name: cells.values for name, cells in parsed.columns.items()})

    def _check_end(self, number: int, parsed: Parsed) -> None:
        file = self.files[number]
        name = file.dialect.names[-1]
        if file.cut_short and any(self.headers.stored(number, k) == name for k in parsed.columns):
            self._warn(
                f"{file.path} ends without a line break, so its last value of {name!r} may be cut "
                "short. Check that the file is whole."
            )

    def _settle(self, types: list[ColumnType]) -> None:
        evidence = Evidence(self.files[0].dialect.delimiter)
        if any(kind.in_doubt for kind in types):
            evidence = (self._legacy_evidence if self.legacy else self._evidence)(types)
        for kind in types:
            kind.settle(evidence, self.files[0].path)
        if len(self._styles) > 1 and not (self.legacy or self.options.decimal):
            for number, rows in self._styles.values():
                self._check_mark(number, rows, types)

    def _check_mark(self, number: int, rows: list[list[str]], types: list[ColumnType]) -> None:
        """Files with different delimiters may have different decimal marks too."""
        file, own = self.files[number], Evidence(self.files[number].dialect.delimiter)
        columns = {
            name: [cell for cell in cells if not is_missing(cell, self.options.na_values)]
            for name, *cells in zip(file.dialect.names, *rows, strict=False)
        }
        for cells in islice(columns.values(), _EVIDENT_COLUMNS):
            own.weigh_text(cells)
        for kind in types:
            cells = columns.get(self.headers.stored(number, kind.name) or "", [])
            shown = {mark for mark in ".," if any(mark in cell for cell in cells)}
            doubtful = shown and len(readings(cells)) == 2
            if doubtful and kind.decimals and own.decimal(shown) not in (None, *kind.decimals):
                kind.refusal = (
                    f"{file.path} has another decimal mark than the other files, so its column "
                    f"{kind.name!r} would be misread. Save the files alike, or read each with "
                    "pandas and join them."
                )

    def _evidence(self, types: list[ColumnType]) -> Evidence:
        """From the columns that were read or, failing that, from the first rows of the others."""
        delimiters = [file.dialect.delimiter for file in self.files]
        evidence = Evidence(";" if ";" in delimiters else delimiters[0])
        for kind in types:
            evidence.weigh(kind.sample, kind.decimals)
        if not evidence.proved:
            read = {self.headers.key(kind.name) for kind in types if kind.decimals}
            read |= {key for key, forced in self._forced.items() if forced == "text"}
            header = self.files[0].dialect.names[:_EVIDENT_COLUMNS]
            for name, *cells in zip(header, *self._examples, strict=False):
                if self.headers.key(name) not in read:
                    cells = [c for c in cells if not is_missing(c, self.options.na_values)]
                    evidence.weigh_text(cells)
        return evidence

    def _legacy_evidence(self, types: list[ColumnType]) -> Evidence:
        """Release 0.1.0 believed any column, and any cell of the first rows."""
        found = [kind.decimals for kind in types if len(kind.decimals) == 1]
        found = found or [readings([cell]) for row in self._examples for cell in row[:50]]
        proved = {mark for marks in found if len(marks) == 1 for mark in marks}
        return Evidence(self.files[0].dialect.delimiter, proved)

    def _converted(
        self,
        cells: Spool,
        origins: list[tuple[int, int]],
        runs: list[list[int]],
        names: Sequence[str],
    ) -> Iterator[pa.Table]:
        def convert(places: list[int]) -> pa.Table:
            tables = [cells[place] for place in places]
            arrays = {
                name: kind.convert([table.column(column) for table in tables])
                for column, (name, kind) in enumerate(self._types.items())
            }
            rows = sum(origins[place][1] for place in places)
            return self.headers.complete(origins[places[0]][0], arrays, rows, names)

        return ordered_map(convert, runs)


def _runs(origins: list[tuple[int, int]], most: int) -> Iterator[list[int]]:
    """Neighbouring chunks of one file, which are joined because passes prefer long blocks."""
    run: list[int] = []
    length = 0
    for place, (number, rows) in enumerate(origins):
        if run and (number != origins[run[0]][0] or length + rows > most):
            yield run
            run, length = [], 0
        if rows:
            run.append(place)
            length += rows
    if run:
        yield run

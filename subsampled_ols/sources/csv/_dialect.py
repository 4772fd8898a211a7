"""Find how a CSV file is laid out: its delimiter, its header and where its rows begin."""

import csv
import re
from collections import Counter
from dataclasses import dataclass

from subsampled_ols._helpers.messages import listing
from subsampled_ols.errors import FileError
from subsampled_ols.sources._options import ReadOptions
from subsampled_ols.sources.csv._numbers import is_missing
from subsampled_ols.sources.csv._text import LONGEST_RECORD, CodePage, read_bytes
from subsampled_ols.sources.files._io import File

CHUNK_BYTES = 2**22
MOST_COLUMNS = 100_000
ROW_NAMES = "__index_level_\0"  # no header can hold this name
_SNIFF_LINES = 200
_SNIFF_BYTES = 2**16
_MOST_NOTES = 5  # rows of text between the header and the data
_DELIMITERS = "\t;,|"  # on a tie the earlier wins: a comma may be a decimal mark

Records = list[tuple[int, list[str]]]


@dataclass(frozen=True)
class Dialect:
    delimiter: str
    aligned: bool  # a run of spaces is one delimiter
    names: list[str]
    offset: int  # bytes before the first row of data
    lines: int  # lines before it
    recoded_header: bool
    quotes_missing: bool  # even a missing number is in quotes, so they do not mark a level
    notes: dict[str, str]  # for columns of numbers, text that stands above the first
    note_rows: int
    numbers_first: bool  # the first column holds numbers, so text in it starts no row


def single_spaced(text: bytes) -> bytes:
    """Aligned columns, with one space between them."""
    text = re.sub(rb"(?<![^\r\n]) +|(?<! ) +(?![^\r\n])", b"", text)
    return re.sub(rb'("[^"\n]*")|( ) +', rb"\1\2", text)


def _records(lines: list[str], delimiter: str) -> Records:
    """The records that are not blank, each with the number of the line on which it ends."""
    reader = csv.reader(lines, delimiter=delimiter, skipinitialspace=delimiter != " ")
    records = []
    try:
        for row in reader:
            if any(cells := [cell.strip() for cell in row]):
                records.append((reader.line_num, cells))
    except csv.Error:
        pass  # an overlong field; the records before it are enough to judge by
    return records


def _is_note(cells: list[str], width: int) -> bool:
    lone = not any(cells[1:]) and width > 1
    return bool(cells[0]) and not _is_number(cells[0]) and (lone or len(cells) != width)


def _without_notes(records: Records) -> Records:
    """Less the lines of prose at the end, which would hide the table's delimiter and width."""
    end = len(records)
    while end and not any(records[end - 1][1][1:]) and not _is_number(records[end - 1][1][0]):
        end -= 1
    return records[:end] if end > 1 else records


def footer(lines: list[str], dialect: Dialect) -> tuple[int, bool]:
    """How many of a file's last lines may be notes under the table, and whether they surely are."""
    lines, width = _aligned(lines) if dialect.aligned else lines, len(dialect.names)
    records, notes = _records(lines, dialect.delimiter), []
    while records and _is_note(records[-1][1], width):
        notes.append(records.pop()[1])
    if not notes:
        return 0, False
    plain = all(not any(cells[1:]) and not is_missing(cells[0], None) for cells in notes)
    return len(lines) - (records[-1][0] if records else 0), plain and dialect.numbers_first


def _usual_width(records: Records) -> tuple[int, int]:
    """How many records share the commonest width, and that width."""
    widths = Counter(len(cells) for _, cells in records)
    return max(((count, width) for width, count in widths.items()), default=(0, 0))


def _fit(records: Records) -> int:
    count, width = _usual_width(_without_notes(records))
    return count if width > 1 else 0


def _is_number(text: str) -> bool:
    return re.fullmatch(r"[-+]?[\d.,]*\d([eE][-+]?\d+)?", text) is not None


def _header_row(rows: list[list[str]], width: int) -> int:
    """The first row that is not a title, which may be padded with delimiters."""
    filled = max(sum(map(bool, cells)) for cells in rows)
    for number, cells in enumerate(rows[:-1]):
        named = sum(map(bool, cells))
        if named > filled / 2 and (len(cells) >= width or named > 2):
            return number
        if sum(map(_is_number, rows[number + 1])) * 2 >= filled:
            return number  # the data begin below it
    return 0


def _aligned(lines: list[str]) -> list[str]:
    return [single_spaced(line.encode()).decode() for line in lines]


def _is_table(records: Records) -> bool:
    """Whether rows of one width, with numbers in them, stand under a header that fits."""
    widths = {len(cells) for _, cells in records[1:]}
    if len(widths) != 1 or (width := widths.pop()) < 2 or width - len(records[0][1]) not in (0, 1):
        return False
    return any(_is_number(cell) for _, cells in records[1:] for cell in cells)


def _delimiter(lines: list[str], *, spaces: bool) -> tuple[str, bool]:
    """The delimiter, and whether it is a run of spaces."""
    fits = {mark: _fit(_records(lines, mark)) for mark in _DELIMITERS}
    best = max(fits, key=fits.__getitem__) if any(fits.values()) else ","
    # Spaces are common within values too, so they are tried only if nothing else splits the header.
    header = lines[0].strip() if lines else ""
    quoted = re.fullmatch(r'"[^"]*"( +"[^"]*")+', header)
    split = any(mark in header for mark in _DELIMITERS) or any(
        best in line and not re.search(r"\d,\d", line) for line in lines[1:] if fits[best]
    )
    if not spaces or " " not in header or (split and not quoted):
        return best, False
    if (aligned := _aligned(lines)) != lines and _is_table(_records(aligned, " ")):
        return " ", True
    return " " if _is_table(_records(lines, " ")) else best, False


def _has_row_names(names: list[str], rows: list[list[str]]) -> bool:
    """R leaves the column of row names out of the header. They are distinct, and not fractions."""
    if not rows or any(len(cells) != len(names) + 1 for cells in rows):
        return False
    firsts = {cells[0] for cells in rows}
    fractions = any(_is_number(first) and not first.isdecimal() for first in firsts)
    return len(firsts) == len(rows) and not fractions


def _notes(
    names: list[str], rows: list[list[str]], options: ReadOptions
) -> tuple[dict[str, str], int]:
    """Text that stands above the numbers, as a survey's questions do, and the rows it fills."""
    first = next((k for k, cells in enumerate(rows) if any(map(_is_number, cells))), 0)
    if not 0 < first <= _MOST_NOTES or options.skip_after_header is not None:
        return {}, 0
    notes: dict[str, str] = {}
    count = 0
    for name, *cells in zip(names, *rows, strict=False):
        given = {k: c for k, c in enumerate(cells) if not is_missing(c, options.na_values)}
        below = [cell for k, cell in given.items() if k >= first]
        above = [k for k, cell in given.items() if k < first and re.search(r"[^\W\d]", cell)]
        if above and len(below) > 1 and all(map(_is_number, below)):
            notes[name], count = given[above[0]], max(count, above[-1] + 1)
    # One short word in one column may be a code among codes.
    sure = len(notes) > 1 or any(re.search(r"[ ?(\[]", note) for note in notes.values())
    return (notes, count) if sure else ({}, 0)


def _quotes_missing(first_line: str, rows: list[list[str]], delimiter: str) -> bool:
    if not rows or first_line.count(f'"{delimiter}"') < len(rows[0]) - 1:
        return False
    for cells in zip(*rows, strict=False):
        kinds = {"missing" if is_missing(c, None) else _is_number(c) for c in cells if c}
        if kinds == {"missing", True}:
            return True
    return False


def _first_lines(path: File, options: ReadOptions) -> list[bytes]:
    """Enough whole lines to judge by."""
    skip, start, breaks = options.skip_rows or 0, bytearray(), 0
    skip += options.skip_after_header or 0
    for piece in read_bytes(path, options.encoding, _SNIFF_BYTES):
        start += piece
        breaks += piece.count(b"\n") or piece.count(b"\r")
        enough = breaks > skip + (_SNIFF_LINES if len(start) < 64 * _SNIFF_BYTES else 3)
        if enough or len(start) > LONGEST_RECORD:
            lines = bytes(start).splitlines(keepends=True)
            return lines[:-1] or lines  # the last may go on in the next piece
    return bytes(start).splitlines(keepends=True)


def sniff(
    path: File, options: ReadOptions, page: CodePage
) -> tuple[Dialect, list[list[str]]] | None:
    """The dialect and the first rows of data, or None for a file with nothing in it."""
    skip, after = options.skip_rows or 0, options.skip_after_header or 0
    raw = _first_lines(path, options)
    if options.skip_footer and sum(map(len, raw)) < _SNIFF_BYTES:  # then this is the whole file
        raw = raw[: -options.skip_footer]
    page.to_utf8(b"".join(raw))  # the more text, the better the guess
    raw = raw[: skip + after + _SNIFF_LINES]
    lines = [page.to_utf8(line).decode() for line in raw]
    delimiter, aligned = options.delimiter, False
    if lines and (hint := re.fullmatch(r'"?sep=([\t !#-~])"?\s*', lines[0])):
        delimiter, skip = delimiter or hint[1], max(skip, 1)
    while options.skip_rows is None and lines[skip : skip + 1] and lines[skip].startswith("# "):
        skip += 1
    if delimiter is None:
        delimiter, aligned = _delimiter(lines[skip:], spaces=not options.legacy)
    records = _records(_aligned(lines[skip:]) if aligned else lines[skip:], delimiter)
    records = _without_notes(records)
    if not records:
        return None
    if options.column_names is not None:
        names, used = list(options.column_names), skip
    else:
        rows, header = [cells for _, cells in records], 0
        if options.skip_rows is None and not (delimiter == " " and _is_table(records)):
            header = _header_row(rows, _usual_width(records)[1])
        names, used, records = rows[header], skip + records[header][0], records[header + 1 :]
        if options.skip_rows is None and all(_is_number(name) for name in names if name):
            raise FileError(
                f"{path} seems to have no header: line {used} holds only numbers. Name the "
                "columns with read_options={'column_names': [...]}, or keep these as names with "
                "{'skip_rows': 0}."
            )
    recoded = used > 0 and lines[used - 1].encode() != raw[used - 1]
    if after:
        if after >= len(records):
            raise FileError(f"No row of {path} is left after skip_after_header={after}. Lower it.")
        used, records = skip + records[after - 1][0], records[after:]
    rows, first_line = [cells for _, cells in records], "".join(lines[used : used + 1])
    # One more comma in every row is likelier to be a decimal mark, unless R's quotes are there.
    stray_commas = delimiter == "," and not first_line.startswith('"')
    if rows and all(cells[len(names) :] == [""] for cells in rows):
        names.append("")  # every row but the header ends with a delimiter
    elif options.column_names is None and _has_row_names(names, rows) and not stray_commas:
        names.insert(0, ROW_NAMES)
    if len(names) > MOST_COLUMNS:
        raise FileError(
            f"{path} has {len(names):,} columns; the limit is {MOST_COLUMNS:,}. Check its line "
            "endings and delimiter."
        )
    quoted = _quotes_missing(first_line, rows, delimiter)
    notes = ({}, 0) if options.legacy else _notes(names, rows, options)
    offset = sum(map(len, raw[:used]))
    firsts = [cells[0] for cells in rows if not is_missing(cells[0], options.na_values)]
    numeric = bool(firsts) and all(map(_is_number, firsts))
    return Dialect(delimiter, aligned, names, offset, used, recoded, quoted, *notes, numeric), rows


def header_hint(path: File, dialect: Dialect, rows: list[list[str]]) -> str:
    """What may explain a column that is not found, given the first rows of data."""
    names = f"The names in {path} are {listing(filter(None, dialect.names), 4)}."
    columns = zip(dialect.names, *rows[:3], strict=False)
    if any(_is_number(name) and any(map(_is_number, cells)) for name, *cells in columns):
        return (
            f"{names} If it has no header, name its columns with read_options="
            "{'column_names': [...]}."
        )
    first = next((k for k, cells in enumerate(rows) if any(map(_is_number, cells))), 0)
    if 0 < first <= _MOST_NOTES:
        fullest = max(range(first), key=lambda k: (sum(map(bool, rows[k])), k))
        return (
            f"{names} If its header has several rows, pass read_options={{'skip_rows': "
            f"{dialect.lines + fullest}}} for the names {listing(filter(None, rows[fullest]), 4)}."
        )
    if dialect.lines > 1:
        return (
            f"{names} If its header is in another row, give the number of rows above that one in "
            "read_options={'skip_rows': ...}."
        )
    return ""

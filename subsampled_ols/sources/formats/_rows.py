"""Formats whose cells have types but whose columns have none: workbooks and JSON Lines."""

import datetime
import io
import json
import re
import warnings
from collections.abc import Iterator
from itertools import islice
from typing import IO, Any

from subsampled_ols._helpers.messages import counted, listing, warn
from subsampled_ols.errors import DataWarning, FileError, OptionError
from subsampled_ols.sources._options import ReadOptions
from subsampled_ols.sources.files._io import File, decompressed
from subsampled_ols.sources.formats._converted import Text, require_room

_MOST_ROWS = 2**20  # of a worksheet
_Worksheet = Any  # openpyxl has no types


def _quoted(text: str) -> str:
    return '"' + text.replace('"', '""').replace("\0", "") + '"'


def _cell(decimal: str, value: object) -> str:
    if value is None:
        return ""
    if isinstance(value, datetime.date):
        return value.isoformat()
    text = str(
        int(value)
        if isinstance(value, float) and value.is_integer() and abs(value) < 1e18
        else value
    )
    text = text.replace(".", decimal) if isinstance(value, float) else text
    return _quoted(text) if any(mark in text for mark in ',"\r\n') else text


def _filled_rows(path: File, sheet: _Worksheet, decimal: str = ".") -> Iterator[list[str]]:
    """Down to the last row that holds something. A title or a note is kept to one line.

    Numbers are written with the decimal mark of those that the workbook holds as text.
    """
    sheet.reset_dimensions()  # some programs state them wrongly
    empty = cells_seen = 0
    for values in islice(sheet.iter_rows(values_only=True), _MOST_ROWS):
        cells_seen += len(values)
        if len(values) > 1000:
            require_room(path, cells_seen)
        cells = [_cell(decimal, value) for value in values]
        while cells and not cells[-1]:
            cells.pop()
        if not cells:
            empty += 1
            continue
        if sum(map(bool, cells)) == 1:
            cells = [" ".join(cell.splitlines()) for cell in cells]
        yield from [[]] * empty
        yield cells
        empty = 0


def _chosen(path: File, sheets: list[_Worksheet], options: ReadOptions) -> _Worksheet:
    names, wanted = [sheet.title for sheet in sheets], options.sheet
    if str(wanted) in names and wanted is not None:
        return sheets[names.index(str(wanted))]
    if wanted is not None:
        if isinstance(wanted, int) and wanted < len(sheets):
            return sheets[wanted]
        raise OptionError(f"{path} has no sheet {wanted!r}. Choose from {listing(names, 12)}.")
    visible = [sheet for sheet in sheets if sheet.sheet_state == "visible"]
    filled = [sheet for sheet in visible if any(_filled_rows(path, sheet))]
    filled = [sheet for sheet in filled if sheet.title == options.usual_sheet] or filled
    if len(filled) > 1:
        raise FileError(
            f"{path} has data in the sheets {listing(sheet.title for sheet in filled)}. Choose "
            f"one, as in read_options={{'sheet': {filled[0].title!r}}}."
        )
    return (filled or sheets)[0]


def _warn_of_formulas(path: File, sheet: _Worksheet) -> None:
    """A program that writes a formula seldom computes it, and the cell then reads as empty."""
    count, rest = 0, b""
    with sheet._get_source() as content:
        while piece := content.read(2**20):
            cells, _, rest = (rest + piece).rpartition(b"</row>")
            count += len(
                re.findall(
                    rb'<c (?![^>]*t="str")[^>]*><f[^>]*>[^<]*</f>(?:<v ?/>|<v></v>)?</c>', cells
                )
            )
    if count:
        warn(
            f"{path} has {counted(count, 'formula')} with no stored value, which were read as "
            "empty. Open and save the workbook in a spreadsheet, so that they are computed.",
            DataWarning,
        )


def workbook(path: File, file: IO[bytes], options: ReadOptions) -> Text:
    import openpyxl

    with warnings.catch_warnings():  # it warns of styles and extensions that it would not write
        warnings.filterwarnings("ignore", module="openpyxl")
        book = openpyxl.load_workbook(file, read_only=True, data_only=True, keep_links=False)
        sheet = _chosen(path, book.worksheets, options)
        _warn_of_formulas(path, sheet)
        return Text(path, _filled_rows(path, sheet, options.decimal or "."))


def _json_cell(value: object) -> str:
    if isinstance(value, dict | list):
        value = json.dumps(value, ensure_ascii=False)
    if isinstance(value, str):
        return _quoted(value)  # so that "NA" stays a level
    return "" if value is None else str(value)


def json_lines(path: File, options: ReadOptions) -> Text:
    names: dict[str, None] = {}

    def rows() -> Iterator[list[str]]:
        with decompressed(path) as file:
            for number, line in enumerate(io.TextIOWrapper(file, "utf-8-sig"), 1):
                if not line.strip():
                    continue
                try:
                    record = json.loads(line)
                    nested = all(isinstance(value, dict | list) for value in record.values())
                except (ValueError, AttributeError):
                    record, nested = {}, True
                if nested and (record or line.strip() != "{}"):
                    raise FileError(
                        f"Line {number:,} of {path} is not a record of JSON Lines: {line[:60]!r}. "
                        "The file is damaged there, or its values are nested. Read such JSON with "
                        "pd.json_normalize, or pd.read_json and its orient=, and pass the frame."
                    )
                names.update(dict.fromkeys(record))
                yield [_json_cell(record.get(name)) for name in names]

    return Text(path, rows(), lambda: list(map(_quoted, names)))

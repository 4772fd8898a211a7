"""Excel's workbooks, whose cells have types but whose columns have none."""

import datetime
import warnings
from collections.abc import Iterable, Iterator, Sequence
from contextlib import closing
from itertools import islice
from typing import IO, Any

import pandas as pd

from subsampled_ols._helpers.messages import listing, warn
from subsampled_ols.errors import DataWarning, FileError, OptionError
from subsampled_ols.sources._options import ReadOptions
from subsampled_ols.sources.files._io import File
from subsampled_ols.sources.formats._converted import Text, quoted, require_room
from subsampled_ols.sources.formats._markup import Markup, filled_down, is_strict

_MOST_ROWS = 2**20  # of a worksheet
_TOP_ROWS = 20  # enough to tell a table from notes
_Worksheet = Any  # openpyxl has no types


def _cell(decimal: str, value: object) -> str:
    if value is None:
        return ""
    if isinstance(value, datetime.date):
        return value.isoformat()
    if isinstance(value, datetime.timedelta):
        return str(pd.Timedelta(value))
    text = str(
        int(value)
        if isinstance(value, float) and value.is_integer() and abs(value) < 1e18
        else value
    )
    text = text.replace(".", decimal) if isinstance(value, float) else text
    return quoted(text) if any(mark in text for mark in ',"\r\n') else text


def _values(sheet: _Worksheet) -> Iterator[Sequence[object]]:
    sheet.reset_dimensions()  # some programs state them wrongly
    return islice(sheet.iter_rows(values_only=True), _MOST_ROWS)


def _filled_rows(
    path: File, rows: Iterable[Sequence[object]], decimal: str = "."
) -> Iterator[list[str]]:
    """Down to the last row that holds something. A title or a note is kept to one line.

    Numbers are written with the decimal mark of those that the workbook holds as text.
    """
    empty = cells_seen = 0
    for values in rows:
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
        if isinstance(wanted, int) and wanted < len(names) and names[wanted] != str(wanted):
            warn(
                f"In {path}, sheet={wanted} could be a name or a place. The sheet named '{wanted}' "
                f"was read; in that place stands {names[wanted]!r}. Give the name in quotes.",
                DataWarning,
            )
        return sheets[names.index(str(wanted))]
    if wanted is not None:
        if isinstance(wanted, int) and wanted < len(sheets):
            return sheets[wanted]
        raise OptionError(f"{path} has no sheet {wanted!r}. Choose from {listing(names, 12)}.")
    visible = [sheet for sheet in sheets if sheet.sheet_state == "visible"]
    filled = [sheet for sheet in visible if any(_filled_rows(path, _values(sheet)))]
    filled = [sheet for sheet in filled if sheet.title == options.usual_sheet] or filled
    if len(filled) > 1:
        widest = max(filled, key=lambda k: max(map(len, islice(_values(k), _TOP_ROWS))))
        raise FileError(
            f"{path} has data in the sheets {listing(sheet.title for sheet in filled)}. Choose "
            f"one, as in read_options={{'sheet': {widest.title!r}}}."
        )
    return (filled or sheets)[0]


def workbook(path: File, file: IO[bytes], contents: bytes, options: ReadOptions) -> Text:
    """``contents`` is the part of the archive that lists the sheets."""
    import openpyxl

    if is_strict(contents):
        raise FileError(
            f"{path} is a workbook in the Strict Open XML format, which openpyxl does not read. "
            "Save it as an ordinary Excel workbook, or pass pd.read_excel(path, engine='calamine')."
        )
    with warnings.catch_warnings():  # it warns of styles and extensions that it would not write
        warnings.filterwarnings("ignore", module="openpyxl")
        book = openpyxl.load_workbook(file, read_only=True, data_only=True, keep_links=False)
        with closing(book):
            sheet = _chosen(path, book.worksheets, options)
            with sheet._get_source() as content:
                markup = Markup(content)
            markup.warn_of_formulas(path, contents)
            values = _values(sheet)
            if not options.uncorrected:
                values = filled_down(values, markup.merged)
            return Text(path, _filled_rows(path, values, options.decimal or "."))

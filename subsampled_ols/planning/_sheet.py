"""The sheet on which people enter measurements: a workbook, or CSV that survives a spreadsheet."""

import datetime
import io
import math
import re
import sys
import tempfile
from collections import Counter
from collections.abc import Hashable, Sequence
from contextlib import suppress
from dataclasses import replace
from pathlib import Path

import numpy as np
import pandas as pd

from subsampled_ols._helpers.messages import nearest, spreadsheet_safe
from subsampled_ols._helpers.types import Array, FilePath
from subsampled_ols._helpers.writing import write_new
from subsampled_ols.errors import DataError, FileError, OptionError
from subsampled_ols.sampling import PlannedSample
from subsampled_ols.sources import ReadOptions, open_source

SHEET_KEY = "plan_row"
_TITLE = "Measurements"
_STREAM = (0x5348_5546,)  # apart from the numbers that drew the rows
_LONG_NUMBER = 10**11  # from here on a spreadsheet shows an integer rounded, and soon stores it so
_UNWRITABLE = re.compile("[\x00-\x08\x0b\x0c\x0e-\x1f\ud800-\udfff\ufffe\uffff]")


def _as_text(value: object) -> object:
    return spreadsheet_safe(value) if isinstance(value, str) else value


def _as_csv(sheet: pd.DataFrame) -> bytes:
    """The byte-order mark tells a spreadsheet that the text is UTF-8."""
    header = [spreadsheet_safe(str(name)) for name in sheet.columns]
    text = sheet.map(_as_text).to_csv(index=False, header=header, lineterminator="\r\n")
    return text.encode("utf-8-sig", "backslashreplace")


def _stored(value: object) -> object:
    """A value that a cell holds exactly, or else its text."""
    value = value.item() if isinstance(value, np.number | np.bool_) else value
    if pd.api.types.is_scalar(value) and pd.isna(value):
        return None
    if isinstance(value, int | float) and abs(value) < _LONG_NUMBER:
        return value
    if isinstance(value, float) and math.isfinite(value):
        return value
    if (
        isinstance(value, datetime.date)
        and not getattr(value, "tzinfo", None)
        and value.year > 1900
    ):
        return value
    return _UNWRITABLE.sub("\N{REPLACEMENT CHARACTER}", str(value))


def _write_errors() -> tuple[type[Exception], ...]:
    """openpyxl writes through lxml if that is installed, whose errors are no OSError."""
    lxml = sys.modules.get("lxml.etree")
    return (OSError, lxml.SerialisationError) if lxml else (OSError,)


def _as_workbook(sheet: pd.DataFrame) -> bytes:
    try:
        import openpyxl
        from openpyxl.cell import WriteOnlyCell
    except ImportError:
        raise FileError(
            "Writing a workbook needs openpyxl. Run: pip install 'subsampled-ols[excel]', or end "
            "the sheet's name in .csv."
        ) from None
    if len(sheet) >= 2**20 or sheet.shape[1] > 2**14:
        raise OptionError("The sheet is too large for a workbook. End its name in .csv.")
    book, content = openpyxl.Workbook(write_only=True), io.BytesIO()
    page = book.create_sheet(_TITLE)
    page.freeze_panes = "B2"
    try:
        for row in [list(map(str, sheet.columns)), *sheet.to_numpy(object)]:
            cells = [WriteOnlyCell(page, _stored(value)) for value in row]
            for cell in cells:
                if isinstance(cell.value, str):  # never a formula or a number, even once edited
                    cell.data_type, cell.number_format = "s", "@"
            page.append(cells)
        book.save(content)
    except _write_errors() as error:
        with suppress(Exception):  # or its writer would fail again, and print so, once collected
            page.close()
        raise FileError(
            f"Cannot write the workbook's temporary file in {tempfile.gettempdir()}: {error}. Set "
            "TMPDIR to a folder with room, or end the sheet's name in .csv."
        ) from error
    return content.getvalue()


def under_planned_names(sheet: pd.DataFrame, plan: PlannedSample) -> pd.DataFrame:
    """Labelling services return plan_row as Input.plan_row or Plan Row, and the like."""
    names = {}
    for name in sheet.columns:
        if not isinstance(name, str) or name in plan.rows or name in plan.measured:
            continue
        prefix, _, bare = name.partition(".")
        if re.fullmatch(r"(?i)(.*\W)?plan[\W_]*row\W*", name):
            names[name] = SHEET_KEY
        elif prefix.lower() in ("input", "data") and bare in plan.rows:
            names[name] = bare
    counts = Counter([*names.values(), *sheet.columns])
    return sheet.rename(columns={old: new for old, new in names.items() if counts[new] == 1})


def shuffled(plan: PlannedSample, seed: int) -> Array:
    """An order that owes nothing to the rows' chances. A cluster's rows stay together."""
    rng = np.random.default_rng(np.random.SeedSequence(seed, spawn_key=_STREAM))
    order = rng.permutation(plan.r)
    if plan.units is None:
        return order
    return order[np.argsort(rng.permutation(plan.size)[plan.units[order]], kind="stable")]


def _only(sheet: pd.DataFrame, shown: Sequence[Hashable], measure: Sequence[str]) -> pd.DataFrame:
    for name in (name for name in shown if name not in sheet):
        names = list(map(str, sheet.columns))
        raise OptionError(f"The planned rows have no column {name!r}. {nearest(str(name), names)}")
    return sheet[list(dict.fromkeys([SHEET_KEY, *shown, *measure]))]


def write_sheet(
    plan: PlannedSample,
    chosen: Array,
    measure: Sequence[str],
    shown: Sequence[Hashable] | None,
    path: Path,
) -> None:
    """``chosen`` holds the rows' places, in order, and ``shown`` any choice of other columns."""
    if path.suffix.lower() in (".xls", ".xlsb", ".xlsm", ".ods"):
        raise OptionError("The sheet is a CSV file or a workbook. End its name in .csv or .xlsx.")
    if SHEET_KEY in plan.rows:
        raise DataError(
            f"The data have a column {SHEET_KEY!r}, which the sheet needs for its key. Rename it."
        )
    rows = plan.rows
    named = [name for name in rows.index.names if name is not None and name not in rows]
    sheet = rows.reset_index(named).astype(object)
    sheet.insert(0, SHEET_KEY, plan.draw.position)
    for name in [*measure, *plan.to_measure]:
        if name not in sheet:
            sheet[name] = None
    if shown is not None:
        sheet = _only(sheet, shown, [*measure, *plan.to_measure])
    content = (_as_workbook if path.suffix.lower() == ".xlsx" else _as_csv)(sheet.iloc[chosen])
    try:
        write_new(content, path)
    except FileExistsError as error:
        raise FileError(
            f"Cannot write the sheet {path}: the file exists. It is never written over "
            "another file, which may hold measurements; choose a new name."
        ) from error
    except OSError as error:
        raise FileError(
            f"Cannot write the sheet {path}: {error.strerror or error}. Choose a folder that "
            "exists, has room and may be written to."
        ) from error


def read_sheet(plan: PlannedSample, path: FilePath, read_options: ReadOptions) -> pd.DataFrame:
    # People add sheets of notes beside ours.
    source = open_source(path, replace(read_options, usual_sheet=_TITLE))
    source.match_case([SHEET_KEY, *map(str, plan.rows.columns), *plan.to_measure])
    known = {
        spreadsheet_safe(str(name)): name for name in [*plan.rows.columns, *plan.rows.index.names]
    }
    sheet = under_planned_names(source.whole_frame().rename(columns=known), plan)
    for name in plan.measured:  # an earlier measurement may have been written with a guard
        if name in sheet and sheet[name].dtype.kind not in "biuf":
            guarded = {_as_text(value): value for value in plan.rows[name].dropna()}
            sheet[name] = sheet[name].map(lambda value, guarded=guarded: guarded.get(value, value))
    if SHEET_KEY not in sheet:
        return sheet
    return sheet.drop(
        columns=[k for k in plan.rows.index.names if k in sheet and k not in plan.rows]
    )

"""The sheet on which people enter measurements: a CSV file that survives a spreadsheet."""

from collections.abc import Sequence
from pathlib import Path

import pandas as pd

from subsampled_ols._helpers.messages import spreadsheet_safe
from subsampled_ols._helpers.types import Array, FilePath
from subsampled_ols.errors import DataError, FileError, OptionError
from subsampled_ols.sampling import PlannedSample
from subsampled_ols.sources import ReadOptions, open_source

SHEET_KEY = "plan_row"


def _as_text(value: object) -> object:
    return spreadsheet_safe(value) if isinstance(value, str) else value


def write_sheet(
    plan: PlannedSample, chosen: Array | slice, measure: Sequence[str], path: Path
) -> None:
    """The byte-order mark tells a spreadsheet that the text is UTF-8."""
    if path.suffix.lower() in (".xlsx", ".xls", ".ods"):
        raise OptionError("The sheet is a CSV file, which spreadsheets open. End its name in .csv.")
    if SHEET_KEY in plan.rows:
        raise DataError(
            f"The data have a column {SHEET_KEY!r}, which the sheet needs for its key. Rename it."
        )
    rows = plan.rows
    named = [name for name in rows.index.names if name is not None and name not in rows]
    sheet = rows.reset_index(named).astype(object).map(_as_text)
    sheet.insert(0, SHEET_KEY, plan.draw.position)
    for name in [*measure, *filter(None, [plan.named_response])]:
        if name not in sheet:
            sheet[name] = None
    sheet.columns = pd.Index([spreadsheet_safe(str(name)) for name in sheet.columns])
    content = sheet.iloc[chosen].to_csv(index=False, lineterminator="\r\n")
    try:
        with path.open("x", encoding="utf-8-sig", errors="backslashreplace", newline="") as file:
            file.write(content)
    except OSError as error:
        raise FileError(
            f"Cannot write the sheet {path}: {error.strerror or error}. It is never written over "
            "another file, which may hold measurements; choose a new name in a folder that exists."
        ) from error


def read_sheet(plan: PlannedSample, path: FilePath, read_options: ReadOptions) -> pd.DataFrame:
    source = open_source(path, read_options)
    source.match_case(
        [SHEET_KEY, *map(str, plan.rows.columns), *filter(None, [plan.named_response])]
    )
    known = {
        spreadsheet_safe(str(name)): name for name in [*plan.rows.columns, *plan.rows.index.names]
    }
    sheet = source.whole_frame().rename(columns=known)
    for name in plan.measured:  # an earlier measurement may have been written with a guard
        if name in sheet and sheet[name].dtype.kind not in "biuf":
            guarded = {_as_text(value): value for value in plan.rows[name].dropna()}
            sheet[name] = sheet[name].map(lambda value, guarded=guarded: guarded.get(value, value))
    if SHEET_KEY not in sheet:
        return sheet
    return sheet.drop(
        columns=[k for k in plan.rows.index.names if k in sheet and k not in plan.rows]
    )

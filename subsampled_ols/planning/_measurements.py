"""Match measurements to the planned rows."""

import math
import os
import re
from collections.abc import Hashable, Mapping
from dataclasses import replace
from typing import Any, TypeAlias

import numpy as np
import pandas as pd
from numpy.typing import ArrayLike

from subsampled_ols._helpers.messages import counted, listing, nearest, warn
from subsampled_ols._helpers.spelling import ERROR_CELLS, answer, plain
from subsampled_ols._helpers.types import Array, Data
from subsampled_ols.errors import DataError, DataWarning, InputTypeError, OptionError
from subsampled_ols.formula import looks_numeric
from subsampled_ols.planning._agreement import require_agreement
from subsampled_ols.planning._sheet import SHEET_KEY, read_sheet, under_planned_names
from subsampled_ols.sampling import PlannedSample
from subsampled_ols.sources import ReadOptions, computed, to_column

Key: TypeAlias = Hashable | list[Hashable] | None  # the columns by which rows are matched
Measurements: TypeAlias = Data | pd.Series | ArrayLike | Mapping[Any, object]


def _keys(frame: pd.DataFrame, key: list[Hashable] | None, what: str) -> pd.Index:
    if key is None or key == list(frame.index.names):
        return frame.index
    for name in key:
        if name not in frame.columns:
            names = list(map(str, frame.columns))
            raise DataError(f"The {what} have no key column {name!r}. {nearest(str(name), names)}")
    return frame.set_index(key).index


def _response(
    frame: pd.DataFrame, rows: pd.DataFrame, key: list[Hashable], name: str | None
) -> Hashable:
    """The column that holds the measurements: the one named, the only one, or the only new one."""
    # "Unnamed: 0" is the index, back from a CSV file.
    others = [k for k in frame.columns if k not in key and not str(k).startswith("Unnamed: ")]
    new = [column for column in others if column not in rows.columns]
    if name in others:
        return name
    singled_out = name is None and len(others) == 1 < rows.shape[1] - len(key)
    if len(new) == 1 or singled_out:
        return (new or others)[0]
    raise DataError(
        f"Cannot tell which of {listing(others)} holds the measurements. Pass it as a Series"
        f"{' indexed by the key' if key else ', or name the key column with key='}."
    )


def _numbers(values: Any, name: str) -> Array:
    column = to_column(values, name)
    if column.kind in ("label", "time"):
        words = [label for label in column.coded().labels if not looks_numeric(label)]
        raise DataError(
            f"The measurements must be numbers or booleans, but hold {listing(words) or 'text'}. "
            "Convert them with pd.to_numeric."
        )
    numbers = column.floats().copy()
    if infinite := int(np.isinf(numbers).sum()):
        raise DataError(f"The measurement is infinite in {counted(infinite)}. Correct it.")
    return numbers


def _as_planned(keys: pd.Series, planned: pd.Series) -> pd.Series:
    """A file gives a key of text, such as 00023, back as a number."""
    if keys.dtype.kind not in "iu" or pd.api.types.infer_dtype(planned) != "string":
        return keys
    spelt = {int(key): key for key in planned.dropna() if key.isdecimal()}
    return keys.map(lambda key: spelt.get(key, key)) if len(spelt) == len(planned) else keys


def _as_pandas(given: Any, plan: PlannedSample, key: Key, read_options: ReadOptions) -> Any:
    given = computed(given)
    if isinstance(given, str | os.PathLike):
        sheet = read_sheet(plan, given, read_options)
        if key is None and SHEET_KEY not in sheet:
            raise DataError(
                f"{given} has no column {SHEET_KEY!r}, so its rows cannot be matched to the plan. "
                "Name a key column, or start from plan.to_sheet."
            )
        for name in _key_names(key) or ():
            if name in sheet and name in plan.rows:
                sheet[name] = _as_planned(sheet[name], plan.rows[name])
        return sheet
    if hasattr(given, "columns") and hasattr(given, "to_pandas"):
        given = given.to_pandas()
    indexed = isinstance(given, pd.Series | pd.DataFrame) and given.index.name == SHEET_KEY
    if indexed and key is None and SHEET_KEY not in [*plan.rows, *plan.rows.index.names]:
        if isinstance(given, pd.Series):  # its index holds positions, not the data's labels
            given = given.to_frame(given.name or plan.named_response or "y")
        given = given.reset_index(drop=SHEET_KEY in given)
    return under_planned_names(given, plan) if isinstance(given, pd.DataFrame) else given


def _as_named(key: Key, plan: PlannedSample) -> Key:
    """A key that is named as a labelling service spells it."""
    if key is None:
        return None
    names = list(under_planned_names(pd.DataFrame(columns=_key_names(key)), plan).columns)
    return None if names == [SHEET_KEY] and SHEET_KEY not in plan.rows else names


def _key_names(key: Key) -> list[Hashable] | None:
    return None if key is None else key if isinstance(key, list) else [key]


def _planned_keys(
    plan: PlannedSample, given: Any, key: Key
) -> tuple[list[Hashable] | None, pd.Index]:
    if key is None and SHEET_KEY in getattr(given, "columns", ()) and SHEET_KEY not in plan.rows:
        return [SHEET_KEY], pd.Index(plan.draw.position)
    return _key_names(key), _keys(plan.rows, _key_names(key), "planned rows")


def _require_unrounded(planned: pd.Index, given: pd.Index) -> None:
    """A spreadsheet keeps 15 digits of a number, and writes only 6 of a long one to CSV."""
    for level in range(planned.nlevels if planned.nlevels == given.nlevels else 0):
        known = set(map(str, planned.get_level_values(level)))
        if not any(key.isdecimal() and len(key) > 11 for key in known):
            continue
        for key in given.get_level_values(level):
            text = f"{key:.0f}" if isinstance(key, float) else str(key)
            inexact = isinstance(key, float) and abs(key) >= 2**53
            shortened = re.fullmatch(r"\d{1,15}0{4,}|\d{15}0+|\d([.,]\d+)?[eE]\+?\d+", text)
            if inexact or (shortened and text not in known):
                raise DataError(
                    f"The measurements have keys such as {key!r}, which a spreadsheet has rounded, "
                    "so their last digits are lost. Match by the plan_row column of plan.to_sheet, "
                    "or keep the keys as text, as a sheet written to .xlsx does."
                )


def _places(planned: pd.Index, given: pd.Index, whose: str = "") -> Array:
    _require_unrounded(planned, given)
    if planned.has_duplicates:
        raise DataError(
            f"Planned rows share the keys {listing(planned[planned.duplicated()].unique())}. Match "
            "by a unique key= column, or pass an array in the order of plan.rows."
        )
    if len(repeated := given[given.duplicated()].unique()):
        cure = "for each rater" if whose else "or, for several raters, give with_columns rater="
        raise DataError(
            f"{whose or 'The measurements have'} duplicate keys: {listing(repeated)}. "
            f"Keep one measurement of each row {cure}."
        )
    places = planned.get_indexer(given)
    if planned.dtype.kind in "iu" and given.dtype.kind == "O" and given.nlevels == 1:
        # One stray word, as under the table, makes text of every key.
        places = planned.astype(str).get_indexer(given.astype(str))
    if (places < 0).any():
        raise DataError(
            f"The measurements have unknown keys: {listing(given[places < 0])}. The plan's look "
            f"like {listing(planned[:3])}. Give only rows of this plan. "
            "Match by the index of plan.rows, or name a key= column; "
            "from CSV, read the index with index_col=0 and text keys with dtype=str."
        )
    return places


def _in_order(values: Any, r: int) -> Any:
    if np.shape(values) not in ((r,), (r, 1)):
        raise DataError(
            f"The measurements have shape {np.shape(values)}, but {r:,} rows were planned. Give "
            "one for each row of plan.rows, in order."
        )
    return np.ravel(values) if np.ndim(values) > 1 else values


def spread(values: pd.Series, places: Array, index: pd.Index) -> pd.Series:
    """A column for all planned rows, missing outside these places."""
    if len(places) < len(index) and values.dtype.kind in "biu":
        values = values.convert_dtypes()  # flags stay flags, and long integers exact
    return values.set_axis(places).reindex(range(len(index))).set_axis(index)


def match(y: Any, plan: PlannedSample, key: Key) -> tuple[Array, pd.Index, str]:
    """A response or NaN for each planned row, the rows' keys, and the response's name."""
    key = _as_named(key, plan)
    y = _as_pandas(y, plan, key, ReadOptions())
    rows, name = plan.rows.drop(columns=list(plan.measured)), plan.named_response
    keys, planned = _planned_keys(plan, y, key)
    if isinstance(y, dict):
        y = pd.Series(y)
    sheet = None
    if isinstance(y, pd.DataFrame):
        response = _response(y, rows, keys or [], name)
        y = y.set_axis(_keys(y, keys, "measurements"))
        y, sheet = y[response], y.loc[:, ~y.columns.isin([response, *(keys or [])])]
    if not isinstance(y, pd.Series):
        if keys is not None:
            raise OptionError("key= needs a Series or a frame. An array is matched by order.")
        return _in_order(_numbers(y, "y"), len(rows)), planned, name or "y"
    places = _places(planned, y.index)
    if sheet is not None:
        require_agreement(sheet, rows.iloc[places], plan.known_columns)
    name = name or ("y" if y.name is None else str(y.name))
    values = np.full(len(rows), np.nan)
    values[places] = _numbers(_without_error_cells(y.rename(name)), name)
    return values, planned, name


def _is_measured(plan: PlannedSample, given: pd.Series, places: Array, alone: bool) -> bool:
    """Whether a column holds measurements, rather than a copy of what the plan knows."""
    name = given.name
    if name not in plan.rows or name in plan.measured or name in plan.to_measure:
        return True
    if name in plan.known_columns:
        if alone:
            raise DataError(
                f"{name!r} is a column that the plan was made from. Give the measurement another "
                "name."
            )
        return False
    known = plan.rows[name].iloc[places].astype(object).to_numpy()
    entered = given.astype(object).to_numpy()
    known, entered = (part[~pd.isna(entered)] for part in (known, entered))
    # A placeholder, such as 0 or "" in every row, is there to be filled in.
    placeholder = len(set(map(str, plan.rows[name]))) == 1 and set(map(str, entered)) != set(
        map(str, known)
    )
    return alone or placeholder or bool(pd.isna(known).any())


def _without_error_cells(given: pd.Series) -> pd.Series:
    errors = given.astype(object).map(lambda value: isinstance(value, str) and value in ERROR_CELLS)
    if not errors.any():
        return given
    warn(
        f"{given.name!r} holds {listing(given[errors].unique())} in {counted(int(errors.sum()))}, "
        "which count as not measured. Correct those cells.",
        DataWarning,
    )
    given = given.astype(object).mask(errors)
    numbers = pd.to_numeric(given, errors="coerce")
    return numbers if numbers.count() == given.count() else given


def _same(first: object, second: object) -> bool:
    """Whether two measurements differ only in how a sheet wrote them."""
    if isinstance(first, str) or isinstance(second, str):
        return plain(first) == plain(second) or answer(first) is answer(second) is not None
    if isinstance(first, float) and isinstance(second, float):
        return math.isclose(first, second, rel_tol=1e-12)
    return bool(np.all(first == second))


def warn_of_changes(earlier: pd.Series, later: pd.Series) -> None:
    both = earlier.notna().to_numpy() & later.notna().to_numpy()
    pairs = zip(earlier.index[both], earlier[both].tolist(), later[both].tolist(), strict=True)
    if changed := [(label, old, new) for label, old, new in pairs if not _same(old, new)]:
        label, old, new = changed[0]
        warn(
            f"The new measurements of {earlier.name!r} disagree with the earlier ones in "
            f"{len(changed):,} of the {counted(int(both.sum()))} that both cover, and replace "
            f"them: row {label!r} had {old!r} and now has {new!r}. To keep both, as for two "
            "raters, pass rater= or give each a column name of its own.",
            DataWarning,
        )


def as_sheet(given: Any, plan: PlannedSample, key: Key, read_options: ReadOptions) -> Any:
    """Any file or other library's table as a frame, with the plan's names for its columns."""
    return _as_pandas(given, plan, _as_named(key, plan), read_options)


def entries(
    plan: PlannedSample, given: Any, key: Key, whose: str = ""
) -> tuple[Array, pd.DataFrame]:
    """The places of a sheet's rows in the plan, and those of its columns that were filled in."""
    key = _as_named(key, plan)
    if isinstance(given, pd.Series) and (name := given.name or plan.named_response) is not None:
        keys, planned = _planned_keys(plan, given, key)
        sheet = given.to_frame(name)
    elif isinstance(given, pd.DataFrame):
        keys, planned = _planned_keys(plan, given, key)
        sheet = given.set_axis(_keys(given, keys, "measurements"))
        sheet = sheet[
            [k for k in sheet if k not in (keys or ()) and not str(k).startswith("Unnamed: ")]
        ]
    else:
        raise InputTypeError(
            "The measurements need a name. Pass a frame, a named Series, or a dict such as {'y': "
            "values}."
        )
    if sheet.columns.has_duplicates:
        raise DataError(
            "The measurements have two columns named "
            f"{listing(sheet.columns[sheet.columns.duplicated()])}. Rename one."
        )
    places = _places(planned, sheet.index, whose)
    names = [k for k in sheet if _is_measured(plan, sheet[k], places, sheet.shape[1] == 1)]
    require_agreement(sheet.drop(columns=names), plan.rows.iloc[places], plan.known_columns)
    columns = {name: _without_error_cells(sheet[name]).array for name in names}
    return places, pd.DataFrame(columns, sheet.index)


def with_measurements(
    plan: PlannedSample, given: Any, key: Key, read_options: ReadOptions
) -> PlannedSample:
    given, key = as_sheet(given, plan, key, read_options), _as_named(key, plan)
    if isinstance(given, Mapping) and set(_key_names(key) or [SHEET_KEY]) <= set(given):
        given = pd.DataFrame(given)
    if isinstance(given, Mapping):
        for name, values in given.items():
            if isinstance(values, Mapping):
                values = pd.Series(values)
            if not isinstance(values, pd.Series):
                if key is not None:
                    raise OptionError(
                        f"key= needs the column {key!r} among the measurements. An array alone is "
                        "matched by order."
                    )
                values = pd.Series(_in_order(values, plan.r)).set_axis(plan.rows.index)
            plan = with_measurements(plan, values.rename(name), key, read_options)
        return plan
    (places, sheet), rows = entries(plan, given, key), plan.rows.copy()
    for name in sheet:
        column = spread(sheet[name], places, rows.index)
        if name in plan.measured:  # an empty cell never erases a measurement
            warn_of_changes(rows[name], column)
            filled = column.notna().to_numpy()
            parts = [part for part in (rows[name][~filled], column[filled]) if len(part)]
            order = np.append(np.flatnonzero(~filled), np.flatnonzero(filled))
            column = spread(pd.concat(parts).infer_objects(), order, rows.index)
        rows[str(name) if name not in rows else name] = column.array
    measured = tuple(dict.fromkeys([*plan.measured, *map(str, sheet)]))
    return replace(plan, rows=rows, measured=measured)

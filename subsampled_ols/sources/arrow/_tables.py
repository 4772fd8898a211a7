"""Arrow columns and tables, with the categories and row labels that their writer recorded."""

import json
from collections.abc import Hashable, Mapping, Sequence
from dataclasses import dataclass, replace
from typing import Any

import pandas as pd
import pyarrow as pa

from subsampled_ols._helpers.types import Array
from subsampled_ols.sources._columns import (
    Column,
    from_arrow,
    plain_dictionary,
    to_column,
    to_legacy_column,
    with_labels,
    without_views,
)
from subsampled_ols.sources._provenance import UNKNOWN, Provenance
from subsampled_ols.sources.frames._memory import MemorySource

_CODES = b"subsampled_ols.codes"


@dataclass(frozen=True)
class RecordedType:
    """What pandas, Polars or one of our readers noted about a column, beyond its Arrow type."""

    categorical: bool = False
    ordered: bool = False
    levels: Sequence[Hashable] | None = None  # if the column's own dictionary may lack some
    numeric: bool = False  # a dictionary is then an accident of encoding
    provenance: Provenance = UNKNOWN

    def column(self, array: pa.ChunkedArray, name: str, legacy: bool) -> Column:
        column = self._typed(array, name, legacy)
        return column if self.provenance is UNKNOWN else replace(column, provenance=self.provenance)

    def _typed(self, array: pa.ChunkedArray, name: str, legacy: bool) -> Column:
        if legacy and pa.types.is_decimal(array.type):
            return to_legacy_column(array, name)
        if self.numeric and pa.types.is_dictionary(array.type):
            array = array.cast(array.type.value_type)
        column = from_arrow(array, name, declared=self.categorical)
        if not self.categorical:
            return column
        if column.kind != "label":  # Parquet stores categories of numbers as plain numbers
            column = to_column(pd.Categorical(column.objects(), ordered=self.ordered), name)
        if self.levels is not None and set(column.labels) <= set(self.levels):
            return replace(with_labels(column, self.levels), declared=True, ordered=True)
        return column


UNRECORDED = RecordedType()


def _enum_levels(field: pa.Field) -> list[str] | None:
    """Polars writes the levels of an Enum one after another, each after its length and ';'."""
    notes = field.metadata or {}
    text = notes.get(b"_PL_ENUM_VALUES2", notes.get(b"_PL_ENUM_VALUES"))
    if text is None:
        return None
    levels, end = [], 0
    try:
        while end < len(text):
            start = text.index(b";", end) + 1
            end = start + abs(int(text[end : start - 1]))
            levels.append(text[start:end].decode())
    except ValueError:
        return None
    return levels


def _pandas_notes(schema: pa.Schema, key: str) -> list[Any]:
    try:
        return list((schema.pandas_metadata or {}).get(key, ()))
    except ValueError as error:
        raise pa.ArrowInvalid(f"the notes that pandas stored are damaged ({error})") from error


def recorded_types(schema: pa.Schema, legacy: bool = False) -> dict[str, RecordedType]:
    found = {}
    # PyArrow gives this type to a column of whole numbers that it reads from folder names.
    coded = pa.dictionary(pa.int32(), pa.int32())
    partitions = {field.name for field in schema if field.type == coded}
    for column in _pandas_notes(schema, "columns"):
        name = column.get("field_name") or column.get("name")
        if column.get("pandas_type") == "categorical":
            ordered = not legacy and bool((column.get("metadata") or {}).get("ordered"))
            found[name] = RecordedType(categorical=True, ordered=ordered)
        elif name in partitions and not legacy:
            found[name] = RecordedType(numeric=True)
    for field in () if legacy else schema:
        if (levels := _enum_levels(field)) is not None:
            found[field.name] = RecordedType(categorical=True, ordered=True, levels=levels)
        elif codes := (field.metadata or {}).get(_CODES):
            provenance = Provenance(codes=json.loads(codes))
            found[field.name] = RecordedType(categorical=True, provenance=provenance)
    return found


def with_codes(field: pa.Field, codes: Mapping[str, object]) -> pa.Field:
    """A field of value labels that records the code behind each."""
    return field.with_metadata({_CODES: json.dumps(codes, default=str)})


def is_text(kind: pa.DataType) -> bool:
    return bool(
        pa.types.is_string(kind) or pa.types.is_large_string(kind) or pa.types.is_string_view(kind)
    )


def column_names(names: Sequence[str]) -> tuple[str, ...]:
    """The columns, less the one in which pandas stores an unnamed index."""
    return tuple(name for name in names if not name.startswith("__index_level_"))


def index_names(schema: pa.Schema) -> list[str]:
    """The columns in which pandas stored its index."""
    stored = _pandas_notes(schema, "index_columns")
    return [name for name in stored if isinstance(name, str) and schema.get_field_index(name) >= 0]


def range_index(schema: pa.Schema, n_rows: int) -> pd.RangeIndex:
    """The range that pandas recorded in place of an index, if it still fits the rows."""
    for stored in _pandas_notes(schema, "index_columns"):
        if isinstance(stored, dict) and stored.get("kind") == "range":
            index = pd.RangeIndex(stored["start"], stored["stop"], stored["step"])
            if len(index) == n_rows:
                return index.rename(stored.get("name"))
    return pd.RangeIndex(n_rows)


def to_index(frame: pd.DataFrame) -> pd.Index:
    """Row labels from the columns that store them."""
    unnamed = ("__index_level_", "__null_dask_index__")
    names = [None if name.startswith(unnamed) else name for name in frame.columns]
    if len(names) > 1:
        return pd.MultiIndex.from_frame(frame, names=names)
    return pd.Index(frame.iloc[:, 0]).rename(names[0])


def beside(labels: pd.Index, names: Sequence[str]) -> pd.Index:
    """Labels for a frame that has these columns; pandas cannot merge on a name that both have."""
    return labels.set_names([None if name in names else name for name in labels.names])


def _portable(kind: pa.DataType) -> pa.DataType:
    """A type like this one, without Polars' views and unsigned codes, which PyArrow cannot take."""
    types = pa.types
    if types.is_string_view(kind):
        return pa.large_string()
    if types.is_binary_view(kind):
        return pa.large_binary()
    if types.is_dictionary(kind):
        codes = pa.int64() if types.is_unsigned_integer(kind.index_type) else kind.index_type
        return pa.dictionary(codes, _portable(kind.value_type), kind.ordered)
    if types.is_struct(kind):
        return pa.struct([field.with_type(_portable(field.type)) for field in kind])
    listed = types.is_list(kind) or types.is_large_list(kind) or types.is_fixed_size_list(kind)
    if listed and (items := _portable(kind.value_type)) != kind.value_type:
        return pa.large_list(items)
    return kind


def take_rows(table: pa.Table, rows: Array) -> pa.Table:
    arrays = [
        array if (kind := _portable(array.type)) == array.type else without_views(array, kind)
        for array in table.columns
    ]
    arrays = [plain_dictionary(a) if pa.types.is_dictionary(a.type) else a for a in arrays]
    return pa.table(arrays, names=table.column_names).take(rows)


def to_pandas(table: pa.Table, categories: Mapping[str, Column] | None = None) -> pd.DataFrame:
    """A frame of the table's columns, with ``categories`` in place of some."""
    # Nullable integers stay integers: as floats, long keys would lose digits.
    frame = table.replace_schema_metadata().to_pandas(integer_object_nulls=True)
    names, exact = table.column_names, {}
    for name, array in zip(names, table.columns, strict=True):
        if categories and name in categories and (column := categories[name]).declared:
            exact[name] = pd.Categorical.from_codes(column.values, column.labels, column.ordered)
        elif pa.types.is_integer(array.type) and array.null_count:
            exact[name] = frame[name].convert_dtypes()
    if not exact:
        return frame
    return pd.concat([frame.drop(columns=list(exact)), pd.DataFrame(exact)], axis=1)[names]


def from_table(table: pa.Table, legacy: bool) -> MemorySource:
    names, types = column_names(table.column_names), recorded_types(table.schema, legacy)
    stored = index_names(table.schema)
    if legacy:
        labels = pd.RangeIndex(table.num_rows)
    elif stored:
        labels = beside(to_index(to_pandas(table.select(stored))), names)
    else:
        labels = range_index(table.schema, table.num_rows)

    def column(name: str, positions: Array | None = None) -> Column:
        rows = table if positions is None else take_rows(table.select([name]), positions)
        return types.get(name, UNRECORDED).column(rows.column(name), name, legacy)

    def frame(positions: Array) -> pd.DataFrame:
        declared = [k for k in names if not legacy and types.get(k, UNRECORDED).categorical]
        categories = {name: column(name)[positions] for name in declared}
        return to_pandas(take_rows(table.select(names), positions), categories)

    source = MemorySource(names, labels, column, frame)
    source.index_names = stored
    return source

"""A frame as a Parquet table and a description, which between them keep its values and types."""

import json
from contextlib import suppress

import numpy as np
import pandas as pd
import pyarrow as pa

from subsampled_ols._helpers.messages import warn
from subsampled_ols.errors import DataWarning
from subsampled_ols.storage._codec import (
    FAILURES,
    fixed_bytes,
    identical,
    objects,
    read_back,
    storable,
    storable_or_text,
    time_zone,
)
from subsampled_ols.storage._schema import Stored


def to_parquet(columns: dict[str, pd.Series], *, compress: bool = True) -> bytes:
    plain = {} if compress else {"compression": None, "use_dictionary": False}
    return bytes(pd.DataFrame(columns).to_parquet(index=False, **plain))


def describe(rows: pd.DataFrame) -> tuple[dict[str, pd.Series], Stored]:
    """The index levels and then the columns, named by number, and what the manifest says of them.

    A column that Parquet would not give back as it is goes into the manifest.
    """
    levels = [rows.index.get_level_values(k) for k in range(rows.index.nlevels)]
    columns, others, dtypes = {}, {}, {}
    for number, given in enumerate([*levels, *(column for _, column in rows.items())]):
        key, part = str(number), pd.Series(given.array, dtype=given.dtype)
        if isinstance(part.dtype, np.dtype) and part.dtype.char in "?bhilqBHILQfd":
            columns[key] = part.astype(part.dtype.newbyteorder("="))
            continue
        dtypes[key] = part.dtype if storable(part.dtype) else None
        if _survives_parquet(part, read_back(dtypes[key])):
            columns[key] = part
            continue
        others[key] = values = part.astype(object).tolist()
        if not storable(values):
            others[key], dtypes[key] = storable_or_text(values), None
            warn(
                f"The values of {given.name!r} are Python objects, and were saved as text.",
                DataWarning,
            )
    return columns, {
        "index": storable_or_text(rows.index.names),
        "columns": storable_or_text(rows.columns),
        "others": others,
        "dtypes": dtypes,
        "multi_index": isinstance(rows.index, pd.MultiIndex),
        "header": {"names": storable_or_text(rows.columns.names), "dtype": rows.columns.dtype},
    }


def _survives_parquet(part: pd.Series, dtype: object) -> bool:
    import pyarrow.parquet as pq

    try:
        table = pq.ParquetFile(pa.py_buffer(to_parquet({"0": part}))).read(use_threads=False)
        found = _as_type(_columns(table)["0"], dtype)
        if part.dtype == object:  # equals() would take 1 for True, and None for NaN
            return found.dtype == object and identical(found.tolist(), part.tolist())
        return bool(found.equals(part) or (dtype is None and found.tolist() == part.tolist()))
    except FAILURES:
        return False


def _columns(table: pa.Table) -> dict[str, pd.Series]:
    """One at a time, because pandas cannot read back some of the type names that it writes."""
    metadata = table.schema.pandas_metadata
    entries = {entry["field_name"]: entry for entry in metadata["columns"]}
    columns = {}
    for key, values in zip(table.column_names, table.columns, strict=True):
        name, zone = entries[key]["numpy_type"], getattr(values.type, "tz", None)
        if zone and time_zone(zone) is None:  # dateutil's name for it was a path
            columns[key] = values.cast(pa.timestamp(values.type.unit, "UTC")).to_pandas()
        elif name.endswith("[pyarrow]"):
            columns[key] = pd.Series(pd.arrays.ArrowExtensionArray(values))
        elif pa.types.is_primitive(values.type) and name.startswith(("float", "int", "uint")):
            columns[key] = pd.Series(values.to_numpy(), copy=True)
        else:
            alone = json.dumps(metadata | {"columns": [entries[key]], "index_columns": []})
            columns[key] = pa.table({key: values}, metadata={"pandas": alone}).to_pandas()[key]
    return columns


def _as_type(part: pd.Series, dtype: object) -> pd.Series:
    """In the stored type, if these releases of pandas and Arrow can give it that."""
    if dtype is None:
        return part
    if not isinstance(dtype, np.dtype | pd.api.extensions.ExtensionDtype):
        raise TypeError("a column has no valid type")
    with suppress(*FAILURES):
        if isinstance(dtype, pd.CategoricalDtype):  # astype ignores the order of unordered ones
            labels = dtype.categories.astype(object)
            codes = labels.get_indexer(pd.Index(part.astype(object), dtype=object))
            return pd.Series(pd.Categorical.from_codes(codes, dtype=dtype))
        if isinstance(dtype, pd.ArrowDtype) and part.dtype != dtype:
            return pd.Series(pd.arrays.ArrowExtensionArray(_to_arrow(part, dtype.pyarrow_dtype)))
        return part.astype(dtype)
    return part


def _to_arrow(part: pd.Series, kind: pa.DataType) -> pa.Array:
    if pa.types.is_dictionary(kind):
        return _to_arrow(part, kind.value_type).dictionary_encode().cast(kind)
    if part.dtype == object:
        return pa.array([None if value is pd.NA else value for value in part], kind)
    return pa.array(part).cast(kind)


def fixed_size(described: Stored, rows: int) -> int:
    """The bytes that the described types take, whatever the values."""
    counts = [(dtype, rows) for dtype in described.get("dtypes", {}).values()]
    counts.append((described.get("header", {}).get("dtype"), len(described["columns"])))
    return sum(
        count * fixed_bytes(dtype.pyarrow_dtype)
        for dtype, count in counts
        if isinstance(dtype, pd.ArrowDtype)
    )


def restore(table: pa.Table, described: Stored, r: int) -> pd.DataFrame:
    """Version 1 describes only ``index``, ``columns`` and ``others``."""
    parts = _columns(table)
    for key, values in described["others"].items():
        parts[key] = pd.Series(objects(values), dtype=object)
    if any(len(part) != r for part in parts.values()):
        raise ValueError("its parts differ in size")
    dtypes, names = described.get("dtypes", {}), described["index"]
    ordered = [_as_type(parts[str(k)], dtypes.get(str(k))) for k in range(len(parts))]
    levels = [pd.Index(part.array, dtype=part.dtype) for part in ordered[: len(names)]]
    several = described.get("multi_index", len(names) > 1)
    index = pd.MultiIndex.from_arrays(levels) if several else levels[0]
    header = pd.Index(described["columns"])
    if stored := described.get("header"):
        if len(stored["names"]) == 1:
            labels = _as_type(
                pd.Series(objects(described["columns"]), dtype=object), stored["dtype"]
            )
            header = pd.Index(labels.array, dtype=labels.dtype)
        header = header.set_names(stored["names"])
    rows = pd.DataFrame(dict(enumerate(ordered[len(names) :])), index=ordered[0].index)
    return rows.set_axis(index.set_names(names)).set_axis(header, axis=1)


def register_pandas_types() -> None:
    """Arrow knows pandas' periods and intervals only once pandas has converted one."""
    pa.array(pd.array([], dtype="period[D]"))

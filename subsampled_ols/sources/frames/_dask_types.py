"""Give the columns of a Dask frame the types that they have when its files are read by path.

Dask reads folders such as ``year=2008`` as categories, whereas by path they are numbers. It also
orders stored categories that are numbers as they come, whereas by path they ascend.
"""

from collections.abc import Iterator
from typing import Any

import pandas as pd
import pyarrow as pa
from dask.dataframe import DataFrame, Series

from subsampled_ols.sources.arrow._tables import recorded_types
from subsampled_ols.sources.files._headers import partition_values

_NUMBERS = {"int64": "Int64", "double": "float64"}
_Step = Any  # of Dask's expression for a frame; its classes are private


def _number_type(kind: pd.CategoricalDtype) -> str | None:
    return _NUMBERS.get(str(partition_values(map(str, kind.categories)).type))


def _ascending(part: pd.Series, ordered: bool) -> pd.Series:
    return part.cat.reorder_categories(part.cat.categories.sort_values(), ordered=ordered)


def _categorical(meta: object) -> dict[str, pd.CategoricalDtype]:
    frame = meta.to_frame() if isinstance(meta, pd.Series) else meta
    kinds = frame.dtypes.items() if isinstance(frame, pd.DataFrame) else ()
    return {name: kind for name, kind in kinds if isinstance(kind, pd.CategoricalDtype)}


def _asked_for(steps: list[_Step]) -> Iterator[str]:
    """The columns that the user made categorical."""
    for step in steps:
        if type(step).__name__ == "Categorize":
            yield from step.operand("categories")
        elif type(step).__name__ == "AsType":
            asked = step.operand("dtypes")
            yield from (
                k for k in _categorical(step._meta) if not isinstance(asked, dict) or k in asked
            )


def _stored(step: _Step) -> Iterator[tuple[pd.CategoricalDtype, str, str | bool]]:
    """Each categorical type that a reader made, with its column and what the files say of it.

    That is the name of a type of numbers, or for true categories whether they are ordered.
    """
    info = getattr(step, "_dataset_info", {})
    schema, folders = info.get("schema") or pa.schema([]), info.get("partition_names") or ()
    recorded = recorded_types(schema)
    for name, kind in _categorical(step._meta).items():
        if name in recorded and recorded[name].categorical:
            if pa.types.is_primitive(schema.field(name).type):
                yield kind, name, recorded[name].ordered
        elif (name in folders or kind.categories.dtype.kind in "iu") and (to := _number_type(kind)):
            yield kind, name, to


def _one_value(part: pd.Series) -> pd.Series:
    return pd.Series([part.nunique() <= 1])


def _retyped(frame: DataFrame, name: str, to: str | bool) -> Series:
    if isinstance(to, str):
        return frame[name].astype(to)
    return frame[name].map_partitions(_ascending, to, meta=frame[name]._meta)


def _may_be_folders(kind: pd.CategoricalDtype) -> bool:
    """PyArrow reads the numbers in folders' names as 32-bit integers, or else as text."""
    values = kind.categories.dtype
    inferred = values == "int32" or values.kind not in "iuf"
    return inferred and not kind.ordered and len(kind.categories) > 0 and bool(_number_type(kind))


def typed_as_by_path(frame: DataFrame) -> tuple[DataFrame, dict[str, str]]:
    """The frame, and a warning for each column whose origin can no longer be told."""
    steps = list(frame.expr.walk()) if hasattr(frame, "expr") else []
    own = set(_asked_for(steps))
    kinds = {k: kind for k, kind in _categorical(frame._meta).items() if k not in own}
    columns: dict[str, Series] = {}
    doubts = {}
    for step in steps:
        if not type(step).__name__.startswith(("ReadParquet", "FromGraph")):
            continue
        made = _categorical(step._meta)
        if type(step).__name__ != "FromGraph":
            for kind, stored, to in _stored(step):
                # A column keeps its type when it is renamed or copied.
                names = [k for k in kinds if kinds[k] == kind and (k == stored or k not in made)]
                columns |= {k: _retyped(frame, k, to) for k in names if stored not in own}
        else:  # persisted, so only its values are known
            for name, kind in kinds.items():
                if kind not in made.values() or not _may_be_folders(kind):
                    continue
                constant = frame[name].map_partitions(_one_value, meta=(None, bool)).compute().all()
                if constant and (frame.npartitions > 1 or "parquet" in step._name):
                    columns[name] = _retyped(frame, name, str(_number_type(kind)))
                    doubtful = "parquet" not in step._name
                else:
                    doubtful = kind.categories.dtype == "int32"
                if doubtful:
                    doubts[name] = (
                        f"Column {name!r} holds numbers as categories, as Dask gives them for the "
                        f"folders of a partition. It was read as "
                        f"{'numbers' if name in columns else 'levels'}. Say which you mean, with "
                        f"astype({{{name!r}: 'float64'}}) or astype({{{name!r}: 'category'}})."
                    )
    return frame.assign(**columns) if columns else frame, doubts

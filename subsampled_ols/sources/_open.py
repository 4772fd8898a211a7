"""Choose the source for whatever the user passed as ``data``."""

import os
from collections.abc import Mapping, Sequence
from dataclasses import replace
from pathlib import Path
from typing import Any

import numpy as np
import pandas as pd
import pyarrow as pa

from subsampled_ols._helpers.messages import listing
from subsampled_ols._helpers.types import Data, FilePath
from subsampled_ols.errors import FileError, InputTypeError, OptionError
from subsampled_ols.sources._base import Source
from subsampled_ols.sources._columns import to_legacy_column
from subsampled_ols.sources._options import ReadOptions
from subsampled_ols.sources.arrow import _tables
from subsampled_ols.sources.files._io import File
from subsampled_ols.sources.formats._converted import Tables, Text
from subsampled_ols.sources.frames import _engines, _memory

_DETECT = ReadOptions()


def open_source(data: Data, options: ReadOptions = _DETECT, *, legacy: bool = False) -> Source:
    """``legacy`` reads rows, values and levels as 0.1.0 did, so that its plans still match."""
    places: Any = [data] if isinstance(data, str | os.PathLike) else data
    listed = isinstance(places, list | tuple) and len(places) > 0
    if listed and all(isinstance(place, str | os.PathLike) for place in places):
        return _open_files(places, options, legacy)
    options.require_suited("frame")
    if options.storage:
        raise OptionError("storage_options is for URLs such as 's3://bucket/lake/'. Leave it out.")
    source = _open_object(data, legacy)
    if legacy and isinstance(source, _memory.MemorySource):
        source.convert = to_legacy_column
    return source


def _open_object(data: Any, legacy: bool) -> Source:
    # Optional libraries are recognised by name, so that none has to be imported.
    library, kind = type(data).__module__.lstrip("_").split(".")[0], type(data).__name__
    if isinstance(data, pd.DataFrame):
        return _memory.from_pandas(data)
    if isinstance(data, Mapping):
        return _memory.from_mapping(data)
    if isinstance(data, np.ndarray) and data.dtype.names:
        return _memory.from_mapping({name: data[name] for name in data.dtype.names})
    if isinstance(data, pa.Table | pa.RecordBatch):
        return _tables.from_table(pa.table(data), legacy)
    if (library, kind) == ("polars", "DataFrame"):
        return _engines.from_polars(data)
    if (library, kind) == ("polars", "LazyFrame"):
        return _engines.from_lazy_frame(data, legacy)
    if kind == "DuckDBPyRelation":
        return _engines.from_duckdb(data, legacy)
    if library == "pyarrow" and kind.endswith("Dataset") and hasattr(data, "count_rows"):
        from subsampled_ols.sources.arrow._dataset import from_dataset

        return from_dataset(data, legacy)
    if (library, kind) == ("deltalake", "DeltaTable"):
        from subsampled_ols.sources.files import _delta

        return _delta.from_table(data)
    if library.startswith("dask") and kind == "DataFrame":
        from subsampled_ols.sources.frames._dask import DaskSource

        return DaskSource(data, legacy)
    raise InputTypeError(
        f"data cannot be a {kind}. Pass a pandas, Polars or Dask frame, an Arrow table or "
        "dataset, a DuckDB relation, a DeltaTable, a dict of arrays, or the paths of files."
    )


def _open_files(places: Sequence[FilePath], options: ReadOptions, legacy: bool) -> Source:
    from subsampled_ols.sources.files import _delta, _headers, _logs, _paths
    from subsampled_ols.sources.formats._known import converted
    from subsampled_ols.sources.formats._meanings import reconcile

    search = _paths.LegacySearch() if legacy else _paths.Search()
    try:
        paths, tails = _paths.expand(places, options.storage, search)
    except _logs.LoggedTableError:
        if len(places) > 1 or (table := _delta.table_at(places[0], options.storage)) is None:
            raise
        options.require_suited("parquet")
        return _delta.from_folder(table)
    # A columnar file is known by its name, but any other may be anything.
    files = [
        path if _paths.file_format(path) in ("parquet", "feather") else converted(path, options)
        for path in paths
    ]
    reconcile(files, options)
    forms = {_form(file): file for file in files}
    if len(forms) > 1:
        raise FileError(
            f"The files are of different formats: {listing(map(str, forms.values()))}. Choose "
            "one kind, with a pattern such as '*.parquet'."
        )
    hive = _headers.hive_columns(tails) if len(paths) > 1 or tails[0] != paths[0] else {}
    source = _open_format(next(iter(forms)), files, hive, options, legacy)
    # Numbered parts keep the order of the table that was written; partitions have no such order.
    if hive and len(places) == 1 and not getattr(source, "label_columns", ()):
        source.label_caveat = _paths.order_caveat(paths)
    return source


def _form(file: File) -> str:
    from subsampled_ols.sources.files._paths import file_format

    if isinstance(file, Text):
        return "records" if file.headed else "cells"
    return "tables" if isinstance(file, Tables) else file_format(file) or "csv"


def _open_format(
    form: str,
    files: list[File],
    hive: Mapping[str, pa.Array],
    options: ReadOptions,
    legacy: bool,
) -> Source:
    from subsampled_ols.sources.csv import CsvFiles
    from subsampled_ols.sources.files import _columnar

    options.require_suited(form)
    if form in ("cells", "records"):  # we wrote this text, so nothing about it need be guessed
        decimal = options.decimal or "."
        options = replace(options, encoding="utf-8", delimiter=",", decimal=decimal, multiline=True)
    if form == "records":
        options = replace(options, skip_rows=0, skip_after_header=0, skip_footer=0)
    if form in ("csv", "cells", "records"):
        return CsvFiles(files, hive, options, legacy)
    try:
        kind = _columnar.ParquetFiles if form == "parquet" else _columnar.BatchFiles
        return kind(files, hive, legacy)
    except FileError as error:
        paths = [file for file in files if isinstance(file, Path)]
        # Arrow knows every type in a schema but Polars' integers of 128 bits.
        if not isinstance(error.__cause__, pa.ArrowNotImplementedError) or paths != files:
            raise
        return _engines.scan_with_polars(paths, form, hive)

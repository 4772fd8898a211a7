"""Polars frames and DuckDB relations."""

import glob
from collections.abc import Callable, Iterable, Mapping, Sequence
from pathlib import Path
from typing import TYPE_CHECKING, Any

import numpy as np
import pandas as pd
import pyarrow as pa

from subsampled_ols._helpers.messages import listing
from subsampled_ols._helpers.types import Array
from subsampled_ols.errors import FileError
from subsampled_ols.sources._columns import as_ordered, polars_to_arrow
from subsampled_ols.sources.arrow._batches import BATCH_ROWS
from subsampled_ols.sources.arrow._spool import Spool, SpooledSource, spooled
from subsampled_ols.sources.arrow._tables import take_rows, to_pandas
from subsampled_ols.sources.files._io import first_bytes
from subsampled_ols.sources.frames._memory import MemorySource

if TYPE_CHECKING:
    import polars


def _polars_table(frame: "polars.DataFrame") -> pa.Table:
    return pa.table([polars_to_arrow(series) for series in frame], names=frame.columns)


def from_polars(frame: "polars.DataFrame") -> MemorySource:
    def rows(positions: Array) -> pd.DataFrame:
        return to_pandas(take_rows(_polars_table(frame[positions]), np.arange(len(positions))))

    def column(name: str, positions: Array | None) -> "polars.Series":
        return frame.get_column(name) if positions is None else frame.get_column(name)[positions]

    return MemorySource(frame.columns, pd.RangeIndex(frame.height), column, rows)


class _Query(SpooledSource):
    """Columns are asked for by their place: an engine may take a name for a pattern, or fold it."""

    def __init__(
        self, names: Sequence[str], read: Callable[[list[int]], Iterable[pa.Table]], legacy: bool
    ) -> None:
        super().__init__(names, legacy)
        self._read = read

    def load(self, names: Sequence[str]) -> Spool:
        places = {name: place for place, name in enumerate(self.names)}
        tables = self._read([places[name] for name in names])
        return spooled((table.rename_columns(list(names)) for table in tables), "Reading")


def from_duckdb(relation: Any, legacy: bool) -> SpooledSource:
    def read(places: list[int]) -> Iterable[pa.Table]:
        chosen = relation.project(", ".join(f"#{place + 1} AS c{place}" for place in places))
        reader = getattr(chosen, "to_arrow_reader", None) or chosen.fetch_arrow_reader
        for batch in reader(BATCH_ROWS):
            # DuckDB's dictionaries are ENUMs, whose order is the user's.
            yield pa.table(list(map(as_ordered, batch.columns)), names=batch.schema.names)

    return _Query(relation.columns, read, legacy)


def from_lazy_frame(frame: "polars.LazyFrame", legacy: bool = False) -> SpooledSource:
    def read(places: list[int]) -> Iterable[pa.Table]:
        import polars

        chosen = frame.select(polars.nth(places))
        if hasattr(chosen, "collect_batches"):
            parts = chosen.collect_batches(chunk_size=BATCH_ROWS)
        else:
            parts = chosen.collect().iter_slices(BATCH_ROWS)
        return (part.to_arrow() if legacy else _polars_table(part) for part in parts)

    return _Query(frame.collect_schema().names(), read, legacy)


def scan_with_polars(paths: list[Path], form: str, hive: Mapping[str, pa.Array]) -> SpooledSource:
    """PyArrow cannot open a file in which Polars stored integers of 128 bits."""
    try:
        import polars
    except ImportError:
        raise FileError(
            f"{listing(map(str, paths))} has a column of 128-bit integers, which only Polars "
            "reads. Install polars, or write the file without that column."
        ) from None
    scan = polars.scan_parquet if form == "parquet" else polars.scan_ipc
    parts = []
    for number, path in enumerate(paths):
        if form == "parquet" or first_bytes(path).startswith(b"ARROW1"):
            part = scan(glob.escape(str(path)), hive_partitioning=False)
        else:  # Polars cannot scan a stream
            part = polars.read_ipc_stream(path).lazy()
        stored = part.collect_schema()
        constants = {k: values[number].as_py() for k, values in hive.items() if k not in stored}
        parts.append(part.with_columns(polars.lit(v).alias(k) for k, v in constants.items()))
    return from_lazy_frame(polars.concat(parts, how="diagonal_relaxed"))

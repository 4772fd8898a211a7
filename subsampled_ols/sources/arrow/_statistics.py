"""The least and greatest value that a Parquet footer records for each row group."""

from contextlib import suppress
from typing import NamedTuple

import numpy as np
import pyarrow as pa
import pyarrow.compute as pc
import pyarrow.parquet as pq

from subsampled_ols._helpers.types import Array
from subsampled_ols.sources.arrow._tables import is_text

_ORDERED = ("numbers", "text", "bool", "times with a zone", "times without a zone")


class Statistics(NamedTuple):
    low: pa.Array  # null where it is not known. NaN has no part in either bound
    high: pa.Array
    nulls: Array  # how many there are, or -1

    def constant(self) -> Array:
        """Whether a row group has one text in all its rows. Among numbers a NaN might hide."""
        if family(self.low.type) != "text":
            return np.zeros(len(self.nulls), bool)
        same = pc.equal(self.low.cast(pa.large_string()), self.high.cast(pa.large_string()))
        return np.asarray(same.fill_null(False)) & (self.nulls == 0)


def family(kind: pa.DataType) -> str | None:
    """Types of one family can stand in the same column of different files."""
    types = pa.types
    if types.is_dictionary(kind):
        return family(kind.value_type)
    if types.is_integer(kind) or types.is_floating(kind) or types.is_decimal(kind):
        return "numbers"
    if types.is_timestamp(kind) or types.is_date(kind):
        return "times with a zone" if getattr(kind, "tz", None) else "times without a zone"
    if types.is_temporal(kind):
        return "durations" if types.is_duration(kind) else "times of day"
    return None if types.is_null(kind) else "text" if is_text(kind) else str(kind)


def _array(values: list[object], kind: pa.DataType) -> pa.Array:
    if not pa.types.is_dictionary(kind):
        return pa.array(values, pa.large_string() if is_text(kind) else kind)
    coded = _array(values, kind.value_type).dictionary_encode()
    return pa.DictionaryArray.from_arrays(coded.indices, coded.dictionary, ordered=kind.ordered)


def statistics(metadata: pq.FileMetaData, groups: list[int], field: pa.Field) -> Statistics | None:
    """None if they cannot be used. Arrow withholds those of writers known to get them wrong."""
    leaves = (metadata.schema.column(k) for k in range(metadata.num_columns))
    places = [k for k, leaf in enumerate(leaves) if leaf.path == leaf.name == field.name]
    if len(places) != 1 or family(field.type) not in _ORDERED:
        return None
    found = [metadata.row_group(group).column(places[0]).statistics for group in groups]
    nulls = [k.null_count if k is not None and k.has_null_count else -1 for k in found]
    found = [k if k is not None and k.has_min_max else None for k in found]
    # Text may be cut within a character, a time may be beyond Python's, and a half float is bytes.
    with suppress(ValueError, TypeError, OverflowError, pa.ArrowException):
        low = _array([None if k is None else k.min for k in found], field.type)
        high = _array([None if k is None else k.max for k in found], field.type)
        return Statistics(low, high, np.array(nulls, np.int64))
    return None

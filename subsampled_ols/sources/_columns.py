"""One representation for a column, whichever library it came from.

The less usual types are read as follows.

- Ordered categories, a Polars Enum: In their order. Parquet does not store the order of categories
  that are numbers, so those ascend; a folder's name loses the order of text, with a warning.
- Decimals: As the nearest floats.
- Whole numbers of over 15 digits: As floats in arithmetic, and with every digit in comparisons, as
  levels or as ``groups``.
- 128-bit integers in a file: Only with Polars installed.
- Categories in one file and numbers in the next: As numbers, with a warning that names the files.
- Times in several zones: In the zone of the first file, with a warning. Times with and without a
  zone are refused.
"""

import sys
from collections.abc import Hashable, Sequence
from dataclasses import dataclass, replace
from typing import TYPE_CHECKING, Any, Literal

import numpy as np
import pandas as pd
import pyarrow as pa
import pyarrow.compute as pc
from pandas.api.extensions import ExtensionArray

from subsampled_ols._helpers.threads import in_worker, ordered_map, thread_count
from subsampled_ols._helpers.types import Array
from subsampled_ols.errors import DataError
from subsampled_ols.sources._hashing import short_text_codes
from subsampled_ols.sources._provenance import UNKNOWN, Provenance

if TYPE_CHECKING:
    import polars

Kind = Literal["float", "integer", "boolean", "label", "time"]

EXACT_FLOATS = 2**53  # from here on, floats skip whole numbers
_LONG_TEXT = 2**20


@dataclass(frozen=True, slots=True)
class Column:
    """Values, some of which may be missing.

    Floats mark a missing value with NaN, labels with code -1, and the other kinds in ``mask``,
    under which any value may stand. Numbers may be two-dimensional, a row to each observation.
    """

    kind: Kind
    values: Any
    mask: Array | None = None
    labels: Sequence[Hashable] = ()
    declared: bool = False  # whether the order of the labels is the user's own
    ordered: bool = False  # whether that order allows < and >
    exact: Array | None = None  # Python numbers, where floats would merge long keys
    provenance: Provenance = UNKNOWN

    def __len__(self) -> int:
        return len(self.values)

    def __getitem__(self, rows: slice | Array) -> "Column":
        mask = None if self.mask is None else self.mask[rows]
        exact = None if self.exact is None else self.exact[rows]
        levels = self.labels, self.declared, self.ordered
        return Column(self.kind, self.values[rows], mask, *levels, exact, self.provenance)

    def missing(self) -> Array:
        if self.kind == "float":
            nan = np.isnan(self.values)
            return np.asarray(nan if nan.ndim == 1 else nan.any(axis=1))
        if self.kind == "label":
            return np.asarray(self.values < 0)
        return np.zeros(len(self), bool) if self.mask is None else self.mask

    def floats(self) -> Array:
        """Numbers or booleans as float64, with NaN where missing."""
        values = np.asarray(self.values, dtype=np.float64)
        if self.mask is not None:
            values[self.mask] = np.nan
        return values

    def coded(self) -> "Column":
        """The same values as labels."""
        if self.kind == "label":
            return self
        codes, uniques = pd.factorize(native(self.values) if self.exact is None else self.exact)
        if self.mask is not None:
            codes[self.mask] = -1
        return Column("label", codes, labels=uniques.tolist(), provenance=self.provenance)

    def compacted(self) -> "Column":
        """Without the labels that no row has, which would be costly to send to another process."""
        if self.kind != "label":
            return self
        present, codes = np.unique(np.append(-1, self.values), return_inverse=True)
        return replace(self, values=codes[1:] - 1, labels=[self.labels[k] for k in present[1:]])

    def objects(self) -> Array:
        """A Python object for each row, None where missing."""
        coded = self.coded()
        if len(coded.labels) > len(coded):
            picked = (coded.labels[code] if code >= 0 else None for code in coded.values)
            return np.fromiter(picked, object, len(coded))
        table = np.fromiter([*coded.labels, None], object, len(coded.labels) + 1)
        return np.asarray(table[coded.values])


def native(values: Any) -> Any:
    """In this machine's byte order, without which pandas can neither hash nor take values."""
    if not isinstance(getattr(values, "dtype", None), np.dtype) or values.dtype.isnative:
        return values
    return values.astype(values.dtype.newbyteorder("="))


def computed(value: Any) -> Any:
    """A Dask Series, frame or array as pandas' or NumPy's, so that its index can be matched."""
    return value.compute() if hasattr(type(value), "__dask_graph__") else value


def as_ordered(array: pa.Array) -> pa.Array:
    if not pa.types.is_dictionary(array.type):
        return array
    return pa.DictionaryArray.from_arrays(array.indices, array.dictionary, ordered=True)


def without_views(array: pa.Array, kind: pa.DataType) -> pa.Array:
    """Cast an array that may hold the views that Polars writes for text."""
    try:
        return array.cast(kind)
    except pa.ArrowNotImplementedError:  # before PyArrow 18
        return pa.array(array.to_pylist(), kind)


def polars_to_arrow(series: "polars.Series") -> pa.Array:
    """With an Enum's order, and with decimals for integers of 128 bits, which Arrow lacks."""
    if type(series.dtype).__name__ == "Enum":
        return as_ordered(series.to_arrow())
    if "Int128" not in str(series.dtype):
        return series.to_arrow()
    if series.dtype.is_nested():
        return pa.array([None if item is None else str(item) for item in series.to_list()])
    try:
        digits = series.cast(str).to_arrow().cast(pa.large_string())
    except sys.modules["polars"].exceptions.InvalidOperationError:  # in early releases
        digits = pa.array([k if k is None else str(k) for k in series.to_list()], pa.large_string())
    longest = pc.max(pc.utf8_length(pc.utf8_ltrim(digits, "-"))).as_py() or 0
    return digits.cast(pa.decimal128(38) if longest <= 38 else pa.decimal256(39))


def to_legacy_column(values: Any, name: str) -> Column:
    """As release 0.1.0 read it: decimals rounded by Arrow, and long keys as floats."""
    if type(values).__module__.startswith("polars"):
        values = (values.cast(float) if str(values.dtype).endswith("Int128") else values).to_arrow()
    if str(getattr(values, "dtype", "")).startswith("decimal"):  # pandas, backed by Arrow
        values = pa.array(values)
    if isinstance(values, pa.Array | pa.ChunkedArray) and pa.types.is_decimal(values.type):
        values = values.cast(pa.float64())
    return replace(to_column(values, name), exact=None)


def to_column(values: Any, name: str) -> Column:
    """Normalise a NumPy, pandas, Arrow or Polars array, without a copy where possible."""
    if type(values) is np.ndarray and values.ndim:
        return _from_numpy(values, name)
    if type(values).__module__.startswith("polars"):
        values = polars_to_arrow(values)
    if isinstance(values, pa.Array | pa.ChunkedArray):
        return from_arrow(values, name)
    if isinstance(values, pd.Series | pd.Index):
        plain = isinstance(values.dtype, np.dtype)
        values = values.to_numpy() if plain else values.array
    if isinstance(values, ExtensionArray):
        return _from_extension(values, name)
    if isinstance(values, np.ma.MaskedArray):
        long = values.dtype.kind in "iu" and _has_long_keys(values.compressed())
        filler = float if values.dtype.kind in "fiu" and not long else object
        values = np.ma.filled(values.astype(filler), np.nan)
    try:
        array = np.asarray(values)
        if array.dtype.kind == "U" and not isinstance(values, np.ndarray):
            array = np.array(values, dtype=object)  # NumPy would spell a NaN as "nan"
    except ValueError as error:
        raise _unusable(name, "rows of unequal length") from error
    return _from_numpy(np.atleast_1d(array), name)


def _unusable(name: str, what: object) -> DataError:
    return DataError(f"{name!r} holds {what}. Convert it to real numbers, booleans or text.")


def _from_numpy(array: Array, name: str) -> Column:
    if array.ndim > 2 or array.dtype.kind in "cV":
        raise _unusable(name, f"a {array.ndim}-dimensional array of {array.dtype}")
    if array.dtype.kind == "f":
        return Column("float", array)
    array = native(array)
    if array.dtype.kind in "iu":
        return Column("integer", array)
    if array.dtype.kind == "b":
        return Column("boolean", array)
    if array.ndim == 2:
        parts = [_from_numpy(part, name) for part in array.T]
        if len(parts) == 1:
            return parts[0]
        if any(part.kind in ("label", "time") for part in parts):
            raise _unusable(name, "a matrix with text or dates in it")
        return Column("float", np.column_stack([part.floats() for part in parts]))
    if array.dtype.kind in "mM":
        return _times(pd.array(array))
    return _from_objects(array.astype(object, copy=False), name)


def _times(values: ExtensionArray) -> Column:
    return Column("time", values, np.asarray(pd.isna(values)))


def _from_objects(array: Array, name: str) -> Column:
    try:
        codes, uniques = pd.factorize(array)
    except TypeError as error:
        raise _unusable(name, "lists or other containers") from error
    inferred = pd.api.types.infer_dtype(uniques)
    if inferred in ("datetime", "datetime64", "date"):
        try:
            return _times(pd.to_datetime(array).array)
        except ValueError as error:
            raise DataError(
                f"{name!r} holds times in several zones, or out of pandas' range. Convert it with "
                "pd.to_datetime(..., utc=True)."
            ) from error
    if inferred in ("timedelta", "timedelta64"):
        return _times(pd.to_timedelta(array).array)
    if inferred == "boolean":
        return Column("boolean", uniques.astype(bool)[codes], codes < 0)
    if inferred == "integer" and max(map(abs, uniques)) < 2**63:
        return Column("integer", uniques.astype(np.int64)[codes], codes < 0)
    if all(hasattr(value, "__float__") and not isinstance(value, str) for value in uniques):
        if any(isinstance(value, complex) for value in uniques):
            raise _unusable(name, "complex numbers")
        floats = uniques.astype(float)
        exact = _exact(uniques, floats)[codes] if _has_long_keys(floats) else None
        return Column("float", np.append(floats, np.nan)[codes], exact=exact)
    return Column("label", codes, labels=uniques.tolist())


def _has_long_keys(numbers: Array) -> bool:
    return bool(np.any(np.abs(numbers) >= EXACT_FLOATS))


def _exact(numbers: Array, floats: Array) -> Array:
    """Each number as a float if that loses no whole digit, else as an integer; and then None."""
    pairs = zip(numbers, floats.tolist(), strict=True)
    kept = [int(n) if EXACT_FLOATS <= abs(near) < np.inf else near for n, near in pairs]
    return np.array([*kept, None], object)


def _from_extension(array: ExtensionArray, name: str) -> Column:
    dtype = array.dtype
    if isinstance(dtype, pd.CategoricalDtype):
        return Column("label", array.codes, None, array.categories.tolist(), True, array.ordered)
    if isinstance(dtype, pd.DatetimeTZDtype | pd.PeriodDtype):
        return _times(array)
    if isinstance(dtype, pd.IntervalDtype) or not hasattr(array, "__arrow_array__"):
        return _from_numpy(np.asarray(array), name)
    return from_arrow(pa.array(array), name)


def from_arrow(array: pa.Array | pa.ChunkedArray, name: str, *, declared: bool = False) -> Column:
    types = pa.types
    if types.is_string_view(array.type):
        array = without_views(array, pa.large_string())
    if types.is_string(array.type) or types.is_large_string(array.type):
        if found := short_text_codes(array):
            return Column("label", found[0], None, found[1])
        array, declared = _encoded(array), False
    elif types.is_dictionary(array.type):
        array = plain_dictionary(array)
    if isinstance(array, pa.ChunkedArray):
        array = array.chunk(0) if array.num_chunks == 1 else array.combine_chunks()
    kind = array.type
    if types.is_dictionary(kind):
        return _from_dictionary(array, declared)
    if types.is_floating(kind):
        return Column("float", array.to_numpy(zero_copy_only=False))
    if types.is_decimal(kind):
        return _from_decimals(array, name)
    if types.is_null(kind):
        return from_arrow(array.cast(pa.float64()), name)
    if types.is_integer(kind):
        return Column("integer", _unmasked(array), _nulls(array))
    if types.is_boolean(kind):
        return Column("boolean", _unmasked(array), _nulls(array))
    return to_column(array.to_pandas(), name)


def _encoded(text: pa.Array | pa.ChunkedArray) -> pa.Array | pa.ChunkedArray:
    """Threads share a long column. Its labels are in the order of their first rows either way."""
    if len(text) < _LONG_TEXT or in_worker():
        return text.dictionary_encode()
    size = -(-len(text) // thread_count())
    parts = ordered_map(
        pc.dictionary_encode, (text.slice(k, size) for k in range(0, len(text), size))
    )
    return pa.chunked_array([chunk for part in parts for chunk in getattr(part, "chunks", [part])])


def _unmasked(array: pa.Array) -> Array:
    """Integers or booleans as they lie in memory, whether null or not."""
    if array.null_count:
        array = pa.Array.from_buffers(
            array.type, len(array), [None, array.buffers()[1]], 0, array.offset
        )
    return np.asarray(array.to_numpy(zero_copy_only=False))


def _nulls(array: pa.Array) -> Array | None:
    if not array.null_count:
        return None
    first, skipped = divmod(array.offset, 8)
    end = skipped + len(array)
    valid = np.frombuffer(array.buffers()[0], np.uint8, -(-end // 8), first)
    return np.unpackbits(~valid, bitorder="little")[skipped:end].view(bool)


def plain_dictionary(array: pa.Array | pa.ChunkedArray) -> pa.Array | pa.ChunkedArray:
    """With one code for each value. Arrow lets a dictionary repeat a value or hold a null."""
    if isinstance(array, pa.ChunkedArray):
        return pa.chunked_array(list(map(plain_dictionary, array.chunks)), array.type)
    values = array.dictionary
    if pa.types.is_floating(values.type):
        values = pa.array(values.to_numpy(zero_copy_only=False) + 0, values.type, from_pandas=True)
    try:
        coded = values.dictionary_encode()
    except pa.ArrowNotImplementedError:  # pandas' intervals, which are distinct
        return array
    if len(coded.dictionary) == len(values):
        return array
    codes = coded.indices.take(array.indices).cast(array.type.index_type)
    return pa.DictionaryArray.from_arrays(codes, coded.dictionary, ordered=array.type.ordered)


def _from_dictionary(array: pa.Array, declared: bool) -> Column:
    kind = array.type
    codes = array.indices.cast(pa.int32()).fill_null(-1).to_numpy()
    labels = array.dictionary.to_pylist()
    if labels and isinstance(labels[0], dict):  # pandas' intervals
        closed = getattr(kind.value_type, "closed", "right")
        labels = [pd.Interval(**ends, closed=closed) for ends in labels]
    return Column("label", codes, None, labels, declared or kind.ordered, kind.ordered)


def _from_decimals(array: pa.Array, name: str) -> Column:
    """The nearest floats. Arrow's own cast turns 0.35 into 0.35000000000000003."""
    kind = array.type
    if pa.types.is_decimal128(kind) and 0 <= kind.scale <= 22 and len(array):
        words = np.frombuffer(array.buffers()[1], np.int64, 2 * len(array), 16 * array.offset)
        low, high = words[::2], words[1::2]
        if np.array_equal(high, low >> 63) and not _has_long_keys(floats := low.astype(float)):
            floats /= 10.0**kind.scale  # both are exact, so their ratio is rounded correctly
            if (mask := _nulls(array)) is not None:
                floats[mask] = np.nan
            return Column("float", floats)
    floats = array.cast(pa.string()).cast(pa.float64()).to_numpy(zero_copy_only=False)
    if _has_long_keys(floats):
        return _from_objects(array.to_numpy(zero_copy_only=False), name)
    return Column("float", floats)


def with_labels(column: Column, labels: Sequence[Hashable]) -> Column:
    """The same values, coded by their place among these labels, or missing if not among them."""
    if column.labels == labels:
        return column
    places = {label: place for place, label in enumerate(labels)}
    table = np.array([*(places.get(label, -1) for label in column.labels), -1], np.int32)
    return replace(column, values=table[column.values], labels=labels)


def concatenate(parts: Sequence[Column], name: str) -> Column:
    """Join pieces of one column. Labels match by value, never by code."""
    if len(parts) == 1:
        return parts[0]
    return replace(_joined(parts, name), provenance=parts[0].provenance)


def _joined(parts: Sequence[Column], name: str) -> Column:
    kinds = {part.kind for part in parts}
    if kinds == {"label"}:
        fullest = max(parts, key=lambda part: len(part.labels))
        if all(_fits_within(part, fullest) for part in parts):
            codes = [with_labels(part, fullest.labels).values for part in parts]
            return replace(fullest, values=np.concatenate(codes))
    if kinds in ({"float"}, {"integer"}, {"boolean"}) and all(p.exact is None for p in parts):
        values = np.concatenate([part.values for part in parts])
        if values.dtype.kind != "f" or kinds == {"float"}:  # int64 and uint64 make floats
            incomplete = any(part.mask is not None for part in parts)
            mask = np.concatenate([part.missing() for part in parts]) if incomplete else None
            return Column(parts[0].kind, values, mask)
    objects = np.concatenate([part.objects() for part in parts])
    if all(part.declared for part in parts):
        return _from_extension(pd.Categorical(objects, ordered=parts[0].ordered), name)
    return _from_objects(objects, name)


def _fits_within(part: Column, fullest: Column) -> bool:
    if part.labels is fullest.labels or part.labels == fullest.labels:
        return True
    return part.declared and fullest.declared and set(part.labels) <= set(fullest.labels)

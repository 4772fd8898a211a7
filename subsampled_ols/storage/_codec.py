"""Values to JSON and back. Decoding builds only the types listed here."""

import base64
import datetime
import math
import re
import uuid
from collections.abc import Callable, Iterable
from decimal import Decimal
from fractions import Fraction
from typing import Any

import numpy as np
import pandas as pd
import pyarrow as pa

from subsampled_ols._helpers.types import Array

# What a conversion by NumPy, pandas or Arrow raises when it cannot take a value.
FAILURES = (
    *(ValueError, TypeError, LookupError, AttributeError, ArithmeticError, RuntimeError),
    *(OSError, AssertionError, pa.ArrowException),
)
_LONGEST_INTEGER = 2_000  # bits; Python refuses to print much longer ones in decimal
_DATEUTIL_ZONE = re.compile(r"tzfile\('(?:.*zoneinfo/)?(\w[\w/+-]*)'\)")


class UnstorableError(TypeError):
    """The value is of no type that the format holds."""


def time_zone(name: str | None) -> datetime.tzinfo | None:
    """The time zone that prints as ``name``; None if it cannot be looked up here."""
    if name is None or name.startswith("dateutil/"):  # pandas would open any path after that
        return None
    if found := _DATEUTIL_ZONE.fullmatch(name):
        name = f"dateutil/{found[1]}"
    try:
        return pd.DatetimeTZDtype(tz="dateutil/UTC" if name == "tzutc()" else name).tz
    except FAILURES:
        return None


def _moment(value: datetime.datetime) -> list[object]:
    return [value.isoformat(), value.tzinfo and str(value.tzinfo)]


def _timestamp(text: str, name: str | None) -> pd.Timestamp:
    """In an unknown zone it keeps the offset in its text, and so is still the same instant."""
    zone = time_zone(name)
    return pd.Timestamp(text) if zone is None else pd.Timestamp(text).tz_convert(zone)


def _datetime(text: str, name: str | None) -> datetime.datetime:
    value, zone = datetime.datetime.fromisoformat(text), time_zone(name)
    return value if zone is None else value.astimezone(zone)


def _date(text: str) -> datetime.date:
    return pd.NaT if text == "NaT" else datetime.date.fromisoformat(text)  # version 1's NaT


def _arrow_type(serialised: bytes) -> pd.ArrowDtype:
    return pd.ArrowDtype(pa.ipc.read_schema(pa.py_buffer(serialised)).field(0).type)


def _named_type(name: str) -> object:
    dtype = pd.api.types.pandas_dtype(name)
    if isinstance(dtype, np.dtype) and dtype.kind in "SUV":  # of any width that a file may name
        raise TypeError(f"no column has the type {name}")
    return dtype


def fixed_bytes(kind: pa.DataType) -> int:
    """What a value of an Arrow type takes for its fixed size, even if it is missing."""
    if pa.types.is_fixed_size_binary(kind):
        return int(kind.byte_width)
    inner = sum(fixed_bytes(kind.field(k).type) for k in range(kind.num_fields))
    return int(kind.list_size * max(inner, 8)) if pa.types.is_fixed_size_list(kind) else inner


def _categories(values: list[object], dtype: object, ordered: bool) -> pd.CategoricalDtype:
    if isinstance(dtype, str) or (
        isinstance(dtype, pd.ArrowDtype) and fixed_bytes(dtype.pyarrow_dtype)
    ):
        dtype = object
    return pd.CategoricalDtype(pd.Index(objects(values), dtype=object).astype(dtype), ordered)


def _string_type(storage: str, missing: object) -> object:
    if missing is pd.NA:
        return pd.StringDtype(storage)
    try:
        return pd.StringDtype(storage, missing)
    except TypeError:  # before pandas 2.3 such text is an object column
        return np.dtype(object)


def objects(values: Iterable[object]) -> Array:
    """One dimension, even if the values are sequences."""
    return np.fromiter(values, object)


# For each tag: the type, its parts, and how to build it from them. Subclasses come first.
_TAGGED: dict[str, tuple[Any, Callable[[Any], list[Any]], Callable[..., Any]]] = {
    "float": (float, lambda v: [repr(float(v))], float),
    "integer": (int, lambda v: [hex(v)], lambda text: int(text, 16)),
    "complex": (complex, lambda v: [v.real, v.imag], complex),
    "decimal": (Decimal, lambda v: [str(v)], Decimal),
    "fraction": (Fraction, lambda v: [v.numerator, v.denominator], lambda a, b: Fraction(a, b)),
    "bytes": (bytes, lambda v: [base64.b64encode(v).decode()], base64.b64decode),
    "uuid": (uuid.UUID, lambda v: [str(v)], uuid.UUID),
    "tuple": (tuple, list, lambda *parts: parts),
    "set": (set, lambda v: sorted(v, key=repr), lambda *parts: set(parts)),
    "dict": (dict, lambda v: [list(item) for item in v.items()], lambda *items: dict(items)),
    "objects": (np.ndarray, list, lambda *parts: objects(parts)),
    "NA": (type(pd.NA), lambda v: [], lambda: pd.NA),
    "NaT": (type(pd.NaT), lambda v: [], lambda: pd.NaT),
    "timestamp": (pd.Timestamp, _moment, _timestamp),
    "datetime": (datetime.datetime, _moment, _datetime),
    "datetime64": (np.datetime64, lambda v: [str(v)], np.datetime64),
    "date": (datetime.date, lambda v: [v.isoformat()], _date),
    "time": (datetime.time, lambda v: [v.isoformat()], datetime.time.fromisoformat),
    "timedelta": (pd.Timedelta, lambda v: [v.value], pd.Timedelta),
    "duration": (
        datetime.timedelta,
        lambda v: [v.days, v.seconds, v.microseconds],
        datetime.timedelta,
    ),
    "period": (pd.Period, lambda v: [str(v), v.freqstr], pd.Period),
    "interval": (pd.Interval, lambda v: [v.left, v.right, v.closed], pd.Interval),
    "category dtype": (
        pd.CategoricalDtype,
        lambda v: [v.categories.tolist(), v.categories.dtype, v.ordered],
        _categories,
    ),
    "zoned dtype": (
        pd.DatetimeTZDtype,
        lambda v: [v.unit, str(v.tz)],
        lambda unit, name: time_zone(name) and pd.DatetimeTZDtype(unit, time_zone(name)),
    ),
    "interval dtype": (pd.IntervalDtype, lambda v: [v.subtype, v.closed], pd.IntervalDtype),
    "string dtype": (pd.StringDtype, lambda v: [v.storage, v.na_value], _string_type),
    "arrow dtype": (
        pd.ArrowDtype,
        lambda v: [pa.schema([("", v.pyarrow_dtype)]).serialize().to_pybytes()],
        _arrow_type,
    ),
    "dtype": (
        np.dtype | pd.api.extensions.ExtensionDtype,
        lambda v: [str(v)],
        _named_type,
    ),
}


def _is_json(value: object) -> bool:
    if isinstance(value, int):
        return value.bit_length() <= _LONGEST_INTEGER
    return (
        value is None or isinstance(value, str) or (type(value) is float and math.isfinite(value))
    )


def encode(value: object, arrays: list[Array]) -> Any:
    """JSON for a value. Arrays are appended to ``arrays`` and referred to by number."""
    if _is_json(value):
        return value
    if isinstance(value, np.ndarray | np.generic) and value.dtype.kind in "fiub":
        if value.ndim == 0:
            return encode(float(value) if value.dtype.kind == "f" else value.item(), arrays)
        arrays.append(np.asarray(value))
        return {"$": "array", "parts": [len(arrays) - 1]}
    if isinstance(value, list):
        return [encode(item, arrays) for item in value]
    if isinstance(value, dict) and all(isinstance(key, str) and key != "$" for key in value):
        return {key: encode(item, arrays) for key, item in value.items()}
    for tag, (kind, parts, _) in _TAGGED.items():
        if isinstance(value, kind):
            return {"$": tag, "parts": encode(parts(value), arrays)}
    raise UnstorableError(type(value).__name__)


def decode(value: Any, array: Callable[[int], Array]) -> Any:
    if isinstance(value, list):
        return [decode(item, array) for item in value]
    if not isinstance(value, dict):
        return value
    if "$" not in value:
        return {key: decode(item, array) for key, item in value.items()}
    if not isinstance(value["parts"], list):
        raise TypeError("a value has no list of parts")
    build = array if value["$"] == "array" else _TAGGED[value["$"]][2]
    return build(*decode(value["parts"], array))


def read_back(value: object) -> object:
    """The value as a file would give it back."""
    arrays: list[Array] = []
    return decode(encode(value, arrays), arrays.__getitem__)


def storable(value: object) -> bool:
    try:
        read_back(value)
    except FAILURES:
        return False
    return True


def storable_or_text(values: Iterable[object]) -> list[object]:
    return [value if storable(value) else str(value) for value in values]


def identical(first: object, second: object) -> bool:
    """Whether two values have the same types and contents throughout."""
    ours: list[Array] = []
    theirs: list[Array] = []
    return encode(first, ours) == encode(second, theirs) and all(
        a.dtype == b.dtype and np.array_equal(a, b, equal_nan=True)
        for a, b in zip(ours, theirs, strict=True)
    )

"""The caller's variables and functions: capturing them, and carrying them to other processes."""

import io
import pickle
import sys
from collections import ChainMap
from typing import Any

import cloudpickle

from subsampled_ols._helpers.types import Named
from subsampled_ols.formula._patsy import refuses_pickling


def caller_scope() -> Named:
    """The names visible where the function that calls this one was called."""
    frame = sys._getframe(2)
    return ChainMap(dict(frame.f_locals), frame.f_globals)


class _Pickler(cloudpickle.Pickler):  # type: ignore[misc]
    def reducer_override(self, value: Any) -> Any:
        if refuses_pickling(value):
            return object.__new__, (type(value),), vars(value)
        return super().reducer_override(value)


def freeze(names: dict[str, Any]) -> bytes:
    """Pickle values, a notebook's functions and patsy's contrasts among them."""
    buffer = io.BytesIO()
    _Pickler(buffer, protocol=5).dump(names)
    return buffer.getvalue()


def thaw(frozen: bytes) -> dict[str, Any]:
    return dict(pickle.loads(frozen))

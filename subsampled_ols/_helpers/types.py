"""Names for the types that users may pass, and for those that every stage shares."""

import os
from collections.abc import Mapping, Sequence
from typing import Any, Literal, Protocol, TypeAlias

import numpy as np
import pandas as pd
from numpy.typing import ArrayLike, NDArray


class HasColumns(Protocol):
    """A frame of pandas, Polars or Dask, an Arrow table or a DuckDB relation."""

    @property
    def columns(self) -> object: ...


class HasSchema(Protocol):
    """An Arrow dataset."""

    @property
    def schema(self) -> object: ...


Array: TypeAlias = NDArray[Any]
Seed: TypeAlias = int | np.integer[Any] | np.random.Generator | None
Progress: TypeAlias = bool | Literal["auto"]
FilePath: TypeAlias = str | os.PathLike[str]
Data: TypeAlias = (
    HasColumns | HasSchema | Mapping[str, ArrayLike] | Array | FilePath | Sequence[FilePath]
)
# A column's name, an expression in the columns, or a value for each row.
PerRow: TypeAlias = str | ArrayLike
# Linear functions of the coefficients: terms' names, text such as "a - b = 0", L, or (L, q).
Contrasts: TypeAlias = str | Sequence[str] | ArrayLike | pd.DataFrame | tuple[ArrayLike, ArrayLike]
# The keyword arguments of a call, or the variables of its caller, whose values may be anything.
Named: TypeAlias = Mapping[str, Any]
# From each measured column to the column that predicts it, or to several.
Proxies: TypeAlias = Mapping[str, str | Sequence[str]]
Terms: TypeAlias = str | Sequence[str]  # names of coefficients, or of whole terms

"""Type aliases shared by every stage."""

from typing import Any, Literal, TypeAlias

import numpy as np
from numpy.typing import NDArray

Array: TypeAlias = NDArray[Any]
Seed: TypeAlias = int | np.integer[Any] | np.random.Generator | None
Progress: TypeAlias = bool | Literal["auto"]

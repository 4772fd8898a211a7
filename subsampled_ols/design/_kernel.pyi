"""The compiled kernel. Each function builds a block from its steps, and writes a product to out.

With n complete rows and d dense columns, every matrix is float64 with contiguous rows.
"""

from subsampled_ols._helpers.types import Array
from subsampled_ols.design._steps import Steps

def instruction_sets() -> tuple[str, ...]:
    """Those that this processor has, the fastest last."""

def fill(steps: Steps, out: Array, /) -> None:
    """X', which is d by n."""

def times(steps: Steps, transposed: Array, out: Array, /) -> None:
    """(X M)', given M'."""

def squares(steps: Steps, transposed: Array, weights: Array, tables: Array, out: Array, /) -> None:
    """For each row of weights, the weighted squares of X M plus the coded terms' share."""

def lengths(steps: Steps, columns: int, out: Array, /) -> None:
    """Each row's sum of squares over the first columns."""

def transposed_times(steps: Steps, vector: Array, out: Array, /) -> None:
    """X'u, added to out."""

def grams(steps: Steps, weights: tuple[Array | None, ...], line: Array, out: Array, /) -> None:
    """For each array of weights, the pieces of X'WX end to end, in a row of zeros.

    If ``line`` has a row v, each weight is multiplied by the square of its row's x'v.
    """

def exp(instruction_set: int, values: Array, out: Array, /) -> None:
    """The exponentials of values from -700 to 700."""

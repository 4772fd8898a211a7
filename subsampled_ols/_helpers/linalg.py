"""Least squares from a Gram matrix or a triangular factor, with the rank decided on the way.

Both take W = [X, Y] with p columns of X. Only NumPy's LAPACK is used: SciPy brings a second
BLAS whose idle threads compete with the first.
"""

import operator
from collections.abc import Callable, Iterator
from dataclasses import dataclass, replace
from functools import reduce
from typing import TypeVar

import numpy as np

from subsampled_ols._helpers.threads import in_worker, ordered_map
from subsampled_ols._helpers.types import Array
from subsampled_ols.errors import DataError

# Cholesky loses about log10 of the largest variance inflation in digits. Indicator columns may
# go further, because their cross-products are exact counts.
_MOST_INFLATION = 1e5
_MOST_INDICATOR_INFLATION = 1e9
_FACTORING_ERROR = 1e-13
_STORAGE_ERROR = 2 * np.finfo(float).eps
_PANEL = 128
_WIDEST_SHARED = 1000  # columns, beyond which a matrix for each thread takes too much memory

T = TypeVar("T")


@dataclass(frozen=True)
class Solution:
    """With k independent columns of X, and m of Y."""

    kept: Array  # (p,) False for a column that depends on earlier ones
    upper: Array  # (k, p) X = Q upper, with Q orthonormal
    root: Array  # (p, k) Q = X root, so (X'X)⁻¹ = root root'
    null: Array  # (p, p - k) X null = 0
    rotated: Array  # (k, m) Q'Y
    leftover: Array  # (m, m) cross-products of the residuals
    well_conditioned: bool
    correction: Array | float = 0.0

    @property
    def rank(self) -> int:
        return len(self.upper)

    @property
    def coefficients(self) -> Array:
        return self.root @ self.rotated[:, 0] + self.correction

    def refined(self, rows: Array) -> "Solution":
        """A step in extended precision on the rows of W wins the coefficients' last digits."""
        x, y = rows[:, : len(self.root)].astype(np.longdouble), rows[:, len(self.root)]
        step = self.root @ ((y - x @ self.coefficients) @ x @ self.root)
        return replace(self, correction=step.astype(float))


def invert_upper(upper: Array) -> Array:
    """By halves, so that the work is matrix products."""
    if (size := len(upper)) <= 64:
        return np.linalg.inv(upper)
    half = size // 2
    out = np.zeros_like(upper)
    out[:half, :half] = first = invert_upper(upper[:half, :half])
    out[half:, half:] = second = invert_upper(upper[half:, half:])
    out[:half, half:] = -(first @ upper[:half, half:]) @ second
    return out


def triangle(rows: Array) -> Array:
    """R of Householder's QR."""
    return np.asarray(np.linalg.qr(rows, mode="r"))


def stack_triangles(first: Array, second: Array) -> Array:
    return triangle(np.vstack([first, second]))


def noise(lengths: Array, shifted_by: Array) -> Array:
    """How much of each column may be rounding: in our arithmetic, and in the data as stored."""
    return np.asarray(_FACTORING_ERROR * lengths + _STORAGE_ERROR * (lengths + shifted_by))


def as_shift(errors: Array) -> Array:
    """The shifts whose rounding would be as large as these errors."""
    return errors / _STORAGE_ERROR


def _solution(
    kept: Array, inverse: Array, rotated: Array, leftover: Array, noise: Array | None
) -> Solution:
    """``rotated`` is Q'W, and ``inverse`` inverts its independent columns. QR gives ``noise``."""
    p = len(kept)
    upper = rotated[:, :p]
    root = np.zeros((p, len(inverse)))
    root[kept] = inverse
    null = -root @ upper[:, ~kept]
    null[~kept] = np.eye(null.shape[1])
    # Rounding must not tie an innocent column to a dependency.
    slack = (
        1e-9 * np.linalg.norm(upper[:, ~kept], axis=0) if noise is None else noise @ np.abs(null)
    )
    null[np.abs(null) <= np.outer(np.linalg.norm(root, axis=1), slack)] = 0.0
    return Solution(kept, upper, root, null, rotated[:, p:], leftover, noise is None)


def _cholesky(gram: Array) -> Array | None:
    try:
        return np.linalg.cholesky(gram).T
    except np.linalg.LinAlgError:
        return None


def is_definite(matrix: Array, least: float = 0.0) -> bool:
    """Whether every eigenvalue exceeds ``least``. It takes a tenth of the time of finding them."""
    return _cholesky(matrix - least * np.eye(len(matrix))) is not None


def independent_in(gram: Array) -> Array:
    """Cholesky that passes over each column with nothing new in it."""
    upper = np.zeros_like(gram)
    for j in range(len(gram)):
        row = gram[j, j:] - upper[:j, j] @ upper[:j, j:]
        if row[0] > 1e-11 * gram[j, j]:
            upper[j, j:] = row / np.sqrt(row[0])
    return np.asarray(upper.diagonal() > 0)


def from_gram(gram: Array, shifted_by: Array, indicators: Array) -> Solution | None:
    """The fast way; None if it would cost digits. ``shifted_by`` is the norm of each shift."""
    require_finite(gram)
    p = len(indicators)
    kept = np.sqrt(np.maximum(gram.diagonal()[:p], 0.0)) > _STORAGE_ERROR * shifted_by
    solution = _from_gram(gram, kept, shifted_by, indicators)
    if solution is None and indicators.sum() > 1:
        kept[indicators] = independent_in(gram[:p, :p][np.ix_(indicators, indicators)])
        solution = _from_gram(gram, kept, shifted_by, indicators)
    return solution


def from_gram_of_independent(
    gram: Array, shifted_by: Array, indicators: Array, first: Array | None
) -> Solution | None:
    """The same without the columns that seem to depend on others, which it cannot prove."""
    p = len(indicators)
    order = np.arange(p) if first is None else np.argsort(first == 0, kind="stable")
    kept = independent_in(gram[np.ix_(order, order)])[np.argsort(order)]
    return None if kept.all() or not kept.any() else _from_gram(gram, kept, shifted_by, indicators)


def _from_gram(gram: Array, kept: Array, shifted_by: Array, indicators: Array) -> Solution | None:
    p, chosen = len(kept), np.flatnonzero(kept)
    upper = _cholesky(gram[np.ix_(chosen, chosen)])
    if upper is None:
        return None
    inverse = invert_upper(upper)
    lengths = np.sqrt(gram.diagonal()[chosen])
    inflation = np.square(inverse * lengths[:, None]).sum(axis=1)
    limit = np.where(indicators[kept], _MOST_INDICATOR_INFLATION, _MOST_INFLATION)
    slack = noise(lengths, shifted_by[kept]) @ np.abs(inverse)
    if not ((inflation <= limit).all() and (slack < 1).all()):
        return None
    rotated = inverse.T @ gram[chosen]
    rotated[:, chosen] = upper
    leftover = gram[p:, p:] - rotated[:, p:].T @ rotated[:, p:]
    if len(leftover) and leftover[0, 0] * _MOST_INFLATION < gram[p, p]:
        return None  # a nearly perfect fit: the residual sum would be mostly rounding
    return _solution(kept, inverse, rotated, leftover, None)


def from_triangle(upper: Array, shifted_by: Array, first: Array | None) -> Solution:
    """The careful way. Columns marked in ``first`` are preferred when one has to go."""
    p = len(shifted_by)
    upper = np.vstack([upper, np.zeros((upper.shape[1] - len(upper), upper.shape[1]))])
    require_finite(upper)
    rounding = noise(np.linalg.norm(upper[:, :p], axis=0), shifted_by)
    kept = np.ones(p, bool)
    if (np.abs(upper.diagonal()[:p]) > rounding).all():
        inverse = invert_upper(upper[:p, :p])
        if (rounding @ np.abs(inverse) < 1).all():
            return _solution(kept, inverse, upper[:p], upper[p:, p:].T @ upper[p:, p:], rounding)
    order = np.arange(p) if first is None else np.argsort(first == 0, kind="stable")
    kept = _independent(upper[:, :p], rounding, order)
    k = int(kept.sum())
    basis, small = np.linalg.qr(upper[:, :p][:, kept], mode="complete")
    rotated = basis.T @ upper
    rest = rotated[k:, p:]
    return _solution(kept, invert_upper(small[:k]), rotated[:k], rest.T @ rest, rounding)


def _independent(columns: Array, noise: Array, order: Array) -> Array:
    """Gram-Schmidt, keeping a column if more is left of it than rounding could explain."""
    p = len(order)
    basis, combinations = np.zeros((p, len(columns))), np.zeros((p, p))
    kept, k = np.zeros(p, bool), 0
    for j in order:
        along = basis[:k] @ columns[:, j]
        rest = columns[:, j] - along @ basis[:k]
        rest -= (basis[:k] @ rest) @ basis[:k]
        combination = -along @ combinations[:k]
        combination[j] = 1.0
        if (length := np.linalg.norm(rest)) > np.abs(combination) @ noise:
            basis[k], combinations[k], kept[j] = rest / length, combination / length, True
            k += 1
    return kept


def require_finite(matrix: Array) -> None:
    if not np.isfinite(matrix).all():
        raise DataError(
            "Sums of squares overflow: some column, or product of columns, exceeds about 1e150. "
            "Divide it by a power of ten."
        )


def unidentified(images: Array, sizes: Array) -> Array:
    """Which rows of L have a part in a null space N, given L N and |L| |N|."""
    return np.asarray((np.abs(images) > 1e-9 * sizes).any(axis=1))


def variances(loadings: Array, meat: Array) -> Array:
    return np.maximum(np.einsum("ij,ij->i", loadings @ meat, loadings), 0.0)


def _by_runs(function: Callable[[slice], T], rows: Array) -> Iterator[T]:
    """A function of each run of rows. Our own threads share the copying too, as BLAS's cannot."""
    step = max(2**19 // max(rows.shape[1], 1), 3 * rows.shape[1])  # a result costs its square
    runs = [slice(first, first + step) for first in range(0, len(rows), step)]
    alone = in_worker() or len(runs) < 4 or rows.shape[1] > _WIDEST_SHARED
    return map(function, runs) if alone else ordered_map(function, runs)


def correlation_of(covariance: Array) -> Array:
    """What has no variance keeps its zeros."""
    errors = np.sqrt(np.where(covariance.diagonal() > 0, covariance.diagonal(), 1.0))
    return np.asarray(covariance / np.outer(errors, errors))


def square_root(covariance: Array) -> Array:
    """A matrix R with RR' equal to the covariance, less any negative eigenvalues."""
    values, vectors = np.linalg.eigh(covariance)
    return np.asarray(vectors * np.sqrt(np.maximum(values, 0.0)))


def weighted_gram(rows: Array, weights: Array) -> Array:
    """Σ w xx' for weights of at least 0, a run of rows at a time so that no large copy is made."""

    def of_run(run: slice) -> Array:
        rooted = rows[run] * np.sqrt(weights[run]).astype(rows.dtype)[:, None]
        return np.asarray(rooted.T @ rooted)

    return reduce(operator.iadd, _by_runs(of_run, rows), np.zeros((rows.shape[1],) * 2))


def tall_product(rows: Array, matrix: Array, precision: type = np.float64) -> Array:
    """rows @ matrix, a run of rows at a time, since BLAS would keep a packed copy of them all.

    The zeros of a wide triangular matrix are passed over, a panel of columns at a time.
    """
    out: Array = np.empty((len(rows), matrix.shape[1]), precision)
    matrix = matrix.astype(precision, copy=False)
    width = max(_PANEL, matrix.shape[1] // 6)
    panels = [slice(left, left + width) for left in range(0, matrix.shape[1], width)]
    depths = [np.flatnonzero(matrix[:, k].any(axis=1)).max(initial=0) + 1 for k in panels]
    for first in range(0, len(rows), 2048):
        run: Array = rows[first : first + 2048].astype(precision, copy=False)
        for columns, used in zip(panels, depths, strict=True):
            np.matmul(run[:, :used], matrix[:used, columns], out=out[first : first + 2048, columns])
    return out


def sum_by(codes: Array, values: Array, size: int | None = None) -> Array:
    """The sum of the rows that have each code, up to the largest or below ``size``."""
    sums = np.empty((codes.max(initial=-1) + 1 if size is None else size, values.shape[1]))
    for out, column in zip(sums.T, values.T, strict=True):
        out[:] = np.bincount(codes, column, len(sums))
    return sums


def positive_part(matrix: Array) -> Array:
    values, vectors = np.linalg.eigh(matrix)
    return weighted_gram(vectors.T, np.maximum(values, 0.0))

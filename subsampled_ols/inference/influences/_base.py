"""All that a covariance sees of a fit: sums over its rows' influences.

In the coordinates of θ a row's influence is s u. A cluster has the sum of those, and a part H of
the curvature, so that ΣH = I.
"""

from abc import ABC, abstractmethod
from collections.abc import Iterator, Sequence
from typing import NamedTuple

import numpy as np

from subsampled_ols._helpers.linalg import sum_by
from subsampled_ols._helpers.types import Array
from subsampled_ols.fitting import Fit, Influence, RowTerms
from subsampled_ols.formula import Effect
from subsampled_ols.inference._records import Covariance, Request
from subsampled_ols.sampling import Labels

SATURATED = 0.99  # beyond this leverage a residual is near zero whatever the error was
Grouping = Sequence[int]  # the numbers of some ways, whose intersections are the clusters


class ClusterProducts(NamedTuple):
    products: Array  # the sum of the outer products of the clusters' sums
    clusters: int
    effective: Array | None  # for each coefficient, if the clusters are those of one way
    nested: Sequence[Effect] = ()  # the absorbed factors whose levels lie within clusters


class Influences(ABC):
    """The influences of a fit's rows, each times its sampling weight."""

    approximate = False  # whether ``leave_out`` had to keep some absorbed effects as they were

    def __init__(self, fit: Fit) -> None:
        self.fit = fit

    @property
    def draws(self) -> float:
        """The sample size in small-sample factors."""
        return self.fit.cases

    @abstractmethod
    def outer(self, kind: str, request: Request) -> Array:
        """The sum of each row's outer product, with its squared error estimated by ``kind``."""

    @abstractmethod
    def parts(self, covariance: Covariance) -> tuple[Array, Array]:
        """V_sampling and V_data, for a covariance that came from these sums."""

    @abstractmethod
    def by_label(
        self, ways: Sequence[Labels], groupings: Sequence[Grouping]
    ) -> list[ClusterProducts]:
        """The products of the sums by cluster, for each grouping."""

    @abstractmethod
    def shares(self, way: Labels, loadings: Array) -> Array:
        """Each cluster's a'Ha, for each row a of the loadings."""

    @abstractmethod
    def leave_out(self, way: Labels) -> tuple[Array, Array]:
        """For each cluster, the change in θ without it and its ``shares`` in the coefficients."""

    @abstractmethod
    def leave_out_segments(self) -> Array:
        """For each segment that was read, the change in θ without it."""

    @abstractmethod
    def segments(self) -> Labels:
        """The rows' segments, as a way of clustering."""


def squared_error(kind: str, rows: Influence, count: Array | float, n: float, rank: int) -> Array:
    """u(e, g/k): each row's estimate of its squared error, for a fit to n draws."""
    if kind == "nonrobust":
        return np.broadcast_to(rows.variance, rows.residual.shape)
    if kind in ("HC0", "HC1"):
        return rows.residual**2 * (n / (n - rank or 1) if kind == "HC1" else 1.0)
    deflation = (1 - np.minimum(rows.leverage, SATURATED) / count) ** (1 if kind == "HC2" else 2)
    # Judged by g, not g/k: drawing a row twice does not make its residual informative.
    return np.where(rows.leverage > SATURATED, rows.variance, rows.residual**2 / deflation)


def data_error(kind: str, rows: Influence, n: float, rank: int) -> Array:
    """Each row's part of V_data. The cases behind one row err separately."""
    squares = squared_error(kind, rows, rows.frequency, n, rank)
    return squares / rows.frequency if np.ndim(rows.frequency) else squares


def scaled(whitened: Array, residual: Array) -> Array:
    """s u for each row."""
    return np.asarray(residual[:, None] * whitened)


class WeightedRows(NamedTuple):
    influences: Array  # w u s
    rooted: Array  # √(w v) s


def weighted_rows(whitened: Array, weight: Array | float, terms: RowTerms) -> WeightedRows:
    root = np.sqrt(np.broadcast_to(weight * terms.curvature, len(whitened)))
    return WeightedRows(scaled(whitened, weight * terms.residual), whitened * root[:, None])


def sums_and_shares(loadings: Array, codes: Array, rows: WeightedRows) -> Array:
    """For each cluster, its sum and then a'Ha for each row a of the loadings."""
    return sum_by(codes, np.hstack([rows.influences, np.square(rows.rooted @ loadings.T)]))


def products_of(totals: Array, size: int) -> ClusterProducts:
    """From ``sums_and_shares``, whose sums have this size."""
    sums, shares = np.hsplit(totals, [size])
    return ClusterProducts(sums.T @ sums, len(sums), effective(shares))


def effective(shares: Array) -> Array:
    """(Σγ)²/Σγ², the effective number of clusters, for each column of shares."""
    with np.errstate(invalid="ignore", divide="ignore"):
        shares = shares / shares.sum(axis=0)
        return 1 / np.einsum("ij,ij->j", shares, shares)


def of_equal_size(codes: Array, rows: Array) -> Iterator[tuple[Array, Array]]:
    """Clusters of one size with their rows stacked, so that NumPy does the looping."""
    order, sizes = np.argsort(codes, kind="stable"), np.bincount(codes)
    starts = np.cumsum(sizes) - sizes
    for size in np.unique(sizes[sizes > 0]):
        clusters = np.flatnonzero(sizes == size)
        yield clusters, rows[order[starts[clusters, None] + np.arange(size)]]


def deletions(fit: Fit, sums: Array, values: Array, vectors: Array) -> Array:
    """θ̂ less its value without each cluster: (I - H)⁻¹ times its sum.

    H is given by its eigenvalues, and by its eigenvectors as rows.
    """
    alone = values > 1 - 1e-8
    gains = np.where(alone, -1.0, values / np.where(alone, 1.0, 1 - values))
    steps = sums + ((sums[:, None] @ vectors.transpose(0, 2, 1) * gains[:, None]) @ vectors)[:, 0]
    coefficients, loadings = map(np.nan_to_num, fit.coefficients)
    for g in np.flatnonzero(alone.any(axis=1)):
        # Only this cluster identifies some coefficients. Without it they are 0, as by a
        # generalised inverse, which errs on the safe side.
        null, left = vectors[g, alone[g]], coefficients - loadings @ steps[g]
        steps[g] += np.linalg.lstsq(loadings @ null.T, left, rcond=None)[0] @ null
    return np.asarray(steps)

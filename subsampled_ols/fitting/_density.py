"""The density of the residuals at a quantile, on which its standard errors rest.

The curvature is a Gaussian kernel at e, without the rows that the fit passes through. Its standard
deviation is 0.45 of Hall and Sheather's bandwidth times the sparsity of the residuals, and follows
a regression of log |e| on x. So the errors allow for a spread that varies with x. With under 19
rows for each coefficient within a bandwidth of the quantile, the kernel is erratic. It is then
mixed, in proportion to that shortfall, with a kernel that is wide enough to hold that many, and at
least four times as wide. That one is scaled to average one over the sparsity.
"""

from collections.abc import Sequence
from statistics import NormalDist
from typing import NamedTuple, Self

import numpy as np

from subsampled_ols._helpers.types import Array

_WIDEST_SPREAD = 4.0  # the logarithm of a row's spread over the typical one
_KERNEL_WIDTH = 0.45  # the Gaussian kernel's standard deviation, over the half-width of a box
_ROWS_PER_COLUMN = 19  # within a bandwidth of the quantile, from which on the kernel stands alone
_FEWEST_HEAPED, _LEAST_HEAP = 8, 0.03  # rows, and their share of all
_LEAST_WIDENING = 4
_ROOT = (2 * np.pi) ** 0.5
_NEAR = 0.05  # the share of the rows around the quantile that may belong to heaps


def hall_sheather(q: float, rows: float) -> float:
    """The bandwidth in units of probability."""
    normal = NormalDist()
    x = normal.inv_cdf(q)
    width = (1.96**2 * 1.5 * normal.pdf(x) ** 2 / (2 * x**2 + 1) / rows) ** (1 / 3)
    return min(width, 0.9 * min(q, 1 - q))


def _weighted_quantiles(values: Array, weight: Array, shares: Sequence[float]) -> Array:
    order = np.argsort(values)
    below = np.cumsum(weight[order]) - weight[order] / 2
    return np.interp(np.multiply(shares, weight.sum()), below, values[order])


def effective_rows(weight: Array) -> float:
    return float(weight.sum() ** 2 / (weight @ weight))


def spread(logarithm: Array) -> Array:
    return np.exp(np.clip(logarithm, -_WIDEST_SPREAD, _WIDEST_SPREAD))


def typical(residual: Array) -> float:
    """A size of the residuals that neither outliers nor ties at 0 decide."""
    sizes = np.abs(residual)
    sizes = sizes[sizes > 1e-9 * np.quantile(sizes, 0.99)]
    return float(np.median(sizes)) if len(sizes) else 1.0


def sparsity_at(q: float, scaled: Array, weight: Array) -> float:
    """One over the density of these residuals at their q-th quantile."""
    width = hall_sheather(q, effective_rows(weight))
    low, high = _weighted_quantiles(scaled, weight, [q - width, q + width])
    return float(high - low) / (2 * width)


def _kernel(scaled: Array) -> Array:
    """Rows on the fit add nothing, but no row's density is quite 0."""
    return (np.exp(-0.5 * np.minimum(scaled**2, 200.0)) * (np.abs(scaled) > 1e-6) + 1e-6) / _ROOT


def _wide_kernel(scaled: Array, share: float) -> Array:
    shrunk = min(1 - share, 1 / _LEAST_WIDENING)
    return _kernel(scaled * shrunk) * shrunk


class Density(NamedTuple):
    """A kernel estimate for each row. With few rows it is mixed with a wider, steadier one.

    One density for all rows would be steadier still, but far too large where the model fits badly.
    """

    bandwidth: float  # for a typical row
    wide_share: float = 0.0
    wide_factor: float = 1.0  # takes out the wider kernel's bias, on average

    @classmethod
    def of(
        cls, q: float, scaled: Array, weight: Array, sparsity: float, rows: float, k: int
    ) -> Self:
        """From some residuals over their spread, for a fit of k columns to so many rows."""
        width = hall_sheather(q, rows)
        bandwidth = _KERNEL_WIDTH * sparsity * width
        if (share := 1 - rows * width / (_ROWS_PER_COLUMN * k)) <= 0:
            return cls(bandwidth)
        wide = np.average(_wide_kernel(scaled / bandwidth, share), weights=weight) / bandwidth
        return cls(bandwidth, share, float(1 / (sparsity * wide)))

    def at(self, residual: Array, log_spread: Array) -> tuple[Array, Array]:
        """Each row's density, and which rows lie below the fit."""
        widths, share = self.bandwidth * spread(log_spread), self.wide_share
        kernel = _kernel(scaled := residual / widths)
        if share:
            kernel = (1 - share) * kernel + share * self.wide_factor * _wide_kernel(scaled, share)
        return kernel / widths, scaled < -1e-6


def heap_nearby(q: float, y: Array, scaled: Array, weight: Array, rows: float) -> float | None:
    """A value that far more responses share than its neighbours, within a bandwidth of the fit."""
    values, codes, counts = np.unique(y, return_inverse=True, return_counts=True)
    shares = np.bincount(codes, weight) / weight.sum()
    sides = np.array([np.append(0, shares[:-1]), np.append(shares[1:], 0)])
    heaps = (counts >= _FEWEST_HEAPED) & (shares >= _LEAST_HEAP)
    heaps &= (shares > 3 * sides.min(axis=0)) & (shares > 2 * sides.max(axis=0))
    if not heaps.any():
        return None
    width = hall_sheather(q, rows)
    low, high = _weighted_quantiles(scaled, weight, [q - width, q + width])
    near = np.bincount(codes, weight * ((low <= scaled) & (scaled <= high)))
    return float(values[(near * heaps).argmax()]) if near @ heaps > _NEAR * near.sum() else None

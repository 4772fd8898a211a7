"""Each row's score and leverage, from a factor of X'X that is exact or comes from a pilot."""

from dataclasses import dataclass

import numpy as np

from subsampled_ols._types import Array
from subsampled_ols.formula._block import DesignBlock, Linear, Quadratic
from subsampled_ols.formula._build import strips
from subsampled_ols.formula._design import Design
from subsampled_ols.formula._evaluate import Values
from subsampled_ols.formula._layout import Layout
from subsampled_ols.sampling._methods import METHODS, Method, Recipe

SKETCH_COLUMNS = 16
_RECHECK_ABOVE = 0.1  # sketched leverages this large decide certain rows, so they get no noise
_RESIDUAL_FLOOR = 0.1


@dataclass(frozen=True)
class Metric:
    """(X'X)⁻¹ = root root' in working coordinates, with the fit that came with it."""

    root: Array
    n: float
    coefficients: Array | None
    sigma: float
    well_conditioned: bool
    sketched: bool


def score(
    method: Method, leverage: Array, squared_size: Array | None, shrinkage: float, n: float, p: int
) -> Array:
    """The method's score, given ‖a‖² or ‖x‖² if it is built on one of them."""
    if method.size == "one":
        return np.ones_like(leverage)
    if method.size == "leverage":
        return leverage
    if method.size == "shrunk":
        return leverage * (shrinkage / p) + (1 - shrinkage) / n
    squared = leverage if squared_size is None else squared_size
    if not method.damped:
        return np.asarray(np.sqrt(squared))
    out = 1.0 - leverage
    out *= squared
    return np.asarray(np.sqrt(out, out=out))


def leverage_map(layout: Layout, root: Array, image: Array | None = None) -> Quadratic:
    """h = ‖root'x‖² and, for a matrix K, ‖K root'x‖², both from one product with X.

    Rotating by K's singular vectors keeps the first and makes the second a weighted sum.
    """
    ones = np.ones(root.shape[1])
    if image is None:
        return Quadratic(layout, root, ones[None])
    _, singular, rotation = np.linalg.svd(image, full_matrices=len(image) < len(ones))
    weights = np.zeros_like(ones)
    weights[: len(singular)] = singular**2
    return Quadratic(layout, root @ rotation.T, np.array([ones, weights]))


def _sketch_map(layout: Layout, root: Array, image: Array | None) -> Quadratic:
    """The same two sums, estimated from a few random directions."""
    rng = np.random.default_rng(len(root))  # fixed, so that scores depend on the data alone

    def thin(matrix: Array) -> Array:
        if (count := matrix.shape[1]) <= SKETCH_COLUMNS:
            return matrix
        directions = np.linalg.qr(rng.standard_normal((count, SKETCH_COLUMNS)))[0]
        return np.asarray(matrix @ directions * np.sqrt(count / SKETCH_COLUMNS))

    parts = [thin(root)] if image is None else [thin(root), root @ thin(image.T)]
    owner = np.repeat(np.arange(len(parts)), [part.shape[1] for part in parts])
    return Quadratic(layout, np.hstack(parts), np.eye(len(parts))[:, owner])


class Scorer:
    """Maps a block's values to its scores and leverages; None where they are not needed."""

    def __init__(self, design: Design, recipe: Recipe, metric: Metric | None) -> None:
        self._method, self._shrinkage = METHODS[recipe.method], recipe.shrinkage
        dense = metric is not None and not metric.well_conditioned
        self.layout = Layout(design, response=recipe.residual_aware, dense=dense)
        self.sketched = metric is not None and metric.sketched
        self._map = self._recheck = self._residual = None
        if metric is None:
            return
        self._n, self._p = metric.n, metric.root.shape[1]
        self._floor = _RESIDUAL_FLOOR * metric.sigma
        image = None
        if self._method.size == "inverse":
            image = design.user_columns(metric.root)
            image = image if recipe.focus is None else np.array(recipe.focus) @ image
        if metric.sketched and not self.layout.coded:
            self._map = _sketch_map(self.layout, metric.root, image)
            self._recheck = leverage_map(self.layout, metric.root)
        else:
            self._map = leverage_map(self.layout, metric.root, image)
        if recipe.residual_aware and metric.coefficients is not None and metric.sigma > 0:
            self._residual = residual_map(self.layout, metric.coefficients)

    def __call__(self, values: Values) -> tuple[Array | None, Array | None]:
        if self._map is None and self._method.size == "one":
            return None, None
        parts = [self._score(block) for block in strips(self.layout, values)]
        scores = _joined([scores for scores, _ in parts], values)
        leverages = [leverage for _, leverage in parts if leverage is not None]
        return scores, _joined(leverages, values) if leverages else None

    def _score(self, block: DesignBlock) -> tuple[Array, Array | None]:
        size = block.squared_lengths() if self._method.size == "length" else None
        if self._map is None:
            assert size is not None
            return np.sqrt(size), None
        leverage, *others = block.squares(self._map)
        size = others[0] if others else size
        if self.sketched:
            large = np.flatnonzero(leverage > _RECHECK_ABOVE)
            if self._recheck is not None and len(large):
                rows = DesignBlock(self.layout, block.held[large], [])
                leverage[large] = rows.squares(self._recheck)[0]
            # Sherman-Morrison: what the row's own presence would do to the pilot's inverse.
            shrink = 1.0 / (1.0 + leverage)
            leverage *= shrink
            size = size * shrink**2 if others and size is not None else size
        np.minimum(leverage, 1.0, out=leverage)
        scores = score(self._method, leverage, size, self._shrinkage, self._n, self._p)
        if self._residual is not None:
            scores = scores * np.maximum(np.abs(block.times(self._residual)[:, 0]), self._floor)
        return scores, leverage


def _joined(parts: list[Array], values: Values) -> Array:
    """Results for strips as one array, without those for the rows of zeros."""
    whole = np.concatenate(parts)
    return whole if len(whole) == values.rows.count else whole[values.keep]


def residual_map(layout: Layout, coefficients: Array) -> Linear:
    return Linear(layout, np.append(-coefficients, 1.0)[:, None])

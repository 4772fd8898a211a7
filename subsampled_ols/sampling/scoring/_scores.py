"""Each row's score and leverage, from a factor of X'X that is exact or comes from a pilot."""

from collections.abc import Callable, Sequence
from dataclasses import dataclass
from typing import NamedTuple

import numpy as np

from subsampled_ols._helpers.types import Array
from subsampled_ols.design import Layout, Linear, Quadratic, Submatrix, kernel, strips
from subsampled_ols.formula import Design, Values
from subsampled_ols.sampling.scoring._methods import METHODS, RowSizes
from subsampled_ols.sampling.scoring._scheme import Scheme
from subsampled_ols.sources import Block

SKETCH_COLUMNS = 16
_RECHECK_ABOVE = 0.1  # sketched leverages this large decide certain rows, so they get no noise
_RESIDUAL_FLOOR = 0.1
TIE = 1e-9  # a level with two rows has h = 0.5 exactly; rounding must not decide its fate


@dataclass(frozen=True)
class GramInverse:
    """(X'X)⁻¹ = root root' in working coordinates, with the fit that came with it."""

    root: Array
    n: float
    coefficients: Array | None
    sigma: float
    well_conditioned: bool
    sketched: bool
    # For a GLM X'X is X'VX, and this gives a block's working weights v and |score residual|/√v.
    working: Callable[[Submatrix], tuple[Array, Array | None]] | None = None


class Scored(NamedTuple):
    score: Array | None  # None if all are 1
    leverage: Array | None
    # Of Σ u² xx'/score and Σ u² xx' over the rows that are not certain, if those were asked for.
    pieces: Sequence[Array] = ()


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


def random_directions(matrix: Array, rng: np.random.Generator) -> Array:
    """A few columns K for which ‖K'x‖² estimates ‖matrix'x‖²."""
    if (count := matrix.shape[1]) <= SKETCH_COLUMNS:
        return matrix
    directions = np.linalg.qr(rng.standard_normal((count, SKETCH_COLUMNS)))[0]
    return np.asarray(matrix @ directions * np.sqrt(count / SKETCH_COLUMNS))


def _sketch_map(layout: Layout, root: Array, image: Array | None) -> Quadratic:
    """The same two sums, estimated from a few random directions."""
    rng = np.random.default_rng(len(root))  # fixed, so that scores depend on the data alone
    parts = [random_directions(root, rng)]
    if image is not None:
        parts.append(root @ random_directions(image.T, rng))
    owner = np.repeat(np.arange(len(parts)), [part.shape[1] for part in parts])
    return Quadratic(layout, np.hstack(parts), np.eye(len(parts))[:, owner])


class Scorer:
    """The scores of the paper's methods."""

    def __init__(
        self, design: Design, scheme: Scheme, inverse: GramInverse | None, *, sums: bool = False
    ) -> None:
        """With ``sums``, the same sweep adds up the population form's terms, where it can."""
        self._method, self._shrinkage = METHODS[scheme.method], scheme.shrinkage
        dense = inverse is not None and not inverse.well_conditioned
        self._working = None if inverse is None else inverse.working
        self._residual_aware = scheme.residual_aware
        # With leverage mixed in, a row's probability depends on sums that are not known yet.
        sums = sums and not (dense or scheme.leverage_mix) and kernel() == "native"
        response = scheme.residual_aware or self._working is not None or sums
        self.layout = Layout(design, response=response, dense=dense)
        self.sketched = inverse is not None and inverse.sketched
        self._map = self._recheck = self._residual = self._summed = None
        if inverse is None:
            return
        self._n, self._p = inverse.n, inverse.root.shape[1]
        self._floor = _RESIDUAL_FLOOR * inverse.sigma
        image = None
        if self._method.size == "inverse":
            image = design.user_columns(inverse.root)
            image = image if scheme.focus is None else np.array(scheme.focus) @ image
        if inverse.sketched and not self.layout.coded:
            self._map = _sketch_map(self.layout, inverse.root, image)
            self._recheck = leverage_map(self.layout, inverse.root)
        else:
            self._map = leverage_map(self.layout, inverse.root, image)
        if sums and inverse.coefficients is not None:
            self._summed = residual_map(self.layout, inverse.coefficients)
            self._certain = (scheme.certain_leverage or np.inf) + TIE
        if scheme.residual_aware and inverse.coefficients is not None and inverse.sigma > 0:
            self._residual = residual_map(self.layout, inverse.coefficients)

    def __call__(self, values: Values, _: Block) -> Scored:
        if self._map is None and self._method.size == "none":
            return Scored(None, None)
        parts = [self._on_strip(block) for block, _ in strips(self.layout, values)]
        scores = _joined([part.score for part in parts if part.score is not None], values)
        leverages = [part.leverage for part in parts if part.leverage is not None]
        return Scored(scores, _joined(leverages, values) if leverages else None, parts[0].pieces)

    def _on_strip(self, block: Submatrix) -> Scored:
        if self._map is None:
            return Scored(np.sqrt(block.squared_lengths() * block.weight), None)
        block = block if self._recheck else block.deferred()
        scores, leverage = self._score(block, self._map)
        grams = []
        if self._summed is not None:
            squares = np.square(block.times(self._summed)[:, 0] * block.weight)
            squares = squares * (leverage <= self._certain)
            grams = [np.where(scores > 0, squares / scores, 0.0), squares]
        swept = block.sweep(rows=[scores, leverage], grams=grams)
        scores, leverage = swept.rows
        return Scored(scores, leverage, [piece for pieces in swept.grams for piece in pieces])

    def _score(self, block: Submatrix, forms: Quadratic) -> tuple[Array, Array]:
        weights, residual = self._working(block) if self._working else (block.weights, None)
        leverage, *others = (_weighted(each, weights) for each in block.squares(forms))
        if self._recheck is not None and len(large := np.flatnonzero(leverage > _RECHECK_ABOVE)):
            rows = Submatrix(self.layout, block.dense_rows(large), [])
            leverage[large] = rows.squares(self._recheck)[0] * (
                1.0 if weights is None else weights[large]
            )
        if self.sketched or self._working:
            # Sherman-Morrison: what the row's own presence would do to the pilot's inverse.
            shrink = 1.0 / (1.0 + leverage)
            leverage *= shrink
            others = [squared * shrink**2 for squared in others]
        np.minimum(leverage, 1.0, out=leverage)
        if self._method.size == "length":
            others = [_weighted(block.squared_lengths(), weights)]
        squared = others[0] if others else leverage
        scores = self._method.score(RowSizes(leverage, squared, self._n, self._p, self._shrinkage))
        if residual is not None and self._residual_aware:
            scores = scores * residual
        elif self._residual is not None:
            residual = block.times(self._residual)[:, 0] * np.sqrt(block.weight)
            scores = scores * np.maximum(np.abs(residual), self._floor)
        return scores, leverage


def _weighted(squares: Array, weights: Array | None) -> Array:
    """With weights v, a method is its usual formula on the rows √v x."""
    return squares if weights is None else squares * weights


def _joined(parts: list[Array], values: Values) -> Array:
    """Results for strips as one array, without those for the rows of zeros."""
    whole = parts[0] if len(parts) == 1 else np.concatenate(parts)
    return whole if len(whole) == values.rows.count else whole[values.keep]


def residual_map(layout: Layout, coefficients: Array) -> Linear:
    return Linear(layout, np.append(-coefficients, 1.0)[:, None])

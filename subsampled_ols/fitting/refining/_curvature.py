"""A sample that stands in for all rows in the bread and the meat, and how far it may be off."""

import operator
from collections.abc import Callable, Iterator, Sequence
from functools import reduce
from typing import NamedTuple, TypeVar

import numpy as np

from subsampled_ols._helpers.linalg import invert_upper
from subsampled_ols._helpers.threads import ordered_map
from subsampled_ols._helpers.types import Array
from subsampled_ols.design import add_pieces
from subsampled_ols.fitting._iteration import Summand, Sums
from subsampled_ols.formula import Observed

T = TypeVar("T")
_RIDGE = 1e-12
_MOST_SINGLE_INFLATION = 3e4  # summed over the columns, up to which single precision will do
_MOST_HALVINGS = 20
_MOST_LEVERAGE = 0.9  # beyond which a sample cannot tell how far it is from 1


class Factor(NamedTuple):
    """Of a curvature H: H = upper'upper, and its inverse is root root'."""

    upper: Array
    root: Array
    sound: bool  # False if the ridge is all that holds up some direction


class Errors(NamedTuple):
    """Corrected for the bias that comes from inverting a noisy curvature."""

    factor: Factor
    meat: Array  # in the coordinates of θ
    ratios: Array  # each coefficient's robust variance, over its element of the bread
    noise: float  # the largest relative standard deviation of any standard error
    leak: Array  # for each coefficient, the bias of its variance for a unit of the mean of the meat


class CurvatureSample:
    """Runs of weighted rows. They are in single precision for as long as that loses nothing."""

    def __init__(
        self, runs: Sequence[Array], observed: Observed, weight: Array, summand: Summand
    ) -> None:
        self._runs, self.observed, self.weight, self._summand = runs, observed, weight, summand
        edges = np.cumsum([0, *map(len, runs)])
        self._spans = list(map(slice, edges[:-1], edges[1:]))
        self._precision: type[np.floating] = np.float32

    def _by_run(self, function: Callable[[Array, slice], T]) -> Iterator[T]:
        def quietly(pair: tuple[Array, slice]) -> T:
            with np.errstate(all="ignore"):  # what overflows is seen in the results
                return function(*pair)

        return ordered_map(quietly, zip(self._runs, self._spans, strict=True))

    def times(self, beta: Array) -> Array:
        return np.concatenate(list(self._by_run(lambda x, _: x @ beta)))

    def transposed(self, values: Array | float) -> Array:
        """Σ w x times these values."""
        weighted = self.weight * values
        return reduce(np.add, self._by_run(lambda x, span: weighted[span] @ x))

    def sums(self, beta: Array) -> Sums:
        with np.errstate(all="ignore"):
            return self._summand(self.observed, self.times(beta))

    def gram(self, curvature: Array | float) -> Array:
        roots = np.sqrt(self.weight * curvature)[:, None]

        def of_run(x: Array, span: slice) -> Array:
            rooted = np.multiply(x, roots[span], out=np.empty_like(x, self._precision))
            return rooted.T @ rooted

        return reduce(operator.iadd, self._by_run(of_run), np.zeros((self._runs[0].shape[1],) * 2))

    def rooted(self, beta: Array) -> Array:
        """The rows times √(wv)."""
        roots = np.sqrt(self.weight * self.sums(beta).curvatures[0])[:, None]
        return np.vstack([x * roots[span] for x, span in zip(self._runs, self._spans, strict=True)])

    def leverage(self, curvature: Array, root: Array) -> float:
        """Σ w v x'Bx, for a curvature that is 0 in most rows."""
        weight = np.broadcast_to(self.weight * curvature, self.weight.shape)

        def of_run(x: Array, span: slice) -> float:
            rows = np.flatnonzero(weight[span])
            return float(weight[span][rows] @ np.square(x[rows] @ root).sum(axis=1))

        return sum(self._by_run(of_run))

    def factor(self, curvature: Array | float) -> Factor:
        """With the ridge, rows outside the sample's span get leverage, and so are drawn next."""
        gram = self.gram(curvature)
        squares = np.where(gram.diagonal() > 0, gram.diagonal(), 1.0)
        gram[np.diag_indices(len(gram))] += _RIDGE * squares
        try:
            root = invert_upper(upper := np.linalg.cholesky(gram).T)
            inflation = np.einsum("ij,ij->i", root, root) * squares
        except np.linalg.LinAlgError:
            if self._precision is np.float64:
                raise
            inflation = np.full(1, np.inf)
        within_range = squares.min() > 1e-25 and inflation.sum() < _MOST_SINGLE_INFLATION
        if self._precision is np.float32 and not within_range:
            self._precision = np.float64
            return self.factor(curvature)
        return Factor(upper, root, bool(inflation.max() < 1e-3 / _RIDGE))

    def newton_step(self, beta: Array, root: Array) -> tuple[Array, float]:
        """A step that lowers the sample's loss, and twice the gain that it expects."""
        (loss, *_), residual, _ = self.sums(beta)
        whitened = self.transposed(np.asarray(residual)) @ root
        step, before = root @ whitened, self.weight @ loss
        for _ in range(_MOST_HALVINGS):
            if self.weight @ self.sums(beta + step).numbers[0] <= before:
                return step, float(whitened @ whitened)
            step /= 2
        return 0 * step, 0.0

    def errors(self, beta: Array, factor: Factor, power: int) -> Errors:
        """The robust meat, with each u² divided by this power of one less the leverage."""
        _, residual, (curvature, *_) = self.sums(beta)
        w, cases, p = self.weight, np.asarray(self.observed.frequency), len(beta)
        curvature, bread = np.broadcast_to(curvature, w.shape), factor.root @ factor.root.T
        units = np.sqrt(bread.diagonal())
        scaled = (bread / units).astype(self._precision)
        squares, sizes = np.square(np.asarray(residual)) / cases, np.empty(len(w))

        def of_run(x: Array, span: slice) -> list[Array]:
            x = x.astype(self._precision, copy=False)
            loadings, v, excess = (scaled.T @ x.T).T, curvature[span], w[span] * (w[span] - 1)
            sizes[span] = (x * loadings) @ units.astype(x.dtype)
            squares[span] /= np.maximum(1 - v * sizes[span] / cases[span], 0.01) ** power
            rooted = loadings * np.sqrt(w[span] * squares[span]).astype(x.dtype)[:, None]
            loadings *= loadings
            leak = (excess * v**2 * sizes[span]).astype(x.dtype) @ loadings
            parts = excess * np.array([squares[span] ** 2, squares[span] * v, v**2])
            return [rooted.T @ rooted, parts @ np.square(loadings, dtype=float), leak]

        zeros = [np.zeros((p, p)), np.zeros((3, p)), np.zeros(p)]
        variance, moments, leak = reduce(add_pieces, self._by_run(of_run), zeros)
        # A row adds (a'x)²(u²/V - 2v/B) to the relative error of a variance, or without u² to that
        # of a clustered one.
        ratios = np.maximum(variance.diagonal(), np.finfo(float).tiny ** 0.25)
        robust = moments[0] / ratios**2 - 4 * moments[1] / ratios + 4 * moments[2]
        noise = float(np.sqrt(np.maximum(robust, 4 * moments[2]).max()) / 2)
        if power and (curvature * sizes / cases).max() > _MOST_LEVERAGE:
            noise = np.inf
        # The inverse of a noisy curvature is too large, unless the meat shares its noise.
        spread = (w - 1) * curvature * sizes
        of_bread = np.average(spread, weights=w * curvature * sizes)
        shared = np.average(spread, weights=w * squares * sizes + np.finfo(float).tiny)
        whitening = factor.upper * units
        meat = whitening @ variance @ whitening.T / (1 + 2 * (of_bread - shared))
        shrink = (1 + of_bread) ** 0.5
        corrected = Factor(factor.upper * shrink, factor.root / shrink, factor.sound)
        return Errors(corrected, meat, ratios, noise, leak)

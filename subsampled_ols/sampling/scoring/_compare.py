"""The asymptotic mean squared errors of every method (Propositions 1 to 6 of the paper)."""

import operator
from collections.abc import Iterator
from dataclasses import dataclass
from functools import partial

import numpy as np

from subsampled_ols._helpers.types import Array
from subsampled_ols.design import Layout, Quadratic, Submatrix
from subsampled_ols.sampling._population import Population
from subsampled_ols.sampling.scoring._methods import METHODS, RowSizes
from subsampled_ols.sampling.scoring._scheme import DEFAULT_MIX
from subsampled_ols.sampling.scoring._scores import leverage_map

NAMED = [name for name in METHODS if name != "ALEV"]  # ALEV estimates BLEV's probabilities


@dataclass(frozen=True)
class Comparison:
    """In units of σ². Columns: β, Xβ and X'Xβ for target beta0, then the same for target ols."""

    methods: list[str]
    errors: Array
    smallest_probability: Array


@dataclass(frozen=True)
class _Sizes:
    quadratic: Quadratic
    shrinkage: float
    n: int
    p: int

    def __call__(self, block: Submatrix) -> tuple[Array, Iterator[Array]]:
        """‖a‖², h and ‖x‖² for each row, and each method's scores."""
        leverage, inverse = block.squares(self.quadratic) * block.weight
        leverage, length = np.minimum(leverage, 1.0), block.squared_lengths() * block.weight
        sizes = {"inverse": inverse, "length": length}
        scores = (
            method.score(
                RowSizes(leverage, sizes.get(method.size, leverage), self.n, self.p, self.shrinkage)
            )
            for method in map(METHODS.__getitem__, NAMED)
        )
        return np.array([inverse, leverage, length]), scores


def _totals(sizes: _Sizes, block: Submatrix) -> Array:
    squares, scores = sizes(block)
    return np.append([values.sum() for values in scores], squares.sum(axis=1))


def _sums(sizes: _Sizes, totals: Array, block: Submatrix) -> tuple[Array, Array]:
    squares, scores = sizes(block)
    squares = np.vstack([squares, squares * (1 - squares[1])])
    probabilities = [values / total for values, total in zip(scores, totals, strict=True)]
    root, leverage = probabilities[NAMED.index("RL")], probabilities[NAMED.index("BLEV")]
    probabilities.append((1 - DEFAULT_MIX) * root + DEFAULT_MIX * leverage)
    with np.errstate(divide="ignore", invalid="ignore"):  # 0/0: a row that carries nothing
        sums = [np.nansum(squares / probability, axis=1) for probability in probabilities]
    return np.array(sums), np.array([probability.min() for probability in probabilities])


def _merge(first: tuple[Array, Array], second: tuple[Array, Array]) -> tuple[Array, Array]:
    return first[0] + second[0], np.minimum(first[1], second[1])


def mean_squared_errors(totals: Array, sums: Array, r: int) -> Array:
    """Propositions 1 to 3, Σs + Σ(s/π)/r, and 4 to 6, Σ((1 - h)s/π)/r; s is ‖a‖², h or ‖x‖²."""
    return np.append(totals, np.zeros(3)) + sums / r


def compare(population: Population, r: int, shrinkage: float) -> Comparison:
    data, exact = population.data, population.least_squares()
    layout = Layout(data.design, response=False, dense=not exact.well_conditioned)
    quadratic = leverage_map(layout, exact.root, data.design.user_columns(exact.root))
    sizes = _Sizes(quadratic, shrinkage, data.n, exact.rank)
    totals = data.fold(layout, partial(_totals, sizes), operator.add, "Scores")
    sums, smallest = data.fold(layout, partial(_sums, sizes, totals[:-3]), _merge, "Errors")
    return Comparison([*NAMED, "auto"], mean_squared_errors(totals[-3:], sums, r), smallest)

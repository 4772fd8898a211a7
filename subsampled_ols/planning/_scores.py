"""Scores for a plan that knows more than its design: its proxies, or each row's exposure.

With a proxy, what a row adds to the error is the part of its influence that the proxy misses. So
its score is the root mean square of the change in its influence, over the values that the truth
might have. That needs only an estimator's row terms, so it serves every model.

A plan that knows its proxies fits their model to all rows. It then takes 16 values that the truth
might have in each row:

- A number: The proxy plus normal noise of half its standard deviation; for a GLM's response, half
  the family's.
- A probability p: An event with probability 0.02 + 0.96p.
- A label: That label, or another one time in ten.

The score, whitened or on the ``focus``, is mixed with a score that trusts no proxy: the paper's, or
a uniform one if a predictor is measured. That score gets a fifth, or as much more as it takes for a
useless proxy to cost at most 4%. For a numeric response alone, both scores are the paper's. Without
proxies, an ``exposure`` multiplies each row's working weight.
"""

from dataclasses import replace
from functools import partial

import numpy as np

from subsampled_ols._helpers.linalg import invert_upper
from subsampled_ols._helpers.types import Array, Proxies
from subsampled_ols.design import (
    DesignData,
    Layout,
    Submatrix,
    Whitening,
    add_pieces,
    observed_rows,
)
from subsampled_ols.errors import DataError
from subsampled_ols.fitting import Fit
from subsampled_ols.formula import Observed, Values, columns_of, evaluate
from subsampled_ols.planning._guesses import DRAWS, PossibleValues, pilot_rows
from subsampled_ols.sampling import METHODS, GramInverse, Population, Scheme, Scored, Scorer
from subsampled_ols.sources import Block, Column

_SAFE_SHARES = np.linspace(0.2, 1.0, 33)
_MOST_LOSS = 1.04  # the variance with a useless proxy, over that with the safe scores alone
_SHUFFLES = 4
_OWN = 0.5  # the share of a known squared residual that a measured predictor is taken to leave


def _exposed(block: Submatrix) -> tuple[Array, None]:
    return np.exp(block.offset) * block.weight, None


def _exposed_pieces(whitening: Whitening, block: Submatrix) -> list[Array]:
    return whitening.pieces(block, _exposed(block)[0])


def _design_root(population: Population) -> Array:
    """Of (Σ v xx')⁻¹. A row's mean count, and so its working weight v, goes with its exposure."""
    data, exact = population.data, population.least_squares()
    if "exposure" not in data.design.extras:
        return exact.root
    whitening = Whitening(data.design, exact.root, careful=not exact.well_conditioned)
    pieces = data.fold(whitening.layout, partial(_exposed_pieces, whitening), add_pieces, "Scores")
    return exact.root @ invert_upper(np.linalg.cholesky(whitening.grams(pieces)[0]).T)


def exposure_scorer(data: DesignData, scheme: Scheme) -> Scorer:
    root = _design_root(population := Population(data))
    sound = population.least_squares().well_conditioned
    return Scorer(data.design, scheme, GramInverse(root, data.n, None, 0.0, sound, False, _exposed))


class ProxyScorer:
    """``fit`` is that of all rows, with the proxies in place of the measured columns."""

    sketched = False

    def __init__(self, fit: Fit, proxy: Proxies, scheme: Scheme) -> None:
        population = fit.sample.all_rows("A plan")
        design, root, data = fit.design, fit.estimate.root, population.data
        self._design, self._estimator, self._estimate = design, fit.estimator, fit.estimate
        self.layout, self._image = Layout(design, response=True, dense=True), root
        self._root = _design_root(population)
        if METHODS[scheme.method].size == "inverse":
            image = design.user_columns(root)
            self._image = root @ (image if scheme.focus is None else scheme.focus @ image).T
        pilot = data.source.take(pilot_rows(data.source.n_rows), design.columns)
        if (found := evaluate(design.used, pilot)).rows.count < design.p:
            pilot = data.source.take(data.positions()[pilot_rows(data.n)], design.columns)
        else:
            pilot = pilot.take(found.rows.positions() - pilot.start)
        factors = [*design.factors.values()]
        self._possible = {
            name: PossibleValues.of(
                pilot.columns[name],
                number,
                levels=any(f.levels and f.column == name for f in factors),
            )
            for number, name in enumerate(k for k in columns_of(factors) if k in proxy)
        }
        self._response, (x, observed) = None, self._rows(pilot)
        if set(design.require_response().columns) & set(proxy):
            y = observed.y + design.response_shift
            self._response = PossibleValues.of(Column("float", y), len(self._possible))
        self._typical = np.median(x @ fit.estimate.lines(), axis=0)
        self._factors = self._mixture(pilot, scheme.leverage_mix)

    def _rows(self, rows: Block) -> tuple[Array, Observed]:
        return observed_rows(self._design, evaluate(self._design.used, rows))

    def _with(self, rows: Block, x: Array, columns: dict[str, Column]) -> Array:
        """The design with these other values, in the rows for which it is still defined."""
        if not columns:
            return x
        values = evaluate(self._design.used, replace(rows, columns=rows.columns | columns))
        changed = x.copy()
        if values.rows.count:
            changed[values.rows.positions() - rows.start] = observed_rows(self._design, values)[0]
        return changed

    def _drawn_response(
        self, observed: Observed, predictor: Array, number: int
    ) -> tuple[Observed, Array | float]:
        if (truth := self._response) is None:
            return observed, 1.0
        if truth.labels is None and not truth.probability:
            deviate = truth.deviates[number]
            y = self._estimator.nearby_response(observed, predictor, truth.spread, deviate)
            return observed._replace(y=y), 1.0
        shift = self._design.response_shift
        column, weight = truth.draw(Column("float", observed.y + shift), number)
        return observed._replace(y=column.floats() - shift), weight

    def _simulated(self, rows: Block) -> tuple[Array, Array]:
        """The simulated scores, and the leverages."""
        (x, observed), estimate = self._rows(rows), self._estimate
        image, predictor = x @ self._image, x @ estimate.lines()
        terms = self._estimator.terms(observed, predictor, estimate)
        squares, total = np.zeros(rows.size), np.zeros(rows.size)
        lengths = np.square(image).sum(axis=1)
        for number in range(DRAWS):
            drawn = {k: truth.draw(rows.columns[k], number) for k, truth in self._possible.items()}
            response, weight = self._drawn_response(observed, predictor, number)
            for _, chance in drawn.values():
                weight = weight * chance
            other = self._with(rows, x, {name: column for name, (column, _) in drawn.items()})
            residual = self._estimator.terms(response, other @ estimate.lines(), estimate).residual
            if drawn:
                change = other @ self._image * residual[:, None] - image * terms.residual[:, None]
                squares += weight * np.square(change).sum(axis=1)
            else:
                squares += weight * lengths * np.square(residual - terms.residual)
            total += weight
        leverage = np.square(x @ self._root).sum(axis=1) * observed.weight * np.exp(observed.offset)
        return np.sqrt(squares / total), np.minimum(leverage, 1.0)

    def _usual(self, x: Array, observed: Observed) -> Array:
        """The variance of each row's score residual, whatever its predictors."""
        typical = np.broadcast_to(self._typical, (len(x), *self._typical.shape))
        return np.asarray(self._estimator.terms(observed, typical, self._estimate).variance)

    def _safe(self, rows: Block) -> Array:
        """Scores that trust no proxy: the paper's, or uniform ones if a predictor is measured."""
        if self._possible:
            return np.ones(rows.size)
        x, observed = self._rows(rows)
        return np.sqrt(np.square(x @ self._image).sum(axis=1) * self._usual(x, observed))

    def _if_useless(self, rows: Block) -> Array:
        """Each row's expected squared influence, were the proxies unrelated to the truth."""
        (x, observed), estimate = self._rows(rows), self._estimate
        rng, found = np.random.default_rng(0), np.zeros(rows.size)
        for _ in range(_SHUFFLES):
            order = rng.permutation(rows.size)
            other = self._with(
                rows, x, {name: rows.columns[name][order] for name in self._possible}
            )
            squares = self._usual(x, observed)
            if self._response is None:  # a measured predictor may explain much of the residual
                own = self._estimator.terms(observed, other @ estimate.lines(), estimate).residual
                squares = _OWN * own**2 / np.mean(own**2) + (1 - _OWN) * squares / np.mean(squares)
            found += np.square(other @ self._image).sum(axis=1) * squares
        return found

    def _mixture(self, pilot: Block, mix: float) -> Array:
        """The factors of the simulated and the safe scores. The draw then mixes in leverage.

        The safe share grows until a useless proxy would cost little.
        """
        simulated, leverage = self._simulated(pilot)
        if not simulated.any():
            raise DataError("It has the same value in every row.")
        scores, squares = np.array([simulated, self._safe(pilot)]), self._if_useless(pilot)
        factors = np.column_stack([1 - _SAFE_SHARES, _SAFE_SHARES]) / scores.mean(axis=1)
        chances = (1 - mix) * factors @ scores + mix * leverage / leverage.mean()
        losses = (1 / np.maximum(chances, 1e-9)) @ squares
        return factors[np.argmax(losses <= _MOST_LOSS * losses[-1])]

    def __call__(self, values: Values, block: Block) -> Scored:
        rows = block.take(values.rows.positions() - block.start)
        simulated, leverage = self._simulated(rows)
        return Scored(self._factors @ [simulated, self._safe(rows)], leverage)

"""Turn a list of proxies into one, by a ridge regression of the measurement on them.

A proxy must not have seen a row's own measurement. So all rows are dealt into folds, and each gets
the prediction of a fit to the measured rows of the other folds.

The regression is weighted by the plan, with its penalty chosen by leaving one row out. Text becomes
dummies. With 40 rows or more for each column, a number may bend at its quartiles. All rows are
dealt into five folds by their position, or by their sampled cluster, and each gets the prediction
of a fit to the measured rows of the other folds.
"""

from collections.abc import Hashable, Sequence
from contextlib import suppress
from dataclasses import dataclass, replace
from typing import Self

import numpy as np

from subsampled_ols._helpers.types import Array
from subsampled_ols.errors import DataError, FormulaError
from subsampled_ols.fitting import Ridge
from subsampled_ols.formula import Factor
from subsampled_ols.planning._fingerprint import scrambled
from subsampled_ols.sources import Block, Column, Derived, with_labels

_FOLDS = 5
_KNOTS = (0.25, 0.5, 0.75)
_ROWS_FOR_KNOTS = 40  # for each proxy


@dataclass(frozen=True)
class _Feature:
    """A column of numbers, or the dummies of one that holds labels."""

    name: str
    levels: Sequence[Hashable] | None = None
    # The response as the formula computes it, if this proxy were its measured column.
    response: tuple[Factor, str] | None = None
    knots: Sequence[float] = ()  # at which the line may bend

    @classmethod
    def of(cls, name: str, column: Column) -> Self:
        if column.kind == "time" or column.values.ndim > 1:
            raise DataError(f"The proxy {name!r} must hold one number or label for each row.")
        if column.kind != "label":
            return cls(name)
        counts = np.bincount(column.values[column.values >= 0], minlength=len(column.labels))
        return cls(
            name, sorted((column.labels[k] for k in np.flatnonzero(counts > 1).tolist()), key=repr)
        )

    def __call__(self, block: Block) -> Array:
        column = block.columns[self.name]
        if self.levels is not None:
            codes = with_labels(column.coded(), self.levels).values
            return 1.0 * (codes[:, None] == np.arange(len(self.levels)))
        if column.kind in ("label", "time"):
            raise DataError(
                f"The proxy {self.name!r} holds numbers in the sample but not in the population. "
                "Give it one type in both."
            )
        values = column.floats()
        if self.response is not None:
            factor, measured = self.response
            computed = factor.compute(replace(block, columns=block.columns | {measured: column}))[0]
            values = np.where(column.missing(), np.nan, computed.floats())
        values = np.where(np.isfinite(values), values, np.nan)[:, None]
        return np.hstack([values, np.maximum(values - self.knots, 0.0)])

    def bent(self, rows: Block) -> Self:
        """With a knot at each quartile, since a model's scores are seldom calibrated."""
        if self.levels is not None or np.isnan(values := self(rows)[:, 0]).all():
            return self
        knots = np.unique(np.nanquantile(values, _KNOTS, method="nearest"))
        return replace(self, knots=[k for k in knots if np.nanmin(values) < k < np.nanmax(values)])


def _as_responses(
    features: list[_Feature], response: Factor, measured: str, rows: Block
) -> list[_Feature]:
    """For a response such as np.log(y), each proxy of y also serves in that form."""
    found = []
    for feature in features:
        if feature.levels is None and not response.expression.texts:
            with suppress(DataError, FormulaError):
                (computed := replace(feature, response=(response, measured)))(rows)
                found.append(computed)
    return found


def _folds(block: Block, positions: Array, cluster: str | None) -> Array:
    """Scrambled, so that they follow no cycle in the data. A sampled cluster stays together."""
    key = Column("integer", positions + 1) if cluster is None else block.columns[cluster]
    return (scrambled(key) % np.uint64(_FOLDS)).astype(np.intp)


def _ridge(features: Array, targets: Array) -> Array:
    if not features.size:
        return np.zeros((features.shape[1], targets.shape[1]))
    ridge = Ridge(features)
    best = min(
        ridge.penalties, key=lambda penalty: np.square(ridge.left_out(targets, penalty)).sum()
    )
    return ridge.solver(best) @ targets


def _bounds(values: Array) -> tuple[float, float]:
    """A prediction must stay a share, or positive, where every measurement is."""
    low, high = values.min(), values.max()
    return low if low >= 0 else -np.inf, high if low >= 0 and high <= 1 else np.inf


@dataclass(frozen=True)
class _Combination:
    features: list[_Feature]
    centre: Array
    means: Array  # of the targets
    coefficients: Array  # for each fold
    bounds: tuple[float, float]
    cluster: str | None
    labels: Column | None  # the measurement's distinct values, if one of them is to be predicted

    def __call__(self, block: Block, positions: Array) -> Column:
        centred = np.hstack([feature(block) for feature in self.features]) - self.centre
        centred = np.nan_to_num(centred, copy=False)  # a gap counts as the mean
        folds, found = _folds(block, positions, self.cluster), np.tile(self.means, (block.size, 1))
        for fold, coefficients in enumerate(self.coefficients):
            found[folds == fold] += centred[folds == fold] @ coefficients
        if self.labels is not None:
            return self.labels[found.argmax(axis=1)]
        return Column("float", np.clip(found[:, 0], *self.bounds))


@dataclass(frozen=True)
class Combiner:
    """The measured rows, from which combinations are learnt."""

    rows: Block  # their proxies, and the columns that are known for all rows
    positions: Array  # in the population
    weight: Array
    cluster: str | None

    def _features(self, proxies: Sequence[str]) -> list[_Feature]:
        return [_Feature.of(name, self.rows.columns[name]) for name in proxies]

    def for_column(self, proxies: Sequence[str], column: Column, *, levels: bool) -> Derived:
        """With ``levels`` the prediction is the likeliest value, and otherwise the mean."""
        if not levels:
            return self._fit(self._features(proxies), column.floats()[:, None])
        _, first, codes = np.unique(column.coded().values, return_index=True, return_inverse=True)
        return self._fit(self._features(proxies), np.eye(len(first))[codes], column[first])

    def for_response(
        self, proxies: Sequence[str], response: Factor, measured: Sequence[str], y: Array
    ) -> Derived:
        """The mean of the response as the formula computes it, such as an event's probability."""
        known = [name for name in response.columns if name not in measured]
        features = self._features(proxies)
        if response.column is None and len(measured) == 1:
            features += _as_responses(features, response, measured[0], self.rows)
        return self._fit(features + self._features(known), y[:, None])

    def _fit(
        self, features: list[_Feature], targets: Array, labels: Column | None = None
    ) -> Derived:
        if self.rows.size >= _ROWS_FOR_KNOTS * len(features):
            features = [feature.bent(self.rows) for feature in features]
        x, weight = np.hstack([feature(self.rows) for feature in features]), self.weight
        present = weight @ ~np.isnan(x)
        centre = weight @ np.nan_to_num(x) / np.where(present > 0, present, 1.0)
        root, means = np.sqrt(weight)[:, None], np.average(targets, axis=0, weights=weight)
        x, y = np.nan_to_num(x - centre) * root, (targets - means) * root
        lengths = np.linalg.norm(x, axis=0)
        lengths[lengths <= 1e-12 * np.abs(centre) * weight.sum() ** 0.5] = np.inf  # a constant
        folds = _folds(self.rows, self.positions, self.cluster)
        fits = [_ridge(x[folds != k] / lengths, y[folds != k]) for k in range(_FOLDS)]
        combination = _Combination(
            features, centre, means, fits / lengths[:, None], _bounds(targets), self.cluster, labels
        )
        columns = [*(feature.name for feature in features), *filter(None, [self.cluster])]
        return Derived(list(dict.fromkeys(columns)), combination)

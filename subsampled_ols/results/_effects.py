"""The absorbed effects, as users see them and as predictions need them."""

from dataclasses import replace
from functools import reduce
from typing import cast

import numpy as np
import pandas as pd

from subsampled_ols._helpers.messages import counted, listing, warn
from subsampled_ols._helpers.types import Array
from subsampled_ols.errors import OptionError, RankWarning
from subsampled_ols.fitting import Fit
from subsampled_ols.formula import Absorbed, RowCounts, Values
from subsampled_ols.interop import UnavailableError

_SLACK = 1e-4  # the random changes in ``Absorbed.slack`` are about 1, and their errors far less


def require_estimated(fit: Fit) -> None:
    if fit.design.partialled:
        raise UnavailableError(
            "A plan estimates the slopes alone, and not the absorbed effects, so it has no fixef() "
            "and no predictions. For those write the factors as terms, as in '+ C(g)'."
        )


def fixef(fit: Fit) -> dict[str, pd.Series]:
    require_estimated(fit)
    if (absorbed := fit.design.absorbed) is None:
        raise OptionError(
            "The model has no absorbed effects. Name them after '|', as in 'y ~ x | firm'; the "
            "coefficients of dummies are in params."
        )
    found = {}
    for effect, table in zip(absorbed.effects, fit.effects, strict=True):
        series = pd.Series(table[:, 0], effect.index(), name=effect.label, copy=True)
        try:
            found[effect.label] = series.sort_index()
        except TypeError:  # labels of several types
            found[effect.label] = series
    first, *others = found.values()
    first += fit.design.response_shift - fit.design.shift @ fit.estimate.coefficients
    for series in others:
        first += series.iloc[0]
        series -= series.iloc[0]
    pairs = zip(absorbed.effects, absorbed.slack, strict=True)
    if loose := [effect.label for effect, slack in pairs if np.ptp(slack) > _SLACK]:
        warn(
            f"The effects of {listing(loose)} are not unique, because some levels are not linked "
            "by any rows, or one factor is nested in another. Compare only levels that are linked. "
            "The slopes and fitted values do not depend on this choice.",
            RankWarning,
        )
    return found


class EffectsOfRows:
    """What the absorbed effects add to a prediction; NaN where the data do not determine it."""

    def __init__(self, fit: Fit) -> None:
        self._absorbed = replace(cast(Absorbed, fit.design.absorbed), tables=(), offsets=())
        self._tables, self._null = fit.effects, fit.estimate.alias_null
        self._noise = self._absorbed.noise[:-1] @ np.abs(self._null)

    def __call__(self, values: Values, rows: Array | None) -> Array:
        """``rows`` is the design without the effects, if some columns are aliased."""
        codes = self._absorbed.codes(values)
        found = reduce(np.add, (table[k] for table, k in zip(self._tables, codes, strict=True)))
        slack = sum(each.take(k) for each, k in zip(self._absorbed.slack, codes, strict=True))
        lost = np.abs(slack) > _SLACK
        if rows is not None:
            sizes = (
                np.abs(rows) @ np.abs(self._null) + 1e6 * self._noise / self._absorbed.weight**0.5
            )
            lost |= (np.abs(rows @ self._null + found[:, 1:]) > 1e-6 * sizes).any(axis=1)
        return np.where(lost, np.nan, found[:, 0])


def warn_of_unseen(fit: Fit, counts: RowCounts) -> None:
    for effect in fit.design.effects:
        if rows := counts.undefined[effect.name]:
            example = effect.only(np.arange(effect.size) == 0).index().tolist()[0]
            warn(
                f"The prediction is NaN for {counted(rows)} whose level of {effect.label} was not "
                "fitted. It is new, was dropped as a singleton or as separated, or has another "
                f"type than the fitted levels, such as {example!r}.",
                RankWarning,
            )


def summary_lines(fit: Fit) -> list[tuple[str, str]]:
    if (absorbed := fit.design.absorbed) is None:
        return []
    levels = [(f"Levels of {effect.label}", f"{effect.size:,}") for effect in absorbed.effects]
    separated = (
        [] if fit.estimator.linear else [("Separated rows dropped", f"{absorbed.separated:,}")]
    )
    return [("Singletons dropped", f"{absorbed.singletons:,}"), *separated, *levels]

"""Quantile regression."""

from __future__ import annotations  # so that help() shows the short names of types

from collections.abc import Mapping, Sequence
from typing import Any, Self, cast

import numpy as np
from numpy.typing import ArrayLike

from subsampled_ols._helpers.checks import refuse_options
from subsampled_ols._helpers.types import Contrasts, Data, Named, PerRow, Progress, Proxies, Seed
from subsampled_ols.errors import OptionError
from subsampled_ols.fitting import Quantile
from subsampled_ols.formula import Extras, caller_scope
from subsampled_ols.models._base import BaseModel
from subsampled_ols.planning import SamplePlan
from subsampled_ols.results import SubsampledQuantRegResults


class SubsampledQuantReg(BaseModel[SubsampledQuantRegResults]):
    """A quantile regression, to be fitted any number of times. ``smquantreg`` makes one.

    Parameters
    ----------
    endog, exog
        The response and the predictors, as arrays or frames. No intercept is added.
    q, weights, missing
        As in ``smquantreg``. ``fit`` takes ``q`` too.

    Examples
    --------
    >>> from subsampled_ols import SubsampledQuantReg, datasets
    >>> data = datasets.make_regression("MN", p=2, rng=0)  # simulated
    >>> SubsampledQuantReg(data["y"], data[["x1", "x2"]]).fit(q=0.5).params.round().tolist()
    [1.0, 1.0]
    """

    __module__ = "subsampled_ols"

    def __init__(
        self,
        endog: ArrayLike,
        exog: ArrayLike,
        *,
        q: float = 0.5,
        weights: PerRow | None = None,
        missing: str = "drop",
    ) -> None:
        self._from_arrays(Quantile.check(q), endog, exog, missing, Extras(weights))

    @classmethod
    def from_formula(
        cls,
        formula: str,
        data: Data,
        *,
        q: float = 0.5,
        weights: PerRow | None = None,
        subset: PerRow | None = None,
        missing: str = "drop",
        fraction: float | None = None,
        read_options: Named | None = None,
        storage_options: Named | None = None,
        progress: Progress = "auto",
    ) -> Self:
        """Make the model for a formula and one quantile, without fitting it.

        Parameters
        ----------
        formula, data, q, weights, subset, missing, read_options, progress
            As in ``smquantreg``.
        fraction, storage_options
            Likewise. With a fraction, neither this call nor ``fit`` reads the rest of the data.

        Returns
        -------
        SubsampledQuantReg

        Examples
        --------
        >>> from subsampled_ols import SubsampledQuantReg, datasets
        >>> flights = datasets.make_flights(50_000, rng=0)  # simulated
        >>> model = SubsampledQuantReg.from_formula("delay ~ dep_delay + taxi_out", flights, q=0.9)
        >>> model.fit(r=2000, rng=1).q
        0.9
        """
        return cls._open(Quantile.check(q), caller_scope(), locals())


def smquantreg(
    formula: str,
    data: Data | SamplePlan,
    *,
    q: float | Sequence[float] = 0.5,
    method: str = "auto",
    r: int | None = None,
    fraction: float | None = None,
    margin: Mapping[str, float] | None = None,
    target: str | None = None,
    replace: bool = True,
    refine: bool = False,
    cov_type: str | None = None,
    groups: PerRow | None = None,
    cov_kwds: Named | None = None,
    use_t: bool | None = None,
    weights: PerRow | None = None,
    subset: PerRow | None = None,
    proxy: Proxies | None = None,
    population: Data | None = None,
    scores: str = "auto",
    shrinkage: float = 0.9,
    leverage_mix: float | None = None,
    certain_leverage: float | None = 0.5,
    focus: Contrasts | None = None,
    residual_aware: bool = False,
    missing: str = "drop",
    rng: Seed = None,
    progress: Progress = "auto",
    read_options: Named | None = None,
    storage_options: Named | None = None,
    **unsupported: object,
) -> SubsampledQuantRegResults:
    """Fit a quantile regression on the rows that matter most.

    Parameters
    ----------
    formula, data
        As in ``smols``.
    q
        The quantile, between 0 and 1. For a list the result is a ``SubsampledMultiResults``.
    target
        ``"beta0"``, the true coefficients, or ``"full"``, the estimate from all rows.
    weights
        Each row's loss is multiplied by its weight.
    method, r, replace, rng, scores, shrinkage, leverage_mix, certain_leverage, focus
        How the rows are drawn, as in ``smols``.
    refine
        True gives the exact fit, which is as quick for a quantile.
    residual_aware
        Must be False, since only the sign of a residual counts for a quantile.
    fraction, margin, storage_options
        How much of the data to read, and from where, as in ``smols``.
    cov_type, groups, cov_kwds, use_t, subset, proxy, population, missing, progress, read_options
        As in ``smols``, except that FULL defaults to ``cov_type="HC0"``.

    Returns
    -------
    SubsampledQuantRegResults

    Examples
    --------
    >>> from subsampled_ols import datasets, smquantreg
    >>> flights = datasets.make_flights(50_000, rng=0)  # simulated
    >>> res = smquantreg("delay ~ dep_delay + taxi_out", flights, q=0.9, rng=1)
    >>> round(float(res.params["dep_delay"]), 1)
    1.0
    """
    refuse_options(unsupported, smquantreg)
    given, several = dict(locals()), _quantiles(q)
    first = several[0] if several else Quantile.check(cast(float, q))
    return SubsampledQuantReg._call(first, caller_scope(), given, several)


def _quantiles(q: Any) -> list[Quantile]:
    """None for a single number."""
    if isinstance(q, str) or not np.iterable(q):
        return []
    found = list(map(Quantile.check, q))
    if not found or len({f"{each.q:g}" for each in found}) < len(found):
        raise OptionError("q must list each quantile once, as in q=[0.1, 0.5, 0.9].")
    return found

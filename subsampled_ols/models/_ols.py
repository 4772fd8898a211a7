"""Least squares."""

from __future__ import annotations  # so that help() shows the short names of types

from collections.abc import Mapping
from typing import Any, Self

import pandas as pd
from numpy.typing import ArrayLike

from subsampled_ols._combinations import require_supported
from subsampled_ols._helpers.checks import (
    check_count,
    check_fraction,
    check_size,
    refuse_options,
)
from subsampled_ols._helpers.progress import reporting
from subsampled_ols._helpers.types import Contrasts, Data, Named, PerRow, Progress, Proxies, Seed
from subsampled_ols.fitting import Estimator, LeastSquares
from subsampled_ols.formula import Extras, caller_scope
from subsampled_ols.models._base import BaseModel
from subsampled_ols.planning import SamplePlan
from subsampled_ols.results import SubsampledOLSResults
from subsampled_ols.sampling import ScoringOptions, compare, default_size


class SubsampledOLS(BaseModel[SubsampledOLSResults]):
    """A linear model y = Xβ + ε, to be fitted on sampled rows, any number of times.

    The data are not copied, and must not change while the model is in use.

    Parameters
    ----------
    endog, exog
        The response and the predictors, as arrays (memory-mapped too) or frames. No intercept is
        added. ``endog`` may be None if only ``probabilities`` and ``compare_methods`` are wanted.
    weights
        A number for each row, as in ``sm.WLS``.
    missing
        ``"drop"`` rows with missing values, or ``"raise"``.

    Examples
    --------
    >>> from subsampled_ols import SubsampledOLS, datasets
    >>> data = datasets.make_regression("MN", p=3, rng=0)  # simulated
    >>> SubsampledOLS(data["y"], data[["x1", "x2", "x3"]]).fit("FULL").params.round().tolist()
    [1.0, 1.0, 1.0]
    """

    __module__ = "subsampled_ols"

    def __init__(
        self,
        endog: ArrayLike | None,
        exog: ArrayLike,
        *,
        weights: PerRow | None = None,
        missing: str = "drop",
    ) -> None:
        self._from_arrays(LeastSquares(), endog, exog, missing, Extras(weights))

    @classmethod
    def from_formula(
        cls,
        formula: str,
        data: Data,
        *,
        weights: PerRow | None = None,
        subset: PerRow | None = None,
        missing: str = "drop",
        fraction: float | None = None,
        read_options: Named | None = None,
        storage_options: Named | None = None,
        progress: Progress = "auto",
    ) -> Self:
        """Make the model for a formula, without fitting it.

        Parameters
        ----------
        formula, data, weights, subset, missing, read_options, progress
            As in ``smols``. The formula needs no left side unless you call ``fit``.
        fraction, storage_options
            Likewise. With a fraction, neither this call nor ``fit`` reads the rest of the data.

        Returns
        -------
        SubsampledOLS

        Examples
        --------
        >>> from subsampled_ols import SubsampledOLS, datasets
        >>> flights = datasets.make_flights(50_000, rng=0)  # simulated
        >>> model = SubsampledOLS.from_formula("delay ~ taxi_in + dep_delay", flights)
        >>> model.exog_names
        ['Intercept', 'taxi_in', 'dep_delay']
        """
        return cls._open(LeastSquares(), caller_scope(), locals())

    def probabilities(
        self,
        method: str = "auto",
        *,
        scores: str = "auto",
        shrinkage: float = 0.9,
        leverage_mix: float | None = None,
        focus: Contrasts | None = None,
        residual_aware: bool = False,
        progress: Progress = "auto",
    ) -> pd.Series:
        """Give each row's chance of being taken in one draw, before certain rows are set aside.

        Parameters
        ----------
        method, scores, shrinkage, leverage_mix, focus, residual_aware, progress
            As in ``smols``.

        Returns
        -------
        pandas.Series
            A probability for each complete row, under the data's index. They sum to 1.

        Examples
        --------
        >>> from subsampled_ols import SubsampledOLS, datasets
        >>> flights = datasets.make_flights(50_000, rng=0)  # simulated
        >>> model = SubsampledOLS.from_formula("delay ~ taxi_in + dep_delay", flights)
        >>> favourite = model.probabilities("RL").idxmax()
        >>> bool(flights.loc[favourite, ["taxi_in", "dep_delay"]].max() > 100)
        True
        """
        scoring = ScoringOptions.check(
            method, scores, shrinkage, leverage_mix, 0.5, focus, residual_aware
        )
        data = self._population.data
        with reporting(progress):
            distribution = self._population.distribution(scoring.scheme(data.design))
            positions, values = distribution.probabilities()
            return pd.Series(values, index=data.source.index(positions), name=scoring.method)

    def compare_methods(
        self, r: int | None = None, *, shrinkage: float = 0.9, progress: Progress = "auto"
    ) -> pd.DataFrame:
        """Predict each method's mean squared error, without drawing a sample.

        The predictions are the paper's, for draws with replacement and no certain rows. Errors are
        taken to have one variance σ², estimated from all rows; without a response the unit is σ².

        Parameters
        ----------
        r, shrinkage, progress
            As in ``smols``.

        Returns
        -------
        pandas.DataFrame
            A row for each method. ``amse_*`` is the error about the true β, Xβ and X'Xβ, and
            ``eamse_*`` about their full-data estimates. ``efficiency_*`` is a uniform sample's
            error over the method's, and ``min_probability`` the smallest chance that a row gets.

        Examples
        --------
        >>> from subsampled_ols import SubsampledOLS, datasets
        >>> flights = datasets.make_flights(50_000, rng=0)  # simulated
        >>> model = SubsampledOLS.from_formula("delay ~ taxi_in + dep_delay", flights)
        >>> model.compare_methods(r=2000)["eamse_beta"].idxmin()
        'ICNLEV'
        """
        population, data = self._population, self._population.data
        require_supported({"sample"}, self.formula)
        shrinkage = check_fraction("shrinkage", shrinkage)
        r = None if r is None else check_size(check_count("r", r), data.design.p)
        with reporting(progress):
            sigma = population.gram_inverse().sigma if data.design.response else 1.0
            found = compare(population, r or default_size(data.n, data.design.p), shrinkage)
        names = [
            f"{kind}_{of}" for kind in ("amse", "eamse") for of in ("beta", "Xbeta", "XtXbeta")
        ]
        errors = pd.DataFrame(found.errors, pd.Index(found.methods, name="method"), names)
        efficiency = (errors.loc["UNIF"] / errors).add_prefix("efficiency_")
        table = pd.concat([errors * sigma**2, efficiency], axis=1)
        return table.assign(min_probability=found.smallest_probability)


def smols(
    formula: str,
    data: Data | SamplePlan,
    *,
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
) -> SubsampledOLSResults:
    """Fit a linear model by weighted least squares on the rows that matter most.

    Parameters
    ----------
    formula
        In patsy's language, such as ``"y ~ x + C(g)"``. It is run as Python code.
        Factors after a ``|``, as in ``"y ~ x | firm + region^year"``, are absorbed as fixed
        effects. ``"y ~ x | d ~ z"`` or ``"y ~ x + [d ~ z]"`` instruments d by z, and gives a
        ``SubsampledIVResults``. Such fits are exact by default. The left side may name
        several responses, as in ``a + b``, ``cbind(a * b, a / c)`` or, for the share of each
        class, ``C(grade)``. The result is then a ``SubsampledMultiResults``.
    data
        A pandas, Polars or Dask frame, an Arrow table or dataset, a DuckDB relation, a
        ``DeltaTable``, a dict of arrays, or a path, folder, glob, URL or list of files. Or a
        ``SamplePlan`` that holds its measurements.
    method
        How rows are chosen. FULL is the exact fit to all of them, and UNIF a uniform sample. IC
        (inverse-covariance), RL (root leverage) and PL (predictor length) are optimal for the true
        coefficients. ICNLEV, RLNLEV and PLNLEV (negative leverage) are optimal for the full-data
        estimate. BLEV, ALEV and SLEV sample by basic, approximate and shrinkage leverage.
        ``"auto"`` is RL with ``leverage_mix=0.1``, or FULL for small data.
    r
        The sample size. For n rows and p coefficients it is by default max(10000, 50p), but at
        most max(n // 10, 20p) and n.
    fraction
        Read only this share of the data's segments, such as the row groups of Parquet files, but
        at least 64 of them. All their rows are fitted, unless a method or r is given as well.
    margin
        Read on until the 95% intervals of these coefficients have such half-widths, as in
        ``{"x": 0.01}``. If no share of the data is enough, the result is the exact fit.
    target
        What inference is about: ``"beta0"``, the true coefficients, or ``"ols"`` (also called
        ``"full"``), the full-data estimate. The NLEV methods default to ``"ols"``, and the others
        to ``"beta0"``.
    replace
        False draws exactly r distinct rows, by priority sampling.
    refine
        Move from the sample to the exact estimate, to within 0.1 standard errors, by cheap passes
        over all rows. It pays for wide models, and gives the exact fit where that is as quick.
        The target is then ``"beta0"``, and the errors are HC0 unless another type is named.
    cov_type
        HC0 to HC3, ``"nonrobust"``, ``"population"``, ``"asymptotic"``, ``"cluster"``, ``"CR3"``,
        or over time ``"HAC"`` or ``"DK"``. By default ``"nonrobust"`` for FULL. For a sample it is
        HC3, or ``"population"`` if the residuals of all rows show HC3 to be too small.
    groups
        For ``"cluster"`` and ``"CR3"``: a column's name, or a label for each row of the data.
        A pair of those gives two-way clusters, and ``"a^b"`` one for each combination.
    cov_kwds
        statsmodels' way to give ``groups``, ``use_correction`` and ``df_correction``. For errors
        over time, also ``maxlags``, ``time``, ``unit`` and ``kernel``.
    use_t
        Whether tests are t and F rather than z and χ².
    weights
        A column's name, an expression such as ``"1 / variance"``, or a number for each row. The
        fit is then that of ``smf.wls``. A weight of 0 leaves its row out.
    subset
        The rows to use: a condition such as ``"age > 30"``, True or False for each row, or labels.
    proxy
        For a plan: maps each measured column to the column of ``population`` that predicts it,
        or to a list of columns, which are then combined and recalibrated.
    population
        For a plan: the table that it was drawn from, in any form that ``data`` may have.
    scores
        ``"exact"``, ``"sketch"``, or ``"auto"`` for the cheaper.
    shrinkage
        SLEV's weight on leverage.
    leverage_mix
        The share of each probability that follows leverage. By default 0, but 0.1 with
        ``"auto"``, ``focus`` or ``residual_aware``.
    certain_leverage
        Rows with more leverage than this are always taken, besides the r draws. None: no such rows.
    focus
        Terms, a contrast string or a matrix L. IC and ICNLEV then minimise the error of Lβ.
    residual_aware
        Also favour rows with large residuals.
    missing
        ``"drop"`` rows with missing values, or ``"raise"``.
    rng
        A seed or a NumPy Generator.
    progress
        ``"auto"`` shows a bar after two seconds in a terminal or notebook; or True or False.
    read_options
        For files: overrides of what is otherwise detected, such as ``{"decimal": ","}``.
    storage_options
        For a URL such as ``"s3://bucket/lake/"``: the options of its file system, as in pandas.

    Returns
    -------
    SubsampledOLSResults
        Fitted already, with statsmodels' names, such as ``params`` and ``summary()``.

    Examples
    --------
    >>> from subsampled_ols import datasets, smols
    >>> flights = datasets.make_flights(50_000, rng=0)  # simulated
    >>> res = smols("delay ~ taxi_in + dep_delay", flights, r=2000, rng=1)
    >>> round(float(res.params["dep_delay"]), 1)
    1.0
    """
    refuse_options(unsupported, smols)
    return SubsampledOLS._call(LeastSquares(), caller_scope(), locals())


def fit_with(estimator: Estimator, formula: str, data: Data | SamplePlan, **options: Any) -> Any:
    """Fit any estimator, with the options of ``smols``. It needs no model or results of its own."""
    given = {**(smols.__kwdefaults__ or {}), "formula": formula, "data": data, **options}
    return BaseModel._call(estimator, caller_scope(), given)

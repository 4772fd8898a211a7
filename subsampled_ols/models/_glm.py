"""Generalised linear models."""

from __future__ import annotations  # so that help() shows the short names of types

from collections.abc import Mapping
from typing import TYPE_CHECKING, Self, cast

import numpy as np
import pandas as pd
from numpy.typing import ArrayLike

from subsampled_ols._helpers.checks import refuse_options
from subsampled_ols._helpers.types import Contrasts, Data, Named, PerRow, Progress, Proxies, Seed
from subsampled_ols.fitting import Glm
from subsampled_ols.formula import caller_scope
from subsampled_ols.models._base import BaseModel
from subsampled_ols.models._options import extras_of
from subsampled_ols.planning import SamplePlan
from subsampled_ols.results import SubsampledGLMResults

if TYPE_CHECKING:
    from statsmodels.genmod.families import Family


class SubsampledGLM(BaseModel[SubsampledGLMResults]):
    """A generalised linear model, to be fitted any number of times. ``smglm`` makes one.

    Parameters
    ----------
    endog, exog
        The response and the predictors, as arrays or frames. No intercept is added. A binomial
        ``endog`` may have two columns: the successes and the failures.
    family, offset, exposure, freq_weights, var_weights, weights, missing
        As in ``smglm``, with a number for each row.

    Examples
    --------
    >>> from subsampled_ols import SubsampledGLM
    >>> model = SubsampledGLM([[30, 70], [60, 40]], [[1, 0], [1, 1]], "binomial")
    >>> model.fit().summary_frame(exponentiate=True)["coef"].round(2).tolist()
    [0.43, 3.5]
    """

    __module__ = "subsampled_ols"

    def __init__(
        self,
        endog: ArrayLike,
        exog: ArrayLike,
        family: str | tuple[str, str] | Family,
        *,
        offset: PerRow | None = None,
        exposure: PerRow | None = None,
        freq_weights: PerRow | None = None,
        var_weights: PerRow | None = None,
        weights: PerRow | None = None,
        missing: str = "drop",
    ) -> None:
        glm = Glm.check(family, exposed=exposure is not None)
        extras = extras_of(locals())
        if glm.counts_events and np.shape(endog)[1:] == (2,):
            successes, failures = np.asarray(endog, float).T
            extras = extras._replace(trials=(trials := successes + failures))
            share = successes / np.where(trials == 0, 1.0, trials)
            endog = pd.Series(share, endog.index) if isinstance(endog, pd.DataFrame) else share
        self._from_arrays(glm, endog, exog, missing, extras)

    @classmethod
    def from_formula(
        cls,
        formula: str,
        data: Data,
        *,
        family: str | tuple[str, str] | Family,
        offset: PerRow | None = None,
        exposure: PerRow | None = None,
        weights: PerRow | None = None,
        freq_weights: PerRow | None = None,
        var_weights: PerRow | None = None,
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
        formula, data, family, offset, exposure, weights, subset, missing, read_options, progress
            As in ``smglm``.
        freq_weights, var_weights, fraction, storage_options
            Likewise. With a fraction, neither this call nor ``fit`` reads the rest of the data.

        Returns
        -------
        SubsampledGLM

        Examples
        --------
        >>> from subsampled_ols import SubsampledGLM, datasets
        >>> flights = datasets.make_flights(50_000, rng=0)  # simulated
        >>> formula = "I(delay > 15) ~ taxi_out"
        >>> model = SubsampledGLM.from_formula(formula, flights, family="binomial")
        >>> round(float(model.fit("FULL").params["taxi_out"]), 2)
        0.07
        """
        return cls._open(Glm.check(family, exposed=exposure is not None), caller_scope(), locals())

    @property
    def family(self) -> Family:
        """statsmodels' family, with its link."""
        return cast(Glm, self._estimator).statsmodels_family()


def smglm(
    formula: str,
    data: Data | SamplePlan,
    *,
    family: str | tuple[str, str] | Family,
    offset: PerRow | None = None,
    exposure: PerRow | None = None,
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
    freq_weights: PerRow | None = None,
    var_weights: PerRow | None = None,
    scale: str | float | None = None,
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
) -> SubsampledGLMResults:
    """Fit a logistic, Poisson or other generalised linear model on the rows that matter most.

    Parameters
    ----------
    formula, data
        As in ``smols``. A binomial response may be 0 and 1, a share, True and False, or a column
        with two levels, of which the second is the event. ``s + f`` and ``cbind(s, f)`` give
        the numbers of successes and failures.
    family
        ``"binomial"``, ``"poisson"``, ``"gamma"``, ``"gaussian"``, ``"inverse_gaussian"``, or with
        a parameter as in ``"tweedie(1.5)"`` and ``"negative_binomial(0.5)"``. For a link other
        than the family's usual one, pass a pair such as ``("gamma", "log")``, or
        statsmodels' object for one of these families, with its own variance function.
    offset, exposure
        A column's name, an expression, or a number for each row. The offset, and the logarithm
        of the exposure, are added to the linear predictor.
    method
        As in ``smols``, on rows scaled by a pilot's working weights. ``"auto"`` also favours
        large residuals, and so rare events.
    target
        ``"beta0"``, the true coefficients, or ``"full"``, the estimate from all rows.
    weights, var_weights
        Two names for one thing: a row of weight w is the mean of w observations, such as a share
        of w trials. For a survey's weights, add ``cov_type="HC0"``.
    freq_weights
        The number of identical rows for which each row stands, as in a table of counts.
    scale
        ``"X2"`` or ``"dev"`` estimates the dispersion from Pearson's statistic or the deviance, as
        in a quasi-Poisson model. A number fixes it.
    r, replace, rng, scores, shrinkage, leverage_mix, certain_leverage, focus, residual_aware
        How the rows are drawn, as in ``smols``.
    fraction, margin, storage_options
        How much of the data to read, and from where, as in ``smols``.
    refine
        As in ``smols``. For a GLM it pays from about 50 numeric columns on.
    cov_type, groups, cov_kwds, use_t, subset, proxy, population, missing, progress, read_options
        As in ``smols``.

    Returns
    -------
    SubsampledGLMResults

    Examples
    --------
    >>> from subsampled_ols import datasets, smglm
    >>> flights = datasets.make_flights(50_000, rng=0)  # simulated
    >>> res = smglm("I(delay > 15) ~ taxi_out", flights, family="binomial", rng=1)
    >>> bool(res.params["taxi_out"] > 0)
    True
    """
    refuse_options(unsupported, smglm)
    glm = Glm.check(family, exposed=exposure is not None, scale=scale)
    return SubsampledGLM._call(glm, caller_scope(), locals())

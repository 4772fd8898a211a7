"""Generalised linear models."""

from __future__ import annotations  # so that help() shows the short names of types

from collections.abc import Mapping
from typing import TYPE_CHECKING, Self, cast

from subsampled_ols._helpers.checks import refuse_options
from subsampled_ols._helpers.progress import reporting
from subsampled_ols._helpers.types import Contrasts, Data, Named, PerRow, Progress, Proxies, Seed
from subsampled_ols.fitting import Glm
from subsampled_ols.formula import Extras, Specification, caller_scope
from subsampled_ols.inference import InferenceOptions
from subsampled_ols.models._base import BaseModel
from subsampled_ols.models._options import SamplingOptions
from subsampled_ols.models._reading import ShareOptions
from subsampled_ols.planning import ProxyOptions, SamplePlan
from subsampled_ols.results import SubsampledGLMResults
from subsampled_ols.sampling import ScoringOptions
from subsampled_ols.sources import ReadOptions

if TYPE_CHECKING:
    from statsmodels.genmod.families import Family


class SubsampledGLM(BaseModel[SubsampledGLMResults]):
    """A generalised linear model, to be fitted any number of times. ``smglm`` makes one."""

    __module__ = "subsampled_ols"
    _results_class = SubsampledGLMResults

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
        fraction, storage_options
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
        specification = Specification(
            formula, caller_scope(), missing, Extras(weights, subset, offset, exposure)
        )
        with reporting(progress):
            return cls._open(
                Glm.check(family, exposed=exposure is not None),
                specification,
                data,
                ReadOptions.check(read_options, storage_options),
                ShareOptions.check(fraction),
            )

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
) -> SubsampledGLMResults:
    """Fit a logistic, Poisson or gamma regression on the rows that matter most.

    Parameters
    ----------
    formula, data
        As in ``smols``. A binomial response may be 0 and 1, a share, True and False, or a column
        with two levels, of which the second is the event.
    family
        ``"binomial"``, ``"poisson"`` or ``"gamma"``, with the logit, log and inverse link. For
        another link pass a pair such as ``("gamma", "log")``, or one of statsmodels' families.
    offset, exposure
        A column's name, an expression, or a number for each row. The offset, and the logarithm
        of the exposure, are added to the linear predictor.
    method
        As in ``smols``, on rows scaled by a pilot's working weights. ``"auto"`` also favours
        large residuals, and so rare events.
    target
        ``"beta0"``, the true coefficients, or ``"full"``, the estimate from all rows.
    weights
        statsmodels' ``var_weights``, such as the number of trials behind a share.
    r, replace, rng, scores, shrinkage, leverage_mix, certain_leverage, focus, residual_aware
        How the rows are drawn, as in ``smols``.
    fraction, margin, storage_options
        How much of the data to read, and from where, as in ``smols``.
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
    scoring = ScoringOptions.check(
        method, scores, shrinkage, leverage_mix, certain_leverage, focus, residual_aware
    )
    with reporting(progress):
        return SubsampledGLM._call(
            Glm.check(family, exposed=exposure is not None),
            Specification(
                formula, caller_scope(), missing, Extras(weights, subset, offset, exposure)
            ),
            data,
            ReadOptions.check(read_options, storage_options),
            SamplingOptions.check(scoring, r, replace, rng, ShareOptions.check(fraction, margin)),
            InferenceOptions.check(target, cov_type, groups, cov_kwds, use_t),
            ProxyOptions(proxy, population),
        )

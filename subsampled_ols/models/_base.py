"""What all models share: the one path from a formula and data to results."""

from __future__ import annotations  # so that help() shows the short names of types

import dataclasses
from collections.abc import Mapping, Sequence
from typing import Generic, Self, TypeVar, cast

from numpy.typing import ArrayLike

from subsampled_ols._combinations import require_supported
from subsampled_ols._helpers.checks import check_missing, refuse_options, seed_from
from subsampled_ols._helpers.progress import reporting
from subsampled_ols._helpers.types import Contrasts, Named, PerRow, Progress, Seed
from subsampled_ols.design import from_arrays, regressors_of
from subsampled_ols.errors import InputTypeError, _TooFewRowsError
from subsampled_ols.fitting import Estimator, left_side
from subsampled_ols.formula import Extras, Specification
from subsampled_ols.inference import Inference, InferenceOptions, analyse
from subsampled_ols.interop import StatsmodelsModel
from subsampled_ols.models._options import SamplingOptions, checked_options, extras_of
from subsampled_ols.models._reading import (
    Portion,
    Reader,
    ShareOptions,
    of_rows_read,
    read_fraction,
    read_to_margin,
)
from subsampled_ols.models._several import Several
from subsampled_ols.planning import ProxyOptions, SamplePlan, fit_plan
from subsampled_ols.results import BaseResults, results_of
from subsampled_ols.sampling import Population
from subsampled_ols.sources import ReadOptions, open_source

R = TypeVar("R", bound=BaseResults)


class BaseModel(StatsmodelsModel, Generic[R]):
    _reader: Reader

    @classmethod
    def _of(cls, reader: Reader, population: Population) -> Self:
        self = cls.__new__(cls)
        self._reader, self._population, self._estimator = reader, population, reader.estimator
        self._sampled = population.segments.fraction < 1
        return self

    def _with(self, estimator: Estimator) -> Self:
        """The same rows under another scale or quantile, which have the same design."""
        if estimator == self._estimator:
            return self
        return self._of(dataclasses.replace(self._reader, estimator=estimator), self._population)

    def _from_arrays(
        self,
        estimator: Estimator,
        endog: ArrayLike | None,
        exog: ArrayLike,
        missing: str,
        extras: Extras,
    ) -> None:
        source, design = from_arrays(endog, exog, check_missing(missing), extras)
        self._estimator = estimator
        self._reader = Reader(source, lambda part: estimator.adapted(design(part)), estimator)
        with reporting("auto"):
            self._population = self._reader.population(Portion(source))

    @classmethod
    def _open(cls, estimator: Estimator, scope: Named, given: Named) -> Self:
        """The body of ``from_formula``, whose arguments are ``given``."""
        share = ShareOptions.check(given["fraction"])
        require_supported(estimator.features | share.features, given["formula"])
        if isinstance(given["data"], SamplePlan):
            raise InputTypeError(
                "A plan has its sample already. Pass it to smols, smglm or smquantreg."
            )
        with reporting(given["progress"]):
            specification, reading = _described(scope, given)
            reader = Reader.of(estimator, specification, open_source(given["data"], reading))
            fraction, seed = share.fraction or 1, seed_from(None)
            return cls._of(reader, read_fraction(reader.source, fraction, seed, reader.population))

    @classmethod
    def _call(
        cls, estimator: Estimator, scope: Named, given: Named, quantiles: Sequence[Estimator] = ()
    ) -> R:
        """The body of ``smols``, ``smglm`` and ``smquantreg``, whose arguments are ``given``."""
        (sampling, inference), data = checked_options(given), given["data"]
        specification, reading = _described(scope, given)
        proxies = ProxyOptions(given["proxy"], given["population"])
        plan = data._planned if isinstance(data, SamplePlan) else None
        features = sampling.features(estimator, inference, plan) | proxies.features
        require_supported(features, specification.formula)
        left = left_side(specification.formula, estimator)
        several = Several(specification, left, estimator, quantiles, sampling, inference)
        with reporting(given["progress"]):
            if plan is not None and several:
                return cast(R, several.on_plan(plan, proxies, reading))
            if plan is not None:
                fit = fit_plan(plan, estimator, specification, proxies, reading)
                return cast(R, results_of(analyse(fit, inference)))
            source = open_source(data, reading)
            if several:
                return cast(R, several.on_data(source, cls._of))
            reader = Reader.of(estimator, specification, source, inference.columns)
            return cls._read_and_fit(reader, sampling, inference)

    @classmethod
    def _read_and_fit(
        cls, reader: Reader, sampling: SamplingOptions, options: InferenceOptions
    ) -> R:
        share, seed = sampling.share, sampling.seed
        if share.margin is None:
            population = read_fraction(reader.source, share.fraction or 1, seed, reader.population)
            return cls._of(reader, population)._fit(sampling, options)

        def fit(portion: Portion) -> dict[None, Inference]:
            return {None: sampling.inference(reader.population(portion), reader.estimator, options)}

        inference = read_to_margin(reader.source, share.margin, seed, fit)[None]
        model = cls._of(reader, inference.fit.sample.all_rows("A model"))
        return cast(R, results_of(inference, model))

    def __reduce__(self) -> str:
        raise InputTypeError("A model refers to all the data. Pickle its results instead.")

    @property
    def formula(self) -> str | None:
        """The formula as given; None for arrays."""
        return self._population.data.design.formula

    @property
    def endog_names(self) -> str | None:
        """The name of the response."""
        response = self._population.data.design.response
        return response.name if response else None

    @property
    def exog_names(self) -> list[str]:
        """The names of the design's columns."""
        return list(regressors_of(self._population.data.design).names)

    @property
    def nobs(self) -> float:
        """n, the number of complete rows; an estimate if only a share was read."""
        return float(round(self._population.data.n * self._population.segments.growth))

    def fit(
        self,
        method: str = "auto",
        *,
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
        scores: str = "auto",
        shrinkage: float = 0.9,
        leverage_mix: float | None = None,
        certain_leverage: float | None = 0.5,
        focus: Contrasts | None = None,
        residual_aware: bool = False,
        rng: Seed = None,
        progress: Progress = "auto",
        **unsupported: object,
    ) -> R:
        """Draw a sample and fit it. Scores are kept, so a later fit by the same method is quick.

        Parameters
        ----------
        method, r, replace, refine, rng
            How the rows are drawn, as in ``smols``.
        fraction, margin
            How much of the data to read, as in ``smols``. A model that was made from a fraction
            keeps to it, unless the method is FULL.
        scores, shrinkage, leverage_mix, certain_leverage, focus, residual_aware
            How their probabilities are tuned, as in ``smols``.
        target, cov_type, groups, cov_kwds, use_t
            What the intervals and tests describe, as in ``smols``.
        progress
            As in ``smols``.

        Returns
        -------
        SubsampledOLSResults, SubsampledGLMResults or SubsampledQuantRegResults
            The results of this kind of model.

        Examples
        --------
        >>> from subsampled_ols import SubsampledOLS, datasets
        >>> flights = datasets.make_flights(50_000, rng=0)  # simulated
        >>> model = SubsampledOLS.from_formula("delay ~ taxi_in + dep_delay", flights)
        >>> res = model.fit("ICNLEV", r=2000, rng=1)
        >>> res.method, res.r, res.target
        ('ICNLEV', 2000, 'ols')
        """
        given = dict(locals())
        self = self._with(self._estimator.varied(unsupported))
        refuse_options(unsupported, self.fit)
        draw, reuse = self._population.segments, fraction is None and margin is None
        if draw.fraction < 1 and reuse:  # a model of a share of the data keeps to that share
            whole, rng = refine or str(method).upper() == "FULL", draw.seed if rng is None else rng
            given.update(fraction=1.0 if whole else draw.fraction, rng=rng)
            reuse = not whole and isinstance(rng, int) and rng == draw.seed
        sampling, inference = checked_options(given)
        require_supported(sampling.features(self._estimator, inference), self.formula)
        with reporting(progress):
            if reuse:
                return self._fit(sampling, inference)
            return self._read_and_fit(self._reader, sampling, inference)

    def _fit(self, sampling: SamplingOptions, options: InferenceOptions) -> R:
        try:
            inference = sampling.inference(self._population, self._estimator, options)
        except _TooFewRowsError as error:
            if self._population.segments.fraction == 1:
                raise
            raise of_rows_read(error) from None
        return cast(R, results_of(inference, self))


def _described(scope: Named, given: Named) -> tuple[Specification, ReadOptions]:
    specification = Specification(given["formula"], scope, given["missing"], extras_of(given))
    return specification, ReadOptions.check(given["read_options"], given["storage_options"])

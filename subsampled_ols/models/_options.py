"""How to sample: the options, checked before any data are read, and the sample they ask for."""

from dataclasses import dataclass, replace
from functools import partial
from typing import Any, Self

from subsampled_ols._helpers.checks import (
    check_draws,
    check_flag,
    check_rows,
    check_size,
    seed_from,
)
from subsampled_ols._helpers.threads import blas_threads_for, memory_limit
from subsampled_ols._helpers.types import Named, Seed
from subsampled_ols.design import Layout
from subsampled_ols.errors import OptionError
from subsampled_ols.fitting import Estimator, Fit, fit_exactly, fit_refined, fit_sample, pays
from subsampled_ols.formula import Design, Extras
from subsampled_ols.inference import (
    CLUSTERED,
    Inference,
    InferenceOptions,
    analyse,
    features_of,
    meat_for,
    no_groups,
    population_summand,
    wants_population_meat,
    watch_for_check,
)
from subsampled_ols.models._reading import ShareOptions
from subsampled_ols.sampling import (
    METHODS,
    Census,
    DrawnSample,
    Population,
    Sample,
    ScoringOptions,
    default_size,
    small_enough_for_full,
)

_MANY_LEVELS = 500


@dataclass(frozen=True)
class SamplingOptions:
    scoring: ScoringOptions
    r: int | None
    replace: bool
    seed: int
    share: ShareOptions
    refine: bool

    @classmethod
    def check(
        cls,
        scoring: ScoringOptions,
        share: ShareOptions,
        r: int | None,
        replace: bool,
        rng: Seed,
        refine: bool,
    ) -> Self:
        if scoring.method == "FULL" and r is not None:
            raise OptionError("FULL uses every row. Leave out r, or name a sampling method.")
        r = None if r is None else check_rows("r", r)
        return cls(
            scoring,
            r,
            check_flag("replace", replace),
            seed_from(rng),
            share,
            check_flag("refine", refine),
        )

    @property
    def _is_default(self) -> bool:
        return self.r is None and self.scoring.focus is None and self.scoring == ScoringOptions()

    @property
    def uses_rows_read(self) -> bool:
        """Whether every row that is read is fitted."""
        return self.scoring.method == "FULL" or (bool(self.share) and self._is_default)

    def features(
        self, estimator: Estimator, inference: InferenceOptions, plan: Sample | None = None
    ) -> set[str | None]:
        """All that a call is known to ask for, in the words of what cannot be combined."""
        if self.refine:  # however its first sample is drawn, it ends with all the rows
            asked = features_of(inference.kind, inference.target, len(inference.groups))
            rows = {"refined", *(plan.selection if plan else ["data"]), *self.share.features}
            return {*estimator.features, *rows, *asked}
        scoring, usual = self.scoring, METHODS.get(self.scoring.method, METHODS["UNIF"]).target
        target = inference.target or (plan.default_target if plan else usual)
        drawn = not (self.uses_rows_read or plan or self._may_fit_all(inference))
        flags = {
            "FULL": scoring.method == "FULL" and not self.share,
            "sample": not (self.uses_rows_read or self._is_default),
            "residual_aware": scoring.residual_aware,
            "picked by residuals": drawn and scoring.favours_residuals(estimator.seeks_residuals),
        }
        rows = {*(plan.selection if plan else ["data"]), *self.share.features}
        asked = features_of(inference.kind, target, len(inference.groups))
        return {*estimator.features, *filter(flags.get, flags), *rows, *asked}

    def _may_fit_all(self, inference: InferenceOptions) -> bool:
        """Whether small data would be fitted whole."""
        return self.scoring.method == "auto" and self.r is None and inference.target != "ols"

    def fit(self, population: Population, estimator: Estimator, inference: InferenceOptions) -> Fit:
        if not self.refine:
            return fit_sample(self.sample(population, estimator, inference), estimator)
        if self.uses_rows_read:
            return fit_sample(Census.of(population), estimator)
        cheaper = partial(fit_exactly, population, estimator, "that is as quick here as refining")
        if inference.kind == "CR3" or not pays(population.data, estimator):
            return cheaper()
        first = None
        if not self._is_default:
            first = self.sample(population, estimator, replace(inference, kind="nonrobust"))
        if isinstance(first, Census) or (estimator.linear and population.is_factored):
            return cheaper()
        kind, clustered = meat_for(inference.kind), bool(inference.groups)
        return fit_refined(population, estimator, first, self.seed, kind, clustered=clustered)

    def inference(
        self,
        population: Population,
        estimator: Estimator,
        options: InferenceOptions,
        drawn: Sample | None = None,
    ) -> Inference:
        """``drawn`` is the sample that these options give, if it is known."""
        design = population.data.design
        design.require_response()
        with blas_threads_for(design.p):
            fit = (
                fit_sample(drawn, estimator) if drawn else self.fit(population, estimator, options)
            )
            if fit.sample.exact and self.share:  # it has no error about itself
                options = replace(options, target="beta0")
            return analyse(fit, options)

    def sample(
        self, population: Population, estimator: Estimator, inference: InferenceOptions
    ) -> Census | DrawnSample:
        data, p = population.data, population.data.design.p
        exact = data.design.effects or data.design.instruments or inference.serial
        if self.uses_rows_read or exact:
            if (
                inference.kind or estimator.census_covariance
            ) == "nonrobust" and not data.source.partial:
                watch_for_check(data)
            return Census.of(population)
        scheme = self.scoring.scheme(data.design, seeks_residuals=estimator.seeks_residuals)
        if self.r is not None:
            check_size(self.r, p)
            check_draws(self.r, data.source.n_rows)
        free, checked = self._may_fit_all(inference), wants_population_meat(scheme, inference.kind)
        if not (free and small_enough_for_full(data.rows.count or data.source.n_rows, p)):
            rows = data.source.n_rows
            _require_room(data.design, min(self.r or default_size(rows, p), rows))
            sums = checked and estimator.linear
            population.distribution(scheme, sums=sums)  # its pass counts the complete rows
        if free and small_enough_for_full(data.rows.count or data.source.n_rows, p):
            return Census.of(population)
        r = self.r or default_size(data.n, p)
        check_size(r, p, None if self.replace else data.n)
        summand = population_summand(population, scheme, estimator) if checked else None
        sample = DrawnSample.of(population, scheme, r, self.replace, self.seed, summand)
        return replace(sample, unasked=free and not self.share)


def _require_room(design: Design, r: int) -> None:
    """A sample holds a column for each level of a factor, whereas FULL keeps levels as codes."""
    p = design.p
    levels = p - len(Layout(design, response=False).dense)
    needed = 8 * p * (2.5 * r + 15 * p)  # copies of the sample, and of p by p matrices
    if levels > _MANY_LEVELS and needed > 0.85 * memory_limit():
        raise OptionError(
            f"A sample of {r:,} rows with {levels:,} columns for levels would take about "
            f"{needed / 1e9 + 0.3:.1f} GB, and the limit is {memory_limit() / 1e9:g} GB. Use "
            "method='FULL', which is exact and needs far less here, or raise the environment "
            "variable SMOLS_MEMORY_MB."
        )


def checked_options(given: Named) -> tuple[SamplingOptions, InferenceOptions]:
    """From the arguments of a public function, by their names."""

    def pick(names: str) -> list[Any]:
        return [given[name] for name in names.split()]

    scoring = ScoringOptions.check(
        *pick("method scores shrinkage leverage_mix certain_leverage focus residual_aware")
    )
    share = ShareOptions.check(*pick("fraction margin"))
    inference = InferenceOptions.check(*pick("target cov_type groups cov_kwds use_t"))
    if given["refine"] and inference.kind is None:
        inference = replace(inference, kind="HC0")
    if inference.kind in CLUSTERED and not inference.groups:
        raise no_groups()
    return SamplingOptions.check(scoring, share, *pick("r replace rng refine")), inference


def extras_of(given: Named) -> Extras:
    """From the same arguments. A function need not take them all."""
    extras = Extras(*map(given.get, Extras._fields))
    if (other := given.get("var_weights")) is None:
        return extras
    if extras.weights is not None:
        raise OptionError("weights= and var_weights= are two names for one thing. Give one.")
    return extras._replace(weights=other)

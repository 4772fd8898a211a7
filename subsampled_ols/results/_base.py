"""What the results of every estimator have. Longer computations are functions beside this file."""

from __future__ import annotations  # so that help() shows the short names of types

from collections.abc import Mapping, Sequence
from dataclasses import replace
from typing import TYPE_CHECKING, Any, BinaryIO, ClassVar, Self

import numpy as np
import pandas as pd
from numpy.typing import ArrayLike

from subsampled_ols import interop
from subsampled_ols._helpers.caching import cached_property
from subsampled_ols._helpers.checks import OPTIMISERS, check_flag, check_share, refuse_options
from subsampled_ols._helpers.linalg import variances
from subsampled_ols._helpers.types import (
    Array,
    Contrasts,
    Data,
    FilePath,
    Named,
    PerRow,
    Seed,
    Terms,
)
from subsampled_ols.fitting import Fit, fit_sample, refitted
from subsampled_ols.formula import columns_named
from subsampled_ols.inference import (
    Inference,
    InferenceOptions,
    Reference,
    Request,
    answer,
    infer,
    overall_test,
    rank_notes,
    ratio,
    wanted_variance,
)
from subsampled_ols.results._bootstrap import WildBootstrap, wild_bootstrap
from subsampled_ols.results._covariances import cov_params, simultaneous_conf_int
from subsampled_ols.results._effects import fixef
from subsampled_ols.results._functions import Functions, delta_table, estimates_table
from subsampled_ols.results._summary import SummaryParts, summarise
from subsampled_ols.results.adapters._comparisons import t_test_pairwise
from subsampled_ols.results.adapters._maketables import register_with_maketables
from subsampled_ols.results.adapters._stargazer import register_with_stargazer
from subsampled_ols.results.adapters._summary2 import summary2
from subsampled_ols.sampling import Census
from subsampled_ols.storage import from_state, load_pickle, save_pickle, to_state

if TYPE_CHECKING:  # these are slow to import
    from statsmodels.iolib.summary2 import Summary
    from statsmodels.stats.contrast import MultiCompResult, WaldTestResults

    from subsampled_ols.results._hypotheses import Contrast
    from subsampled_ols.results._tables import Report


def _robust_errors(kind: str) -> property:
    doc = f"``bse`` with ``cov_type={kind!r}``."
    return property(lambda self: self.fit(cov_type=kind).bse, doc=doc)


def _robust_covariance(kind: str) -> property:
    doc = f"``cov_params()`` with ``cov_type={kind!r}``, as an array."
    return property(lambda self: self.fit(cov_type=kind).cov_params().to_numpy(copy=True), doc=doc)


class BaseResults:
    """An ``Inference``, and the model that made it, under statsmodels' names."""

    _inference: Inference
    model: Any  # its type follows that of the results, unless they have no data
    _instead: ClassVar[Mapping[str, str]] = {}  # advice on names that this kind of result lacks

    def __init__(
        self,
        inference: Inference,
        model: interop.StatsmodelsModel | interop.ModelDescription | None = None,
    ) -> None:
        fit = inference.fit
        if model is None:
            model = interop.ModelDescription(
                fit.design.formula, fit.sample.response, list(fit.design.names)
            )
        elif isinstance(model, interop.StatsmodelsModel):
            model = model._shown_by(sampled=not fit.sample.exact)
        vars(self).update(_inference=inference, model=model)

    def __setattr__(self, name: str, value: object) -> None:
        raise AttributeError(f"Results are immutable, so {name} cannot be set. Call .fit(...).")

    def __delattr__(self, name: str) -> None:
        raise AttributeError(f"Results are immutable, so {name} cannot be deleted.")

    def __repr__(self) -> str:
        return (
            f"<{type(self).__name__}: {self.method}, r={self.r:,} of n={self.nobs:,.0f}, "
            f"target={self.target}; see .summary()>"
        )

    @property
    def _fit(self) -> Fit:
        return self._inference.fit

    # What was done

    @property
    def method(self) -> str:
        """The method used; ``auto`` shows as what it chose, and a share of the data as SEGMENTS."""
        sample = self._fit.sample
        return "SEGMENTS" if sample.partial and sample.method == "FULL" else sample.method

    @property
    def r(self) -> int:
        """The sample size; n for FULL, and the complete rows read for SEGMENTS."""
        return self._fit.sample.r

    @property
    def fraction(self) -> float:
        """The share of the data's segments that was read."""
        return self._fit.sample.segments.fraction

    @property
    def target(self) -> str:
        """``"beta0"``, or the full-data estimate: ``"ols"`` for least squares, else ``"full"``."""
        return self._inference.target

    @property
    def cov_type(self) -> str:
        """The covariance type used."""
        return self._inference.covariance.kind

    @property
    def seed(self) -> int | None:
        """Pass it as ``rng`` to draw this sample again. None for FULL."""
        sample = self._fit.sample
        return sample.segments.seed if sample.partial else sample.seed

    @property
    def scores(self) -> str | None:
        """``"exact"`` or ``"sketch"``, after any fallback. None for FULL."""
        return self._fit.sample.scores

    @property
    def nobs(self) -> float:
        """n, the number of complete rows in the data; an estimate if only a share was read."""
        return float(round(self._fit.sample.n * self._fit.sample.segments.growth))

    @property
    def n_dropped(self) -> int:
        """The number of rows left out for missing values; likewise an estimate."""
        return round(self._fit.sample.dropped * self._fit.sample.segments.growth)

    @property
    def n_separated(self) -> int:
        """The rows that a GLM with absorbed effects dropped, since it would fit them exactly."""
        return absorbed.separated if (absorbed := self._fit.design.absorbed) else 0

    @property
    def df_model(self) -> float:
        """The rank of the design, less one for a constant."""
        estimate = self._fit.estimate
        return float(estimate.rank - (estimate.constant is not None))

    @property
    def df_resid(self) -> float:
        """n, or the sum of any frequency weights, less the rank of the design and any effects."""
        fit = self._fit
        cases = round(fit.cases * fit.sample.segments.growth, 6 * fit.sample.exact)
        return float(cases) - fit.parameters

    @property
    def sample(self) -> pd.DataFrame:
        """A line for each distinct sampled row: position, count, expected, weight, certain."""
        return self._fit.sample.frame()

    @property
    def warnings(self) -> list[str]:
        """The warnings that ``summary`` prints: NaN coefficients and doubtful intervals."""
        return [*rank_notes(self._inference.selection), *self._inference.all_doubts]

    def fit(
        self,
        *,
        target: str | None = None,
        cov_type: str | None = None,
        groups: PerRow | None = None,
        cov_kwds: Named | None = None,
        use_t: bool | None = None,
        **unsupported: object,
    ) -> Self:
        """The same sample with other inference. What is not given stays as it is.

        A GLM takes ``scale`` too, and a quantile regression ``q``.
        """
        if str(unsupported.get("method")).lower() in OPTIMISERS:
            del unsupported["method"]
        fit, request, model = self._fit, self._inference.request, self.model
        estimator = fit.estimator.varied(unsupported)
        refuse_options(unsupported, self.fit)
        options = InferenceOptions.check(target, cov_type, groups, cov_kwds, use_t)
        if estimator != fit.estimator:
            fit, request = refitted(fit, estimator), replace(request, meat=None, deletions=None)
            model = model._with(estimator) if isinstance(model, interop.StatsmodelsModel) else model
        elif not options.changes():
            return self
        return type(self)(answer(fit, request, options), model)

    def _on_all_rows(self, what: str) -> Self:
        """The FULL fit of the same model, for which a sample needs at most one more pass."""
        if self._fit.sample.exact:
            return self
        population = interop.every_row(self._fit.sample, what)
        fit = fit_sample(Census.of(population), self._fit.estimator)
        return type(self)(infer(fit, Request("beta0", None)), self.model)

    def _statistic(self, name: str) -> float:
        if name not in self._fit.statistics:
            raise interop.UnavailableError(
                f"{name} describes the fit to all rows. {interop.fit_all_rows(self._fit.sample)}."
            )
        return self._fit.statistics[name]

    # Coefficients

    def _series(self, values: Array) -> pd.Series:
        return pd.Series(values, index=self._fit.design.names, copy=True)

    def _errors(self, meat: Array) -> Array:
        return np.asarray(np.sqrt(variances(self._fit.coefficients[1], meat)))

    @cached_property
    def _bse(self) -> Array:
        return np.sqrt(self._inference.variances(self._fit.coefficients[1]))

    @property
    def params(self) -> pd.Series:
        """The coefficients; NaN where they are not identified."""
        register_with_maketables(BaseResults)
        return self._series(self._fit.coefficients[0])

    @property
    def bse(self) -> pd.Series:
        """Standard errors about the target."""
        return self._series(self._bse)

    @property
    def bse_sampling(self) -> pd.Series:
        """The part of the error that comes from sampling rows, and shrinks as r grows."""
        return self._series(self._errors(self._inference.parts[0]))

    @property
    def bse_data(self) -> pd.Series:
        """The part that even all rows would leave. Target beta0 adds the two in squares."""
        return self._series(self._errors(self._inference.parts[1]))

    @property
    def use_t(self) -> bool:
        """Whether tests are t and F, as for FULL with ``nonrobust``, CR3 and absorbed effects."""
        return Reference.of(self._inference).use_t

    @property
    def tvalues(self) -> pd.Series:
        """Each coefficient over its standard error."""
        return self._series(ratio(self._fit.coefficients[0], self._bse))

    @property
    def pvalues(self) -> pd.Series:
        """Two-sided p-values."""
        return self._series(
            2 * Reference.of(self._inference).upper_tail(np.abs(self.tvalues.to_numpy()))
        )

    def conf_int(self, alpha: float = 0.05, *, exponentiate: bool = False) -> pd.DataFrame:
        """Intervals of level 1 - alpha, in columns 0 and 1; with ``exponentiate``, of ratios."""
        if check_flag("exponentiate", exponentiate):
            return (
                self.summary_frame(alpha, exponentiate=True).iloc[:, -2:].set_axis([0, 1], axis=1)
            )
        margin = Reference.of(self._inference).critical(check_share("alpha", alpha) / 2) * self._bse
        return pd.DataFrame({0: self.params - margin, 1: self.params + margin})

    def simultaneous_conf_int(
        self, r_matrix: Contrasts | None = None, alpha: float = 0.05
    ) -> pd.DataFrame:
        """Intervals that all hold together, for contrasts or (by default) every coefficient."""
        return simultaneous_conf_int(self._inference, r_matrix, alpha)

    def cov_params(
        self,
        r_matrix: Contrasts | None = None,
        column: ArrayLike | None = None,
        scale: float | None = None,
        cov_p: ArrayLike | None = None,
        other: Contrasts | None = None,
    ) -> pd.DataFrame | Array:
        """The covariance of the coefficients as a frame; or as an array, that of Lβ.

        ``column`` picks coefficients by place or name, ``other`` is a second L to take the
        covariance with, ``scale`` replaces σ̂² in ``nonrobust``, and ``cov_p`` the whole matrix.
        """
        return cov_params(self._inference, r_matrix, column, scale, cov_p, other)

    def sample_size(
        self,
        term: Contrasts,
        *,
        margin: float | None = None,
        effect: float | None = None,
        power: float | None = None,
        alpha: float = 0.05,
    ) -> int | float:
        """The r that this method needs for a coefficient or contrast; for several, the largest.

        Give ``margin``, the half-width of the interval, or the ``effect`` that a two-sided test
        should detect with ``power`` (0.8 by default). Raises ``DataError`` if even all rows
        would not do. After ``fraction=`` or ``margin=`` the answer is the fraction to read.
        """
        variance = wanted_variance(margin, effect, power, alpha)
        return self._inference.selection.size_needed(self._inference, term, variance)

    def fixef(self) -> dict[str, pd.Series]:
        """The absorbed effects: for each factor, a Series that its levels index.

        The first factor's include the constant, and each other factor's first level is 0. A GLM's
        are on the scale of its linear predictor.
        """
        return fixef(self._fit)

    # Tests

    @cached_property
    def _overall(self) -> tuple[float, float]:
        return overall_test(self._inference)

    @property
    def fvalue(self) -> float:
        """The Wald statistic for "all slopes are zero", over its degrees of freedom."""
        return self._overall[0]

    @property
    def f_pvalue(self) -> float:
        """Its p-value: from χ² for a sample, from F for FULL."""
        return self._overall[1]

    def t_test(
        self,
        r_matrix: Contrasts,
        cov_p: ArrayLike | None = None,
        use_t: bool | None = None,
        *,
        alternative: str = "two-sided",
    ) -> Contrast:
        """Test each row of Lβ = q, given as a string, a matrix L or a pair (L, q).

        ``alternative`` is ``"two-sided"``, ``"larger"`` (Lβ > q) or ``"smaller"``. Returns
        statsmodels' ``ContrastResults``.
        """
        from subsampled_ols.results._hypotheses import t_test

        return t_test(self._inference, r_matrix, cov_p, use_t, alternative)

    def wald_test(
        self,
        r_matrix: Contrasts,
        cov_p: ArrayLike | None = None,
        invcov: ArrayLike | None = None,
        use_f: bool | None = None,
        df_constraints: int | None = None,
        scalar: bool = True,
    ) -> Contrast:
        """Test all rows of Lβ = q jointly. Returns statsmodels' ``ContrastResults``."""
        from subsampled_ols.results._hypotheses import wald_test

        return wald_test(self._inference, r_matrix, cov_p, invcov, use_f, df_constraints, scalar)

    def f_test(
        self, r_matrix: Contrasts, cov_p: ArrayLike | None = None, invcov: ArrayLike | None = None
    ) -> Contrast:
        """``wald_test`` in the form of an F statistic."""
        return self.wald_test(r_matrix, cov_p, invcov, use_f=True)

    def wald_test_terms(
        self,
        skip_single: bool = False,
        extra_constraints: Sequence[tuple[str, Contrasts]] | None = None,
        combine_terms: Sequence[str] | None = None,
        scalar: bool = True,
    ) -> WaldTestResults:
        """A joint test for each term, such as a whole factor. Returns ``WaldTestResults``."""
        from subsampled_ols.results._hypotheses import wald_test_terms

        return wald_test_terms(
            self._inference, skip_single, extra_constraints, combine_terms, scalar
        )

    def wild_bootstrap(
        self,
        r_matrix: Contrasts,
        *,
        groups: PerRow | None = None,
        reps: int = 9999,
        rng: Seed = None,
    ) -> WildBootstrap:
        """Test a coefficient or contrast with few clusters. It is for exact least squares.

        The result has a ``pvalue`` and a ``conf_int()``. ``groups`` are the fit's by default. Each
        of the ``reps`` replicates gives every cluster's residuals under the null a random sign.
        """
        return wild_bootstrap(self._inference, r_matrix, groups, reps, rng)

    def delta_method(self, function: Functions, alpha: float = 0.05) -> pd.DataFrame:
        """Estimates, errors, tests and intervals for nonlinear functions of the coefficients.

        Give an expression in their names, such as ``"treat / Intercept"``, or a function that
        takes ``params``; or several in a list, or in a dict that names them. The test is of 0,
        unless an expression ends in another value, as in ``"a / b = 1"``. The columns are those of
        ``summary_frame``. It warns if a function is too far from linear for its interval, and to
        find that out it calls the function about a thousand times.
        """
        return delta_table(self._inference, function, alpha)

    # Summaries

    def _summary_parts(self) -> SummaryParts:
        """What this kind of result adds to its summary."""
        estimator = self._fit.estimator
        settings = {name: str(value) for name, value in vars(estimator).items()}
        return SummaryParts(estimator.name, f"{estimator.name} regression", settings)

    def _ratio_name(self) -> str:
        """What a coefficient's exponential is called."""
        return "exp(coef)"

    def summary_frame(
        self, alpha: float = 0.05, *, exponentiate: bool = False, terms: Terms | None = None
    ) -> pd.DataFrame:
        """The summary's coefficient table, unrounded. The options are those of ``summary``."""
        reference, alpha = Reference.of(self._inference), check_share("alpha", alpha)
        table = estimates_table(self._fit.coefficients[0], self._bse, reference, alpha)
        if check_flag("exponentiate", exponentiate) and self._ratio_name():
            with np.errstate(over="ignore"):
                table.iloc[:, [0, 4, 5]] = np.exp(table.iloc[:, [0, 4, 5]])
                table["std err"] *= table["coef"]
        table = table.set_axis(self.params.index)
        return table.iloc[columns_named(self._fit.design, terms)]

    def summary(
        self,
        yname: str | None = None,
        xname: Sequence[str] | None = None,
        title: str | None = None,
        alpha: float = 0.05,
        slim: bool = False,
        *,
        exponentiate: bool = False,
        terms: Terms | None = None,
    ) -> Report:
        """A statsmodels ``Summary``: print it, show it in a notebook, or call ``as_latex()``.

        ``exponentiate`` shows exp(coefficient), such as an odds or rate ratio, with its interval
        and its error by the delta method. ``terms`` names the coefficients or whole terms to show.
        It is always ``slim``, in statsmodels' sense.
        """
        return summarise(self, yname, xname, title, alpha, exponentiate, terms)

    # Saving

    def __reduce__(self) -> tuple[object, ...]:
        # The default would record __class__, which may be a stand-in.
        return object.__new__, (type(self),), to_state(self._inference)

    def __setstate__(self, state: dict[str, Any]) -> None:
        BaseResults.__init__(self, from_state(state))

    def save(self, fname: FilePath | BinaryIO, remove_data: bool = False) -> None:
        """Pickle to a path or a binary file. The data are left out, whatever ``remove_data``."""
        save_pickle(self, fname)

    @classmethod
    def load(cls, fname: FilePath | BinaryIO) -> Self:
        """Open what ``save`` wrote. Like any pickle it runs code, so open only your own."""
        return load_pickle(cls, fname)

    # Names for other packages and their users.

    HC0_se, HC1_se, HC2_se, HC3_se = map(_robust_errors, ("HC0", "HC1", "HC2", "HC3"))
    cov_HC0, cov_HC1, cov_HC2, cov_HC3 = map(_robust_covariance, ("HC0", "HC1", "HC2", "HC3"))

    def get_robustcov_results(
        self, cov_type: str = "HC1", use_t: bool | None = None, **cov_kwds: Any
    ) -> Self:
        """The same fit with another covariance. Unlike with ``fit``, t tests stay t tests."""
        if use_t is None and self.use_t:
            use_t = True
        return self.fit(cov_type=cov_type, use_t=use_t, cov_kwds=cov_kwds)

    @property
    def k_constant(self) -> int:
        """1 if the design spans a constant, and otherwise 0."""
        design = self._fit.design
        return int(
            self._fit.estimate.constant is not None or bool(design.absorbed) or design.partialled
        )

    @property
    def normalized_cov_params(self) -> pd.DataFrame:
        """(X'X)⁻¹, or a GLM's (X'WX)⁻¹. FULL only: it says nothing of a sample's error."""
        if not (sample := self._fit.sample).exact:
            raise interop.needs_full("normalized_cov_params", ", or use cov_params()", sample)
        loadings, names = self._fit.coefficients[1], self._fit.design.names
        middle = self._fit.estimate.model_based
        found = loadings @ (loadings.T if middle is None else middle @ loadings.T)
        return pd.DataFrame(found, index=names, columns=names)

    @property
    def cov_kwds(self) -> dict[str, object]:
        """The description of the covariance, under statsmodels' name."""
        return {"description": f"The covariance type is {self.cov_type}.", "use_t": self.use_t}

    def remove_data(self) -> None:
        """statsmodels' way to shrink a pickle. Ours never hold the data, so nothing changes."""

    def t_test_pairwise(
        self,
        term_name: str,
        method: str | list[str] = "hs",
        alpha: float = 0.05,
        factor_labels: list[str] | None = None,
    ) -> MultiCompResult:
        """Compare each pair of a factor's levels, with p-values adjusted for their number."""
        return t_test_pairwise(self, term_name, method, alpha, factor_labels)

    def summary2(
        self,
        yname: str | None = None,
        xname: Sequence[str] | None = None,
        title: str | None = None,
        alpha: float = 0.05,
        float_format: str = "%.4f",
    ) -> Summary:
        """The summary whose ``tables`` are frames. For least squares, FULL checks residuals."""
        return summary2(self, yname, xname, title, alpha, float_format)

    def for_marginaleffects(self, data: Data | None = None) -> Any:
        """The model for marginaleffects' ``predictions``, ``slopes`` and ``comparisons``.

        It has this result's coefficients and covariance. Effects are averaged over the complete
        rows of ``data``: by default all that were fitted, never just the sampled ones.
        """
        if self._fit.design.effects or self._fit.design.partialled:
            raise interop.not_with_effects("for_marginaleffects", "Use t_test")
        try:
            from subsampled_ols.results.adapters._marginaleffects import adapt
        except ModuleNotFoundError as error:
            raise ModuleNotFoundError(
                f"for_marginaleffects needs {error.name}. Run: pip install marginaleffects"
            ) from error
        return adapt(self, data)

    def to_statsmodels(self) -> Any:
        """statsmodels' own result for the same rows, with this covariance. FULL only.

        It is for a tool that will take nothing else. It builds the design matrix, up to 0.5 GB.
        """
        return self._twin.results("to_statsmodels")

    @cached_property
    def _twin(self) -> interop.Twin:
        return interop.Twin(self._inference, self.model)

    @property  # type: ignore[misc]
    def __class__(self) -> type:
        register_with_stargazer(type(self))
        return interop.apparent_class(type(self), vars(self).get("_inference"))

    if not TYPE_CHECKING:  # or mypy would accept any misspelling

        def __getattr__(self, name):
            if name in interop.OF_THE_MODEL:
                return getattr(self.model, name)
            if name == "_results":  # where statsmodels' functions look for a result of plain arrays
                return self._twin.results("This tool")._results
            return interop.missing_attribute(self, name, {**interop.INSTEAD, **self._instead})

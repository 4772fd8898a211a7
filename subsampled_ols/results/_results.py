"""The results class: statsmodels' names over a fit."""

from collections.abc import Sequence
from functools import cached_property
from numbers import Real
from typing import Any

import numpy as np
import pandas as pd

from subsampled_ols._types import Array
from subsampled_ols.errors import DataError, OptionError
from subsampled_ols.fitting import _inference
from subsampled_ols.fitting._doubts import doubts, warn_of_failure
from subsampled_ols.fitting._evidence import rank_notes
from subsampled_ols.fitting._fit import Fit, variances
from subsampled_ols.fitting._sample_size import required_size
from subsampled_ols.formula._contrasts import constraint, functions_named, spell
from subsampled_ols.results import _prediction, _stargazer, _state, _wald
from subsampled_ols.results._wald import Reference, check_share, ratio


class SubsampledOLSResults:
    """An immutable fit, made by ``smols``, ``SubsampledOLS.fit`` or ``SamplePlan.fit``.

    Standard errors, tests and intervals are about ``target``: ``"beta0"``, the true
    coefficients, or ``"ols"``, the estimate from all rows. A pickle holds the sample, not the data.
    """

    __module__ = "subsampled_ols"  # pickles refer to the public name
    _fit: Fit
    model: Any

    def __init__(self, fit: Fit, model: Any = None) -> None:
        design, facts = fit.evidence.design, fit.evidence.facts
        if model is None:
            model = _state.ModelDescription(design.formula, facts.response, list(design.names))
        vars(self).update(_fit=fit, model=model)

    def __setattr__(self, name: str, value: Any) -> None:
        raise AttributeError(f"Results are immutable, so {name} cannot be set. Call .fit(...).")

    def __delattr__(self, name: str) -> None:
        raise AttributeError(f"Results are immutable, so {name} cannot be deleted.")

    def __getstate__(self) -> dict[str, Any]:
        return _state.to_state(self._fit)

    def __setstate__(self, state: dict[str, Any]) -> None:
        SubsampledOLSResults.__init__(self, _state.from_state(state))

    @property  # type: ignore[misc]
    def __class__(self) -> type:
        # stargazer looks this up in its registry, and offers no other hook for a package that
        # may be imported before it.
        _stargazer.register(type(self))
        return type(self)

    def __repr__(self) -> str:
        return (
            f"<SubsampledOLSResults: {self.method}, r={self.r:,} of n={self.nobs:,.0f}, "
            f"target={self.target}; see .summary()>"
        )

    @property
    def method(self) -> str:
        """The method used; ``auto`` shows as what it chose."""
        return self._fit.evidence.facts.method

    @property
    def r(self) -> int:
        """The sample size; n for FULL."""
        return self._fit.evidence.facts.r

    @property
    def target(self) -> str:
        """``"beta0"`` or ``"ols"``."""
        return self._fit.target

    @property
    def cov_type(self) -> str:
        """The covariance type used."""
        return self._fit.covariance.kind

    @property
    def seed(self) -> int | None:
        """Pass it as ``rng`` to draw this sample again. None for FULL."""
        return self._fit.evidence.facts.seed

    @property
    def scores(self) -> str | None:
        """``"exact"`` or ``"sketch"``, after any fallback. None for FULL."""
        return self._fit.evidence.facts.scores

    @property
    def nobs(self) -> float:
        """n, the number of complete rows in the data."""
        return float(self._fit.evidence.facts.n)

    @property
    def n_dropped(self) -> int:
        """The number of rows left out for missing values."""
        return self._fit.evidence.facts.dropped

    @property
    def sample(self) -> pd.DataFrame:
        """A line for each distinct sampled row: position, count, expected, weight, certain."""
        if (sample := self._fit.evidence.sample) is not None:
            return pd.DataFrame(sample.draw.columns(), index=sample.index.copy(), copy=True)
        data = _inference.population_for(self._fit.evidence, "Listing the rows of a FULL fit").data
        frame = pd.DataFrame({"position": data.positions()})
        frame.index = data.source.index(frame["position"].to_numpy())
        return frame.assign(count=1, expected=1.0, weight=1.0, certain=True)

    @property
    def warnings(self) -> list[str]:
        """The warnings that ``summary`` prints: NaN coefficients and doubtful intervals."""
        return [*rank_notes(self._fit.evidence), *doubts(self._fit)]

    def _series(self, values: Array) -> pd.Series:
        return pd.Series(values, index=self._fit.evidence.design.names, copy=True)

    def _errors(self, meat: Array) -> Array:
        return np.asarray(np.sqrt(variances(self._fit.evidence.coefficients[1], meat)))

    @cached_property
    def _bse(self) -> Array:
        return self._errors(self._fit.covariance.total)

    @property
    def params(self) -> pd.Series:
        """The coefficients; NaN where they are not identified."""
        return self._series(self._fit.evidence.coefficients[0])

    @property
    def bse(self) -> pd.Series:
        """Standard errors about the target."""
        return self._series(self._bse)

    @property
    def bse_sampling(self) -> pd.Series:
        """The part of the error that comes from sampling rows, and shrinks as r grows."""
        return self._series(self._errors(_inference.parts(self._fit)[0]))

    @property
    def bse_data(self) -> pd.Series:
        """The part that even all rows would leave. Target beta0 adds the two in squares."""
        return self._series(self._errors(_inference.parts(self._fit)[1]))

    @property
    def use_t(self) -> bool:
        """Whether tests are t and F, which holds for FULL with ``nonrobust`` only."""
        return Reference.of(self._fit).use_t

    @property
    def tvalues(self) -> pd.Series:
        """Each coefficient over its standard error."""
        return self._series(ratio(self._fit.evidence.coefficients[0], self._bse))

    @property
    def pvalues(self) -> pd.Series:
        """Two-sided p-values."""
        return self._series(2 * Reference.of(self._fit).upper_tail(np.abs(self.tvalues.to_numpy())))

    def conf_int(self, alpha: float = 0.05) -> pd.DataFrame:
        """Intervals of level 1 - alpha, in columns 0 and 1."""
        margin = Reference.of(self._fit).critical(check_share("alpha", alpha) / 2) * self._bse
        return pd.DataFrame({0: self.params - margin, 1: self.params + margin})

    def simultaneous_conf_int(self, r_matrix: Any = None, alpha: float = 0.05) -> pd.DataFrame:
        """Intervals that all hold together, for contrasts or (by default) every coefficient."""
        design, meat = self._fit.evidence.design, self._fit.covariance.total
        rows = np.eye(design.p) if r_matrix is None else functions_named(design, r_matrix)
        effect, loadings = self._fit.evidence.functions(rows)
        alpha, reference = check_share("alpha", alpha), Reference.of(self._fit)
        critical = _wald.max_t_critical(loadings[~np.isnan(effect)], meat, reference, alpha)
        margin = critical * np.sqrt(variances(loadings, meat))
        labels = [spell(row, design.names) for row in rows]
        return pd.DataFrame({0: effect - margin, 1: effect + margin}, index=labels)

    def cov_params(self, r_matrix: Any = None) -> pd.DataFrame | Array:
        """The covariance of the coefficients as a frame, or of Lβ as an array."""
        evidence, meat = self._fit.evidence, self._fit.covariance.total
        if r_matrix is not None:
            loadings = evidence.functions(constraint(evidence.design, r_matrix)[0])[1]
            return loadings @ meat @ loadings.T
        loadings, names = evidence.coefficients[1], evidence.design.names
        return pd.DataFrame(loadings @ meat @ loadings.T, index=names, columns=names)

    @property
    def df_model(self) -> float:
        """The rank of the design, less one for a constant."""
        estimate = self._fit.evidence.estimate
        return float(estimate.rank - (estimate.constant is not None))

    @property
    def df_resid(self) -> float:
        """n less the rank of the design."""
        return self.nobs - self._fit.evidence.estimate.rank

    @property
    def scale(self) -> float:
        """σ̂², the residual variance; from a sample, an estimate of the full-data value."""
        return float(self._fit.evidence.estimate.scale)

    @property
    def mse_resid(self) -> float:
        """statsmodels' other name for ``scale``."""
        return self.scale

    @property
    def ssr(self) -> float:
        """The residual sum of squares over all rows; from a sample, an estimate."""
        return self.scale * self.df_resid

    @property
    def rsquared(self) -> float:
        """R²; from a sample, an estimate of the full-data value."""
        evidence = self._fit.evidence
        if evidence.facts.unreachable or not evidence.response_varies:
            return np.nan
        return 1 - self.ssr / (self.nobs * evidence.estimate.spread)

    @property
    def rsquared_adj(self) -> float:
        """R² adjusted for the number of coefficients."""
        return 1 - (1 - self.rsquared) * (self.df_model + self.df_resid) / self.df_resid

    @cached_property
    def _overall(self) -> tuple[float, float]:
        return _wald.overall(self._fit)

    @property
    def fvalue(self) -> float:
        """The Wald statistic for "all slopes are zero", over its degrees of freedom."""
        return self._overall[0]

    @property
    def f_pvalue(self) -> float:
        """Its p-value: from χ² for a sample, from F for FULL."""
        return self._overall[1]

    @property
    def llf(self) -> float:
        """The Gaussian log-likelihood. FULL only: sampling weights define no likelihood."""
        if self._fit.evidence.sample is not None:
            raise AttributeError("A subsample has no likelihood, AIC or BIC. Use method='FULL'.")
        with np.errstate(divide="ignore"):
            return -self.nobs / 2 * float(np.log(2 * np.pi * self.ssr / self.nobs) + 1)

    @property
    def aic(self) -> float:
        """Akaike's criterion. FULL only."""
        return -2 * self.llf + 2 * (self.nobs - self.df_resid)

    @property
    def bic(self) -> float:
        """Schwarz's criterion. FULL only."""
        return -2 * self.llf + float(np.log(self.nobs)) * (self.nobs - self.df_resid)

    def fit(
        self, *, target: str | None = None, cov_type: str | None = None, groups: Any = None
    ) -> "SubsampledOLSResults":
        """The same sample and estimate with other inference. What is not given stays as it is."""
        target, cov_type = _inference.check_choices(target, cov_type, groups)
        if target is None and cov_type is None:
            return self
        covariance = self._fit.covariance
        asked = "cluster" if covariance.clustering_ignored else covariance.kind
        fit = _inference.infer(self._fit.evidence, target or self.target, cov_type or asked, groups)
        warn_of_failure(fit)
        return SubsampledOLSResults(fit, self.model)

    def t_test(
        self,
        r_matrix: Any,
        cov_p: Any = None,
        use_t: bool | None = None,
        *,
        alternative: str = "two-sided",
    ) -> Any:
        """Test each row of Lβ = q, given as a string, a matrix L or a pair (L, q).

        ``alternative`` is ``"two-sided"``, ``"larger"`` (Lβ > q) or ``"smaller"``. Returns
        statsmodels' ``ContrastResults``.
        """
        from subsampled_ols.results import _hypotheses

        return _hypotheses.t_test(self._fit, r_matrix, cov_p, use_t, alternative)

    def wald_test(
        self,
        r_matrix: Any,
        cov_p: Any = None,
        invcov: Any = None,
        use_f: bool | None = None,
        df_constraints: int | None = None,
        scalar: bool = True,
    ) -> Any:
        """Test all rows of Lβ = q jointly. Returns statsmodels' ``ContrastResults``."""
        from subsampled_ols.results import _hypotheses

        return _hypotheses.wald_test(
            self._fit, r_matrix, cov_p, invcov, use_f, df_constraints, scalar
        )

    def f_test(self, r_matrix: Any, cov_p: Any = None, invcov: Any = None) -> Any:
        """``wald_test`` in the form of an F statistic."""
        return self.wald_test(r_matrix, cov_p, invcov, use_f=True)

    def wald_test_terms(
        self,
        skip_single: bool = False,
        extra_constraints: Sequence[tuple[str, Any]] | None = None,
        combine_terms: Sequence[str] | None = None,
        scalar: bool = True,
    ) -> Any:
        """A joint test for each term, such as a whole factor. Returns ``WaldTestResults``."""
        from subsampled_ols.results import _hypotheses

        extra, combined = extra_constraints or [], combine_terms or []
        return _hypotheses.wald_test_terms(self._fit, skip_single, extra, combined, scalar)

    @property
    def fittedvalues(self) -> pd.Series:
        """x'β for every complete row. Each use makes a pass over the data."""
        found = _prediction.on_own_rows(self._fit)
        return pd.Series(found.mean, index=found.index)

    @property
    def resid(self) -> pd.Series:
        """y - x'β for every complete row. Each use makes a pass over the data."""
        found = _prediction.on_own_rows(self._fit, residual=True)
        return pd.Series(found.mean, index=found.index)

    def predict(self, exog: Any = None, transform: bool = True) -> pd.Series:
        """The fitted mean for each row of new data; NaN where an input is missing."""
        if exog is None:
            return self.fittedvalues
        found = _prediction.on_new_rows(self._fit, exog, transform=transform)
        return pd.Series(found.mean, index=found.index)

    def get_prediction(self, exog: Any = None, transform: bool = True) -> Any:
        """Predictions whose ``summary_frame()`` has intervals for mean and observation."""
        from statsmodels.regression.linear_model import PredictionResults

        if exog is None:
            found = _prediction.on_own_rows(self._fit, variance=True)
        else:
            found = _prediction.on_new_rows(self._fit, exog, transform=transform, variance=True)
        dist = "t" if self.use_t else "norm"
        return PredictionResults(
            found.mean, found.variance, self.scale, self.df_resid, dist, found.index
        )

    def sample_size(
        self,
        term: Any,
        *,
        margin: float | None = None,
        effect: float | None = None,
        power: float | None = None,
        alpha: float = 0.05,
    ) -> int:
        """The r that this method needs for a coefficient or contrast; for several, the largest.

        Give ``margin``, the half-width of the interval, or the ``effect`` that a two-sided test
        should detect with ``power`` (0.8 by default). Raises ``DataError`` if even all rows
        would not do.
        """
        evidence = self._fit.evidence
        if evidence.sample is None:
            raise OptionError("sample_size works from a first sample, not FULL. Fit with r=...")
        size = effect if margin is None else margin
        if (margin is None) == (effect is None) or (margin is not None and power is not None):
            raise OptionError("Give either margin=, or effect= with power=.")
        if not isinstance(size, Real) or not 0 < abs(size) < np.inf or (margin or 0) < 0:
            raise OptionError(f"The margin or effect must be a positive number, not {size!r}.")
        normal = Reference(False, np.inf)
        z = normal.critical(check_share("alpha", alpha) / 2)
        if effect is not None:
            z += normal.critical(1 - check_share("power", 0.8 if power is None else power))
        if z <= 0:
            raise OptionError(f"power={power} is below what chance alone gives. Raise it.")
        values, loadings = evidence.functions(functions_named(evidence.design, term))
        if np.isnan(values).any():
            raise DataError(f"This fit does not identify {term!r}. Start from a larger r.")
        return max(required_size(self._fit, row, (float(size) / z) ** 2) for row in loadings)

    def summary_frame(self, alpha: float = 0.05) -> pd.DataFrame:
        """The summary's coefficient table, unrounded."""
        letter, bounds = "t" if self.use_t else "z", self.conf_int(alpha)
        columns = {
            "coef": self.params,
            "std err": self.bse,
            letter: self.tvalues,
            f"P>|{letter}|": self.pvalues,
            f"[{alpha / 2:g}": bounds[0],
            f"{1 - alpha / 2:g}]": bounds[1],
        }
        return pd.DataFrame(columns)

    def summary(
        self,
        yname: str | None = None,
        xname: Sequence[str] | None = None,
        title: str | None = None,
        alpha: float = 0.05,
    ) -> Any:
        """A statsmodels ``Summary``: print it, show it in a notebook, or call ``as_latex()``."""
        from subsampled_ols.results._summary import summarise

        table = self.summary_frame(alpha)
        if xname is not None:
            if len(xname) != len(table):
                raise OptionError(f"xname has {len(xname)} names; give {len(table)}.")
            table.index = list(map(str, xname))
        shown = ("rsquared", "rsquared_adj", "scale", "fvalue", "f_pvalue", "df_resid", "df_model")
        statistics = {name: getattr(self, name) for name in shown}
        response = yname or self._fit.evidence.facts.response
        return summarise(self._fit, table, statistics, self.warnings, response, title)

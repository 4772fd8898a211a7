"""The results of two-stage least squares."""

from typing import cast

import numpy as np
import pandas as pd

from subsampled_ols._helpers.checks import check_share
from subsampled_ols._helpers.messages import listing
from subsampled_ols.errors import OptionError
from subsampled_ols.formula import Instruments
from subsampled_ols.inference import InstrumentChecks, Test, anderson_rubin
from subsampled_ols.results._ols import SubsampledOLSResults
from subsampled_ols.results._r_squared import ResultsWithRSquared
from subsampled_ols.results._summary import SummaryParts
from subsampled_ols.sampling import Subsample

_SHOWN = 3  # first stages in the summary's table
_DOUBTFUL = 23.1  # an effective F below which the bias may be a tenth of the worst


class SubsampledIVResults(ResultsWithRSquared):
    """An immutable fit with instruments, made by ``smols("y ~ x | d ~ z", data)``.

    Its residuals and predictions use the regressors themselves, and not their projections.
    """

    __module__ = "subsampled_ols"  # pickles refer to the public name

    @property
    def _checks(self) -> InstrumentChecks:
        return cast(InstrumentChecks, self._inference.instruments)

    @property
    def first_stage(self) -> dict[str, SubsampledOLSResults]:
        """For each endogenous column, its fit on all the instruments, with this covariance."""
        return {name: SubsampledOLSResults(k) for name, k in self._checks.first_stages.items()}

    def instrument_tests(self) -> pd.DataFrame:
        """A line for each test, under the fit's own covariance. ``df_denom`` is NaN for χ².

        Each endogenous column has its first-stage F and effective F and, if there are several, a
        conditional F. Then come the tests of endogeneity and of any over-identification, which a
        plan lacks.
        """
        lines = {
            f"{kind}: {name}": test
            for name, tests in self._checks.strength.items()
            for kind, test in tests.items()
        }
        lines |= self._checks.validity
        return pd.DataFrame(list(lines.values()), list(lines), list(Test._fields), float)

    def anderson_rubin(self, alpha: float = 0.05) -> list[tuple[float, float]]:
        """A confidence set for the endogenous coefficient, however weak the instruments are.

        It is a list of (low, high), whose ends may be infinite. It is empty if the instruments
        contradict each other.
        """
        alpha = check_share("alpha", alpha)
        if (form := self._checks.reduced_form) is None:
            raise OptionError(
                "anderson_rubin needs one endogenous column, and the response of every row that "
                "the first stage has. Otherwise see the strength in instrument_tests()."
            )
        if np.isnan(next(iter(self._checks.strength.values()))["first-stage F"].statistic):
            raise OptionError(
                "anderson_rubin needs more clusters than instruments. Use fewer instruments."
            )
        return anderson_rubin(form, alpha)

    @property
    def scale(self) -> float:
        """σ̂², the variance of y - x'β."""
        sample, estimate = self._fit.sample, self._fit.estimate
        if not isinstance(sample, Subsample):
            return float(estimate.scale)
        if sample.design.partialled:  # the residuals still hold the effects
            return np.nan
        residual = sample.y - (sample.x + sample.unexplained) @ estimate.coefficients
        return float(np.average(sample.prior * residual**2, weights=sample.draw.weight))

    @property
    def _error_variance(self) -> float:
        return self.scale

    @property
    def ssr(self) -> float:
        """The residual sum of squares; an estimate unless every row was fitted."""
        return self.scale * self.df_resid

    def _summary_parts(self) -> SummaryParts:
        design, strength = self._fit.design, self._checks.strength
        mark = "" if self._fit.sample.exact else " (est.)"
        measures = {
            f"R-squared{mark}": f"{self.rsquared:.3f}",
            f"Residual std.{mark}": f"{self.scale**0.5:.4g}",
        }
        measures = {} if design.partialled else measures
        for name, tests in list(strength.items())[:_SHOWN]:
            which = f" ({name})" * (len(strength) > 1)
            for kind, test in tests.items():
                measures[f"{kind[0].upper()}{kind[1:]}{which}"] = f"{test.statistic:,.1f}"
        names = cast(Instruments, design.instruments)
        remarks = [
            f"Instrumented: {listing(names.endogenous)}. Instruments: {listing(names.excluded)}."
        ]
        if len(strength) == 1 and self._fit.sample.exact and not any(self._checks.doubts()):
            (tests,) = strength.values()
            if tests["effective F"].statistic < _DOUBTFUL:
                remarks.append(
                    "The instruments are only moderately strong, so compare the interval with "
                    "res.anderson_rubin()."
                )
        return SummaryParts("2SLS", "Two-stage least squares", measures, remarks=remarks)

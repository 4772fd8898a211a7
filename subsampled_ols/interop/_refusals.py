"""Errors for what a sample, or a result without its data, cannot give.

What a sample gives for each of statsmodels' names:

- The exact value of the fit to all rows, from at most one more pass: ``nobs``, ``df_resid``,
  ``ssr``, ``ess``, ``centered_tss``, ``uncentered_tss``, ``mse_model``, ``mse_total``,
  ``eigenvals``, ``condition_number``, ``compare_f_test``, ``compare_lr_test``; ``compare_lm_test``,
  which builds the matrices.
- An estimate from the sample: ``params``, ``scale``, ``mse_resid``, ``rsquared``, ``rsquared_adj``;
  standard errors and tests, with ``HC0_se`` to ``HC3_se``, ``get_robustcov_results`` and
  ``t_test_pairwise``, which all allow for the sampling.
- A value for every row, from the sample's coefficients: ``fittedvalues``, ``resid``, ``wresid``,
  ``resid_pearson``.
- Refused, naming FULL: ``llf``, ``aic``, ``bic``, ``info_criteria``, ``normalized_cov_params``,
  ``get_influence``, ``outlier_test``, ``el_test``, ``model.exog``, ``model.endog``; and so
  ``anova_lm`` of one fit, ``het_*``, ``linear_reset``, variance inflation factors and the
  ``sm.graphics`` plots.

The ``compare_*`` tests are the classical ones of the two FULL fits, whatever the sample's
``target`` and ``cov_type``. ``anova_lm(small, large)`` divides the exact difference in ``ssr`` by
the estimated ``scale``. Both assume independent errors of one variance; ``wald_test`` and
``wald_test_terms`` do not. Without the data, as for a plan or a saved result, ``ssr`` is an
estimate and warns, and the other sums of squares are refused.

``res.model.exog`` is refused because tests would pair it with ``res.resid``, and take those for
least squares residuals. They also hold the sample's error, which a test on all n rows detects. Do
not build X yourself to get round this: ``res.model.fit("FULL")`` gives a fit on which those tests
are valid.
"""

from subsampled_ols.errors import DataError
from subsampled_ols.sampling import PlannedSample, Population, Sample

# Half a gigabyte, because statsmodels' tools make several copies of what they are given.
MOST_BYTES = 500_000_000


class UnavailableError(DataError, AttributeError):
    """Also an ``AttributeError``, so that packages which probe with ``hasattr`` pass it by."""


def fit_all_rows(sample: Sample | None) -> str:
    """Advice on how to get the exact fit."""
    if sample is not None and sample.partial:
        return "Fit with method='FULL', and without fraction= or margin="
    if isinstance(sample, PlannedSample):
        return "It would take every row's response, and a fit to the data with method='FULL'"
    return "Fit with method='FULL'"


def every_row(sample: Sample, what: str) -> Population:
    """A pass over the data that were not read is never started unasked."""
    if sample.partial:
        raise UnavailableError(
            f"{what} needs all the rows, but only {sample.segments.fraction:.2%} of the data were "
            f"read. {fit_all_rows(sample)}, or call predict(data) for the rows that you want."
        )
    if sample.population is None:
        raise needs_data(what)
    return sample.population


def needs_full(what: str, instead: str = "", sample: Sample | None = None) -> UnavailableError:
    return UnavailableError(
        f"{what} is not available on a sample, because statsmodels' tools would take the "
        f"sample's coefficients for those of all rows. {fit_all_rows(sample)}{instead}."
    )


def needs_data(what: str) -> UnavailableError:
    return UnavailableError(
        f"{what} needs the full data, which a pickled or planned result does not hold. Fit from "
        "the data again, with method='FULL'."
    )


def not_with_effects(
    what: str, instead: str = "Use wald_test, resid or fixef()"
) -> UnavailableError:
    return UnavailableError(
        f"{what} is not available with absorbed effects, since it needs their dummies. {instead}, "
        "or write the factors as terms, as in '+ C(g)'."
    )


def require_room(what: str, rows: int, columns: int, cure: str) -> None:
    if (size := 8 * rows * columns) > MOST_BYTES:
        raise UnavailableError(
            f"{what} would take {size / 1e9:,.2f} GB of memory ({rows:,} rows by {columns:,} "
            f"columns), and the limit is {MOST_BYTES / 1e9:g} GB. {cure}"
        )

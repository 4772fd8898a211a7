"""Errors for what a sample, or a result without its data, cannot give."""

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

"""Errors for what a sample, or a result without its data, cannot give."""

from subsampled_ols.errors import DataError

# Half a gigabyte, because statsmodels' tools make several copies of what they are given.
MOST_BYTES = 500_000_000


class UnavailableError(DataError, AttributeError):
    """Also an ``AttributeError``, so that packages which probe with ``hasattr`` pass it by."""


def needs_full(what: str, instead: str = "") -> UnavailableError:
    return UnavailableError(
        f"{what} is not available on a sample, because statsmodels' tools would take the "
        f"sample's coefficients for those of all rows. Fit with method='FULL'{instead}."
    )


def needs_data(what: str) -> UnavailableError:
    return UnavailableError(
        f"{what} needs the full data, which a pickled or planned result does not hold. Fit from "
        "the data again, with method='FULL'."
    )


def require_room(what: str, rows: int, columns: int, cure: str) -> None:
    if (size := 8 * rows * columns) > MOST_BYTES:
        raise UnavailableError(
            f"{what} would take {size / 1e9:,.2f} GB of memory ({rows:,} rows by {columns:,} "
            f"columns), and the limit is {MOST_BYTES / 1e9:g} GB. {cure}"
        )

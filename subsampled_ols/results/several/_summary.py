"""One summary for several fits: what they have in common, and then a column for each."""

from collections.abc import Iterator, Mapping, Sequence
from itertools import zip_longest
from typing import TYPE_CHECKING

import numpy as np
import pandas as pd

from subsampled_ols._helpers.attributing import attributed
from subsampled_ols.results._base import BaseResults
from subsampled_ols.results._summary import formatted, notes_on, what_was_done

if TYPE_CHECKING:
    from subsampled_ols.results._tables import Report

_WIDEST = 100  # characters; further columns go into another table
_UNADJUSTED = (
    "Each test and interval stands alone. To allow for their number, use adjusted_pvalues()."
)


def _facts(results: BaseResults) -> dict[str, str]:
    covariance, sample = results._inference.covariance, results._fit.sample
    facts = dict(what_was_done(results, sample.response)) | results._summary_parts().measures
    facts["Covariance Type"] = "segments, " * sample.partial + covariance.kind
    return facts | ({} if covariance.clusters is None else {"Clusters": f"{covariance.clusters:,}"})


def _cells(row: pd.Series) -> list[str]:
    """The estimate, its error and its interval share a format, since they share their units."""
    value, error, low, high = formatted(row.to_numpy(float)[[0, 1, 4, 5]], 4)
    return [value, f"({error})", f"{row.iloc[3]:.3f}", f"[{low}, {high}]"]


def _coefficients(
    tables: Sequence[pd.DataFrame], terms: Sequence[str], estimate: str, alpha: float
) -> Iterator[list[str]]:
    tests = {table.columns[3] for table in tables}
    kinds = [estimate, "std err", tests.pop() if len(tests) == 1 else "p-value"]
    kinds.append(f"{100 * (1 - alpha):g}% interval")
    for term in terms:
        columns = [_cells(k.loc[term]) if term in k.index else [""] * 4 for k in tables]
        yield from map(list, zip([term, "", "", ""], kinds, *columns, strict=True))


def _runs(lines: list[list[str]]) -> Iterator[list[list[str]]]:
    """The two columns of labels go with each run of the others."""
    widths = np.array([max(map(len, column)) + 2 for column in zip(*lines, strict=True)])
    size = max((_WIDEST - widths[:2].sum()) // widths[2:].max(), 2)
    for first in range(2, len(widths), size):
        yield [line[:2] + line[first : first + size] for line in lines]


def summarise(
    members: Mapping[str, BaseResults],
    tables: Sequence[pd.DataFrame],
    terms: Sequence[str],
    warnings: Sequence[str],
    title: str | None,
    alpha: float,
    exponentiate: bool,
) -> "Report":
    from subsampled_ols.results._tables import Report, Table

    first, facts = next(iter(members.values())), list(map(_facts, members.values()))
    values = {name: [each.get(name, "") for each in facts] for own in facts for name in own}
    common = [(f"{name}:", each[0]) for name, each in values.items() if len(set(each)) == 1]
    half = (len(common) + 1) // 2
    header = [[*a, *b] for a, b in zip_longest(common[:half], common[half:], fillvalue=("", ""))]
    estimate = first._ratio_name() if exponentiate else "coef"
    lines = [["", "", *members], *_coefficients(tables, terms, estimate, alpha)]
    lines += [
        [name, "", *each]
        for name, each in values.items()
        if len(set(each)) > 1 and name != "Dep. Variable"
    ]
    own = {name: notes_on(k._inference, k._summary_parts(), []) for name, k in members.items()}
    notes = [subject + note for subject, note in attributed(own)] + [_UNADJUSTED]
    sampled = "Subsampled " * any(not each._fit.sample.exact for each in members.values())
    title = title or f"{sampled}{first._summary_parts().name} Regression Results"
    return Report(
        [
            Table(header, [0, 2], headed=False, title=title),
            *(Table(run, [0, 1], headed=True) for run in _runs(lines)),
        ],
        notes + [f"Warning: {warning}" for warning in warnings],
    )

"""Refuse a huge design from the shapes of its factors, before anything that size is built."""

import itertools
import math

from subsampled_ols.errors import FormulaError
from subsampled_ols.formula._factor import Factor
from subsampled_ols.formula._limits import (
    MOST_CATEGORICAL,
    MOST_CATEGORICAL_ALONE,
    MOST_COLUMNS,
    too_wide,
)
from subsampled_ols.formula._patsy import TermNames


def _too_many_crossed(term: TermNames) -> FormulaError:
    return FormulaError(
        f"The term {':'.join(term)} crosses too many categorical factors. The limit is "
        f"{MOST_CATEGORICAL}, or {MOST_CATEGORICAL_ALONE} without their lower-order terms. Combine "
        "some of them into one column."
    )


def require_narrow(terms: list[TermNames], factors: dict[str, Factor]) -> None:
    sizes = {k: f.width if f.levels is None else len(f.levels) - 1 for k, f in factors.items()}
    widths = {term: math.prod(sizes[name] for name in term) for term in terms}
    if sum(widths.values()) > MOST_COLUMNS:
        widest = max(widths, key=widths.__getitem__)
        raise too_wide(sum(widths.values()), f"The terms, above all {':'.join(widest)},")
    # An interaction also spans the lower-order terms that the formula leaves out.
    spanned: set[frozenset[str]] = set()
    total = 0
    for term in sorted(terms, key=len):
        levels = {k: len(found) for k in term if (found := factors[k].levels) is not None}
        if (cells := math.prod(levels.values())) > MOST_COLUMNS:
            raise too_wide(cells, f"The term {':'.join(term)}")
        if len(levels) > MOST_CATEGORICAL:
            raise _too_many_crossed(term)
        before = len(spanned)
        for count in range(len(levels) + 1):
            for left_out in itertools.combinations(levels, count):
                if (part := frozenset(term).difference(left_out)) not in spanned:
                    spanned.add(part)
                    total += max(1, math.prod(sizes[name] for name in part))
        if len(spanned) - before > 2**MOST_CATEGORICAL_ALONE:
            raise _too_many_crossed(term)
        if total > 2 * MOST_COLUMNS:  # contrasts of the user's own may make it narrower
            raise too_wide(total, "The interactions")

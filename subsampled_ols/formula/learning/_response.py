"""A response that holds labels: which of them are the event, or why it cannot be fitted."""

from collections.abc import Collection, Hashable, Mapping
from dataclasses import replace
from functools import partial
from typing import Any

import numpy as np

from subsampled_ols._helpers.messages import listing, warn
from subsampled_ols._helpers.spelling import ERROR_CELLS, alike, answer
from subsampled_ols._helpers.types import Named
from subsampled_ols.errors import DataError, FormulaError, FormulaWarning, _TooFewRowsError
from subsampled_ols.formula._factor import Factor, how_to_convert, looks_numeric
from subsampled_ols.formula.evaluation._evaluate import evaluate
from subsampled_ols.formula.evaluation._extras import extra_name
from subsampled_ols.formula.evaluation._rows import CompleteRows
from subsampled_ols.formula.parsing._rewrite import quote, spelt
from subsampled_ols.sources import SCAN_ROWS, Block, Column

SEVERAL = "For several responses, give smols, smglm or smquantreg a formula like 'a + b ~ x'."


def _test(column: str, labels: list[Hashable]) -> str:
    test = f" == {labels[0]!r}" if len(labels) == 1 else f".isin({labels})"
    return f"I({spelt(column)}{test})"


def _likely_event(groups: list[list[Hashable]]) -> list[Hashable]:
    return next((group for group in groups if answer(group[0])), groups[-1])


def _against_codes(levels: list[Hashable], codes: Mapping[Hashable, Any]) -> bool:
    """Whether the second level has the lower code. With 1 for yes and 2 for no, that is meant."""
    first, second = map(codes.get, levels)
    if not (isinstance(first, int | float) and isinstance(second, int | float)):
        return False
    return second < first and (second == 0 or not answer(levels[1]))


def event(
    response: Factor, levels: list[Hashable], codes: Mapping[Hashable, Any]
) -> tuple[Factor, str]:
    """A response of two levels as 0 and 1. As in R, the second level is the event.

    Where there are more because yes and no are spelt in several ways, yes is the event. ``codes``
    are those behind a file's value labels.
    """
    name, column = response.name, response.column
    groups = alike(level for level in levels if level not in ERROR_CELLS)
    if len(levels) == 2 and groups == [sorted(levels, key=repr)] and answer(levels[0]) is None:
        warn(f"The levels of {name} are spelt almost alike: {listing(levels)}.", FormulaWarning)
        groups = [[level] for level in levels]
    if len(groups) < 2:
        raise _TooFewRowsError(
            f"The response {name} is {listing(groups[0] if groups else levels)} in every row that "
            "has an answer, so there is nothing to fit. Check that empty cells do not stand for "
            "the other answer."
        )
    chosen = _likely_event(groups)
    advice = _test(response.columns[0], chosen)
    answers = {answer(group[0]) for group in groups} == {True, False}
    plain = sum(map(len, groups)) == 2
    if len(groups) > 2 or column is None or not (plain or answers):
        raise DataError(
            f"The response {name} has the levels {listing(levels)}, but must be a column with "
            f"two. Say which is the event, as in {advice}."
        )
    if len(levels) == 2:
        if answer(levels[0]) and not answer(levels[1]):
            warn(
                f"The event is {name} = {levels[1]!r}, since that level comes second, so every "
                f"sign is the opposite of that for {levels[0]!r}. To model that, write {advice}.",
                FormulaWarning,
            )
        elif _against_codes(levels, codes):
            warn(
                f"The event is {name} = {levels[1]!r}, since that value label sorts last, although "
                f"{levels[0]!r} has the higher code. Every sign is the opposite of that for "
                f"{levels[0]!r}. Say which you mean, as in {_test(column, levels[:1])}.",
                FormulaWarning,
            )
        code = f"I({quote(column)} == event_level)"
        return Factor(name, (column,), code, {"event_level": levels[1]}), str(levels[1])
    if not plain:
        other = next(group for group in groups if group is not chosen)
        warn(
            f"{name} spells its answers in several ways. {listing(chosen)} was read as the event, "
            f"and {listing(other)} as its absence. To say so yourself, write {advice}.",
            FormulaWarning,
        )
    code = f"I({quote(column)}.isin(event_levels))"
    factor = Factor(name, (column,), code, {"event_levels": chosen}, skips_errors=True)
    return factor, " or ".join(map(str, chosen))


def bad_response(factor: Factor, column: Column) -> DataError:
    if factor.width > 1:
        return DataError(f"The response {factor.name} has several columns. {SEVERAL}")
    labels = column.coded().labels
    example = next((label for label in labels if not looks_numeric(label)), labels[0])
    groups = alike(label for label in labels[:1000] if label not in ERROR_CELLS) or [[example]]
    comparison = (
        f"compare it with one value, as in {_test(factor.columns[0], _likely_event(groups))}"
    )
    if len(groups) == 2:
        cure = f"For yes or no, use smglm with family='binomial', or {comparison}"
    elif 2 * sum(map(looks_numeric, labels[:1000])) > len(labels[:1000]):
        cure = how_to_convert(labels[:1000])
    else:
        shares = f"for the share of each class give smols C({spelt(factor.columns[0])})"
        cure = f"Convert it to numbers, {shares}, or {comparison}"
    return DataError(
        f"The response {factor.name} is text or categorical (it holds {example!r}), but must be "
        f"numeric or boolean. {cure}."
    )


def _as_outcomes(factors: list[Factor], block: Block) -> tuple[bool, bool]:
    """Whether the first two are only 0 or 1, and whether they are equal in some row."""
    values = evaluate(factors, block)
    if not values.rows.count:
        return True, False
    first, second = (values.factors[part.name].floats() for part in factors[:2])
    return bool(np.isin([first, second], (0, 1)).all()), bool((first == second).any())


def warn_of_outcomes(
    pair: tuple[str, str], names: Collection[str], scope: Named, rows: CompleteRows, probed: Block
) -> None:
    """Two yes-or-no outcomes look like successes and failures, but those would sum to 1."""
    try:
        parts = [replace(Factor.parse(code, names, scope), widen=True) for code in pair]
    except FormulaError:  # a constant, as in cbind(s, 3)
        return
    if any(part.states for part in parts):
        return
    # Rows with no trial are left out of the fit, but they count here.
    others = [k for k in rows.factors if k.name == extra_name("subset")]
    job = partial(_as_outcomes, [*parts, *others])
    if not job(probed)[0]:
        return
    binary, uneven = zip(*rows.source.map(job, rows.columns, SCAN_ROWS, "Response"), strict=True)
    if all(binary) and any(uneven):
        warn(
            f"{pair[0]} and {pair[1]} were read as the successes and failures of one outcome, but "
            "each is only 0 or 1, and they are not each other's opposite. If they are two "
            f"outcomes, write cbind({pair[0]}) + cbind({pair[1]}).",
            FormulaWarning,
        )

"""A response that holds labels: which of them are the event, or why it cannot be fitted."""

from collections.abc import Hashable

from subsampled_ols._helpers.messages import listing, warn
from subsampled_ols._helpers.spelling import ERROR_CELLS, alike, answer
from subsampled_ols.errors import DataError, FormulaWarning, _TooFewRowsError
from subsampled_ols.formula._factor import Factor, how_to_convert, looks_numeric
from subsampled_ols.formula.parsing._rewrite import quote, spelt
from subsampled_ols.sources import Column


def _test(column: str, labels: list[Hashable]) -> str:
    test = f" == {labels[0]!r}" if len(labels) == 1 else f".isin({labels})"
    return f"I({spelt(column)}{test})"


def _likely_event(groups: list[list[Hashable]]) -> list[Hashable]:
    return next((group for group in groups if answer(group[0])), groups[-1])


def event(response: Factor, levels: list[Hashable]) -> tuple[Factor, str]:
    """A response of two levels as 0 and 1. As in R, the second level is the event.

    Where there are more because yes and no are spelt in several ways, yes is the event.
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
        return DataError(f"The response {factor.name} has several columns. Fit one at a time.")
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
        cure = f"Convert it to numbers, or {comparison}"
    return DataError(
        f"The response {factor.name} is text or categorical (it holds {example!r}), but must be "
        f"numeric or boolean. {cure}."
    )

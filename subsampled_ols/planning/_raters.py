"""Several raters' judgements of the planned rows, their combination, and their agreement."""

import os
from collections.abc import Hashable, Iterator, Mapping
from dataclasses import replace
from typing import Any, TypeAlias

import numpy as np
import pandas as pd

from subsampled_ols._helpers.messages import choice, counted, listing, nearest, warn
from subsampled_ols._helpers.spelling import plain
from subsampled_ols.errors import DataError, DataWarning, InputTypeError
from subsampled_ols.formula import looks_numeric
from subsampled_ols.planning._measurements import Key, as_sheet, entries, spread, warn_of_changes
from subsampled_ols.planning._sheet import SHEET_KEY
from subsampled_ols.sampling import PlannedSample, Ratings
from subsampled_ols.sources import ReadOptions

Rule: TypeAlias = str | Mapping[Any, float] | None
RATER, _UNNAMED = "rater", "(unnamed)"
_KEYS = [SHEET_KEY, RATER]


def _sheets(
    plan: PlannedSample, given: Any, key: Key, rater: Hashable, reading: ReadOptions
) -> Iterator[tuple[str, pd.DataFrame]]:
    """Each rater's name and sheet. Of several sheets, one without the column is one rater's."""
    known = 0 if plan.ratings is None else plan.ratings.table[RATER].nunique()
    several = isinstance(given, list | tuple) or (isinstance(given, Mapping) and rater not in given)
    sheets = given.items() if several and isinstance(given, Mapping) else None
    for number, (name, item) in enumerate(
        sheets or ((None, k) for k in (given if several else [given]))
    ):
        sheet = as_sheet(
            pd.DataFrame(item) if isinstance(item, Mapping) else item, plan, key, reading
        )
        sheet = sheet.to_frame() if isinstance(sheet, pd.Series) and sheet.name else sheet
        if not isinstance(sheet, pd.DataFrame):
            raise InputTypeError("With rater=, pass a frame or a sheet's path, or a list of them.")
        alike = [k for k in sheet if str(k).casefold() == str(rater).casefold()]
        sheet = sheet.rename(columns={alike[0]: rater}) if len(alike) == 1 else sheet
        if rater in sheet:
            if lacking := int(sheet[rater].isna().sum()):
                sheet = _without_unrated(plan, sheet, rater, key, lacking)
            own = sheet.drop(columns=[rater])
            yield from own.groupby(sheet[rater].map(_name).to_numpy(), sort=False)
        elif several:
            path = os.path.basename(item) if isinstance(item, str | os.PathLike) else None
            yield _name(name or path or f"sheet {known + number + 1}"), sheet
        else:
            raise DataError(
                f"The measurements have no column {rater!r}. "
                f"{nearest(str(rater), list(map(str, sheet.columns)))} If each sheet is one "
                "rater's, pass the sheets in a list."
            )


def _name(rater: object) -> str:
    """A sheet with an empty cell gives the rater 7 back as 7.0."""
    return str(int(rater) if isinstance(rater, float) and rater.is_integer() else rater)


def _without_unrated(
    plan: PlannedSample, sheet: pd.DataFrame, rater: Hashable, key: Key, lacking: int
) -> pd.DataFrame:
    unnamed = sheet[sheet[rater].isna()].drop(columns=[rater])
    fresh = [k for k in unnamed if k not in (SHEET_KEY, *np.ravel([key]), *plan.rows)]
    if unnamed[fresh].notna().any(axis=None):
        raise DataError(f"{rater!r} is empty in {counted(lacking)}. Name the rater of each rating.")
    return sheet[sheet[rater].notna()]


def _as_numbers(values: pd.Series, rule: Mapping[Any, float]) -> pd.Series:
    scores = {plain(label): float(score) for label, score in rule.items()}
    found = values.map(lambda label: scores.get(plain(label)), na_action="ignore").astype(float)
    if (unknown := values.notna() & found.isna()).any():
        raise DataError(f"rule= gives no number for {listing(values[unknown].unique())}. Add them.")
    return found


def _is_text(values: pd.Series) -> bool:
    return any(
        not isinstance(k, int | float | np.number | np.bool_) for k in values.dropna().unique()
    )


def _votes(table: pd.DataFrame, name: str) -> pd.DataFrame:
    """The ratings of one column. Text that differs only in its typing is one label."""
    votes = table[[SHEET_KEY, name]].dropna().set_axis(["row", "value"], axis=1)
    if _is_text(votes["value"]):
        typed = votes["value"].astype(object).groupby(votes["value"].astype(object).map(plain))
        votes["value"] = typed.transform(lambda each: each.value_counts().index[0])
    return votes


def _majority(votes: pd.DataFrame) -> pd.Series:
    """For the rows in which one label has more votes than any other."""
    counts = votes.groupby(["row", "value"], sort=False, observed=True).size()
    best = counts[counts == counts.groupby(level="row").transform("max")].index.to_frame(
        index=False
    )
    return best.drop_duplicates("row", keep=False).set_index("row")["value"]


def _combined(votes: pd.DataFrame, name: str, rule: str | None) -> tuple[pd.Series, str | None]:
    if rule == "majority":
        return _majority(votes), rule
    words = [k for k in votes["value"].unique() if isinstance(k, str) and not looks_numeric(k)]
    if not _is_text(votes["value"]):
        if np.isinf(numbers := votes["value"].astype(float)).any():
            raise DataError(f"Some ratings of {name!r} are infinite. Correct them.")
        return numbers.groupby(votes["row"]).mean(), "mean"
    if (
        words
        and votes["value"].isin(words).mean() < 0.5
        and all(isinstance(k, str) for k in votes["value"])
    ):
        raise DataError(
            f"The ratings of {name!r} are numbers, but for {listing(words)}. Correct those."
        )
    if (disputed := votes.groupby("row")["value"].nunique() > 1).any():
        labels = list(votes["value"].unique())
        raise DataError(
            f"The raters give different labels as {name!r} in {counted(int(disputed.sum()))}, and "
            f"text such as {listing(labels, 3)} has no mean. Pass rule='majority', or a number for "
            f"each label, as in rule={dict(zip(labels, range(4), strict=False))}."
        )
    return _majority(votes), None


def _new_ratings(
    plan: PlannedSample, given: Any, key: Key, rater: Hashable, reading: ReadOptions
) -> pd.DataFrame:
    parts = []
    for name, sheet in _sheets(plan, given, key, rater, reading):
        places, found = entries(plan, sheet, key, f"Rater {name!r} has")
        if taken := [k for k in _KEYS if k in found]:
            raise DataError(f"The ratings need the name {taken[0]!r}. Rename that column.")
        keys = pd.DataFrame({SHEET_KEY: plan.draw.position[places], RATER: name})
        found = found.rename(columns=str).reset_index(drop=True)
        parts.append(keys.join(found)[found.notna().any(axis=1)])
    if not any(map(len, parts)):
        raise DataError("The sheets hold no ratings. Check that they were filled in.")
    return _joined(parts)


def _joined(parts: list[pd.DataFrame]) -> pd.DataFrame:
    """A rater's later rating of a row replaces the earlier, but an empty cell does not."""
    table = pd.concat([part.astype(object) for part in parts if len(part)], ignore_index=True)
    for name in table.columns[2:]:
        said = table.dropna(subset=[name]).groupby(_KEYS, sort=False)[name]
        again = said.size() > 1
        warn_of_changes(said.first()[again], said.last()[again])
    return table.groupby(_KEYS, sort=False, as_index=False).last().infer_objects()


def _kept_earlier(plan: PlannedSample, new: pd.DataFrame) -> list[pd.DataFrame]:
    """The plan's ratings, and as one more rater's any measurements that came without one."""
    parts = [] if plan.ratings is None else [plan.ratings.table]
    for name in new.columns[2:].intersection(list(plan.measured)):
        rated = [
            position for k in parts[:1] if name in k for position in k[SHEET_KEY][k[name].notna()]
        ]
        own = pd.DataFrame(
            {SHEET_KEY: plan.draw.position, RATER: _UNNAMED, name: plan.rows[name].array}
        )
        again = own[SHEET_KEY].isin(new[SHEET_KEY][new[name].notna()])
        parts.append(own[again & ~own[SHEET_KEY].isin(rated)].dropna())
    return parts


def with_ratings(
    plan: PlannedSample, given: Any, key: Key, rater: Hashable, rule: Rule, reading: ReadOptions
) -> PlannedSample:
    if not isinstance(rule, Mapping | None):
        rule = choice("rule", rule, ["mean", "majority"])
    new = _new_ratings(plan, given, key, rater, reading)
    wanted = [name for name in new.columns[2:] if name in (*plan.to_measure, *plan.measured)]
    # Beside the study's own measurements, text is a comment or a time stamp.
    names = [k for k in new.columns[2:] if k in wanted or not (wanted and _is_text(new[k]))]
    table, rows = (
        _joined([*_kept_earlier(plan, new), new]) if plan.measured else new,
        plan.rows.copy(),
    )
    rules = dict(plan.ratings.rules if plan.ratings else {})
    for name in names:
        if isinstance(rule, Mapping) and _is_text(table[name]):
            text = table[name].map(lambda value: isinstance(value, str))
            table[name] = table[name].mask(text, _as_numbers(table[name][text], rule)).astype(float)
        asked = rules.get(name) if rule is None else rule if isinstance(rule, str) else "mean"
        values, used = _combined(votes := _votes(table, name), name, asked)
        touched = np.isin(plan.draw.position, new[SHEET_KEY][new[name].notna()])
        touched |= np.isin(plan.draw.position, votes["row"]) & (
            (used or "agreement") != rules.get(name)
        )
        rules[name] = used or "agreement"
        column = spread(values, plan.draw.position.searchsorted(values.index), rows.index)
        if name in plan.measured and rows[name][~touched].notna().any():
            earlier = rows[name].to_numpy(object)
            column = pd.Series(np.where(touched, column.to_numpy(object), earlier), rows.index)
        rows[name] = column.convert_dtypes().array if column.dtype == object else column.array
    measured = tuple(dict.fromkeys([*plan.measured, *names]))
    plan = replace(plan, rows=rows, measured=measured, ratings=Ratings(table, rules))
    for note in ties(plan, names):
        warn(note, DataWarning)
    return plan


def ties(plan: PlannedSample, names: list[str]) -> Iterator[str]:
    if (ratings := plan.ratings) is None:
        return
    for name in (name for name in names if name in ratings.rules):
        rated = np.isin(plan.draw.position, ratings.table[SHEET_KEY][ratings.table[name].notna()])
        if (tied := rated & plan.rows[name].isna().to_numpy()).any():
            yield (
                f"The raters are tied on {name!r} in {counted(int(tied.sum()))}, which count as "
                f"not measured: {listing(plan.rows.index[tied])}. Leaving out such hard cases "
                "biases the estimates. Add another rating, or give your decision to with_columns."
            )


def agreement_of(votes: pd.DataFrame, *, nominal: bool) -> tuple[float, float]:
    """For rows with several ratings: the share of pairs that agree, and Krippendorff's alpha."""
    size, n = votes.groupby("row").size(), len(votes)
    same = (votes.groupby(["row", "value"], observed=True).size() ** 2).groupby(level="row").sum()
    share = float((same - size).sum() / (size * (size - 1)).sum())
    if nominal:
        within = ((size**2 - same) / (size - 1)).sum() / n
        between = (n**2 - (votes["value"].value_counts() ** 2).sum()) / (n * (n - 1))
    else:
        values = votes["value"].astype(float)
        within, between = (values.groupby(votes["row"]).var() * size).sum() / n, values.var()
    return share, float(1 - within / between) if between > 0 else np.nan


def remarks_on(plan: PlannedSample, names: list[str]) -> Iterator[str]:
    """For the summary of a fit that uses these columns."""
    if (ratings := plan.ratings) is None:
        return
    for name in (name for name in names if name in ratings.rules):
        votes, raters = (
            _votes(ratings.table, name),
            ratings.table[RATER][ratings.table[name].notna()],
        )
        how = {"mean": "mean of", "majority": "majority of"}.get(ratings.rules[name], "label in")
        by = counted(raters.nunique(), "rater")
        made = f"{name} is the {how} each row's ratings, {len(votes):,} in all by {by}."
        if not len(votes := votes[votes["row"].duplicated(keep=False)]):
            yield f"{made} No row was rated twice, so their agreement is not known."
            continue
        share, alpha = agreement_of(votes, nominal=_is_text(votes["value"]))
        yield (
            f"{made} In the {counted(votes['row'].nunique())} with several, {share:.0%} of the "
            f"pairs of raters agree, and Krippendorff's alpha is {alpha:.2f}."
        )

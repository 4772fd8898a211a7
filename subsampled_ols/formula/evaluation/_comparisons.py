"""Checks of the labels that a term such as I(answer == 'yes') compares with text.

Such a term is False for whatever it does not name, so another spelling or an error cell would
count as a no. The first pass over the data counts the labels, and they are judged at its end.
"""

import datetime
from collections import Counter
from collections.abc import Hashable, Iterator, Mapping, Sequence
from contextlib import suppress
from dataclasses import replace
from typing import Any

import numpy as np
import pandas as pd

from subsampled_ols._helpers.messages import counted, warn
from subsampled_ols._helpers.spelling import ERROR_CELLS, NO_ANSWERS, alike, answer, plain
from subsampled_ols.errors import DataWarning, FormulaWarning
from subsampled_ols.formula._factor import Factor, looks_numeric
from subsampled_ols.formula._times import misread_date
from subsampled_ols.formula.evaluation._extras import extra_name
from subsampled_ols.formula.parsing._arithmetic import HELPERS
from subsampled_ols.formula.parsing._rewrite import spelt
from subsampled_ols.sources import Block, Column

_MOST_LABELS = 1000  # in a block; of more, only those near the term's own text are counted
LabelCounts = Counter[tuple[str, Hashable]]  # by column and label; None stands for any number


def _testing(factors: Sequence[Factor]) -> Iterator[tuple[Factor, str]]:
    for factor in factors:
        if factor.code is not None and factor.column is None:
            yield from ((factor, name) for name in factor.expression.tests)


def _error_cells(factor: Factor, name: str) -> set[str]:
    """Those that make the term missing. It can count them as values by naming them."""
    wanted = factor.skips_errors and name in factor.strict
    return set(ERROR_CELLS) - factor.expression.texts if wanted else set()


def without_error_cells(factors: Sequence[Factor], block: Block) -> Block:
    for factor, name in _testing(factors):
        column = block.columns[name]
        if column.labels and (errors := _error_cells(factor, name).intersection(column.labels)):
            spoilt = np.isin(column.values, [column.labels.index(label) for label in errors])
            column = replace(column, values=np.where(spoilt, -1, column.values))
            block = replace(block, columns=block.columns | {name: column})
    return block


def count_labels(factors: Sequence[Factor], block: Block) -> LabelCounts:
    found: dict[tuple[str, Hashable], int] = {}
    for factor, name in _testing(factors):
        column = block.columns[name]
        if column.kind != "label":
            if column.kind != "time" and factor.expression.texts_for(name):
                found[name, None] = int(not column.missing().all())
            continue
        counts = np.bincount(column.values.astype(np.intp) + 1)[1:]
        present = [(column.labels[k], int(counts[k])) for k in np.flatnonzero(counts).tolist()]
        if len(present) > _MOST_LABELS:
            near = {
                text.casefold().strip(" .") for text in (*factor.expression.texts, *ERROR_CELLS)
            }
            present = [pair for pair in present if str(pair[0]).casefold().strip(" .") in near]
        found |= {(name, label): count for label, count in present}
    return +Counter(found)


def _outcomes(factor: Factor, name: str, labels: list[Hashable]) -> list[tuple[object, ...]]:
    """What the factor's tests of a column give for each of these labels."""
    expression, found = factor.expression, []
    names = expression.names | HELPERS
    names[expression.variables[name]] = pd.Series(labels, dtype=object)
    for code in expression.tests[name]:
        with suppress(Exception):  # it may need the column's own type, as an order does
            found.append(list(map(str, np.asarray(eval(code, names)).reshape(len(labels)))))
    return list(zip(*found, strict=True)) or [()] * len(labels)


def _shown(counts: Mapping[Any, int]) -> str:
    return ", ".join(f"{label!r:.80} ({counted(count)})" for label, count in [*counts.items()][:6])


def _covering(factor: Factor, name: str, named: Hashable, labels: list[Hashable]) -> str:
    """A test of these labels, which is negated if the factor's own test of ``named`` is."""
    return (
        f"{'~' * (_outcomes(factor, name, [named])[0] == ('False',))}{spelt(name)}.isin({labels})"
    )


def _other_type(factor: Factor, name: str, counts: dict[Hashable, int]) -> Iterator[str]:
    """No text equals a number, so such a test has one outcome in every row."""
    literals = factor.expression.literals.get(name, [])
    texts = factor.expression.texts_for(name)
    if None in counts:
        said = answer(texts[0])
        value = texts[0] if looks_numeric(texts[0]) or said is None else int(said)
        cure = f"Leave out the quotes, as in {spelt(name)} == {value}"
        yield (
            f"compares {name!r} with text, but it was read as numbers or as True and False, which "
            f"no text equals. {cure if looks_numeric(value) else 'Compare it with a number'}."
        )
    elif len(literals) > len(texts) == 0 and counts and all(isinstance(k, str) for k in counts):
        yield (
            f"compares {name!r} with a number, but it holds the labels {_shown(counts)}, which no "
            "number equals. Name a label in quotes. For the codes behind a file's value labels, "
            f"pass read_options={{'column_types': {{{name!r}: 'number'}}}}."
        )


def _other_spellings(
    factor: Factor, name: str, counts: dict[Hashable, int], mentioned: set[str]
) -> Iterator[str]:
    missed = [text for text in factor.expression.texts_for(name) if text not in counts]
    for group in (group for group in alike([*counts, *set(missed)]) if len(group) > 1):
        present = {label: counts[label] for label in group if label in counts}
        named = next((label for label in group if label in factor.expression.texts), group[0])
        # Whoever names both spellings means both.
        if mentioned.issuperset(present) or len(set(_outcomes(factor, name, group))) == 1:
            continue
        yield (
            f"tells apart labels of {name!r} that seem to mean the same. It looks for {named!r}, "
            f"and the data have {_shown(present)}. If they do mean the same, test for all of "
            f"them, as in {_covering(factor, name, named, list(present))}."
        )


def _unanswered(name: str, counts: dict[Hashable, int], mentioned: set[str]) -> Iterator[str]:
    blanks = {
        label: count
        for label, count in counts.items()
        if label not in mentioned
        and (plain(label) in NO_ANSWERS or str(label).strip() in ERROR_CELLS)
    }
    if blanks and {True, False} <= {answer(label) for label in counts if len(str(label)) > 1}:
        yield (
            f"counts {_shown(blanks)} in {name!r} as answers. If they stand for none, leave those "
            f"rows out with subset={f'~{spelt(name)}.isin({list(blanks)})'!r}."
        )


def _term(factor: Factor) -> str:
    return factor.name.strip("()") + "=" if factor.name.startswith("(") else factor.name


def _misread_dates(factor: Factor, name: str, column: Column) -> Iterator[str]:
    expression = factor.expression
    values = [value for value in column.objects() if value is not None]
    texts, by_order = expression.texts_for(name), name in expression.ranked
    dated = values and isinstance(values[0], datetime.date | datetime.timedelta | pd.Period)
    if dated and len(expression.literals[name]) > len(texts):
        yield (
            "with a number, but it holds dates or durations, which no number equals. Compare a "
            f"part of it, as in {spelt(name)}.dt.year."
        )
    if not column.ordered and (date := misread_date(values, texts, by_order=by_order)):
        yield (
            f"letter by letter, since it holds dates as text, such as {date!r}. Write "
            f"pd.to_datetime({spelt(name)}, format=...) in its place, with a format such as "
            "'%d/%m/%Y'."
        )


def warn_of_dates(factors: Sequence[Factor], probed: Block) -> None:
    """As text, 31/01/2020 comes after 01/02/2020, and is not 2020-01-31."""
    for factor in (k for k in factors if k.code is not None and k.column is None):
        for name in factor.expression.literals:
            if (column := probed.columns[name]).kind in ("label", "time"):
                for problem in _misread_dates(factor, name, column):
                    warn(f"{_term(factor)} compares {name!r} {problem}", FormulaWarning)


def check_labels(factors: Sequence[Factor], found: LabelCounts) -> None:
    mentioned = {text for factor, _ in _testing(factors) for text in factor.expression.texts}
    narrowed = {name for factor, name in _testing(factors) if factor.name == extra_name("subset")}
    for factor, name in _testing(factors):
        term = _term(factor)
        counts = {label: count for (column, label), count in found.items() if column == name}
        if errors := {k: counts.pop(k) for k in sorted(_error_cells(factor, name)) if k in counts}:
            warn(
                f"{name!r} holds {_shown(errors)}, which {term} takes for missing, so those rows "
                "were left out. Correct them or, if they are values, recode them.",
                DataWarning,
            )
        problems = [*_other_type(factor, name, counts)]
        if None not in counts:
            problems += _other_spellings(factor, name, counts, mentioned)
            problems += () if name in narrowed else _unanswered(name, counts, mentioned)
        for problem in problems:
            warn(f"{term} {problem}", FormulaWarning)

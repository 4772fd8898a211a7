"""Checks of the labels that a term such as I(answer == 'yes') compares with text.

Such a term is False for whatever it does not name, so another spelling or an error cell would
count as a no. The first pass over the data counts the labels, and they are judged at its end.
"""

from collections import Counter
from collections.abc import Hashable, Iterator, Mapping, Sequence
from contextlib import suppress
from dataclasses import replace
from typing import Any

import numpy as np
import pandas as pd

from subsampled_ols._helpers.messages import counted, warn
from subsampled_ols._helpers.spelling import ERROR_CELLS, alike
from subsampled_ols.errors import DataWarning, FormulaWarning
from subsampled_ols.formula._factor import Factor
from subsampled_ols.formula.parsing._arithmetic import HELPERS
from subsampled_ols.formula.parsing._rewrite import spelt
from subsampled_ols.sources import Block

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
        if errors := _error_cells(factor, name).intersection(column.labels):
            spoilt = np.isin(column.values, [column.labels.index(label) for label in errors])
            column = replace(column, values=np.where(spoilt, -1, column.values))
            block = replace(block, columns=block.columns | {name: column})
    return block


def count_labels(factors: Sequence[Factor], block: Block) -> LabelCounts:
    found: dict[tuple[str, Hashable], int] = {}
    for factor, name in _testing(factors):
        column = block.columns[name]
        if column.kind != "label":
            found[name, None] = int(column.kind != "time" and not column.missing().all())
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


def check_labels(factors: Sequence[Factor], found: LabelCounts) -> None:
    mentioned = {text for factor, _ in _testing(factors) for text in factor.expression.texts}
    for factor, name in _testing(factors):
        term = factor.name.strip("()") + "=" if factor.name.startswith("(") else factor.name
        counts = {label: count for (column, label), count in found.items() if column == name}
        if counts.pop(None, 0) and name in factor.expression.compared_with_text:
            warn(
                f"{term} compares {name!r} with text, but it was read as numbers or as True and "
                f"False, which no text equals. Leave out the quotes, as in {spelt(name)} == 1.",
                FormulaWarning,
            )
        if errors := {k: counts.pop(k) for k in sorted(_error_cells(factor, name)) if k in counts}:
            warn(
                f"{name!r} holds {_shown(errors)}, which {term} takes for missing, so those rows "
                "were left out. Correct them or, if they are values, recode them.",
                DataWarning,
            )
        for group in (group for group in alike(counts) if len(group) > 1):
            outcomes = dict(zip(group, _outcomes(factor, name, group), strict=True))
            # Whoever names both spellings means both.
            if len(set(outcomes.values())) == 1 or mentioned.issuperset(group):
                continue
            warn(
                f"{term} tells apart labels of {name!r} that seem to mean the same: "
                f"{_shown({label: counts[label] for label in group})}. If they do, test for all "
                f"of them, as in {spelt(name)}.isin({group}).",
                FormulaWarning,
            )
        missed = [
            text
            for text in factor.expression.compared_with_text.get(name, ())
            if text not in counts
        ]
        for group in alike([*counts, *missed]) if missed else ():
            present = [label for label in group if label in counts]
            if present and len(present) < len(group) and mentioned.isdisjoint(present):
                warn(
                    f"{term} looks for {next(k for k in group if k not in counts)!r}, but {name!r} "
                    f"spells it {_shown({label: counts[label] for label in present})}. Write "
                    f"{spelt(name)}.isin({present}).",
                    FormulaWarning,
                )

"""Passes that leave unread the row groups which hold no row of the subset."""

from collections import Counter
from collections.abc import Mapping, Sequence
from dataclasses import dataclass, replace
from functools import partial

import numpy as np

from subsampled_ols._helpers.types import Array
from subsampled_ols.formula._factor import Factor
from subsampled_ols.formula.evaluation._comparisons import LabelCounts, count_labels
from subsampled_ols.formula.evaluation._evaluate import RowCounts
from subsampled_ols.formula.evaluation._extras import extra_name
from subsampled_ols.formula.evaluation._ruling_out import Condition
from subsampled_ols.formula.parsing._rewrite import quote
from subsampled_ols.sources import SCAN_ROWS, WAS_READ, Block, Bounds, Column, Narrowing, Source

_NO_VALUES = Column("float", np.empty(0))


def _tested(factors: Sequence[Factor]) -> dict[str, bool]:
    """The columns whose labels a first pass counts, and whether each is compared with text."""
    found: dict[str, bool] = {}
    for factor in factors:
        for name in factor.expression.tests if factor.code and factor.column is None else ():
            found[name] = found.get(name, False) or bool(factor.expression.texts_for(name))
    return found


def _count(factors: Sequence[Factor], block: Block) -> RowCounts:
    columns = dict.fromkeys(_tested(factors), _NO_VALUES) | block.columns
    return RowCounts(labels=count_labels(factors, replace(block, columns=columns)))


@dataclass(frozen=True)
class Skipping:
    source: Source
    labelled: list[str]  # tested columns that may hold labels

    def factors(self, factors: Sequence[Factor]) -> list[Factor]:
        """With a second subset, which leaves out the rows that only fill a gap."""
        return [Factor(extra_name("subset"), (WAS_READ,)), *factors]

    def labels(self, factors: Sequence[Factor], found: LabelCounts) -> LabelCounts:
        """Those of all the rows, since it is outside the subset that another spelling hides."""
        total = RowCounts(
            labels=Counter({k: n for k, n in found.items() if k[0] not in self.labelled})
        )
        if self.labelled:
            for counts in self.source.map(
                partial(_count, factors), self.labelled, SCAN_ROWS, "Labels"
            ):
                total.add(counts)
        return total.labels


def skipping(source: Source, factors: Sequence[Factor]) -> Skipping | None:
    """None unless there is a subset that rules something out."""
    subset = next((factor for factor in factors if factor.name == extra_name("subset")), None)
    if subset is None or subset.code is None or not (condition := Condition(subset)).compared:
        return None
    tested, labelled = _tested(factors), set[str]()

    def wanted(bounds: Mapping[str, Bounds]) -> Array | bool:
        for name, with_text in tested.items():
            kind = bounds[name].low.kind if name in bounds else "label"
            if kind == "label" or (with_text and kind != "time"):
                labelled.add(name)
        return condition(bounds)

    levels = [f.column for f in factors if f.column and f.code not in (f.column, quote(f.column))]
    narrowed = source.narrowed(Narrowing([*(tested | condition.compared)], wanted, levels))
    return None if narrowed is None else Skipping(narrowed, [k for k in tested if k in labelled])

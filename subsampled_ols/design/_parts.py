"""Designs that are made from another's columns: a part of them, or combinations of them."""

from collections.abc import Sequence
from dataclasses import dataclass, replace
from typing import Any, Self

import numpy as np

from subsampled_ols._helpers.types import Array
from subsampled_ols.design._build import build
from subsampled_ols.design._layout import Layout
from subsampled_ols.formula import Design, Factor, columns_of, evaluate
from subsampled_ols.sources import Block, Column


@dataclass(kw_only=True)
class Combination(Factor):
    """The working columns of a design, with its response if it has one, times a matrix."""

    design: Design
    matrix: Array
    shift: Array | float = 0.0
    # Rows that are complete in these factors, but that the design dropped as singletons, get 0.
    frame: Sequence[Factor] = ()
    column = None

    @classmethod
    def of(cls, name: str, design: Design, matrix: Array, **others: Any) -> Self:
        columns, width = tuple(columns_of(design.used)), matrix.size // len(matrix)
        return cls(name, columns, width=width, design=design, matrix=matrix, **others)

    @property
    def strict(self) -> Sequence[str]:
        return [name for factor in self.design.used for name in factor.strict]

    def tolerates_missing(self, block: Block) -> bool:
        return True

    def compute(self, block: Block) -> tuple[Column, None]:
        found = np.full((block.size, self.width), np.nan)
        if self.frame:
            found[evaluate(self.frame, block).rows.positions() - block.start] = 0.0
        if (values := evaluate(self.design.used, block)).rows.count:
            rows = build(Layout(self.design, response=True, dense=True), values, keep=True).dense
            matrix = self.matrix.reshape(-1, self.width)
            found[values.rows.positions() - block.start] = rows[:, : len(matrix)] @ matrix
        found += self.shift
        return Column("float", found[:, 0] if self.width == 1 else found), None


def _response(design: Design, line: Array, name: str) -> Factor:
    """The factor whose value is [X, y] times the line, before any shifts and effects."""
    (place, *others) = np.flatnonzero(line)
    if not others and line[place] == 1:
        if place == design.p:
            return design.require_response()
        if (factor := design.factors.get(design.names[place])) and factor.levels is None:
            return factor
    raw = replace(design, absorbed=None, shift=np.zeros(design.p), response_shift=0.0)
    return Combination.of(name, raw, line)


def part_of(design: Design, columns: Array, line: Array | None = None, name: str = "") -> Design:
    """Some whole terms, on the same rows. The response becomes [X, y] times any ``line``."""
    place = {old: new for new, old in enumerate(columns.tolist())}
    subterms = [replace(k, start=place[k.start]) for k in design.subterms if k.start in place]
    needed = {name for part in subterms for name in part.factors}
    response = design.response if line is None else _response(design, line, name)
    line = np.eye(1, design.p + 1, design.p)[0] if line is None else line
    unused = [k for k in design.factors.values() if k.name not in needed]
    unused += filter(None, [design.response])
    if (absorbed := design.absorbed) and absorbed.tables:
        absorbed = replace(
            absorbed,
            tables=[
                np.column_stack(
                    [k.take(columns, 1), k[:, : len(line)] @ line, k[:, len(line) :]]
                ).copy()
                for k in absorbed.tables
            ],
            noise=np.append(absorbed.noise[columns], absorbed.noise @ np.abs(line)),
            total=absorbed.totals[int(np.argmax(np.abs(line)))],
            totals=(),
        )
    return replace(
        design,
        names=[design.names[k] for k in place],
        terms={k: (place[a], place[a] + b - a) for k, (a, b) in design.terms.items() if a in place},
        factors={name: factor for name, factor in design.factors.items() if name in needed},
        subterms=subterms,
        response=response,
        constant=None if design.constant is None else design.constant[columns],
        shift=design.shift[columns],
        response_shift=float(np.append(design.shift, design.response_shift) @ line),
        extras=design.extras | {f"~ {k.name}": k for k in unused if k is not response},
        absorbed=absorbed,
    )


def regressors_of(design: Design) -> Design:
    """Without any excluded instruments. It is the design that users see."""
    if design.instruments is None or design.instruments.excluded[-1] != design.names[-1]:
        return design
    return part_of(design, np.arange(design.p - len(design.instruments.excluded)))

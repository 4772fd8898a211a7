"""Learn the levels of the absorbed factors, by a pass over their columns alone."""

from collections.abc import Callable, Iterator, Sequence
from dataclasses import replace
from functools import partial

import numpy as np

from subsampled_ols._helpers.types import Array
from subsampled_ols.errors import FormulaError
from subsampled_ols.formula._absorbed import Effect
from subsampled_ols.formula._design import columns_of
from subsampled_ols.formula._factor import Factor
from subsampled_ols.formula.evaluation._evaluate import Values
from subsampled_ols.formula.evaluation._rows import CompleteRows
from subsampled_ols.sources import Block, Column, Source, learn_codebooks


def _effect(parts: Sequence[Factor]) -> Effect:
    name = f"| {'^'.join(str(part.code) for part in parts)}"  # no term is spelt like this
    return Effect(name, tuple(columns_of(list(parts))), parts=list(parts))


def _keys(effect: Effect, block: Block) -> Column:
    if not effect.tolerates_missing(block):
        present = ~np.logical_or.reduce([block.columns[k].missing() for k in effect.strict])
        if np.ndim(present) and not present.any():
            return Column("integer", np.empty(0, np.int64))
        block = block.take(np.flatnonzero(present)) if np.ndim(present) else block
    if (column := effect.keys(block)).values.ndim > 1:
        raise FormulaError(f"{effect.label} has several columns, so it cannot be absorbed.")
    return column


def _all_keys(effects: Sequence[Effect], block: Block) -> list[Column]:
    return [_keys(effect, block) for effect in effects]


def _with_last_book(effects: Sequence[Effect], source: Source) -> list[Effect]:
    books = learn_codebooks(source, columns_of(list(effects)), partial(_all_keys, effects))
    return [replace(k, books=[*k.books, book]) for k, book in zip(effects, books, strict=True)]


def _apply(job: Callable[[Column], Array], name: str, values: Values, block: Block) -> Array:
    return job(values.factors[name])


def _fitted(rows: CompleteRows, name: str, job: Callable[[Column], Array]) -> Iterator[Array]:
    return rows.map(partial(_apply, job, name), "Levels")


def learn_effects(
    terms: Sequence[Sequence[str]], parts: dict[str, Factor], rows: CompleteRows
) -> list[Effect]:
    """``terms`` lists each effect's parts. Their combinations take a second pass."""
    source = rows.source
    learnt = _with_last_book([_effect([part]) for part in parts.values()], source)
    books = {code: effect.books[0] for code, effect in zip(parts, learnt, strict=True)}
    for code, part in parts.items():
        subject = f"The absorbed factor {part.column or code}"
        books[code].check(subject, part.columns[0], partial(_fitted, rows, part.name))
    effects = [
        replace(_effect([parts[k] for k in term]), books=[books[k] for k in term]) for term in terms
    ]
    crossed = [effect for effect in effects if len(effect.parts) > 1]
    found = {k.name: k for k in _with_last_book(crossed, source)} if crossed else {}
    return [found.get(effect.name, effect) for effect in effects]


def combination(names: Sequence[str], source: Source) -> Effect:
    """The combinations of some columns that occur, as for a^b."""
    parts = [Factor(name, (name,)) for name in names]
    books = [each.books[0] for each in _with_last_book([_effect([k]) for k in parts], source)]
    return _with_last_book([replace(_effect(parts), books=books)], source)[0]

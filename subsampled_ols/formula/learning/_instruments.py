"""The terms of a first stage, and the columns that its instruments add to a design."""

from collections.abc import Mapping, Sequence
from dataclasses import replace
from typing import NamedTuple, Self

import numpy as np

from subsampled_ols._helpers.messages import counted, listing
from subsampled_ols.errors import FormulaError, _TooFewRowsError
from subsampled_ols.formula import _patsy
from subsampled_ols.formula._design import Design, Instruments
from subsampled_ols.formula._patsy import TermNames
from subsampled_ols.formula.parsing._algebra import parse
from subsampled_ols.formula.parsing._effects import INSTRUMENTS
from subsampled_ols.formula.parsing._rewrite import rewrite


class Terms(NamedTuple):
    exogenous: Sequence[TermNames]
    endogenous: Sequence[TermNames] = ()
    excluded: Sequence[TermNames] = ()

    @classmethod
    def of(cls, exogenous: Sequence[TermNames], first_stage: tuple[str, str] | None) -> Self:
        sides = [parse(f"~ {rewrite(side, [])}").terms for side in first_stage or ()]
        self = cls(exogenous, *(list(filter(None, side)) for side in sides))
        if first_stage and not (self.endogenous and self.excluded):
            raise FormulaError(f"The first stage needs a term on each side. {INSTRUMENTS}")
        keys = [frozenset(term) for terms in self for term in terms]
        for term in (k for terms in self[1:] for k in terms if keys.count(frozenset(k)) > 1):
            raise FormulaError(
                f"{':'.join(term)} stands in two parts of the formula. Name each term once, since "
                f"the exogenous ones are their own instruments. {INSTRUMENTS}"
            )
        return self

    @property
    def regressors(self) -> list[TermNames]:
        return [*self.exogenous, *self.endogenous]


def _columns(slices: Mapping[str, tuple[int, int]], terms: Sequence[TermNames]) -> list[int]:
    return sorted(place for term in terms for place in range(*slices[":".join(term)]))


def require_enough(
    endogenous: Sequence[str], excluded: Sequence[str], error: type[Exception]
) -> None:
    if len(excluded) < len(endogenous):
        raise error(
            f"Too few instruments: {counted(len(endogenous), 'endogenous column')} "
            f"({listing(endogenous)}) need as many, and there are {len(excluded)} "
            f"({listing(excluded)}). Add instruments, such as z:x for an endogenous d:x."
        )


def with_instruments(
    design: Design, terms: Terms, shapes: Mapping[str, int | _patsy.Coding], *, partial: bool
) -> Design:
    """The excluded instruments, coded as in the first stage, follow the regressors."""
    names, slices, subterms = _patsy.lay_out([*terms.exogenous, *terms.excluded], shapes)
    inner, outer = _columns(design.terms, terms.endogenous), _columns(slices, terms.excluded)
    if set(np.delete(design.names, inner)) != set(np.delete(names, outer)):
        raise FormulaError(
            "The exogenous terms contain an endogenous term or an instrument, as x:C(g) contains "
            "x. Move the whole interaction to that part of the formula."
        )
    found = Instruments([design.names[k] for k in inner], [names[k] for k in outer])
    require_enough(*found, _TooFewRowsError if partial else FormulaError)
    place = {old: new for new, old in enumerate(outer, design.p)}
    spans = {
        k: (place[a], place[a] + b - a) for k, (a, b) in slices.items() if a < b and a in place
    }
    constant = design.constant
    exogenous_constant = constant is not None and not constant[inner].any()
    return replace(
        design,
        names=[*design.names, *found.excluded],
        terms=design.terms | spans,
        subterms=[
            *design.subterms,
            *(replace(part, start=place[part.start]) for part in subterms if part.start in place),
        ],
        constant=np.pad(np.asarray(constant), (0, len(outer))) if exogenous_constant else None,
        shift=np.zeros(design.p + len(outer)),
        instruments=found,
    )

"""One design for several responses with the same complete rows, so that they share each pass.

Its columns are X and then all the responses but the last, which is its response.
"""

from collections.abc import Sequence
from dataclasses import replace

import numpy as np

from subsampled_ols._helpers.types import Array
from subsampled_ols.design._passes import DesignData, with_origin
from subsampled_ols.formula import CompleteRows, Design, Factor, Learnt, Subterm, probe


def stacked(learnt: Learnt, responses: Sequence[Factor]) -> DesignData:
    design, (*others, last) = learnt.design, responses
    more = [Subterm((k.name,), {}, place, 1) for place, k in enumerate(others, design.p)]
    wide = replace(
        design,
        names=[*design.names, *(response.name for response in others)],
        factors=design.factors | {response.name: response for response in others},
        subterms=[*design.subterms, *more],
        response=last,
        constant=None if design.constant is None else np.pad(design.constant, (0, len(others))),
        shift=np.zeros(design.p + len(others)),
    )
    rows = CompleteRows(learnt.rows.source, wide.used, learnt.rows.missing)
    return DesignData(with_origin(wide, probe(rows)), rows)


def _columns(p: int, count: int, place: int, width: int) -> Array:
    """Where X, one response and any column of ones stand among all the columns."""
    return np.r_[:p, p + place, p + count : width]


def _single(wide: Design, count: int, place: int, formula: str) -> Design:
    p = wide.p - count + 1
    responses = [*(wide.factors[name] for name in wide.names[p:]), wide.require_response()]
    if absorbed := wide.absorbed:
        own = _columns(p, count, place, p + count + 1)
        absorbed = replace(
            absorbed,
            tables=[table.take(own[own < table.shape[1]], axis=1) for table in absorbed.tables],
            noise=absorbed.noise[own[:-1]],
            total=absorbed.totals[p + place],
            totals=(),
        )
    return replace(
        wide,
        formula=formula,
        names=wide.names[:p],
        factors=dict(list(wide.factors.items())[: len(wide.factors) - count + 1]),
        subterms=wide.subterms[: len(wide.subterms) - count + 1],
        response=responses[place],
        constant=None if wide.constant is None else wide.constant[:p],
        shift=wide.shift[:p],
        response_shift=float(np.append(wide.shift, wide.response_shift)[p + place]),
        absorbed=absorbed,
    )


def unstacked(wide: DesignData, gram: Array, formulas: Sequence[str]) -> list[DesignData]:
    """The data of each response, with its part of the Gram matrix of all the columns."""
    found = []
    for place, formula in enumerate(formulas):
        design = _single(wide.design, len(formulas), place, formula)
        found.append(data := DesignData(design, wide.rows.seen_by(design.used)))
        own = _columns(design.p, len(formulas), place, len(gram))
        data.gram = gram[np.ix_(own, own)]
    return found

"""A design as patsy's ``DesignInfo``, from which other packages read terms, levels and codings."""

from collections import OrderedDict
from collections.abc import Collection

import numpy as np
import pandas as pd
import patsy

from subsampled_ols._helpers.types import Array, Data
from subsampled_ols.formula import Design, Factor, Subterm, numbers
from subsampled_ols.interop._matrices import on_table


class _LearntFactor(patsy.EvalFactor):  # type: ignore[misc]
    """Equal to patsy's factor of the same code, but evaluated with the state that we learnt."""

    def __init__(self, factor: Factor) -> None:
        self.code, self.origin, self._factor = factor.name, None, factor

    def eval(self, state: object, data: Data) -> Array | pd.DataFrame | pd.Series:
        factor, (size, values) = self._factor, on_table([self._factor], data)
        found = (
            np.full((size, factor.width), np.nan) if factor.levels is None else np.full(size, None)
        )
        if values.rows.count:
            column, present = values.factors[factor.name], values.rows.positions()
            if factor.levels is None:
                found[present] = numbers(factor, column).reshape(len(present), -1)
            else:
                found[present] = np.fromiter(factor.levels, object)[factor.level_codes(column)]
        if not isinstance(data, pd.DataFrame):
            return found
        return (pd.DataFrame if factor.levels is None else pd.Series)(
            found, data.index, dtype=found.dtype
        )


def _factors_of(term: str, names: Collection[str]) -> list[str]:
    """A term's name joins those of its factors by colons, which they may contain too."""
    found, pending = [], []
    for piece in term.split(":"):
        pending.append(piece)
        if (name := ":".join(pending)) in names:
            found.append(name)
            pending = []
    return found


def _coding(design: Design, part: Subterm, factors: dict[str, _LearntFactor]) -> patsy.SubtermInfo:
    contrasts = {}
    for name, matrix in part.contrasts.items():
        suffixes = [f"[{j}]" for j in range(matrix.shape[1])]
        if len(part.factors) == 1:
            columns = design.names[part.start : part.start + part.width]
            suffixes = [column.removeprefix(name) for column in columns]
        contrasts[factors[name]] = patsy.ContrastMatrix(matrix, suffixes)
    return patsy.SubtermInfo([factors[name] for name in part.factors], contrasts, part.width)


def design_info(design: Design) -> patsy.DesignInfo:
    factors = {name: _LearntFactor(factor) for name, factor in design.factors.items()}
    codings, used = OrderedDict(), set()
    for name, (start, stop) in design.terms.items():
        parts = [part for part in design.subterms if start <= part.start < stop]
        renamed = parts and name.startswith("i(")  # its factors have other names
        names = parts[-1].factors if renamed else _factors_of(name, factors)
        term = patsy.Term([factors[k] for k in names])
        codings[term] = [_coding(design, part, factors) for part in parts]
        used.update(term.factors)
    infos = {
        factors[name]: patsy.FactorInfo(factors[name], "numerical", {}, num_columns=factor.width)
        if factor.levels is None
        else patsy.FactorInfo(factors[name], "categorical", {}, categories=factor.levels)
        for name, factor in design.factors.items()
        if factors[name] in used
    }
    return patsy.DesignInfo(design.names, infos, codings)

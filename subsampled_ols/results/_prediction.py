"""Fitted values and their variances, block by block."""

from dataclasses import dataclass
from functools import partial
from typing import Any

import numpy as np
import pandas as pd

from subsampled_ols._linalg import unidentified
from subsampled_ols._messages import counted, warn
from subsampled_ols._types import Array
from subsampled_ols.errors import DataError, RankWarning
from subsampled_ols.fitting._fit import Fit, variances
from subsampled_ols.fitting._inference import population_for
from subsampled_ols.formula._arrays import new_rows
from subsampled_ols.formula._block import Linear
from subsampled_ols.formula._build import build
from subsampled_ols.formula._data import require_finite
from subsampled_ols.formula._design import columns_of
from subsampled_ols.formula._evaluate import Tally, Values, evaluate
from subsampled_ols.formula._factor import Factor
from subsampled_ols.formula._layout import Layout
from subsampled_ols.sources._base import Block
from subsampled_ols.sources._open import open_source


@dataclass(frozen=True)
class Prediction:
    index: pd.Index
    mean: Array
    variance: Array | None


class _Predictor:
    """Returns a block's positions, and beside them the means (or residuals) and variances."""

    def __init__(self, fit: Fit, *, variance: bool = False, residual: bool = False) -> None:
        design, estimate = fit.evidence.design, fit.evidence.estimate
        self._null = np.hstack([estimate.alias_null, estimate.sample_null])
        self.layout = Layout(design, response=residual, dense=variance or self._null.size > 0)
        self._slack = 1e-5 * np.abs(design.shift)  # a shifted value keeps its original's rounding
        self._offset = 0.0 if residual else design.response_shift
        line = np.append(-estimate.coefficients, 1.0) if residual else estimate.coefficients
        self._line = Linear(self.layout, line[:, None])
        self._root, self._meat = estimate.root, fit.covariance.total if variance else None

    def __call__(self, values: Values, _: Block | None = None) -> tuple[Array, Array]:
        block = build(self.layout, values)
        rows = block.held[:, : len(self._root)]
        out = [block.times(self._line)[:, 0] + self._offset]
        if self._meat is not None:
            out.append(variances(rows @ self._root, self._meat))
        found = np.column_stack(out)
        if self._null.size:
            found[
                unidentified(rows @ self._null, (np.abs(rows) + self._slack) @ np.abs(self._null))
            ] = np.nan
        return values.rows.positions(), found


def _finish(index: pd.Index, found: Array, lost: int) -> Prediction:
    if lost:
        warn(
            f"The prediction is NaN for {counted(lost)}, which would need coefficients that are "
            "not identified. See the notes under summary().",
            RankWarning,
        )
    return Prediction(index, found[:, 0], found[:, 1] if found.shape[1] > 1 else None)


def on_own_rows(fit: Fit, *, variance: bool = False, residual: bool = False) -> Prediction:
    """For the complete rows of the data that were fitted."""
    data = population_for(fit.evidence, "A value for every row").data
    predictor = _Predictor(fit, variance=variance, residual=residual)
    parts = data.rows.map(predictor, "Predicting", predictor.layout.block_rows)
    positions, found = map(np.concatenate, zip(*parts, strict=True))
    return _finish(data.source.index(positions), found, int(np.isnan(found[:, 0]).sum()))


def _on_new_block(
    factors: list[Factor], predictor: _Predictor, block: Block
) -> tuple[Tally, tuple[Array, Array] | None]:
    values = evaluate(factors, block)
    return values.tally, predictor(values) if values.rows.count else None


def on_new_rows(fit: Fit, new: Any, *, transform: bool, variance: bool = False) -> Prediction:
    """A value for every row given, NaN where an input is missing."""
    design = fit.evidence.design
    if not transform and design.formula is not None:
        return _on_design_rows(fit, new)
    if isinstance(new, pd.Series) and set(columns_of([*design.factors.values()])) <= set(new.index):
        new = pd.DataFrame([new.to_dict()], index=[0 if new.name is None else new.name])
    elif isinstance(new, pd.Series) and design.formula is not None:
        new = new.to_frame()
    source = open_source(new_rows(design, new) if design.formula is None else new)
    factors = list(design.factors.values())
    columns = columns_of(factors) or list(source.names[:1])
    source.prepare(columns)
    predictor = _Predictor(fit, variance=variance)
    found, total, lost = np.full((source.n_rows, 1 + variance), np.nan), Tally(), 0
    job = partial(_on_new_block, factors, predictor)
    for tally, part in source.map(job, columns, predictor.layout.block_rows, "Predicting"):
        total.add(tally)
        if part is not None:
            found[part[0]] = part[1]
            lost += int(np.isnan(part[1][:, 0]).sum())
    require_finite(total)
    return _finish(source.index(), found, lost)


def _on_design_rows(fit: Fit, new: Any) -> Prediction:
    rows = np.atleast_2d(np.asarray(new, dtype=float))
    if rows.shape[1:] != (fit.evidence.design.p,):
        raise DataError(
            f"With transform=False the new data must be {fit.evidence.design.p} columns of the "
            f"design matrix, not of shape {rows.shape}."
        )
    mean, loadings = fit.evidence.functions(rows, strict=True)
    found = np.column_stack([mean, variances(loadings, fit.covariance.total)])
    index = new.index if isinstance(new, pd.DataFrame) else pd.RangeIndex(len(rows))
    return _finish(index, found, int((np.isnan(mean) & np.isfinite(rows).all(axis=1)).sum()))

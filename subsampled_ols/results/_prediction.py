"""Fitted values and their variances, block by block."""

from collections.abc import Sequence
from dataclasses import dataclass, replace
from functools import partial

import numpy as np
import pandas as pd

from subsampled_ols import interop
from subsampled_ols._helpers.linalg import unidentified, variances
from subsampled_ols._helpers.messages import counted, warn
from subsampled_ols._helpers.types import Array, Data
from subsampled_ols.design import Layout, Linear, build, new_rows
from subsampled_ols.errors import DataError, RankWarning
from subsampled_ols.fitting import Fit
from subsampled_ols.formula import (
    Design,
    Factor,
    Observed,
    RowCounts,
    Values,
    columns_of,
    evaluate,
    require_finite,
    row_extras,
)
from subsampled_ols.inference import Inference
from subsampled_ols.results._effects import EffectsOfRows, require_estimated, warn_of_unseen
from subsampled_ols.sources import Block, Source, open_source


@dataclass(frozen=True)
class Prediction:
    index: pd.Index
    mean: Array
    variance: Array  # empty unless it was asked for

    def series(self) -> pd.Series:
        return pd.Series(self.mean, index=self.index)


class _Predictor:
    """Returns a block's positions, and beside them the means (or residuals) and variances."""

    def __init__(
        self, inference: Inference, *, variance: bool = False, residual: bool = False
    ) -> None:
        design, estimate = inference.fit.design, inference.fit.estimate
        self._null = np.hstack([estimate.alias_null, estimate.sample_null])
        self._effects = None
        if design.absorbed and variance:
            raise interop.not_with_effects(
                "An interval for a prediction", "Use predict() for the predictions alone"
            )
        if design.absorbed and residual:  # the working columns are free of the effects
            self._null = self._null[:, :0]
        elif design.absorbed:
            design, self._effects = replace(design, absorbed=None), EffectsOfRows(inference.fit)
        self.layout = Layout(design, response=residual, dense=variance or self._null.size > 0)
        self._slack = 1e-5 * np.abs(design.shift)  # a shifted value keeps its original's rounding
        self._offset = 0.0 if residual else design.response_shift
        line = np.append(-estimate.coefficients, 1.0) if residual else estimate.coefficients
        self._line = Linear(self.layout, line[:, None])
        self._root, self._meat = estimate.root, inference.covariance.total if variance else None

    def __call__(self, values: Values, _: Block | None = None) -> tuple[Array, Array]:
        block = build(self.layout, values)
        out = [block.times(self._line)[:, 0] + self._offset + block.offset]
        if self._effects:
            out[0] += self._effects(values, block.dense if self._null.size else None)
        if self._effects or (self._meat is None and not self._null.size):
            return values.rows.positions(), out[0][:, None]
        rows = block.dense[:, : len(self._root)]
        if self._meat is not None:
            out.append(variances(rows @ self._root, self._meat))
        found = np.column_stack(out)
        if self._null.size:
            sizes = (np.abs(rows) + self._slack) @ np.abs(self._null)
            found[unidentified(rows @ self._null, sizes)] = np.nan
        return values.rows.positions(), found


def _finish(index: pd.Index, found: Array, lost: int) -> Prediction:
    if lost:
        warn(
            f"The prediction is NaN for {counted(lost)}, which would need coefficients that are "
            "not identified. See the notes under summary().",
            RankWarning,
        )
    return Prediction(index, found[:, 0], found[:, 1:].ravel())


def _weights(values: Values, _: Block) -> Array | float:
    return row_extras(values.factors)[0]


def _observed(name: str, values: Values, _: Block) -> Array:
    return np.array(np.broadcast_arrays(values.factors[name].floats(), *row_extras(values.factors)))


def own_observed(fit: Fit) -> Observed:
    """The response, weights and offset of the complete rows."""
    rows = fit.sample.all_rows("A value for every row").data.rows
    job = partial(_observed, fit.design.require_response().name)
    return Observed(*np.hstack(list(rows.map(job, "Reading"))))


def own_weights(fit: Fit) -> Array | float:
    return own_observed(fit).weight if fit.design.weighted else 1.0


def on_own_rows(
    inference: Inference, *, variance: bool = False, residual: bool = False
) -> Prediction:
    """For the complete rows of the data that were fitted."""
    if inference.fit.sample.partial:
        interop.every_row(inference.fit.sample, "A value for every row")
    data = inference.fit.sample.all_rows("A value for every row").data
    predictor = _Predictor(inference, variance=variance, residual=residual)
    parts = data.rows.map(predictor, "Predicting", predictor.layout.block_rows)
    positions, found = map(np.concatenate, zip(*parts, strict=True))
    return _finish(data.source.index(positions), found, int(np.isnan(found[:, 0]).sum()))


def _on_new_block(
    factors: list[Factor], predictor: _Predictor, block: Block
) -> tuple[RowCounts, tuple[Array, Array] | None]:
    values = evaluate(factors, block)
    return values.counts, predictor(values) if values.rows.count else None


def _is_matrix(design: Design, new: Data) -> bool:
    return isinstance(new, np.ndarray) and new.dtype.names is None and new.shape[-1:] == (design.p,)


def _opened(design: Design, new: Data, factors: list[Factor]) -> tuple[Source, list[str]]:
    """New rows as a source, and the columns to read from it."""
    if isinstance(new, pd.Series) and set(columns_of([*design.factors.values()])) <= set(new.index):
        new = pd.DataFrame([new.to_dict()], index=[0 if new.name is None else new.name])
    elif isinstance(new, pd.Series) and design.formula is not None:
        new = new.to_frame()
    source = open_source(new_rows(design, new) if design.formula is None else new)
    columns = columns_of(factors) or list(source.names[:1])
    source.prepare(columns)
    return source, columns


def on_new_rows(
    inference: Inference,
    new: Data,
    *,
    transform: bool,
    variance: bool = False,
    extras: Sequence[str] = (),
) -> Prediction:
    """A value for every row given, NaN where an input is missing.

    ``extras`` names those of the offset and the exposure that are to be read from the new rows.
    """
    require_estimated(inference.fit)
    design = inference.fit.design
    matrix = _is_matrix(design, new)
    if design.absorbed and (matrix or not transform):
        raise interop.not_with_effects("Prediction from a matrix", "Pass a frame with the factors")
    if design.formula is not None and (matrix or not transform):
        return _on_design_rows(inference, new)
    if isinstance(new, pd.Series) and new.equals(
        pd.Series(inference.fit.coefficients[0], list(design.names))
    ):
        raise DataError(
            "predict takes new rows, but these are the coefficients. Call predict() for the "
            "fitted values, or model.predict(params) as in statsmodels."
        )
    factors = [*design.factors.values(), *(design.extras[role] for role in extras), *design.effects]
    source, columns = _opened(design, new, factors)
    predictor = _Predictor(inference, variance=variance)
    found, total, lost = np.full((source.n_rows, 1 + variance), np.nan), RowCounts(), 0
    job = partial(_on_new_block, factors, predictor)
    for counts, part in source.map(job, columns, predictor.layout.block_rows, "Predicting"):
        total.add(counts)
        if part is not None:
            found[part[0]] = part[1]
            lost += int(np.isnan(part[1][:, 0]).sum())
    require_finite(total)
    warn_of_unseen(inference.fit, total)
    return _finish(source.index(), found, lost)


def _weighted_sum(factors: list[Factor], layout: Layout, weights: Array, block: Block) -> Array:
    values = evaluate(factors, block)
    return np.asarray(weights[values.rows.positions()] @ build(layout, values).dense)


def loadings_of_sum(fit: Fit, new: Data, weights: Array, *, transform: bool) -> Array:
    """How Σ w x'β over complete new rows varies with the whitened coefficients."""
    design = fit.design
    if design.formula is not None and (_is_matrix(design, new) or not transform):
        total = design.working_rows(weights[None] @ np.atleast_2d(np.asarray(new, float)))[0]
    else:
        factors, layout = [*design.factors.values()], Layout(design, response=False, dense=True)
        source, columns = _opened(design, new, factors)
        job = partial(_weighted_sum, factors, layout, weights)
        total = np.sum(list(source.map(job, columns, layout.block_rows, "Averaging")), axis=0)
    return np.asarray(total[: design.p] @ fit.estimate.root)


def _on_design_rows(inference: Inference, new: Data) -> Prediction:
    rows = np.atleast_2d(np.asarray(new, dtype=float))
    if rows.shape[1:] != (inference.fit.design.p,):
        raise DataError(
            f"With transform=False the new data must be {inference.fit.design.p} columns of the "
            f"design matrix, not of shape {rows.shape}."
        )
    mean, loadings = inference.fit.functions(rows, strict=True)
    found = np.column_stack([mean, inference.variances(loadings)])
    index = new.index if isinstance(new, pd.DataFrame) else pd.RangeIndex(len(rows))
    return _finish(index, found, int((np.isnan(mean) & np.isfinite(rows).all(axis=1)).sum()))


def sum_of_log_weights(fit: Fit) -> float:
    if "weights" not in fit.design.extras:
        return 0.0
    rows = fit.sample.all_rows("A weighted likelihood").data.rows
    return sum(float(np.log(weights).sum()) for weights in rows.map(_weights, "Reading"))

"""Average marginal effects in a GLM with absorbed effects, whose own errors count too.

If c holds the derivatives of an average in the effects, the effects' errors move it by Σ q u, where
q = D (D'WD)⁻ c. So q is treated as one more column of the design, and every covariance applies.
"""

from collections.abc import Callable, Sequence
from dataclasses import replace
from functools import partial
from typing import cast

import numpy as np

from subsampled_ols._helpers.types import Array
from subsampled_ols.design import (
    Crossing,
    DesignData,
    Layout,
    Submatrix,
    Weighted,
    build,
    in_formula_order,
    solver_of,
)
from subsampled_ols.errors import OptionError
from subsampled_ols.fitting import Estimate, Estimator, Fit
from subsampled_ols.formula import Absorbed, Observed, Subterm, Values
from subsampled_ols.inference import Inference, infer
from subsampled_ols.sampling import Population
from subsampled_ols.sources import Block

# From x, offset and weight: each row's effects, their summed gradient, and their slopes in η.
RowEffects = Callable[[Array, Array, Array], tuple[Array, Array, Array]]


def _on_block(
    estimator: Estimator,
    estimate: Estimate,
    rows: RowEffects,
    cases: Callable[[Observed], Array],
    block: Submatrix,
    values: Values,
    _: Block,
) -> Weighted:
    design, beta = block.layout.design, estimate.coefficients
    plain = Layout(replace(design, absorbed=None), response=False, dense=True)
    x, within = build(plain, values, keep=True).dense + design.shift, block.dense[:, : design.p]
    observed = block.observed._replace(y=block.dense[:, design.p])
    weight, predictor = cases(observed), within @ beta
    effects, gradient, shifts = rows(x, predictor + block.offset - x @ beta, weight)
    shifts *= weight[:, None]
    gradient -= shifts.T @ (x - within)  # the effects follow a change in the slopes
    curvature = estimator.terms(observed, predictor, estimate).curvature
    return Weighted(
        curvature, list(shifts.T), (), [np.array([weight.sum()]), weight @ effects, gradient]
    )


def _beside(matrix: Array, count: int) -> Array:
    """With an identity matrix further down its diagonal."""
    out = np.pad(matrix, (0, count))
    out[len(matrix) :, matrix.shape[1] :] = np.eye(count)
    return out


def _with_columns(fit: Fit, tables: Sequence[Array]) -> Fit:
    """The columns are the sums of these tables' rows. They are whitened, and add nothing to η."""
    data, estimate, count = (
        fit.sample.all_rows("get_margeff").data,
        fit.estimate,
        tables[0].shape[1],
    )
    design, absorbed = data.design, cast(Absorbed, data.design.absorbed)
    wider = [
        np.hstack([old[:, : design.p], -new, old[:, design.p :]])
        for old, new in zip(absorbed.tables, tables, strict=True)
    ]
    design = replace(
        design,
        names=[*design.names, *[""] * count],
        subterms=[*design.subterms, *(Subterm((), {}, design.p + k, 1) for k in range(count))],
        shift=np.append(design.shift, np.ones(count)),
        absorbed=replace(absorbed, tables=wider),
    )
    (wide := DesignData(design, data.rows)).solution = data.solution
    longer = {
        name: np.pad(getattr(estimate, name), (0, count))
        for name in ("coefficients", "theta", "aliased")
    }
    nulls = {
        name: np.pad(getattr(estimate, name), [(0, count), (0, 0)])
        for name in ("alias_null", "sample_null")
    }
    estimate = replace(estimate, root=_beside(estimate.root, count), **longer, **nulls)  # type: ignore[arg-type]
    return Fit(
        replace(fit.sample, design=design, population=Population(wide)), fit.estimator, estimate
    )


def with_effects(
    inference: Inference, rows: RowEffects, cases: Callable[[Observed], Array]
) -> tuple[Array, Array, Array, Array]:
    """The averages, their gradient in β and further parameters, and a root and meat for those."""
    fit, request = inference.fit, inference.request
    data, p = fit.sample.all_rows("get_margeff").data, fit.design.p
    if not len(fit.estimate.theta):
        raise OptionError("The model has no slope that could be estimated. Add a predictor.")
    sums = Crossing(data.design).sums(
        data, partial(_on_block, fit.estimator, fit.estimate, rows, cases)
    )
    total, effects, gradient = sums.others
    weights, slopes = (
        [k[:, p + 1] for k in sums.levels],
        [k[:, p + 2 :] / total for k in sums.levels],
    )
    norms = np.sqrt(np.square(slopes[0]).T @ (1 / weights[0]))
    norms[norms == 0] = 1.0
    tables, products = solver_of(weights, sums.pairs).project(
        [k / norms for k in slopes], np.full(p, 1e-8)
    )
    values, vectors = np.linalg.eigh(products)
    values, vectors = values[values > 1e-10], vectors[:, values > 1e-10]
    tables = in_formula_order(data.design, [table @ vectors / np.sqrt(values) for table in tables])
    # Leaving a cluster out has no meaning for the effects within it.
    kind = inference.covariance.kind.replace("CR3", "cluster")
    wide, known = _with_columns(fit, tables), inference.covariance.total
    meat = infer(wide, replace(request, kind=kind, deletions=None)).covariance.total.copy()
    meat[: len(known), : len(known)] = known
    further = norms[:, None] * vectors * np.sqrt(values)
    return effects / total, np.hstack([gradient / total, further]), wide.estimate.root, meat

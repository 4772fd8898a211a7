"""Absorb effects in a GLM. The weights depend on the estimate, so absorbing them finds that too."""

from dataclasses import replace
from typing import TYPE_CHECKING, cast

import numpy as np

from subsampled_ols.design import DesignData, absorb, changed_effects, in_formula_order
from subsampled_ols.errors import _TooFewRowsError
from subsampled_ols.fitting._estimate import Estimate
from subsampled_ols.fitting._iteration import StreamedRows
from subsampled_ols.fitting.glm._joint_newton import JointNewton, Minimum
from subsampled_ols.formula import Absorbed
from subsampled_ols.sampling import Population

if TYPE_CHECKING:
    from subsampled_ols.fitting.glm._glm import Glm

_MOST_ROUNDS = 50  # of dropping separated rows
_BIASED, _SLIGHTLY_BIASED = 0.04, 0.002  # levels for each case


def _prepared(glm: "Glm", data: DesignData) -> StreamedRows:
    """Least squares settles which rows, levels and columns count. Then y is given back."""
    data = absorb(data, list(glm.ends))
    solution, absorbed = Population(data).least_squares(), cast(Absorbed, data.design.absorbed)
    for table in absorbed.tables:
        table[:, data.design.p] = 0.0
    data = changed_effects(data)
    data.solution = solution
    return StreamedRows(Population(data))


def _rank(rows: StreamedRows) -> int:
    """With that of the singletons, each of which takes a level with it."""
    absorbed = cast(Absorbed, rows.data.design.absorbed)
    return rows.exact.rank + absorbed.rank + absorbed.singletons


def _reweighted(rows: StreamedRows, found: Minimum) -> DesignData:
    """The columns less their projections under the final weights, and the same linear predictor."""
    design = rows.data.design
    moved, effects = (in_formula_order(design, k) for k in (found.tables, found.point.effects))
    tables = [
        table + np.pad(more @ rows.exact.upper, [(0, 0), (0, 2)])
        for table, more in zip(cast(Absorbed, design.absorbed).tables, moved, strict=True)
    ]
    offsets = [each + more @ found.point.t for each, more in zip(effects, moved, strict=True)]
    data = changed_effects(rows.data, tables=tables, offsets=offsets)
    data.solution = rows.exact
    return data


def _with_doubts(estimate: Estimate, share: float) -> Estimate:
    """The incidental parameter problem. The relative bias is about the levels for each case."""
    size = float(
        np.max(
            np.abs(estimate.coefficients) / np.linalg.norm(estimate.root, axis=1).clip(1e-300),
            initial=0,
        )
    )
    text = (
        f"There are only {1 / share:.3g} cases for each absorbed level. With a yes-or-no response "
        f"that biases the slopes away from 0, by roughly {100 * share:.2g}% or more, and the "
        "intervals do not allow for it. get_margeff() is less biased. Or absorb coarser factors, "
        "or fit the same formula with smols."
    )
    if share > _BIASED and size:
        return replace(estimate, cautions=[text])
    return (
        replace(estimate, doubts=[text])
        if share > _SLIGHTLY_BIASED and share * size > 0.5
        else estimate
    )


def _no_convergence(glm: "Glm") -> Exception:
    return _TooFewRowsError(
        f"The fit with absorbed effects did not converge, so there is no estimate. With the "
        f"{glm.link} link the best fit may need an impossible mean, or the responses may be nearly "
        f"separated. Use the {'logit' if glm.counts_events else 'log'} link if you have not, fewer "
        "terms, or coarser factors."
    )


def absorb_and_fit(glm: "Glm", data: DesignData) -> DesignData:
    """The working design, whose ``fitted`` holds the estimate before its scale is known."""
    rows, separable = _prepared(glm, data), True
    for _ in range(_MOST_ROUNDS):
        moments = glm.mean_response(rows)
        newton = JointNewton(glm, rows.data, rows.whitening, glm.unit(rows, moments))
        if (found := newton.run(separable=separable)) is None:
            break
        if isinstance(found, Minimum):
            if np.linalg.eigvalsh(found.curvature).min(initial=1.0) <= 0:
                break
            estimate = rows.estimate(found.point.t, found.curvature, 1.0)[0]
            estimate = replace(estimate, mean_weight=moments.weight / rows.sample.n)
            if glm.counts_events and glm.link not in ("log", "identity"):
                cases = moments.weight if "trials" in data.design.extras else moments.cases
                estimate = _with_doubts(estimate, rows.data.design.absorbed_rank / cases)
            final = _reweighted(rows, found)
            final.fitted = estimate, moments, found.pearson
            return final
        fewer = DesignData(data.design, data.rows.without(found))
        # Separated rows alone decide some direction. A row with an extreme predictor only seems to.
        if _rank(smaller := _prepared(glm, fewer)) < _rank(rows) or not separable:
            data, rows, separable = fewer, smaller, True
        else:
            separable = False
    raise _no_convergence(glm)

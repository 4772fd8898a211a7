"""What rests on the covariance of several coefficients: its matrix, and joint intervals."""

import numpy as np
import pandas as pd
from numpy.typing import ArrayLike

from subsampled_ols._helpers.checks import check_share
from subsampled_ols._helpers.linalg import variances
from subsampled_ols._helpers.messages import listing
from subsampled_ols._helpers.types import Array, Contrasts
from subsampled_ols.errors import OptionError
from subsampled_ols.formula import constraint, functions_named, spell
from subsampled_ols.inference import Inference, Reference, max_t_critical


def cov_params(
    inference: Inference,
    r_matrix: Contrasts | None,
    column: ArrayLike | None,
    scale: float | None,
    cov_p: ArrayLike | None,
    other: Contrasts | None,
) -> pd.DataFrame | Array:
    fit, meat, names = inference.fit, inference.covariance.total, inference.fit.design.names
    if (column is not None and r_matrix is not None) or (other is not None and r_matrix is None):
        raise OptionError("Give column alone, or r_matrix with or without other.")
    if scale is not None:
        if inference.covariance.kind != "nonrobust":
            raise OptionError("scale applies only to cov_type='nonrobust'. Leave it out.")
        meat = meat * (scale / fit.estimate.scale)
    if cov_p is not None and np.shape(cov_p) != (len(names),) * 2:
        raise OptionError(f"cov_p must have {len(names)} rows and columns.")

    def between(left: Array, right: Array) -> Array:
        if cov_p is not None:
            return left @ np.asarray(cov_p, dtype=float) @ right.T
        return fit.functions(left)[1] @ meat @ fit.functions(right)[1].T

    if r_matrix is not None:
        rows = constraint(fit.design, r_matrix)[0]
        return between(rows, rows if other is None else constraint(fit.design, other)[0])
    rows = np.eye(len(names))
    if column is None:
        return pd.DataFrame(between(rows, rows), index=names, columns=names)
    chosen = np.ravel(column).tolist()
    if unknown := [j for j in chosen if j not in names and j not in range(-len(names), len(names))]:
        raise OptionError(f"There is no column {listing(unknown)}. See params.index.")
    rows = rows[[names.index(j) if j in names else int(j) for j in chosen]]
    return between(rows, rows) if np.ndim(column) else between(rows, rows)[0, 0]


def simultaneous_conf_int(
    inference: Inference, r_matrix: Contrasts | None, alpha: float
) -> pd.DataFrame:
    design, meat = inference.fit.design, inference.covariance.total
    rows = np.eye(design.p) if r_matrix is None else functions_named(design, r_matrix)
    effect, loadings = inference.fit.functions(rows)
    alpha, reference = check_share("alpha", alpha), Reference.of(inference, loadings).joint
    critical = max_t_critical(loadings[~np.isnan(effect)], meat, reference, alpha)
    margin = critical * np.sqrt(variances(loadings, meat))
    labels = [spell(row, design.names) for row in rows]
    return pd.DataFrame({0: effect - margin, 1: effect + margin}, index=labels)

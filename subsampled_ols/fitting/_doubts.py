"""Signs, read off the sample itself, that its standard errors cannot be trusted.

The thresholds come from the study in docs/calibration.md.
"""

import numpy as np

from subsampled_ols._messages import listing, warn
from subsampled_ols._types import Array
from subsampled_ols.errors import InferenceWarning
from subsampled_ols.fitting._covariance import cluster_sums
from subsampled_ols.fitting._fit import Fit, variances
from subsampled_ols.fitting._inference import infer, target_weights

FEWEST_ROWS_PER_COLUMN = 10
FEWEST_EFFECTIVE_ROWS = 2.5
FEWEST_CLUSTERS = 30
FEWEST_LEFT_OUT = 20
COLLAPSE = 0.15  # of a clustered variance, over the unclustered one


def effective_rows(fit: Fit) -> Array:
    """For each coefficient, (Σv)²/Σv² of the rows' or clusters' shares v in its variance."""
    evidence, kind = fit.evidence, fit.covariance.kind
    sample, rows = evidence.sample, evidence.residuals
    assert sample is not None
    if kind == "cluster" and sample.groups is not None:
        units = cluster_sums(sample.groups, sample.draw, rows)
    else:
        units = rows.whitened * np.sqrt(target_weights(evidence, fit.target, "HC3"))[:, None]
    loadings = evidence.coefficients[1]
    with np.errstate(divide="ignore", invalid="ignore"):
        shares = np.square(units @ (loadings.T / np.linalg.norm(loadings, axis=1)))
        return np.asarray(shares.sum(axis=0) ** 2 / np.einsum("ij,ij->j", shares, shares))


def _names(fit: Fit, chosen: Array) -> str:
    return listing(np.array(fit.evidence.design.names, dtype=object)[chosen], 8)


def failures(fit: Fit) -> list[str]:
    """Standard errors that are not just doubtful, but plainly too small."""
    evidence = fit.evidence
    if evidence.sample is not None and evidence.fits_exactly:
        return [
            "The model fits the sampled rows exactly, so the standard errors and tests mean "
            "nothing. If the response is a rare event, the sample missed it: use method='FULL' "
            "or a larger r."
        ]
    if fit.covariance.kind != "cluster":
        return []
    loadings = evidence.coefficients[1]
    plain = infer(evidence, fit.target, None).covariance.total
    collapsed = variances(loadings, fit.covariance.total) < COLLAPSE * variances(loadings, plain)
    if not collapsed.any():
        return []
    return [
        f"The clustered standard errors of {_names(fit, collapsed)} are far below the unclustered "
        "ones. A term that rests on one or two clusters, such as a cluster's own dummy, gets a "
        "clustered error that is much too small. Do not use those intervals."
    ]


def warn_of_failure(fit: Fit) -> None:
    for note in failures(fit):
        warn(note, InferenceWarning)


def doubts(fit: Fit) -> list[str]:
    evidence, clusters = fit.evidence, fit.covariance.clusters
    facts, rank = evidence.facts, evidence.estimate.rank
    found = failures(fit)
    if clusters is not None and clusters < FEWEST_CLUSTERS:
        found.append(
            f"There are only {clusters} clusters, so cluster-robust intervals are likely too "
            f"narrow. They need about {FEWEST_CLUSTERS} or more."
        )
    if evidence.sample is None:
        if evidence.fits_exactly:
            found.append("The fit is exact, so the standard errors and tests are rounding noise.")
        return found
    if fit.target == "ols" and 0 < facts.n - len(evidence.sample.y) < FEWEST_LEFT_OUT:
        found.append(
            "Only a few rows were left out, and the error rests on them alone, so the intervals "
            "are doubtful. Use all rows."
        )
    measured = facts.r - facts.unmeasured
    if measured < FEWEST_ROWS_PER_COLUMN * rank:
        found.append(
            f"r = {measured:,} is small for {rank:,} coefficients, so all intervals are doubtful. "
            f"Try r = {20 * rank:,} or more."
        )
    dominated = effective_rows(fit) < FEWEST_EFFECTIVE_ROWS
    if dominated.any():
        names = _names(fit, dominated)
        plain = facts.method in ("UNIF", "PL", "IC", "PLNLEV", "ICNLEV") and not facts.leverage_mix
        cure = "method='auto' or leverage_mix=0.1" if plain else "focus= with IC or ICNLEV"
        found.append(
            f"A few sampled {'clusters' if clusters else 'rows'} dominate the variance of {names}, "
            f"so those intervals are doubtful. Try a larger r, or {cure}."
        )
    return found

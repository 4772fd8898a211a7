"""Signs, read off the sample itself, that its standard errors cannot be trusted.

The thresholds come from the study in docs/calibration.md.
"""

import numpy as np

from subsampled_ols._messages import listing
from subsampled_ols._types import Array
from subsampled_ols.fitting._covariance import cluster_sums
from subsampled_ols.fitting._fit import Fit
from subsampled_ols.fitting._inference import target_weights

FEWEST_ROWS_PER_COLUMN = 10
FEWEST_EFFECTIVE_ROWS = 2.5
FEWEST_CLUSTERS = 30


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


def doubts(fit: Fit) -> list[str]:
    evidence, clusters = fit.evidence, fit.covariance.clusters
    facts, rank = evidence.facts, evidence.estimate.rank
    found = []
    if clusters is not None and clusters < FEWEST_CLUSTERS:
        found.append(
            f"There are only {clusters} clusters, so cluster-robust intervals are likely too "
            f"narrow. They need about {FEWEST_CLUSTERS} or more."
        )
    if evidence.sample is None:
        return found
    measured = facts.r - facts.unmeasured
    if measured < FEWEST_ROWS_PER_COLUMN * rank:
        found.append(
            f"r = {measured:,} is small for {rank:,} coefficients, so all intervals are doubtful. "
            f"Try r = {20 * rank:,} or more."
        )
    dominated = effective_rows(fit) < FEWEST_EFFECTIVE_ROWS
    if dominated.any():
        names = listing(np.array(evidence.design.names, dtype=object)[dominated], 8)
        plain = facts.method in ("UNIF", "PL", "IC", "PLNLEV", "ICNLEV") and not facts.leverage_mix
        cure = "method='auto' or leverage_mix=0.1" if plain else "focus= with IC or ICNLEV"
        found.append(
            f"A few sampled {'clusters' if clusters else 'rows'} dominate the variance of {names}, "
            f"so those intervals are doubtful. Try a larger r, or {cure}."
        )
    return found

"""Clustered errors that rest on too few clusters."""

from collections.abc import Iterator

import numpy as np

from subsampled_ols._helpers.linalg import variances
from subsampled_ols._helpers.messages import listing
from subsampled_ols._helpers.types import Array
from subsampled_ols.formula import Design
from subsampled_ols.inference._inference import Inference, Severe, names_of
from subsampled_ols.inference._reference import exact_tests

_FEWEST_CLUSTERS = 30
_FEWEST_EFFECTIVE_CLUSTERS = 10
_SEVERE_CLUSTERS = 5
_MANY_DUMMIES = 6
_COLLAPSE = 0.15  # of a clustered variance, over the unclustered one


def _use_cr3(inference: Inference) -> str:
    if inference.fit.design.instruments:
        return "finer clusters if the design allows, since no exact cure exists for instruments"
    one = " on the grouping with fewer clusters alone" * (len(inference.request.clusters) > 1)
    bootstrap = " or res.wild_bootstrap(term)" * exact_tests(inference.fit)
    return f"cov_type='CR3'{bootstrap}{one}"


def of_clusters(inference: Inference) -> Iterator[str]:
    fit, covariance, loadings = inference.fit, inference.covariance, inference.fit.coefficients[1]
    if not covariance.clusters:
        return
    if covariance.approximate:
        yield (
            "CR3 is approximate here. There are too many clusters and levels to fit the absorbed "
            "effects again without each cluster, so for the smaller ones they were kept as they "
            "are. The errors may be slightly too small."
        )
    plain = inference.selection.by_row(inference.request)
    found = inference.variances(loadings)
    negative = np.isnan(found) & ~np.isnan(fit.coefficients[0])
    collapsed = found < _COLLAPSE * variances(loadings, plain)
    effective = np.full(len(found), np.inf)
    if covariance.kind == "cluster" and covariance.effective_clusters is not None:
        effective = covariance.effective_clusters
    few = (effective < _FEWEST_EFFECTIVE_CLUSTERS) & ~collapsed
    terms, dummies = _doubtful_dummies(fit.design, doubtful := negative | collapsed | few)
    if terms:
        example = fit.design.names[np.argmax(doubtful & dummies & (np.arange(len(found)) > 0))]
        severe = (negative | collapsed | (effective < _SEVERE_CLUSTERS))[dummies].any()
        yield (Severe if severe else str)(
            f"Dummies of {listing(terms)}, such as {example!r}, rest on a few clusters each, so "
            "their errors and the intercept's may be far below the truth. Do not use them."
        )
    if (negative := negative & ~dummies).any():
        yield Severe(
            f"Two-way clustering gives {names_of(fit, negative)} a negative variance, as it can "
            "with few clusters, so those errors are NaN. Cluster on one grouping alone."
        )
    if (collapsed := collapsed & ~dummies).any():
        yield Severe(
            f"The clustered standard errors of {names_of(fit, collapsed)} are far below the "
            "unclustered ones. A term that rests on one or two clusters, such as a cluster's own "
            "dummy, gets a clustered error that is much too small. Do not use those intervals."
        )
    if (few := few & ~dummies).any():
        yield (Severe if effective[few].min() < _SEVERE_CLUSTERS else str)(
            f"There are only {covariance.clusters:,} clusters, and in effect fewer than "
            f"{_FEWEST_EFFECTIVE_CLUSTERS} behind {names_of(fit, few)} (as few as "
            f"{effective[few].min():.1f}), so those intervals are too narrow. Use "
            f"{_use_cr3(inference)}."
        )
    if covariance.kind == "cluster" and covariance.clusters < _FEWEST_CLUSTERS:
        yield (
            f"There are only {covariance.clusters} clusters, so cluster-robust intervals are "
            f"likely too narrow. They need about {_FEWEST_CLUSTERS} or more; use "
            f"{_use_cr3(inference)}."
        )


def _doubtful_dummies(design: Design, doubtful: Array) -> tuple[list[str], Array]:
    """The terms of many dummies that hold a doubtful one, and their columns with the intercept."""
    terms, columns = [], np.zeros(design.p, bool)
    for name, span in design.terms.items():
        own = slice(*span)
        if design.indicators[own].sum() >= _MANY_DUMMIES and doubtful[own].any():
            terms.append(name)
            columns[own] = True
    if terms and "Intercept" in design.terms:
        columns[slice(*design.terms["Intercept"])] = True
    return terms, columns

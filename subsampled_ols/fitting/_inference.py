"""From the evidence to a covariance, for a target and a covariance type."""

from dataclasses import replace
from typing import Any

import numpy as np

from subsampled_ols._messages import choice, nearest, warn
from subsampled_ols._types import Array
from subsampled_ols.errors import DataError, InferenceWarning, OptionError
from subsampled_ols.fitting import _passes
from subsampled_ols.fitting._covariance import (
    COV_TYPES,
    cluster_meat,
    cluster_sums,
    meat,
    row_weights,
)
from subsampled_ols.fitting._fit import Covariance, Evidence, Fit
from subsampled_ols.fitting._groups import Groups, group_codes, group_column
from subsampled_ols.sampling._population import Population

CLUSTERING_NOTE = (
    "Clustering does not affect target 'ols', since rows are drawn independently: the standard "
    "errors are HC3. For cluster-robust inference on the true coefficients use target='beta0'."
)


def check_choices(target: Any, cov_type: Any, groups: Any) -> tuple[str | None, str | None]:
    """The target and covariance type in their own spelling; None leaves them to the default."""
    target = None if target is None else choice("target", target, ["beta0", "ols"])
    cov_type = None if cov_type is None else choice("cov_type", cov_type, COV_TYPES)
    if groups is not None and cov_type not in (None, "cluster"):
        raise OptionError(
            f"groups= has no effect with cov_type={cov_type!r}. Use cov_type='cluster', or leave "
            "groups out."
        )
    return target, "cluster" if groups is not None else cov_type


def no_groups() -> OptionError:
    return OptionError(
        "cov_type='cluster' needs groups=: a column's name, or a label for each row."
    )


def full_has_no_ols_target() -> OptionError:
    return OptionError(
        "FULL is the full-data OLS estimate itself, so target='ols' has no error to describe. Use "
        "target='beta0', or a sampling method."
    )


def population_for(evidence: Evidence, purpose: str) -> Population:
    if evidence.live.population is None:
        raise DataError(
            f"{purpose} needs the full data, which a pickled or planned result does not hold. Fit "
            "again from the data, or call predict(data)."
        )
    return evidence.live.population


def infer(evidence: Evidence, target: str, kind: str | None, groups: Any = None) -> Fit:
    if evidence.sample is None:
        if target == "ols":
            raise full_has_no_ols_target()
        if groups is not None:
            evidence = replace(evidence, live=replace(evidence.live, groups=groups))
        return Fit(evidence, target, _for_all_rows(evidence, kind or "nonrobust"))
    if groups is not None:
        evidence = evidence.with_groups(_sample_groups(evidence, groups))
    return Fit(evidence, target, _for_sample(evidence, target, kind or "HC3"))


def _for_all_rows(evidence: Evidence, kind: str) -> Covariance:
    clusters = None
    if kind in ("nonrobust", "asymptotic"):
        total = evidence.estimate.scale * np.eye(len(evidence.estimate.theta))
    elif kind == "cluster":
        population = population_for(evidence, "Clustering a FULL fit")
        if evidence.live.groups is None:
            raise no_groups()
        groups = Groups.open(evidence.live.groups, population.data.source)
        total, clusters = _passes.clustered_meat(population, groups)
    else:
        total = _passes.robust_meat(population_for(evidence, f"{kind} for a FULL fit"), kind)
    return Covariance(kind, total, (np.zeros_like(total), total), clusters)


def _sample_groups(evidence: Evidence, groups: Any) -> Array:
    assert evidence.sample is not None
    positions, live = evidence.sample.draw.position, evidence.live
    if live.population is not None:
        data = live.population.data
        return Groups.open(groups, data.source).codes(data, positions)
    if isinstance(groups, str):
        if live.rows is None:
            raise DataError(
                "A pickled result holds no columns. Pass groups as an array with a label for each "
                "row of .sample."
            )
        if groups not in live.rows:
            names = list(map(str, live.rows.columns))
            raise DataError(f"The planned rows have no column {groups!r}. {nearest(groups, names)}")
        groups = live.rows[groups]
    elif hasattr(groups, "reindex") and not groups.index.equals(evidence.sample.index):
        groups = groups.reindex(evidence.sample.index)
    return group_codes(group_column(groups, len(positions), "sampled rows"))


def _for_sample(evidence: Evidence, target: str, kind: str) -> Covariance:
    sample = evidence.sample
    assert sample is not None
    if kind == "asymptotic":
        return _asymptotic(evidence, target)
    if kind == "nonrobust" and evidence.facts.residual_aware:
        raise OptionError(
            "cov_type='nonrobust' is wrong with residual_aware, which picks rows by their "
            "residuals. Use HC3, the default."
        )
    if kind != "cluster":
        weights = target_weights(evidence, target, kind)
        return Covariance(kind, meat(evidence.residuals.whitened, weights))
    if sample.groups is None:
        raise no_groups()
    if target == "ols":
        warn(CLUSTERING_NOTE, InferenceWarning)
        return replace(_for_sample(evidence, target, "HC3"), clustering_ignored=True)
    sums = cluster_sums(sample.groups, sample.draw, evidence.residuals)
    return Covariance(kind, cluster_meat(sums, int(sample.draw.count.sum())), None, len(sums))


def _asymptotic(evidence: Evidence, target: str) -> Covariance:
    population = population_for(evidence, "cov_type='asymptotic'")
    assert evidence.sample is not None
    assert evidence.live.recipe is not None
    distribution = population.distribution(evidence.live.recipe)
    # σ² can stand in for e² only if π does not depend on e.
    by_residual = target == "ols" or evidence.facts.residual_aware
    meats = _passes.asymptotic_meats(population, distribution, evidence.sample.draw, by_residual)
    # They describe the full data's θ; the sample's is a linear function of that.
    sample = evidence.sample
    upper = (evidence.residuals.whitened.T * sample.draw.weight) @ sample.x
    change = upper @ population.exact.root
    sampling, data = (change @ part @ change.T for part in meats)
    return Covariance(
        "asymptotic", sampling if target == "ols" else sampling + data, (sampling, data)
    )


def _row_weights(evidence: Evidence, kind: str) -> tuple[Array, Array]:
    assert evidence.sample is not None
    return row_weights(kind, evidence.sample.draw, evidence.residuals, evidence.estimate.scale)


def target_weights(evidence: Evidence, target: str, kind: str) -> Array:
    sampling, data = _row_weights(evidence, kind)
    return sampling if target == "ols" else sampling + data


def parts(fit: Fit) -> tuple[Array, Array]:
    """V_sampling and V_data. With clusters, the data's part is what sampling does not explain."""
    evidence, covariance = fit.evidence, fit.covariance
    if covariance.parts is not None:
        return covariance.parts
    clustered = covariance.kind == "cluster"
    weights = _row_weights(evidence, "HC1" if clustered else covariance.kind)
    sampling = meat(evidence.residuals.whitened, weights[0])
    if clustered:
        return sampling, covariance.total - sampling
    return sampling, meat(evidence.residuals.whitened, weights[1])

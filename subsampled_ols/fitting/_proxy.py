"""A free prediction of what is costly to measure, for any estimator.

θ̃ is the fit to the sample. The same model on the proxy columns gives φ̃ on the sample and φ̂ on all
rows, so φ̂ - φ̃ shows how this sample errs. Then θ̂ = θ̃ + λ(φ̂ - φ̃), with influence ψ_θ - λψ_φ.
It is valid however wrong the proxy is (Chen and Chen 2000; Kluger and others 2025).
"""

from dataclasses import dataclass, replace
from typing import Self

import numpy as np
import pandas as pd

from subsampled_ols._helpers.messages import listing
from subsampled_ols._helpers.types import Array
from subsampled_ols.fitting._fit import Fit, Influence, SubsampleFit, with_cautions
from subsampled_ols.formula import Design

_FAR = 8.0  # standard errors between φ̃ and φ̂ that sampling cannot explain
_FEWEST_ERRORS = 5
_MOST_LABELS = 10  # distinct responses


@dataclass(frozen=True)
class Correction:
    step: Array  # in θ
    control: Influence  # λψ_φ, in the same coordinates


@dataclass(frozen=True, eq=False)
class CorrectedFit(SubsampleFit):
    """Its own influence is that of θ̃, which still gives V_data."""

    plain: SubsampleFit
    correction: Correction

    @classmethod
    def by(cls, plain: SubsampleFit, correction: Correction) -> Self:
        old, step = plain.estimate, correction.step
        new = replace(old, theta=old.theta + step, coefficients=old.coefficients + old.root @ step)
        return cls(
            plain.sample, plain.estimator, new, plain.terms, plain.influence, plain, correction
        )


def _matches(ours: Design, theirs: Design) -> Array:
    """For each coefficient the proxy model's, or -1. A proxy may spell a level another way."""
    if ours.p == theirs.p and set(ours.names) != set(theirs.names):
        return np.arange(ours.p)
    return pd.Index(theirs.names).get_indexer(ours.names)


def _influences(fit: SubsampleFit, loadings: Array) -> Array:
    """Each row's influence on some coefficients, scaled so that their squares sum to V_sampling."""
    scale = fit.influence.residual * np.sqrt(fit.sample.draw.variance_weight)
    return fit.influence.whitened @ loadings.T * scale[:, None]


def _seldom_errs(fit: SubsampleFit, loadings: Array, left: Array) -> Array:
    """For each coefficient, whether the proxy errs on only a few of its effective rows.

    ``left`` holds the influences that the proxy leaves. A label's proxy errs rarely and grossly, so
    its small errors say nothing of those that the sample missed.
    """
    usual = np.square(fit.influence.whitened @ loadings.T)
    usual *= (fit.sample.draw.variance_weight * fit.influence.variance)[:, None]
    size = 0.5 if len(np.unique(fit.sample.y)) <= _MOST_LABELS else 0.05  # of a usual residual
    total, erring = usual.sum(axis=0), (usual * (left**2 > size**2 * usual)).sum(axis=0)
    few = erring * total < _FEWEST_ERRORS * np.square(usual).sum(axis=0)
    return np.asarray(few & (erring < total / 4))


def corrected(fit: SubsampleFit, on_sample: SubsampleFit, on_all: Fit) -> CorrectedFit:
    """Each coefficient gets the λ that minimises its sampling variance."""
    (values, loadings), places = fit.coefficients, _matches(fit.design, on_sample.design)
    known = ~np.isnan(values)
    gaps = (on_all.coefficients[0] - on_sample.coefficients[0])[places]
    usable = ((places >= 0) & np.isfinite(gaps) & (not on_sample.fits_exactly))[known]
    gaps = np.where(usable, gaps[known], 0.0)
    theirs = np.where(usable[:, None], on_sample.coefficients[1][places][known], 0.0)
    ours, control = _influences(fit, loadings[known]), _influences(on_sample, theirs)
    variance = np.square(control).sum(axis=0)
    # Where the proxy's residuals are rounding, as in a level on which it is constant, λ is 0.
    pooled = np.square(on_sample.influence.whitened @ theirs.T).T @ (
        fit.sample.draw.variance_weight * on_sample.influence.variance
    )
    informative = variance > 1e-12 * pooled
    factor = np.divide(
        (ours * control).sum(axis=0), variance, out=np.zeros_like(gaps), where=informative
    )
    if (np.square(gaps) > _FAR**2 * np.maximum(variance, pooled))[informative].any():
        fit = with_cautions(
            fit,
            "The proxy's fit to the population is far further from its fit to the sample than "
            "sampling explains, so the corrected estimates are doubtful. Check that population= is "
            "the table that the rows were drawn from, and check their probabilities.",
        )
    left = ours - factor * control
    few = np.square(left).sum(axis=0) < 0.5 * np.square(ours).sum(axis=0)
    few &= _seldom_errs(fit, loadings[known], left)
    if few.any():
        fit = with_cautions(
            fit,
            "The proxy errs in only a few of the measured rows behind "
            f"{listing(np.array(fit.design.names, dtype=object)[known][few], 8)}. The standard "
            "errors rest on those alone, so those intervals may be too narrow. Measure more rows.",
        )
    lengths = np.linalg.norm(loadings[known], axis=1)
    to_theta = np.linalg.pinv(loadings[known] / lengths[:, None]) * (factor / lengths)
    rows = on_sample.influence
    mapped = replace(rows, whitened=rows.whitened @ (to_theta @ theirs).T)
    return CorrectedFit.by(fit, Correction(to_theta @ gaps, mapped))

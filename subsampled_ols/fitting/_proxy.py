"""A free prediction of what is costly to measure, for any estimator.

θ̃ is the fit to the sample. The same model on the proxy columns gives φ̃ on the sample and φ̂ on all
rows, so φ̂ - φ̃ shows how this sample errs. Then θ̂ = θ̃ + Λ(φ̂ - φ̃), with influence ψ_θ - Λψ_φ.
It is valid however wrong the proxy is (Chen and Chen 2000; Kluger and others 2025).

Each fit has its own whitened coordinates, so nothing depends on the units or origin of a column.

The matrix Λ comes from a ridge regression of ψ_θ on ψ_φ, weighted as in V_sampling. It is shrunk
towards λM, where M is the regression of one whitened design on the other and λ is the best single
factor. The penalty is the largest whose leave-one-out loss is within 2% of the least, and
V_sampling comes from those leave-one-out residuals. In a sample of whole clusters, the clusters
take the place of the rows. For quantiles the two fits have remainders that do not cancel, so
V_sampling also gets √(p / (r q (1 - q))) times the variance of Λψ_φ.
"""

from collections.abc import Sequence
from dataclasses import dataclass, replace
from typing import NamedTuple, Self

import numpy as np
import pandas as pd

from subsampled_ols._helpers.linalg import variances, weighted_gram
from subsampled_ols._helpers.types import Array
from subsampled_ols.errors import OptionError
from subsampled_ols.fitting._estimator import Estimator
from subsampled_ols.fitting._fit import (
    Fit,
    Influence,
    SubsampleFit,
    fit_exactly,
    fit_sample,
    with_cautions,
)
from subsampled_ols.fitting._ridge import Ridge
from subsampled_ols.fitting._unseen import claimed_chances, unseen_errors
from subsampled_ols.formula import Design
from subsampled_ols.sampling import Subsample

_FAR = 6.0  # standard errors between φ̃ and φ̂ that sampling cannot explain
_CLEAR_GAIN = 0.02  # of the loss, without which a larger penalty is as good
_FAR_VALUES = (
    "In some rows the proxy lies far beyond its values in all the measured rows, and those rows "
    "move the estimates. The standard errors allow for their being wrong, so they are wide. Check "
    "the proxy for codes such as -999, and give those rows a sensible guess."
)


class ProxyModel(NamedTuple):
    fit: Fit  # to all rows
    matrix: Array  # a row of its θ times this is one of ours


@dataclass(frozen=True)
class Correction:
    step: Array  # in θ
    control: Influence  # Λψ_φ in the same coordinates, with the Λ that the other rows give
    unseen: Array | None = None  # the influences of errors that the sample may have missed
    chances: Array | None = None  # of an error in each row, by a proxy that is a probability
    far_out: Array | None = None  # the part of the step that rests on the proxy's far values
    alone: Array | None = None  # φ̂, for each of our coefficients
    agreement: Sequence[str] = ()  # how well each proxy agrees with its measurements
    model: ProxyModel | None = None  # while the population is at hand


@dataclass(frozen=True, eq=False)
class CorrectedFit(SubsampleFit):
    """Its own influence is that of θ̃, which still gives V_data."""

    plain: SubsampleFit
    correction: Correction

    @property
    def uncorrected(self) -> SubsampleFit:
        return self.plain

    @property
    def selection(self) -> tuple[str, ...]:
        return *self.sample.selection, "proxy"

    @classmethod
    def by(cls, plain: SubsampleFit, correction: Correction) -> Self:
        old, step = plain.estimate, correction.step
        new = replace(old, theta=old.theta + step, coefficients=old.coefficients + old.root @ step)
        return cls(
            plain.sample, plain.estimator, new, plain.terms, plain.influence, plain, correction
        )


def _coefficients_alone(ours: Design, on_all: Fit) -> Array:
    """φ̂ in the order of our coefficients. A proxy may spell a level another way."""
    theirs, values = on_all.design, on_all.coefficients[0]
    if ours.p == theirs.p and set(ours.names) != set(theirs.names):
        return values
    return np.asarray(pd.Series(values, theirs.names).reindex(ours.names))


def _contributions(sample: Subsample, rows: Influence) -> Array:
    """The influence of each row, or sampled cluster, scaled so that squares sum to V_sampling."""
    scale = rows.residual * np.sqrt(sample.draw.variance_weight)
    return sample.by_unit(rows.whitened * scale[:, None])


def _natural_matrix(fit: SubsampleFit, on_sample: SubsampleFit) -> Array:
    """The regression of our whitened rows on the proxy model's. It is Λ for a perfect proxy."""
    root = np.sqrt(fit.sample.draw.weight * fit.terms.variance)[:, None]
    ours, theirs = fit.influence.whitened * root, on_sample.influence.whitened * root
    return np.linalg.lstsq(theirs, ours, rcond=1e-8)[0]


def _single_factor(ours: Array, control: Array) -> tuple[float, Array]:
    """The best λ, and for each row the best without that row."""
    products, squares = (ours * control).sum(axis=1), np.square(control).sum(axis=1)
    if not (total := squares.sum()):
        return 0.0, np.zeros((len(ours), 1))
    others = np.maximum(total - squares, 1e-9 * total)
    return float(products.sum() / total), ((products.sum() - products) / others)[:, None]


def _shrunken_matrix(fit: SubsampleFit, theirs: Influence, natural: Array) -> tuple[Array, Array]:
    """Λ', by ridge regression towards λ times the natural matrix, and the proxy model's rows
    times the Λ' that is found without each row or its cluster."""
    sample = fit.sample
    ours, features = _contributions(sample, fit.influence), _contributions(sample, theirs)
    control, ridge = features @ natural, Ridge(features)
    factor, factors = _single_factor(ours, control)

    def left_out(penalty: float) -> Array:
        return ridge.left_out(ours, penalty) - factors * ridge.left_out(control, penalty)

    losses = np.array([np.square(left_out(penalty)).sum() for penalty in ridge.penalties])
    penalty = ridge.penalties[np.argmax(losses <= losses.min() * (1 + _CLEAR_GAIN))]
    solver = ridge.solver(penalty)
    free, scaled = solver @ ours, natural - solver @ control
    units = slice(None) if sample.units is None else sample.units
    own = np.einsum("ij,ji->i", theirs.whitened, solver[:, units])[:, None]
    rows = theirs.whitened @ free + factors[units] * (theirs.whitened @ scaled)
    return free + factor * scaled, rows - own * left_out(penalty)[units]


def _is_far(on_sample: SubsampleFit, gap: Array) -> bool:
    """Whether φ̂ - φ̃ is more than sampling explains, for some coefficient."""
    sample, rows, loadings = on_sample.sample, on_sample.influence, on_sample.coefficients[1]
    usual = weighted_gram(rows.whitened, sample.draw.variance_weight * rows.variance)
    found = np.square(_contributions(sample, rows) @ loadings.T).sum(axis=0)
    usual = variances(loadings, usual)
    far = np.square(loadings @ gap) > _FAR**2 * np.maximum(found, usual)
    return bool((far & (found > 1e-12 * usual)).any())


def corrected(
    fit: SubsampleFit,
    on_sample: SubsampleFit,
    on_all: Fit,
    trimmed: Fit | None,
    *,
    rare_errors: bool,
    agreement: list[str],
) -> CorrectedFit:
    """``rare_errors`` says that a proxy's errors may be rare and large, as those of a label are.

    ``trimmed`` is ``on_all`` without any values of the proxy that lie far beyond the sample's.
    """
    sample, theirs = fit.sample, on_sample.influence
    # From the proxy model's working coefficients to its whitened ones on the sample.
    whiten = (theirs.whitened.T * (sample.draw.weight * on_sample.terms.curvature)) @ (
        on_sample.sample.x
    )
    gap = whiten @ (on_all.estimate.coefficients - on_sample.estimate.coefficients)
    # Residuals that are only rounding, as in a level with a constant proxy, must not be scaled up.
    real = (np.square(theirs.residual) > 1e-12 * np.mean(theirs.variance)) & (
        not on_sample.fits_exactly
    )
    theirs = replace(theirs, residual=theirs.residual * real)
    near = whiten @ ((trimmed or on_all).estimate.coefficients - on_sample.estimate.coefficients)
    if real.any() and _is_far(on_sample, near):
        fit = with_cautions(
            fit,
            "The proxy's fit to the population is far further from its fit to the sample than "
            "sampling explains, so the corrected estimates are doubtful. Check that population= is "
            "the table that the rows were drawn from, and check their probabilities.",
        )
    matrix, rows = _shrunken_matrix(fit, theirs, _natural_matrix(fit, on_sample))
    control, unseen = replace(theirs, whitened=rows), None
    left, far_out = _contributions(sample, fit.influence) - _contributions(sample, control), None
    if rare_errors and not fit.fits_exactly:
        unseen = unseen_errors(fit, left.T @ left)
    if trimmed is not None:
        far_out = (gap - near) @ matrix
        loadings = fit.coefficients[1]
        if (np.square(loadings @ far_out) > variances(loadings, left.T @ left)).any():
            fit = with_cautions(fit, _FAR_VALUES)
    model = ProxyModel(on_all, (whiten @ on_all.estimate.root).T @ matrix)
    alone = _coefficients_alone(fit.design, on_all)
    chances = claimed_chances(*(k.sample.y + k.design.response_shift for k in (fit, on_sample)))
    correction = Correction(
        gap @ matrix, control, unseen, chances, far_out, alone, agreement, model
    )
    return CorrectedFit.by(fit, correction)


def refitted(fit: Fit, estimator: Estimator) -> Fit:
    """The same rows, by an estimator with other settings."""
    if isinstance(fit, CorrectedFit):
        raise OptionError("A fit with a proxy cannot change its scale or q. Fit the plan again.")
    if not isinstance(fit.sample, Subsample):
        population = fit.sample.all_rows("Another scale or q")
        if fit.refinement:
            why = "another scale was asked for after refining"
            return fit_exactly(population, estimator, why, fit.estimate.coefficients)
    return fit_sample(fit.sample, estimator)

"""The population form: the bread from the sample, and the meat from all rows.

    V_sampling = B [ Σ over all rows (c/m) u² xx' ] B,    V_data = B [ Σ over all rows u² xx' ] B

A sandwich from the sample cannot see large residuals that were not drawn. This one can, so it also
serves to check HC3.

For least squares u is the full fit's residual, except that certain rows keep their HC3 term. The
sums are the same for every seed, so a model computes them once. With sketched scores there is no
full fit, and u comes from the sample's coefficients. Beyond 48 numeric columns only the rows with
|e| > 2.5σ̂ are then summed, and the sample stands in for the others, which keeps the cost near
O(np). For FULL the population form is HC0.
"""

from collections.abc import Sequence
from dataclasses import replace
from functools import partial, reduce
from typing import cast

import numpy as np

from subsampled_ols._helpers.linalg import invert_upper, is_definite, variances, weighted_gram
from subsampled_ols._helpers.types import Array
from subsampled_ols.design import DesignData, Layout, Linear, Submatrix, add_pieces, build, strips
from subsampled_ols.fitting import Estimator, Fit, SubsampleFit, fit_sample
from subsampled_ols.formula import Values
from subsampled_ols.inference._covariances import sandwich
from subsampled_ols.inference._inference import Inference
from subsampled_ols.inference._records import ROBUST, Covariance, PopulationMeat, Request
from subsampled_ols.inference.influences._base import squared_error
from subsampled_ols.inference.influences._blocks import BlockFit
from subsampled_ols.inference.influences._held import HeldInfluences
from subsampled_ols.sampling import (
    Census,
    Distribution,
    Mixture,
    Population,
    RowScores,
    Scheme,
    Summand,
)
from subsampled_ols.sources import Block

_PURPOSE = "cov_type='population'"
_WIDEST_WHOLE_SUM = 48  # dense columns, beyond which a sketch sums only the large residuals
_LARGE = 2.5**2  # a squared residual over its variance; 1.2% of normal errors exceed it
_LEAST_SHORTFALL = 2.0
_Found = tuple[list[Array], Array, Array | None]


def _summand(
    rows: BlockFit,
    mixture: Mixture,
    cutoff: float,
    scores: RowScores,
    values: Values,
    _: Block,
) -> list[Array]:
    """The pieces of Σ u² xx'/π and then those of Σ u² xx', for rows whose u² passes the cutoff.

    With frequency weights f, those of Σ u² xx'/f follow. Without a cutoff, Σ u x comes last.
    """
    probability, plain = scores.drawable(mixture), []
    if len(scores.certain):
        plain = [np.ones(len(probability))]
        plain[0][scores.certain] = 0.0
    if cutoff:
        return _of_large(rows, cutoff, build(rows.layout, values), probability, *plain)
    parts = strips(rows.layout, values, probability, *plain, padded=rows.residual is not None)
    return reduce(
        add_pieces, (_of_strip(rows, block.deferred(), *arrays) for block, arrays in parts)
    )


def _three_sums(
    rows: BlockFit,
    block: Submatrix,
    squares: Array,
    probability: Array,
    frequency: Array | float,
    *gradients: Array,
) -> list[Array]:
    with np.errstate(divide="ignore", invalid="ignore"):  # some rows are never drawn
        per_draw = np.where(probability > 0, squares / probability, 0.0)
    weights = per_draw, squares, *[squares / frequency] * np.ndim(frequency)
    swept, pieces = rows.sweep(block, *weights, gradients=gradients)
    return [*pieces, *swept.gradients]


def _of_strip(
    rows: BlockFit, block: Submatrix, probability: Array, plain: Array | None = None
) -> list[Array]:
    squares = np.square(residual := rows.terms(block).residual)
    squares = squares if plain is None else squares * plain
    return _three_sums(rows, block, squares, probability, block.frequency, residual)


def _of_large(
    rows: BlockFit, cutoff: float, block: Submatrix, probability: Array, plain: Array | float = 1.0
) -> list[Array]:
    influence = rows.influence(block)
    squares = plain * np.square(influence.residual)
    large = np.flatnonzero(squares > cutoff * influence.variance)
    frequency = block.frequency[large] if isinstance(block.frequency, np.ndarray) else 1.0
    block = Submatrix(rows.layout, block.dense_rows(large), [])
    return _three_sums(rows, block, squares[large], probability[large], frequency)


def _full_fit(population: Population, estimator: Estimator) -> tuple[Fit, BlockFit]:
    full = fit_sample(Census.of(population), estimator)
    return full, BlockFit(full, _PURPOSE)


def wants_population_meat(scheme: Scheme, kind: str | None) -> bool:
    """UNIF and PL are chosen for their speed, so they make no further pass unless asked to."""
    return kind == "population" or (scheme.uses_leverage and kind in (None, *ROBUST))


def _has_full_fit(estimator: Estimator, distribution: Distribution) -> bool:
    """Whether the pass behind these scores gave the estimate from all rows as well."""
    return estimator.linear and not distribution.scorer.sketched


def population_summand(
    population: Population, scheme: Scheme, estimator: Estimator
) -> Summand | None:
    """The sums that are the same for every sample, if they remain for the draw's pass to add up."""
    distribution = population.distribution(scheme)
    if not _has_full_fit(estimator, distribution) or distribution.residual_sums is not None:
        return None
    return partial(_summand, _full_fit(population, estimator)[1], distribution.drawn, 0.0)


def _of_responses(
    rows: BlockFit,
    wide: Layout,
    residuals: Linear,
    mixture: Mixture,
    scores: RowScores,
    values: Values,
    _: Block,
) -> list[Array]:
    """The pieces of ``_summand``, for one response after another."""
    probability, block = scores.drawable(mixture), build(wide, values)
    squares = np.square(block.times(residuals).T * block.weight, order="C")
    squares[:, scores.certain] = 0.0
    inverse = np.divide(1.0, probability, out=np.zeros_like(probability), where=probability > 0)
    weights = [weight for each in squares for weight in (each * inverse, each)]
    return rows.pieces(build(rows.layout, values), *weights)


def population_sums(
    lead: Inference, populations: Sequence[Population], wide: DesignData
) -> list[list[Array] | None]:
    """The ``shared_total`` that each response will want if the lead did, all from one pass.

    ``wide`` is the stacked design of the lead and those others.
    """
    fit, p = lead.fit, lead.design.p
    distribution = fit.sample.all_rows(_PURPOSE).distribution(fit.sample.scheme)
    if lead.request.meat is None or not _has_full_fit(fit.estimator, distribution):
        return [None] * len(populations)
    rows, layout = (
        _full_fit(fit.sample.all_rows(_PURPOSE), fit.estimator)[1],
        Layout(wide.design, response=True),
    )
    lines = np.eye(layout.width, len(populations), -p - 1)
    lines[:p] = -np.column_stack([each.least_squares().coefficients for each in populations])
    summand = partial(_of_responses, rows, layout, Linear(layout, lines), distribution.drawn)
    pieces = distribution.for_response(wide, distribution.scorer, None).total(summand)
    size = len(pieces) // len(populations)
    # The pieces of an ill-conditioned design are in the lead's own coordinates.
    usable = (each.least_squares().well_conditioned and not rows.careful for each in populations)
    return [
        [*pieces[k * size : (k + 1) * size], np.zeros(p)] if alike else None
        for k, alike in enumerate(usable)
    ]


def _from_full_fit(fit: SubsampleFit, distribution: Distribution) -> _Found:
    """The two sums and the curvature, the sampled rows' residuals, and the gradient if known."""
    population = fit.sample.all_rows(_PURPOSE)
    full, rows = _full_fit(population, fit.estimator)
    if distribution.residual_sums is None:
        *pieces, _ = distribution.shared_total(partial(_summand, rows, distribution.drawn, 0.0))
        grams = rows.grams(pieces)
    else:
        grams = rows.grams(distribution.residual_sums)
        grams[0] = grams[0] / distribution.drawn.by_score
    change = (population.least_squares().upper @ fit.estimate.root).T
    sums = [change @ part @ change.T for part in grams]
    predictor = fit.sample.x @ full.estimate.coefficients
    residual = fit.estimator.terms(fit.sample.observed, predictor, full.estimate).residual
    return [*sums, change @ change.T], residual, None


def _from_own_fit(fit: SubsampleFit, distribution: Distribution) -> _Found:
    """The same with the sample's coefficients. On a wide design it costs O(np), not O(np²)."""
    rows = BlockFit(fit, _PURPOSE, exact=not distribution.scorer.sketched)
    draw, influence = fit.sample.draw, fit.influence
    cutoff = _LARGE if len(rows.layout.dense) > _WIDEST_WHOLE_SUM and not rows.layout.coded else 0.0
    pieces = distribution.total(partial(_summand, rows, distribution.drawn, cutoff))
    gradient = None if cutoff else pieces.pop()[: len(rows.root)] @ rows.root
    sums = rows.grams(pieces)
    if cutoff:  # the sample stands in for the small residuals, as in HC3
        small = (influence.residual**2 <= cutoff * influence.variance) & ~draw.certain
        weights = draw.weight * squared_error("HC3", influence, draw.count, 0, 0) * small
        per_draw = weights / np.where(draw.certain, 1.0, draw.probability)
        parts = [per_draw, weights, weights / influence.frequency][: len(sums)]
        sums = add_pieces(sums, [weighted_gram(influence.whitened, part) for part in parts])
    return [*sums, np.eye(len(sums[0]))], influence.residual, gradient


def population_meat(influences: HeldInfluences) -> PopulationMeat:
    fit = influences.fit
    sample, draw, whitened = fit.sample, fit.sample.draw, fit.influence.whitened
    distribution = sample.all_rows(_PURPOSE).distribution(sample.scheme)
    sums = _from_full_fit if _has_full_fit(fit.estimator, distribution) else _from_own_fit
    (per_draw, plain, *by_case, curvature), residual, gradient = sums(fit, distribution)
    sampling = per_draw / draw.rate
    if not draw.replace:  # c/m is 1/(rate π) - 1, or 0 for rows so likely that they were all drawn
        sure = (draw.expected == 1) & ~draw.certain
        excess = (1 - 1 / (draw.rate * draw.probability[sure])) * residual[sure] ** 2
        values, vectors = np.linalg.eigh(sampling - plain + weighted_gram(whitened[sure], excess))
        sampling = weighted_gram(vectors.T, np.where(values > 1e-12 * np.trace(plain), values, 0.0))
    # Certain rows have so much leverage that their residuals need HC3's correction.
    certain = weighted_gram(whitened[draw.certain], influences.row_weights("HC3")[1][draw.certain])
    data = [plain, *by_case][-1] + certain
    return PopulationMeat(sampling, data, per_draw, plain, curvature, gradient)


def population_form(request: Request) -> Covariance:
    found = cast(PopulationMeat, request.meat)
    parts = found.sampling, found.data
    return Covariance("population", request.total(*parts), parts)


def chance_shortfall(columns: int, rows: int) -> float:
    """The shortfall that HC3 seldom exceeds on normal data; docs/calibration.md has the study."""
    return max(_LEAST_SHORTFALL, float(np.exp((4.2 * columns**0.5 + 2) / rows**0.5)))


def largest_ratio(first: Array, second: Array) -> float:
    """The largest ratio of two covariances in any direction: their generalised eigenvalue."""
    if not (np.isfinite(first + second).all() and first.any()):
        return 0.0
    floor = 1e-10 * np.trace(first + second) / len(first) * np.eye(len(first))
    root = invert_upper(np.linalg.cholesky(second + floor).T)
    return float(np.linalg.eigvalsh(root.T @ first @ root)[-1])


def checked_sandwich(influences: HeldInfluences, request: Request) -> Covariance:
    """The sandwich, unless all rows show it to be too small. Asked for by name, it stays."""
    fit, own = influences.fit, sandwich(influences, request.kind or "HC3", request)
    if request.meat is None:
        return own
    population, rank = population_form(request), len(own.total)
    hc3 = own if own.kind == "HC3" else sandwich(influences, "HC3", request)
    rounding = fit.rounding * fit.sample.n * np.eye(rank)
    chance, allowed = chance_shortfall(rank, fit.sample.r), hc3.total + rounding
    if is_definite(chance * allowed - population.total):  # which is quicker to tell than the ratio
        return own
    if (ratio := largest_ratio(population.total, allowed)) <= chance:
        return own
    loadings = fit.coefficients[1]
    found, needed = (variances(loadings, form.total) for form in (hc3, population))
    ratios = needed / np.maximum(found, 1e-12 * needed + np.finfo(float).tiny)
    worst = [j for j in np.argsort(-ratios).tolist() if ratios[j] > 1.5]
    chosen = own if request.kind else replace(population, replaced=own.total)
    return replace(chosen, shortfall=ratio, understated=worst)

"""Gather the evidence: draw and fit a sample, or fit all rows."""

from collections.abc import Callable

import numpy as np

from subsampled_ols._linalg import Solution
from subsampled_ols._messages import listing, warn
from subsampled_ols._types import Array
from subsampled_ols.errors import DataError, RankWarning
from subsampled_ols.fitting import _estimate
from subsampled_ols.fitting._fit import Evidence, Facts, Live, Sample
from subsampled_ols.formula._design import Design
from subsampled_ols.sampling._draws import by_priority, with_replacement
from subsampled_ols.sampling._methods import Recipe
from subsampled_ols.sampling._population import Population

Aliases = tuple[Array, Array]  # the full data's dependent columns, and its null space


def aliases_of(solution: Solution) -> Aliases:
    return ~solution.kept, solution.null


def describe(population: Population, recipe: Recipe | None, r: int, seed: int | None) -> Facts:
    data = population.data
    sizes = data.n, data.source.n_rows - data.n, r
    response = data.design.response.name if data.design.response else "y"
    if recipe is None:
        return Facts("FULL", *sizes, response)
    distribution = population.distribution(recipe)
    return Facts(
        recipe.method,
        *sizes,
        response,
        seed,
        scores="sketch" if distribution.scorer.sketched else "exact",
        leverage_mix=recipe.leverage_mix,
        focused=recipe.focus is not None,
        residual_aware=recipe.residual_aware,
        unreachable=distribution.n_unreachable,
    )


def from_all_rows(population: Population) -> Evidence:
    data = population.data
    estimate = _estimate.from_all_rows(population.exact, data.design.constant, data.n)
    facts = describe(population, None, data.n, None)
    return Evidence(data.design, facts, estimate, None, Live(population))


def draw_sample(population: Population, recipe: Recipe, r: int, replace: bool, seed: int) -> Sample:
    data, distribution = population.data, population.distribution(recipe)
    draw, block = (with_replacement if replace else by_priority)(distribution, r, seed)
    block = block or data.source.take(draw.position, data.design.columns)
    x, y = data.matrix(block)
    index = data.source.index(draw.position) if block.index is None else block.index
    return Sample(draw, index, x, np.full(len(x), np.nan) if y is None else y)


def from_population(
    population: Population, recipe: Recipe, sample: Sample, r: int, seed: int
) -> Evidence:
    facts = describe(population, recipe, r, seed)
    return from_sample(
        population.data.design,
        facts,
        sample,
        lambda: aliases_of(population.exact),
        Live(population, recipe),
    )


def from_sample(
    design: Design, facts: Facts, sample: Sample, aliases: Callable[[], Aliases], live: Live
) -> Evidence:
    """``aliases`` may cost a pass, so it is called only if the sample lacks full rank."""
    weight, p = sample.draw.weight, design.p

    def factor(chosen: Array | slice) -> Solution:
        constant = None if design.constant is None else design.constant[chosen]
        shift, indicators = design.shift[chosen], design.indicators[chosen]
        return _estimate.factor_sample(sample.x[:, chosen], weight, shift, indicators, constant)

    solution = factor(slice(None))
    aliased, alias_null = np.zeros(p, bool), np.zeros((p, 0))
    if solution.rank < p:
        aliased, alias_null = aliases()
        if aliased.any():
            solution = factor(~aliased)
    root, null = np.zeros((p, solution.rank)), np.zeros((p, solution.null.shape[1]))
    root[~aliased], null[~aliased] = solution.root, solution.null
    if not 0 < solution.rank < len(weight):
        raise DataError(
            f"The sample has {len(weight):,} distinct rows of rank {solution.rank}, which leaves "
            "nothing to estimate the error from. Raise r, or use replace=False."
        )
    estimate, rows = _estimate.weighted_least_squares(
        sample.x, sample.y, weight, root, null, aliased, alias_null, facts.unreachable > 0
    )
    return Evidence(design, facts, estimate, sample, live).with_residuals(rows)


def rank_notes(evidence: Evidence) -> list[str]:
    names, estimate = np.array(evidence.design.names, dtype=object), evidence.estimate
    notes = []
    if estimate.aliased.any():
        notes.append(
            f"These columns are zero or depend exactly on earlier ones, so their coefficients are "
            f"NaN: {listing(names[estimate.aliased], 10)}. The others are those of the model "
            "without them; remove the redundant terms."
        )
    if estimate.sample_null.size:
        lost = np.isnan(evidence.coefficients[0]) & ~estimate.aliased
        notes.append(
            f"The sample cannot identify {listing(names[lost], 10)}, though the full data can: it "
            "missed a rare level or value. These coefficients are NaN. Raise r or leverage_mix, "
            "or use method='auto' or 'FULL'."
        )
    return notes


def warn_of_rank(evidence: Evidence) -> None:
    for note in rank_notes(evidence):
        warn(note, RankWarning)

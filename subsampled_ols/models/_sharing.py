"""The work that least squares does once for responses that have the same complete rows."""

from collections.abc import Sequence
from typing import NamedTuple

from subsampled_ols.design import DesignData, absorb, observed_rows, stacked, unstacked
from subsampled_ols.formula import Factor, Single, learn
from subsampled_ols.inference import Inference, hold_for_check, population_sums, watch_for_check
from subsampled_ols.sampling import DrawnSample, Population, gram_of_all_rows
from subsampled_ols.sources import Source


class Stack(NamedTuple):
    wide: DesignData
    each: list[DesignData]


def opened_together(
    singles: Sequence[Single], responses: Sequence[Factor], source: Source, also: Sequence[str]
) -> Stack | None:
    """One design, one absorption and one Gram matrix. None if a response is a predictor too."""
    learnt = learn(singles[0].specification.narrowed(), source, also=also)
    if len({response.name for response in responses} - set(learnt.design.factors)) < len(singles):
        return None
    wide = stacked(learnt, responses)
    wide = absorb(wide) if wide.design.absorbed else wide
    watch_for_check(wide)
    gram = gram_of_all_rows(wide)
    hold_for_check(wide)
    return Stack(wide, unstacked(wide, gram, [k.specification.formula for k in singles]))


def same_draw(
    lead: Inference, others: Sequence[Population], wide: DesignData
) -> Sequence[DrawnSample | None]:
    """The first response's draw for each of the others, unless it depends on the response."""
    sample = lead.fit.sample
    if not isinstance(sample, DrawnSample) or sample.scheme.residual_aware:
        return [None] * len(others)
    scores = sample.population.distribution(sample.scheme)
    for population, sums in zip(others, population_sums(lead, others, wide), strict=True):
        population.adopt(sample.scheme, scores, sums)
    block = wide.source.take(sample.draw.position, wide.rows.columns)
    columns, last = observed_rows(wide.design, wide.values(block))
    responses = [*columns.T[lead.design.p + 1 :], last.y]
    return [sample.for_response(k, y.copy()) for k, y in zip(others, responses, strict=True)]

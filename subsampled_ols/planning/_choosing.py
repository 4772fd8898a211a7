"""Choose the rows of a plan, and more rows for it later."""

import re
from dataclasses import fields, replace
from functools import partial
from typing import NamedTuple

import numpy as np
import pandas as pd

from subsampled_ols._helpers.checks import check_size
from subsampled_ols._helpers.types import Array, Named
from subsampled_ols.errors import OptionError
from subsampled_ols.fitting import LeastSquares, fit_sample
from subsampled_ols.formula import Design, Extras
from subsampled_ols.inference import warn_of_rank
from subsampled_ols.planning._earlier import Chances, chances_at_rate, earlier_chances, either
from subsampled_ols.planning._fingerprint import fingerprint
from subsampled_ols.planning._measurements import spread
from subsampled_ols.planning._projected import as_stored
from subsampled_ols.planning._same_data import other_data, rescored
from subsampled_ols.sampling import (
    Distribution,
    Draw,
    DrawnSample,
    Earlier,
    PlannedSample,
    Population,
    Scheme,
    Study,
    as_if_drawn,
    by_priority,
    whole_clusters,
)
from subsampled_ols.sources import Source


def _same_labels(first: pd.Index, second: pd.Index) -> bool:
    """A file may hold equal labels in another type, such as another library's time zone."""
    ours, theirs = (index.to_flat_index().astype(object) for index in (first, second))
    return bool(first.equals(second) or ours.equals(theirs))


def _names(design: Design) -> list[str]:
    """A level's time zone prints with the folder in which this machine keeps its zones."""
    return [re.sub(r"(?<=tz='dateutil/)[^']*zoneinfo/", "", name) for name in design.names]


class Recipe(NamedTuple):
    """What a plan is to be, apart from its size."""

    scheme: Scheme
    seed: int
    expanded: str
    response: str | None
    study: Study
    cluster: str | None = None
    earlier: Earlier | None = None


def _drawn_rows(distribution: Distribution, r: int, recipe: Recipe) -> Draw:
    data, certain, earlier = distribution.data, distribution.n_certain, recipe.earlier
    if earlier is None:
        check_size(r, data.design.p, data.n)
    if r <= certain + 1:
        raise OptionError(
            f"r={r} leaves too few rows to draw beside the {certain} certain ones. Raise r."
        )
    seed, skipped = recipe.seed, None if earlier is None else earlier.position
    if skipped is not None:  # the earlier plan may have had the same seed
        seed = int(np.random.SeedSequence([seed, *skipped.tolist()]).generate_state(1)[0])
    draw = by_priority(distribution, r - certain, seed, skipped=skipped)[0]
    if len(draw.position) < r:
        raise OptionError(
            f"Only {len(draw.position):,} {'other ' * bool(earlier)}rows have any probability "
            f"under {recipe.scheme.method}. Lower r."
        )
    return (
        draw
        if skipped is None
        else as_if_drawn(distribution, np.union1d(draw.position, skipped), draw.rate)
    )


def choose(population: Population, r: int, recipe: Recipe, chances: Chances) -> PlannedSample:
    """``chances`` gives any rows' chances of having been measured earlier."""
    data, scheme, study, earlier = population.data, recipe.scheme, recipe.study, recipe.earlier
    if recipe.cluster is None and earlier is None:
        check_size(r, data.design.p)
    distribution, units, before = population.distribution(scheme), None, None
    if recipe.cluster is None:
        draw = _drawn_rows(distribution, r, recipe)
    else:
        equally = scheme.method == "UNIF"
        draw, units = whole_clusters(distribution, recipe.cluster, r, recipe.seed, equally=equally)
    check_size(r := len(draw.position), data.design.p)
    if earlier is not None:
        before = chances(draw.position)
        certain = draw.certain | (before == 1)
        draw = replace(draw, expected=either(before, draw.expected), certain=certain)
    sample = DrawnSample.of_draw(population, scheme, draw, r, recipe.seed)
    # A trial fit reports a missed level now, before anything has been paid for.
    trial = fit_sample(replace(sample, y=np.zeros(r)), LeastSquares())
    warn_of_rank(trial)
    rows = data.source.frame(draw.position)
    drawn = {part.name: getattr(sample, part.name) for part in fields(sample)}
    design = replace(as_stored(data.design), event=None)
    drawn.update(population=None, index=rows.index, design=design, y=np.full(r, np.nan))
    drawn.update(chosen_as="plan" if units is None else "whole clusters", units=units)
    return PlannedSample(
        **drawn,
        rows=rows,
        new=~np.isin(draw.position, () if earlier is None else earlier.position),
        expanded=recipe.expanded,
        named_response=recipe.response,
        fingerprint=fingerprint(data.source, [k for k in design.columns if k not in study.proxy]),
        study=study,
        aliased=trial.estimate.aliased,
        alias_null=trial.estimate.alias_null,
        cluster=recipe.cluster,
        earlier=earlier,
        before=before,
    )


def _same_chances(old: PlannedSample, larger: PlannedSample, new: Array) -> bool:
    chances = larger.draw.probability[~new]
    return len(chances) == old.r and np.allclose(chances, old.draw.probability, 1e-4, 0)


def extended(
    old: PlannedSample, more: int, source: Source, caller: Named, arrays: Extras
) -> PlannedSample:
    """``arrays`` holds the weights, subset and exposure, where those were given as arrays."""
    if old.supplied:
        raise OptionError(
            "A sample that was drawn elsewhere cannot be extended. To add rows to it, pass it to "
            "plan_sample as measured=."
        )
    population = rescored(old, source, caller, arrays)
    texts = old.expanded, old.named_response
    recipe = Recipe(old.scheme, old.seed or 0, *texts, old.study, old.cluster, old.earlier)
    chances = partial(earlier_chances, old.earlier, source, caller, arrays)
    larger = choose(population, old.size + more, recipe, chances)
    new = ~np.isin(larger.draw.position, old.draw.position)
    shift = larger.design.shift - old.design.shift
    if old.study.proxy and not _same_chances(old, larger, new):
        raise other_data("their proxies differ")
    if (
        (~new).sum() != old.r
        or _names(larger.design) != _names(old.design)
        or not np.allclose(larger.x[~new] + shift, old.x)
    ):
        raise other_data("the formula gives other values or levels on them")
    if not _same_labels(larger.index[~new], old.rows.index):
        raise other_data("their index differs")
    design = replace(larger.design, formula=old.design.formula)
    rows = larger.rows.copy()
    for name in old.measured:
        rows[name] = spread(old.rows[name], np.flatnonzero(~new), rows.index)
    return replace(
        larger,
        design=design,
        new=new,
        rows=rows,
        measured=old.measured,
        ratings=old.ratings,
        before=either(larger.before, chances_at_rate(larger.draw, old.draw.rate)),
        previous_rate=old.draw.rate,
    )

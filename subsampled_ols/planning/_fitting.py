"""A plan as data: any formula on its columns, with a proxy if there is one."""

import re
from collections.abc import Callable, Iterator
from dataclasses import replace
from functools import partial

import numpy as np
import pandas as pd

from subsampled_ols._helpers.messages import counted, listing
from subsampled_ols._helpers.types import Array, Proxies
from subsampled_ols.design import DesignData
from subsampled_ols.errors import DataError, FormulaError, OptionError, _NoColumnError
from subsampled_ols.fitting import Estimator, Fit, fit_sample, open_design, with_cautions
from subsampled_ols.formula import (
    AllRows,
    Design,
    Factor,
    Specification,
    columns_of,
    excluded_rows,
    known_factors,
    learn,
    mentioned,
    spelt_out,
)
from subsampled_ols.planning._projected import (
    Projection,
    lacking_population,
    needs_population,
    require_known,
)
from subsampled_ols.planning._proxies import (
    ProxyOptions,
    as_lists,
    check_proxy,
    fit_with_proxy,
    observed_fields,
    require_proxies,
    require_usable,
)
from subsampled_ols.planning._raters import remarks_on, ties
from subsampled_ols.planning._same_data import as_planned, require_planned_data
from subsampled_ols.sampling import PlannedSample, Ratings
from subsampled_ols.sources import ReadOptions, Source, open_source

_MOST_LEFT_OUT = 0.05


def spelt_as_asked(plan: PlannedSample, formula: object) -> PlannedSample:
    """A spreadsheet's header may give a measured column in another case than the formula."""
    words, names = set(re.findall(r"\w+", str(formula))), {}
    for word in words.difference(plan.rows.columns):
        alike = [name for name in plan.measured if name.casefold() == word.casefold()]
        if len(alike) == 1 and alike[0] not in words:
            names[alike[0]] = word
    measured = [names.get(name, name) for name in plan.measured]
    if (ratings := plan.ratings) is not None:
        rules = {names.get(name, name): rule for name, rule in ratings.rules.items()}
        ratings = Ratings(ratings.table.rename(columns=names), rules)
    return replace(plan, rows=plan.rows.rename(columns=names), measured=measured, ratings=ratings)


def require_measured(
    design: Design, labels: pd.Index, usable: Array, unmeasured: Array, missing: str
) -> None:
    if missing == "raise" and unmeasured.any():
        raise DataError(
            f"A measurement is missing for {counted(int(unmeasured.sum()), 'planned row')}: "
            f"{listing(labels[unmeasured])}. Supply it, or pass missing='drop' if the reason "
            "has nothing to do with the response."
        )
    if usable.sum() <= design.p:
        raise DataError(
            f"Only {counted(int(usable.sum()))} can be used, too few for {design.p} columns. "
            "Measure more."
        )


def _usable_part(
    plan: PlannedSample,
    data: DesignData,
    missing: str,
    population: Source | None,
    guesses: list[str],
) -> PlannedSample:
    design, source = data.design, data.source
    response = design.require_response()
    block = source.take(np.arange(plan.r), design.columns)
    kept = np.isin(np.arange(plan.r), data.positions())
    measured = set(plan.measured) & set(design.columns)
    if plan.supplied:  # any column may have been measured, unless the population has it too
        shared = set(() if population is None else population.names).difference(response.columns)
        measured |= set(design.columns) - shared
    unmeasured = ~kept & np.logical_or.reduce(
        [np.zeros_like(kept), *(block.columns[k].missing() for k in measured)]
    )
    if (excluded := excluded_rows(design.used, block)) is not None:
        unmeasured &= ~excluded
    require_measured(design, plan.index, kept, unmeasured, missing)
    known = {
        name: np.nan_to_num(column.values if column.kind == "label" else column.floats())
        for name, column in block.columns.items()
        if (name not in measured or not column.missing().any())
        and column.kind != "time"
        and column.values.ndim == 1
    }
    for name in plan.rows.columns.intersection(guesses[:3]):  # people skip the hard cases
        known[name] = pd.factorize(plan.rows[name], sort=True)[0]
    same = design.names == plan.design.names and np.array_equal(design.shift, plan.design.shift)
    same = same and not needs_population(plan.expanded)
    same = same and set(columns_of([*design.factors.values()])).isdisjoint(plan.study.proxy)
    aliases = {"aliased": np.zeros(design.p, bool), "alias_null": np.zeros((design.p, 0))}
    return plan.part(
        kept,
        unmeasured,
        known,
        response=response.name,
        **observed_fields(data, block.take(np.flatnonzero(kept))),
        **({} if same else aliases),
    )


def _frame(plan: PlannedSample, population: Source) -> list[Factor]:
    """The rows that the plan could not use are no part of its population. These factors tell."""
    if plan.dropped and (lacking := set(plan.known_columns) - set(population.names)):
        raise OptionError(
            f"The plan left some rows out, and was given {listing(k.strip('()') for k in lacking)} "
            "as an array, so those rows cannot be told in population=. Plan again with the same "
            "seed, naming a column instead."
        )
    return known_factors(plan.design.used, plan.study.proxy) if plan.dropped else []


def _as_known(plan: PlannedSample) -> Design:
    """A proxy's levels and constants say nothing of the measurement's."""
    factors = plan.design.factors.items()
    known = {name: f for name, f in factors if set(f.columns).isdisjoint(plan.study.proxy)}
    return replace(plan.design, factors=known)


def _left_out(plan: PlannedSample, design: Design) -> Iterator[str]:
    """Rows that the plan could not draw, and an exposure that this fit has forgotten."""
    if plan.unreachable and design.names != plan.design.names:
        yield (
            f"The plan could not draw {counted(plan.unreachable)} whose design was all zeros, so "
            "this other model describes the remaining rows only."
        )
    rates = "exposure" in plan.design.extras and not {"exposure", "offset"} & set(design.extras)
    if rates and design.require_response().name == plan.named_response:
        yield (
            "The plan was made with an exposure, but this fit has none, so it describes counts and "
            "not rates. If you mean rates, pass exposure= to smglm too."
        )
    unused = [name for name in plan.known_columns if name not in design.columns]
    if (
        unused
        and not {"weights", "subset"} & set(plan.design.extras)
        and plan.dropped > _MOST_LEFT_OUT * plan.n
    ):
        yield (
            f"The plan left out {counted(plan.dropped)} with missing values, and this formula does "
            f"not use {listing(unused)}. If the gaps were there, the results describe only the "
            "remaining rows. To describe all, plan on complete columns."
        )


def _with_planned_weights(specification: Specification, plan: PlannedSample) -> Specification:
    """The plan's weights apply unless others are given, as in ``plan.fit``."""
    weights = plan.design.extras.get("weights")
    if specification.extras.weights is not None or weights is None:
        return specification
    # An expression from a file is not run; its stored values serve.
    given = weights.code if weights.code and (weights.trusted or weights.column) else plan.prior
    return replace(specification, extras=specification.extras._replace(weights=given))


def _within_planned_subset(specification: Specification, *designs: Design) -> Specification:
    """The proxy's model must learn its transforms from the rows that the plan could draw."""
    subsets = [design.extras["subset"] for design in designs if "subset" in design.extras]
    condition = " & ".join(f"({subset.code})" for subset in subsets)
    scope = {**specification.scope, **subsets[0].expression.borrowed}
    extras = specification.extras._replace(subset=condition)
    return replace(specification, scope=scope, extras=extras)


def of_earlier(sample: PlannedSample) -> Iterator[str]:
    if (earlier := sample.earlier) is not None:
        count = counted(int(np.isin(sample.draw.position, earlier.position).sum()))
        known = earlier.uniform or earlier.plan
        how = "count in full, by their chances" if known else "stand only for themselves"
        yield f"The {count} that were measured before this plan was made {how}."


def with_unused_proxy(plan: PlannedSample, sample: PlannedSample) -> PlannedSample:
    """The summary then says what the fit is missing."""
    used = {sample.response, *sample.design.columns}
    if not (proxy := {k: v for k, v in plan.study.proxy.items() if k in used}):
        return sample
    remark = (
        f"The rows were chosen for a fit with proxies. To use them, pass proxy={proxy} and "
        "population= to smols, smglm or smquantreg."
    )
    return replace(sample, remarks=[*sample.remarks, remark])


def _projection(
    plan: PlannedSample,
    specification: Specification,
    population: Source | None,
    frame: list[Factor],
    proxy: Proxies,
) -> Projection:
    if population is None:
        raise lacking_population()
    left, _, right = specification.formula.partition("~")
    measured = [*plan.measured, *proxy]
    responses = mentioned(left, measured)
    require_known(
        [
            k
            for k in mentioned(right, measured)
            if k not in responses and (k in proxy or k not in population.names)
        ]
    )
    learnt = learn(specification, population, measured=False)
    if frame and "subset" in plan.design.extras:
        specification = _within_planned_subset(specification, plan.design, learnt.design)
        learnt = learn(specification, population, measured=False)
    return Projection(learnt, frame)


def fit_plan(
    plan: PlannedSample,
    estimator: Estimator,
    specification: Specification,
    proxies: ProxyOptions,
    reading: ReadOptions,
) -> Fit:
    plan, population = spelt_as_asked(plan, specification.formula), None
    if proxies.population is not None:
        population = as_planned(
            plan, proxies.population, reading, partial(require_planned_data, plan)
        )
    elif proxies.proxy:
        raise OptionError(
            "proxy= needs population=, the table that the plan was drawn from, with a prediction "
            "for every row."
        )
    frame = [] if population is None else _frame(plan, population)
    lenient = replace(_with_planned_weights(specification, plan), missing="drop")
    own, all_rows = (
        open_source(plan.rows),
        AllRows(_as_known(plan), population, plan.measured, frame),
    )
    proxy, projection = check_proxy(proxies.proxy or {}), None
    opened: Callable[..., DesignData] = partial(open_design, estimator)
    try:
        if needs_population(specification.formula):
            projection = _projection(plan, lenient, population, frame, proxy)
            opened = projection.opened
        data = opened(lenient, own, all_rows=all_rows)
    except _NoColumnError as error:
        raise FormulaError(
            f"{error} If it is a measurement, add it to the plan with with_columns, or name its "
            "sheet."
        ) from None
    guesses = [names[0] for names in as_lists(proxy or plan.study.proxy).values()]
    sample = _usable_part(plan, data, specification.missing, population, guesses)
    sample = projection.finished(sample) if projection else sample
    sample = replace(sample, remarks=[*of_earlier(sample), *remarks_on(plan, data.design.columns)])
    cautions = [*_left_out(plan, data.design), *ties(plan, data.design.columns)]
    if population is None or not proxies.proxy:
        return with_cautions(fit_sample(with_unused_proxy(plan, sample), estimator), *cautions)

    require_proxies(proxy, population, plan.rows.columns)
    require_usable(proxy, data.design, population)
    guessed = replace(lenient, formula=spelt_out(lenient.formula, lenient.others(own.variables)))
    if frame and "subset" in plan.design.extras:
        guessed = _within_planned_subset(guessed, plan.design, data.design)
    fit = fit_with_proxy(plan, sample, estimator, population, proxy, frame, guessed, opened)
    return with_cautions(fit, *cautions)

"""Choose the rows of a plan, and more rows for it later."""

import re
from collections import ChainMap
from collections.abc import Callable
from contextlib import suppress
from dataclasses import fields, replace
from functools import partial
from itertools import chain
from typing import Any, TypeVar

import numpy as np
import pandas as pd

from subsampled_ols._helpers.checks import check_size
from subsampled_ols._helpers.messages import listing
from subsampled_ols._helpers.types import Array, Data, Named
from subsampled_ols.errors import DataError, OptionError
from subsampled_ols.fitting import LeastSquares, fit_sample
from subsampled_ols.formula import Design, Extras, Specification, extra_name, learn
from subsampled_ols.inference import warn_of_rank
from subsampled_ols.planning._fingerprint import fingerprint
from subsampled_ols.planning._measurements import spread
from subsampled_ols.planning._proxies import as_lists
from subsampled_ols.planning._study import score
from subsampled_ols.sampling import DrawnSample, PlannedSample, Population, Scheme, Study
from subsampled_ols.sources import ReadOptions, Source, open_source

T = TypeVar("T")


def _same_labels(first: pd.Index, second: pd.Index) -> bool:
    """A file may hold equal labels in another type, such as another library's time zone."""
    ours, theirs = (index.to_flat_index().astype(object) for index in (first, second))
    return bool(first.equals(second) or ours.equals(theirs))


def _names(design: Design) -> list[str]:
    """A level's time zone prints with the folder in which this machine keeps its zones."""
    return [re.sub(r"(?<=tz='dateutil/)[^']*zoneinfo/", "", name) for name in design.names]


def _other_data(difference: str) -> DataError:
    return DataError(
        f"These are not the data that were planned on: {difference}. Pass the same rows in the "
        "same order, or make a new plan."
    )


def choose(
    population: Population,
    scheme: Scheme,
    r: int,
    seed: int,
    expanded: str,
    response: str | None,
    study: Study,
) -> PlannedSample:
    data = population.data
    check_size(r, data.design.p)
    certain = population.distribution(scheme).n_certain
    check_size(r, data.design.p, data.n)
    if r <= certain + 1:
        raise OptionError(
            f"r={r} leaves too few rows to draw beside the {certain} certain ones. Raise r."
        )
    sample = DrawnSample.of(population, scheme, r - certain, False, seed)
    if len(sample.x) < r:
        raise OptionError(
            f"Only {len(sample.x):,} rows have any probability under {scheme.method}. Lower r."
        )
    # A trial fit reports a missed level now, before anything has been paid for.
    trial = fit_sample(replace(sample, y=np.zeros(r)), LeastSquares())
    warn_of_rank(trial)
    rows = data.source.frame(sample.draw.position)
    drawn = {part.name: getattr(sample, part.name) for part in fields(sample)}
    design = replace(data.design, event=None)
    drawn.update(r=r, population=None, index=rows.index, design=design, y=np.full(r, np.nan))
    drawn["chosen_as"] = "plan"
    return PlannedSample(
        **drawn,
        rows=rows,
        new=np.ones(r, bool),
        expanded=expanded,
        named_response=response,
        fingerprint=fingerprint(data.source, [k for k in design.columns if k not in study.proxy]),
        study=study,
        aliased=trial.estimate.aliased,
        alias_null=trial.estimate.alias_null,
    )


def _stored_columns(plan: PlannedSample) -> list[str]:
    """Those of the design that came from the data, and not from an array of the caller's."""
    return [name for name in plan.known_columns if name not in map(extra_name, Extras._fields)]


def _read_as_planned(design: Design, source: Source) -> None:
    """A later release may find a type for a column of a CSV file that the plan took as text."""
    source.match_case(design.columns)
    plain = [f for f in design.used if f.levels and f.name in (*f.columns, f"C({f.columns[0]})")]
    source.keep_text(f.columns[0] for f in plain if all(isinstance(k, str) for k in f.levels or ()))


def require_planned_data(plan: PlannedSample, source: Source) -> Source:
    """A supplied sample has no fingerprint, so only its number of rows can be checked."""
    columns = plan.known_columns
    _read_as_planned(plan.design, source)
    if lacking := [name for name in _stored_columns(plan) if name not in source.names]:
        raise _other_data(f"they have no column {listing(lacking)}")
    source.prepare([name for name in columns if name in source.names] or source.names[:1])
    comparable = not plan.supplied and set(columns) <= set(source.names)
    if comparable and fingerprint(source, columns) == plan.fingerprint:
        return source
    if (count := source.n_rows - source.n_empty) != (total := plan.n + plan.dropped):
        raise _other_data(f"they have {count:,} rows, not {total:,}")
    if comparable:
        raise _other_data("the values or the order of the formula's columns differ")
    return source


def as_planned(
    plan: PlannedSample, data: Data, reading: ReadOptions, use: Callable[[Source], T]
) -> T:
    """``use`` of the data. If they seem to differ, they are read as earlier releases read them."""
    try:
        return use(open_source(data, reading, legacy=plan.design.legacy))
    except DataError:
        with suppress(DataError):
            earlier = replace(reading, uncorrected=True)
            return use(open_source(data, earlier, legacy=plan.design.legacy))
        raise


def _same_scheme(old: PlannedSample, design: Design) -> Scheme:
    if design.p != old.design.p:
        raise _other_data("the formula gives other levels on them")
    return old.scheme


def _same_chances(old: PlannedSample, larger: PlannedSample, new: Array) -> bool:
    chances = larger.draw.probability[~new]
    return len(chances) == old.r and np.allclose(chances, old.draw.probability, 1e-4, 0)


def extended(
    old: PlannedSample, r: int, source: Source, caller: Named, arrays: Extras
) -> PlannedSample:
    """``arrays`` holds the weights, subset and exposure, where those were given as arrays."""
    if old.supplied:
        raise OptionError(
            "A sample that was drawn elsewhere cannot be extended. Make a plan with plan_sample."
        )
    extras = {
        role: factor.code or getattr(arrays, role) for role, factor in old.design.extras.items()
    }
    for role in (role for role, value in extras.items() if value is None):
        raise OptionError(
            f"The plan was made with an array as {role}=. Pass the same {role}= again."
        )
    factors = old.design.used
    trusted = bool(factors) and all(factor.trusted for factor in factors)
    scopes: list[Any] = [factor.scope for factor in factors]
    scope = ChainMap(*scopes, *([caller] if trusted else []))  # type: ignore[arg-type]
    _read_as_planned(old.design, source)
    if lacking := [k for k in _stored_columns(old) if k not in source.names and k not in scope]:
        raise _other_data(f"they have no column {listing(lacking)}")
    specification = Specification(old.expanded, scope, extras=Extras(**extras))
    source.match_case(guesses := list(chain(*as_lists(old.study.proxy).values())))
    if lacking := [name for name in guesses if name not in source.names]:
        raise _other_data(f"they have no column {listing(lacking)}")
    learner = partial(learn, specification, also=source.names, trusted=trusted, planned=old.design)
    population, _ = score(old.study, specification, source, learner, partial(_same_scheme, old))
    require_planned_data(old, population.data.source)
    texts = old.expanded, old.named_response
    larger = choose(population, old.scheme, r, old.seed or 0, *texts, old.study)
    new = ~np.isin(larger.draw.position, old.draw.position)
    shift = larger.design.shift - old.design.shift
    if old.study.proxy and not _same_chances(old, larger, new):
        raise _other_data("their proxies differ")
    if (
        new.sum() != r - old.r
        or _names(larger.design) != _names(old.design)
        or not np.allclose(larger.x[~new] + shift, old.x)
    ):
        raise _other_data("the formula gives other values or levels on them")
    if not _same_labels(larger.index[~new], old.rows.index):
        raise _other_data("their index differs")
    design = replace(larger.design, formula=old.design.formula)
    rows = larger.rows.copy()
    for name in old.measured:
        rows[name] = spread(old.rows[name], np.flatnonzero(~new), rows.index)
    return replace(larger, design=design, new=new, rows=rows, measured=old.measured)

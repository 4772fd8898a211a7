"""Meet the data of a plan again: check that they are the same, and score them as it did."""

from collections import ChainMap
from collections.abc import Callable
from contextlib import suppress
from dataclasses import replace
from functools import partial
from itertools import chain
from typing import Any, TypeVar

from subsampled_ols._helpers.messages import listing
from subsampled_ols._helpers.types import Data, Named
from subsampled_ols.errors import DataError, OptionError
from subsampled_ols.formula import Design, Extras, Specification, extra_name, learn
from subsampled_ols.planning._fingerprint import fingerprint
from subsampled_ols.planning._proxies import as_lists
from subsampled_ols.planning._study import score
from subsampled_ols.sampling import PlannedSample, Population, Scheme
from subsampled_ols.sources import ReadOptions, Source, open_source

T = TypeVar("T")


def other_data(difference: str) -> DataError:
    return DataError(
        f"These are not the data that were planned on: {difference}. Pass the same rows in the "
        "same order, or make a new plan."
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
        raise other_data(f"they have no column {listing(lacking)}")
    source.prepare([name for name in columns if name in source.names] or source.names[:1])
    comparable = not plan.supplied and set(columns) <= set(source.names)
    if comparable and fingerprint(source, columns) == plan.fingerprint:
        return source
    if (count := source.n_rows - source.n_empty) != (total := plan.n + plan.dropped):
        raise other_data(f"they have {count:,} rows, not {total:,}")
    if comparable:
        raise other_data("the values or the order of the formula's columns differ")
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
        raise other_data("the formula gives other levels on them")
    return old.scheme


def rescored(old: PlannedSample, source: Source, caller: Named, arrays: Extras) -> Population:
    """``arrays`` holds the weights, subset and exposure, where those were given as arrays."""
    extras = {
        role: factor.code or getattr(arrays, role)
        for role, factor in old.design.extras.items()
        if role in Extras._fields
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
        raise other_data(f"they have no column {listing(lacking)}")
    specification = Specification(old.expanded, scope, extras=Extras(**extras))
    source.match_case(guesses := list(chain(*as_lists(old.study.proxy).values())))
    if lacking := [name for name in guesses if name not in source.names]:
        raise other_data(f"they have no column {listing(lacking)}")
    learner = partial(learn, specification, also=source.names, trusted=trusted, planned=old.design)
    population, _ = score(old.study, specification, source, learner, partial(_same_scheme, old))
    require_planned_data(old, population.data.source)
    return population

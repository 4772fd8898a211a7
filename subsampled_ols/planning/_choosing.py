"""Choose the rows of a plan, and more rows for it later."""

import re
from collections import ChainMap
from dataclasses import fields, replace
from typing import Any

import numpy as np
import pandas as pd

from subsampled_ols._helpers.checks import check_size
from subsampled_ols._helpers.messages import listing
from subsampled_ols._helpers.types import Named
from subsampled_ols.design import DesignData
from subsampled_ols.errors import DataError, FormulaError, OptionError
from subsampled_ols.fitting import LeastSquares, fit_sample
from subsampled_ols.formula import Design, Extras, Specification, extra_name, is_bare, learn
from subsampled_ols.inference import warn_of_rank
from subsampled_ols.planning._fingerprint import fingerprint
from subsampled_ols.planning._measurements import spread
from subsampled_ols.sampling import DrawnSample, PlannedSample, Population, Scheme
from subsampled_ols.sources import Source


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
    data: DesignData,
    scheme: Scheme,
    r: int,
    seed: int,
    expanded: str,
    response: str | None,
    digest: str,
) -> PlannedSample:
    population = Population(data)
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
    drawn.update(r=r, population=None, index=rows.index)
    return PlannedSample(
        **drawn,
        rows=rows,
        new=np.ones(r, bool),
        expanded=expanded,
        named_response=response,
        fingerprint=digest,
        aliased=trial.estimate.aliased,
        alias_null=trial.estimate.alias_null,
    )


def response_name(formula: str) -> str | None:
    left = formula.partition("~")[0].strip() if "~" in formula else ""
    if left[:1] == left[-1:] == "`":
        return left[1:-1]
    if left and not is_bare(left):
        raise FormulaError(
            f"A plan cannot compute {left!r}. Write '~ ...' alone, or with a plain name on the "
            "left, and transform the measurements before plan.fit."
        )
    return left or None


def _stored_columns(design: Design) -> list[str]:
    """Those of the design that came from the data, and not from an array of the caller's."""
    return [name for name in design.columns if name not in map(extra_name, Extras._fields)]


def _read_as_planned(design: Design, source: Source) -> None:
    """A later release may find a type for a column of a CSV file that the plan took as text."""
    source.match_case(design.columns)
    plain = [f for f in design.used if f.levels and f.name in (*f.columns, f"C({f.columns[0]})")]
    source.keep_text(f.columns[0] for f in plain if all(isinstance(k, str) for k in f.levels or ()))


def require_planned_data(plan: PlannedSample, source: Source) -> None:
    """A supplied sample has no fingerprint, so only its number of rows can be checked."""
    columns = plan.design.columns
    _read_as_planned(plan.design, source)
    if lacking := [name for name in _stored_columns(plan.design) if name not in source.names]:
        raise _other_data(f"they have no column {listing(lacking)}")
    source.prepare([name for name in columns if name in source.names])
    comparable = not plan.supplied and set(columns) <= set(source.names)
    if comparable and fingerprint(source, columns) == plan.fingerprint:
        return
    if (count := source.n_rows - source.n_empty) != (total := plan.n + plan.dropped):
        raise _other_data(f"they have {count:,} rows, not {total:,}")
    if comparable:
        raise _other_data("the values or the order of the formula's columns differ")


def extended(
    old: PlannedSample, r: int, source: Source, caller: Named, arrays: Extras
) -> PlannedSample:
    """``arrays`` holds the weights and the subset, where those were given as arrays."""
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
    trusted = all(factor.trusted for factor in factors)
    scopes: list[Any] = [factor.scope for factor in factors]
    scope = ChainMap(*scopes, *([caller] if trusted else []))  # type: ignore[arg-type]
    _read_as_planned(old.design, source)
    if lacking := [
        k for k in _stored_columns(old.design) if k not in source.names and k not in scope
    ]:
        raise _other_data(f"they have no column {listing(lacking)}")
    specification = Specification(old.expanded, scope, extras=Extras(**extras))
    learnt = learn(
        specification,
        source,
        also=source.names,
        trusted=trusted,
        measured=False,
        planned=old.design,
    )
    found = DesignData.of(learnt)
    require_planned_data(old, found.source)
    texts = old.expanded, old.named_response, old.fingerprint
    larger = choose(found, old.scheme, r, old.seed or 0, *texts)
    new = ~np.isin(larger.draw.position, old.draw.position)
    shift = found.design.shift - old.design.shift
    if (
        new.sum() != r - old.r
        or _names(found.design) != _names(old.design)
        or not np.allclose(larger.x[~new] + shift, old.x)
    ):
        raise _other_data("the formula gives other values or levels on them")
    if not _same_labels(larger.index[~new], old.rows.index):
        raise _other_data("their index differs")
    design = replace(found.design, formula=old.design.formula)
    rows = larger.rows.copy()
    for name in old.measured:
        rows[name] = spread(old.rows[name], np.flatnonzero(~new), rows.index)
    return replace(larger, design=design, new=new, rows=rows, measured=old.measured)

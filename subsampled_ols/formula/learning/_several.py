"""From a formula with several responses to one formula for each, and which share their rows."""

import re
from collections.abc import Hashable, Sequence
from dataclasses import replace
from functools import partial
from typing import NamedTuple

import numpy as np
import pandas as pd

from subsampled_ols._helpers.types import Array
from subsampled_ols.formula._design import columns_of
from subsampled_ols.formula._factor import Factor
from subsampled_ols.formula._specification import Extras, Specification
from subsampled_ols.formula.evaluation._evaluate import evaluate
from subsampled_ols.formula.learning._learn import learn
from subsampled_ols.formula.parsing._case import match_case
from subsampled_ols.formula.parsing._responses import LeftSide, Response, require_distinct
from subsampled_ols.formula.parsing._rewrite import is_bare, mentioned
from subsampled_ols.sources import SCAN_ROWS, Block, Source


class Single(NamedTuple):
    """One of several responses, with the formula that would fit it alone."""

    label: str
    code: str
    specification: Specification
    aliases: tuple[Hashable, ...] = ()  # what else users may call it


def _is_class(values: pd.Series, level: Hashable) -> Array:
    """NaN where an expression gives no class, which a comparison would read as another class."""
    return np.where(pd.isna(values), np.nan, pd.Series(values).isin([level]))


def _classes(
    response: Response, whole: Specification, rest: str, source: Source, also: Sequence[str]
) -> list[Single]:
    alone = replace(whole, formula=f"~ 0 + {response.code}", missing="drop")
    alone = replace(alone, extras=Extras(subset=whole.extras.subset))
    (factor,) = learn(alone, source, also=also, measured=False).design.factors.values()
    inner = str(response.classes_of)
    name = inner.strip("`") if response.label == response.code else response.label
    column = is_bare(inner) or re.fullmatch("`[^`]*`", inner)
    found: list[Single] = []
    for level in factor.levels or ():
        level = level.item() if isinstance(level, np.generic) else level
        level = int(level) if isinstance(level, float) and level.is_integer() else level
        code, scope = f"I({inner} == {level!r})", whole.scope
        if not (column and isinstance(level, str | int | float)):
            code = f"is_class({inner}, class_{len(found)})"
            scope = {**scope, "is_class": _is_class, f"class_{len(found)}": level}
        own = replace(whole, formula=f"{code} {rest}", scope=scope)
        aliases = (level, str(level), f"{response.code}[{level}]")
        found.append(Single(f"{name}[{level}]", code, own, aliases))
    return found


def singles(
    specification: Specification, left: LeftSide, source: Source, also: Sequence[str] = ()
) -> list[Single]:
    """The levels of classes are those in the source. The columns in ``also`` are wanted later."""
    match_case(specification.formula, source, specification.scope)
    whole, found = replace(specification, beside=left.text), []
    also = [*also, *mentioned(specification.formula, source.names)]
    for response in left.responses:
        if response.classes_of:
            found += _classes(response, whole, left.rest, source, also)
        else:
            own = replace(whole, formula=f"{response.code} {left.rest}")
            found.append(Single(response.label, response.code, own, (response.code,)))
    require_distinct([single.label for single in found])
    return found


def response_of(single: Single, source: Source, also: Sequence[str]) -> Factor:
    """Learnt without the rest of its formula."""
    alone = Specification(f"{single.code} ~ 1", single.specification.scope).narrowed()
    return learn(alone, source, also=also).design.require_response()


def _first_alike(responses: Sequence[Factor], block: Block) -> list[int]:
    first: dict[bytes, int] = {}
    gaps = (evaluate([response], block).rows.dropped.tobytes() for response in responses)
    return [first.setdefault(each, place) for place, each in enumerate(gaps)]


def with_same_gaps(responses: Sequence[Factor], source: Source) -> list[list[int]]:
    """The places of responses that are missing in the same rows, a list for each such group."""
    job, groups = partial(_first_alike, responses), dict[object, list[int]]()
    blocks = source.map(job, columns_of(list(responses)), SCAN_ROWS, "Responses")
    for place, pattern in enumerate(zip(*blocks, strict=True)):
        # A transform such as center() learns from the rows that its own fit uses.
        groups.setdefault(place if responses[place].states else pattern, []).append(place)
    return list(groups.values())

"""Choose the rows to measure, and fit once they have been."""

import os
from collections import ChainMap
from collections.abc import Mapping
from contextlib import suppress
from dataclasses import replace
from pathlib import Path
from typing import Any

import numpy as np
import pandas as pd

from subsampled_ols import _options
from subsampled_ols._messages import counted, listing
from subsampled_ols._types import Progress, Seed
from subsampled_ols.errors import DataError, FormulaError, InputTypeError, OptionError
from subsampled_ols.fitting import _evidence, _inference
from subsampled_ols.fitting._doubts import warn_of_failure
from subsampled_ols.fitting._fit import Live, Sample
from subsampled_ols.formula import _learn
from subsampled_ols.formula._data import DesignData
from subsampled_ols.formula._expression import Expression
from subsampled_ols.formula._rewrite import is_bare, rewrite
from subsampled_ols.formula._scope import caller_scope
from subsampled_ols.planning import _store
from subsampled_ols.planning._fingerprint import fingerprint
from subsampled_ols.planning._measurements import match
from subsampled_ols.planning._record import Record
from subsampled_ols.results._results import SubsampledOLSResults
from subsampled_ols.sampling._methods import METHODS, Recipe
from subsampled_ols.sampling._population import Population
from subsampled_ols.sources._open import open_source
from subsampled_ols.sources._progress import reporting


class SamplePlan:
    """The rows chosen for measurement, made by ``plan_sample`` or ``SamplePlan.load``."""

    __module__ = "subsampled_ols"

    def __init__(self, record: Record) -> None:
        self._record = record

    def __repr__(self) -> str:
        n = self._record.facts.n
        return f"<SamplePlan: {self.r:,} of {n:,} rows by {self.method}, for {self.formula!r}>"

    def __reduce__(self) -> Any:
        raise InputTypeError(
            "Store a plan with plan.save(path), whose format later releases can read."
        )

    @property
    def formula(self) -> str | None:
        """The formula as given."""
        return self._record.design.formula

    @property
    def method(self) -> str:
        """The method used; ``auto`` shows as what it chose."""
        return self._record.facts.method

    @property
    def r(self) -> int:
        """The number of rows, certain ones included."""
        return self._record.facts.r

    @property
    def seed(self) -> int | None:
        """Pass it as ``rng`` to make this plan again."""
        return self._record.facts.seed

    @property
    def rows(self) -> pd.DataFrame:
        """A copy of the rows to measure, with all their columns and their index, in data order."""
        return self._record.rows.copy()

    @property
    def new_rows(self) -> pd.DataFrame:
        """The rows that the last ``extend`` added; for a first plan, all of them."""
        return self._record.rows[self._record.new].copy()

    @property
    def sample(self) -> pd.DataFrame:
        """Each row's position, chance of inclusion and weight, as in results, and ``new``."""
        columns = self._record.draw.columns() | {"new": self._record.new}
        return pd.DataFrame(columns, index=self._record.rows.index.copy(), copy=True)

    def fit(
        self,
        y: Any,
        *,
        key: Any = None,
        target: str | None = None,
        cov_type: str | None = None,
        groups: Any = None,
        missing: str = "raise",
    ) -> SubsampledOLSResults:
        """Fit the measurements. The full data are not needed.

        ``y`` is a Series or frame in any order, matched by index or by the ``key`` column(s), or
        an array in the order of ``rows``. ``missing="drop"`` treats absent measurements as
        missing at random. ``groups`` is a column of ``rows``, or a label for each of them.
        """
        record = self._record
        target, cov_type = _inference.check_choices(target, cov_type, groups)
        missing = _options.check_missing(missing)
        values, keys, name = match(y, record.rows, key, record.response)
        measured = ~np.isnan(values)
        absent = int(np.count_nonzero(~measured))
        if absent and missing == "raise":
            raise DataError(
                f"The measurement is missing for {counted(absent, 'planned row')}: "
                f"{listing(keys[~measured])}. Supply it, or pass missing='drop' if the reason has "
                "nothing to do with the response."
            )
        if self.r - absent <= record.design.p:
            raise DataError(
                f"Only {counted(self.r - absent)} were measured, too few for {record.design.p} "
                "columns. Measure more."
            )
        # Being measured is a second, uniform stage of sampling.
        draw = record.draw.take(measured)
        draw = replace(draw, expected=draw.expected * measured.mean())
        rows = record.rows[measured]
        if not isinstance(groups, str | pd.Series) and np.shape(groups) == measured.shape:
            groups = np.asarray(groups)[measured]
        evidence = _evidence.from_sample(
            record.design,
            replace(record.facts, response=name, unmeasured=absent),
            Sample(draw, rows.index, record.x[measured], values[measured]),
            lambda: (record.aliased, record.alias_null),
            Live(rows=rows),
        )
        _evidence.warn_of_rank(evidence)
        target = target or METHODS[self.method].target
        fit = _inference.infer(evidence, target, cov_type, groups)
        warn_of_failure(fit)
        return SubsampledOLSResults(fit)

    def extend(
        self,
        more: int,
        data: Any,
        *,
        read_options: Mapping[str, Any] | None = None,
        progress: Progress = "auto",
    ) -> "SamplePlan":
        """A plan with ``more`` rows added, its ``new_rows``, from the data planned on."""
        old, more = self._record, _options.check_count("more", more)
        factors = old.design.factors.values()
        trusted = all(factor.trusted for factor in factors)
        scopes: list[Any] = [factor.scope for factor in factors]
        scope = ChainMap(*scopes, *([caller_scope()] if trusted else []))  # type: ignore[arg-type]
        with reporting(progress):
            source = open_source(data, read_options)
            if lacking := [
                k for k in old.design.columns if k not in source.names and k not in scope
            ]:
                raise _other_data(f"they have no column {listing(lacking)}")
            found = _learn.from_formula(
                old.expanded,
                source,
                scope,
                "drop",
                also=source.names,
                trusted=trusted,
                measured=False,
            )
            if source.n_rows != (planned := old.facts.n + old.facts.dropped):
                raise _other_data(f"they have {source.n_rows:,} rows, not {planned:,}")
            if fingerprint(source, found.design.columns) != old.fingerprint:
                raise _other_data("the values or the order of the formula's columns differ")
            assert old.facts.seed is not None
            record = _choose(found, old.recipe, self.r + more, old.facts.seed)
        new = ~np.isin(record["draw"].position, old.draw.position)
        shift = found.design.shift - old.design.shift
        if (
            new.sum() != more
            or found.design.names != old.design.names
            or not np.allclose(record["x"][~new] + shift, old.x)
        ):
            raise _other_data("the formula gives other values or levels on them")
        if not record["rows"].index[~new].equals(old.rows.index):
            raise _other_data("their index differs")
        design = replace(found.design, formula=self.formula)
        return SamplePlan(replace(old, design=design, new=new, **record))

    def save(self, path: str | os.PathLike[str]) -> None:
        """Write the plan, atomically, in a versioned format that holds data only."""
        _store.save(self._record, Path(path).expanduser())

    @classmethod
    def load(cls, path: str | os.PathLike[str], *, trust: bool = False) -> "SamplePlan":
        """Read a saved plan. Neither this nor ``fit`` evaluates its formula.

        ``extend`` and ``predict`` do, and accept only arithmetic and the standard transforms
        unless ``trust`` is True. Then any Python runs, with functions from the caller's scope.
        """
        record = _store.load(Path(path).expanduser())
        if _options.check_flag("trust", trust):
            scope: Any = caller_scope()
            for factor in record.design.factors.values():
                factor.trusted = True
                with suppress(FormulaError):  # a missing function matters only once it is called
                    names = ChainMap(dict(factor.scope), scope)  # type: ignore[arg-type]
                    factor.scope = Expression(factor.name, factor.columns, names).borrowed
        return cls(record)


def _other_data(difference: str) -> DataError:
    return DataError(
        f"These are not the data that were planned on: {difference}. Pass the same rows in the "
        "same order, or make a new plan."
    )


def _choose(data: DesignData, recipe: Recipe, r: int, seed: int) -> dict[str, Any]:
    """The parts of a record that depend on r."""
    population = Population(data)
    _options.check_size(r, data.design.p)
    certain = population.distribution(recipe).n_certain
    _options.check_size(r, data.design.p, data.n)
    if r <= certain + 1:
        raise OptionError(
            f"r={r} leaves too few rows to draw beside the {certain} certain ones. Raise r."
        )
    sample = _evidence.draw_sample(population, recipe, r - certain, False, seed)
    if len(sample.x) < r:
        raise OptionError(
            f"Only {len(sample.x):,} rows have any probability under {recipe.method}. Lower r."
        )
    # A trial fit reports a missed level now, before anything has been paid for.
    trial = replace(sample, y=np.zeros(r))
    evidence = _evidence.from_population(population, recipe, trial, r, seed)
    _evidence.warn_of_rank(evidence)
    return {
        "facts": evidence.facts,
        "draw": sample.draw,
        "rows": data.source.frame(sample.draw.position),
        "x": sample.x,
        "aliased": evidence.estimate.aliased,
        "alias_null": evidence.estimate.alias_null,
    }


def _response_name(formula: str) -> str | None:
    left = formula.partition("~")[0].strip() if "~" in formula else ""
    if left[:1] == left[-1:] == "`":
        return left[1:-1]
    if left and not is_bare(left):
        raise FormulaError(
            f"A plan cannot compute {left!r}. Write '~ ...' alone, or with a plain name on the "
            "left, and transform the measurements before plan.fit."
        )
    return left or None


def plan_sample(
    formula: str,
    data: Any,
    *,
    r: int,
    method: str = "auto",
    scores: str = "auto",
    shrinkage: float = 0.9,
    leverage_mix: float | None = None,
    certain_leverage: float | None = 0.5,
    focus: Any = None,
    missing: str = "drop",
    rng: Seed = None,
    progress: Progress = "auto",
    read_options: Mapping[str, Any] | None = None,
) -> SamplePlan:
    """Choose exactly r distinct rows whose response is worth measuring.

    ``formula`` needs no left side, as in ``"~ x1 + C(g)"``. The other arguments are those of
    ``smols``, but ``scores="auto"`` means exact: measuring costs more than scoring.
    """
    scoring = _options.Scoring.check(
        method, scores, shrinkage, leverage_mix, certain_leverage, focus, False
    )
    scoring = replace(scoring, scores="exact") if scoring.scores == "auto" else scoring
    r, seed = _options.check_count("r", r), _options.seed_from(rng)
    missing, scope = _options.check_missing(missing), caller_scope()
    with reporting(progress):
        source = open_source(data, read_options)
        expanded, response = rewrite(formula, source.variables), _response_name(formula)
        found = _learn.from_formula(
            formula, source, scope, missing, also=source.names, measured=False
        )
        recipe = scoring.recipe(found.design)
        record = Record(
            design=found.design,
            expanded=expanded,
            response=response,
            recipe=recipe,
            new=np.ones(r, bool),
            **_choose(found, recipe, r, seed),
            fingerprint=fingerprint(source, found.design.columns),
        )
    return SamplePlan(record)

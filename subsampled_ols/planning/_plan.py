"""Choose the rows to measure, and fit once they have been."""

from __future__ import annotations  # so that help() shows the short names of types

from collections.abc import Hashable, Sequence
from dataclasses import replace
from functools import partial
from itertools import chain
from pathlib import Path
from typing import TYPE_CHECKING, Any

import numpy as np
import pandas as pd

from subsampled_ols._combinations import require_supported
from subsampled_ols._helpers.checks import (
    check_count,
    check_flag,
    check_missing,
    check_rows,
    refuse_options,
    seed_from,
)
from subsampled_ols._helpers.messages import warn
from subsampled_ols._helpers.progress import reporting
from subsampled_ols._helpers.types import (
    Contrasts,
    Data,
    FilePath,
    Named,
    PerRow,
    Progress,
    Proxies,
    Seed,
)
from subsampled_ols.errors import DataWarning, InputTypeError, OptionError
from subsampled_ols.fitting import (
    Estimator,
    Glm,
    LeastSquares,
    Quantile,
    estimator_from,
    fit_sample,
)
from subsampled_ols.formula import (
    Extras,
    Specification,
    caller_scope,
    learn,
    match_case,
    spelt_out,
)
from subsampled_ols.inference import InferenceOptions, analyse
from subsampled_ols.planning import _slips
from subsampled_ols.planning._choosing import Recipe, choose, extended
from subsampled_ols.planning._earlier import (
    earlier_chances,
    measured_rows,
    require_same_population,
    with_earlier_measurements,
)
from subsampled_ols.planning._fitting import require_measured, with_unused_proxy
from subsampled_ols.planning._measurements import Key, Measurements, match, with_measurements
from subsampled_ols.planning._projected import lacking_population, needs_population
from subsampled_ols.planning._proxies import as_lists, check_proxy
from subsampled_ols.planning._raters import Rule, with_ratings
from subsampled_ols.planning._same_data import as_planned
from subsampled_ols.planning._sheet import shuffled, write_sheet
from subsampled_ols.planning._study import describe_study, left_columns, response_name, score
from subsampled_ols.planning._supplied import supplied_sample
from subsampled_ols.results import BaseResults, results_of
from subsampled_ols.sampling import PlannedSample, ScoringOptions
from subsampled_ols.sources import ReadOptions, open_source
from subsampled_ols.storage import load_plan, save_plan

if TYPE_CHECKING:
    from statsmodels.genmod.families import Family


def _is_plain(planned: PlannedSample) -> bool:
    """Whether the left side is empty or a name, so that a measurement is the response itself."""
    return (
        planned.named_response is not None
        or not planned.expanded.partition("~")[0].strip()
        or "~" not in planned.expanded
    )


def _estimator(
    family: str | tuple[str, str] | Family | None, q: float | None, exposure: PerRow | None
) -> Estimator:
    if family is not None and q is not None:
        raise OptionError("family= and q= ask for different models. Give one of them.")
    if family is None and exposure is not None:
        raise OptionError("exposure= is for a model of counts. Add family='poisson'.")
    if family is not None:
        return Glm.check(family, exposed=exposure is not None)
    return LeastSquares() if q is None else Quantile.check(q)


class SamplePlan:
    """The rows chosen for measurement, with each one's chance of having been chosen.

    ``plan_sample``, ``SamplePlan.from_rows`` and ``SamplePlan.load`` make one. A plan never
    changes: ``with_columns`` and ``extend`` return a new one.
    """

    __module__ = "subsampled_ols"

    def __init__(self, planned: PlannedSample) -> None:
        self._planned = planned

    def __repr__(self) -> str:
        n, formula = self._planned.n, f", for {self.formula!r}" if self.formula else ""
        return f"<SamplePlan: {self.r:,} of {n:,} rows by {self.method}{formula}>"

    def __reduce__(self) -> str:
        raise InputTypeError(
            "Store a plan with plan.save(path), whose format later releases can read."
        )

    @property
    def formula(self) -> str | None:
        """The formula as given."""
        return self._planned.design.formula

    @property
    def method(self) -> str:
        """The method used; ``auto`` shows as what it chose."""
        return self._planned.method

    @property
    def r(self) -> int:
        """The number of rows, certain ones included."""
        return self._planned.r

    @property
    def proxy(self) -> dict[str, str | list[str]]:
        """The proxies that the plan was made for, to pass as ``proxy=`` to the fit."""
        return check_proxy(self._planned.study.proxy)

    @property
    def seed(self) -> int | None:
        """Pass it as ``rng`` to make this plan again."""
        return self._planned.seed

    @property
    def rows(self) -> pd.DataFrame:
        """A copy of the rows to measure, with all their columns and their index, in data order."""
        return self._planned.rows.copy()

    @property
    def new_rows(self) -> pd.DataFrame:
        """The rows that the last ``extend`` added; in a first plan, those not yet ``measured=``."""
        return self._planned.rows[self._planned.new].copy()

    @property
    def ratings(self) -> pd.DataFrame | None:
        """Each rating that ``with_columns(rater=)`` was given, under the index of its row."""
        if (ratings := self._planned.ratings) is None:
            return None
        places = self._planned.draw.position.searchsorted(ratings.table.iloc[:, 0])
        return ratings.table.set_axis(self._planned.index[places]).copy()

    @property
    def sample(self) -> pd.DataFrame:
        """Each row's position, chance of inclusion and weight, as in results, and ``new``."""
        return self._planned.frame().assign(new=self._planned.new)

    def fit(
        self,
        y: Measurements,
        *,
        key: Key = None,
        target: str | None = None,
        cov_type: str | None = None,
        groups: PerRow | None = None,
        missing: str = "raise",
    ) -> BaseResults:
        """Fit one measurement on the plan's own formula, by least squares unless it has a model.

        The full data are not needed. For another formula or model, measured predictors or a proxy,
        use ``with_columns``.

        Parameters
        ----------
        y
            The measurements: a Series, a frame or the path of a sheet, with rows in any order, or
            an array in the order of ``rows``. Columns shared with ``rows`` must agree with them.
        key
            The column or columns by which rows are matched. By default ``plan_row`` if ``y`` has
            it, and otherwise the index.
        target, cov_type
            As in ``smols``.
        groups
            For clustered errors: a column of ``rows``, or a label for each of them.
        missing
            ``"raise"`` if a measurement is absent, or ``"drop"`` to treat it as missing at random.

        Returns
        -------
        SubsampledOLSResults, SubsampledGLMResults or SubsampledQuantRegResults

        Examples
        --------
        >>> from subsampled_ols import datasets, plan_sample
        >>> records = datasets.make_regression("MN", p=2, rng=0)  # simulated
        >>> laboratory = records.pop("y")
        >>> plan = plan_sample("~ x1 + x2", records, r=200, rng=1)
        >>> plan.fit(laboratory[plan.rows.index]).params[["x1", "x2"]].round().tolist()
        [1.0, 1.0]
        """
        planned = self._planned
        inference = InferenceOptions.check(target, cov_type, groups)
        missing = check_missing(missing)
        if planned.supplied:
            raise OptionError(
                "This plan has no formula of its own. Fit it with smols(formula, plan)."
            )
        if needs_population(planned.expanded):
            raise lacking_population()
        if planned.to_measure not in ([], [planned.named_response]) or not _is_plain(planned):
            raise OptionError(
                "This plan's formula has more to it than one measured response. Add the "
                "measurements with plan.with_columns, and pass that plan as the data of smols, "
                "smglm or smquantreg."
            )
        values, keys, name = match(y, planned, key)
        if planned.earlier is not None and name in planned.measured:
            values = np.where(
                np.isnan(values), match(planned.rows[name].array, planned, None)[0], values
            )
        measured = ~np.isnan(values)
        require_measured(planned.design, keys, measured, ~measured, missing)
        given = {"x": planned.x, "y": values, "prior": planned.prior, "offset": planned.offset}
        observed = {k: v[measured] if isinstance(v, np.ndarray) else v for k, v in given.items()}
        sample = planned.part(measured, ~measured, {}, response=name, **observed)
        estimator = estimator_from(planned.study.model)
        fit = fit_sample(with_unused_proxy(planned, sample), estimator)
        return results_of(analyse(fit, inference))

    def extend(
        self,
        more: int,
        data: Data,
        *,
        weights: PerRow | None = None,
        subset: PerRow | None = None,
        exposure: PerRow | None = None,
        read_options: Named | None = None,
        storage_options: Named | None = None,
        progress: Progress = "auto",
    ) -> SamplePlan:
        """Choose more rows to measure.

        Parameters
        ----------
        more
            How many rows to add or, if the plan draws whole clusters, how many of those.
        data
            The data that were planned on, with the same rows in the same order.
        weights, subset, exposure
            Needed only if the plan was given them as arrays.
        read_options, storage_options, progress
            As in ``smols``.

        Returns
        -------
        SamplePlan
            A larger plan, whose ``new_rows`` are the added ones. Measured columns are kept, and
            are empty in those rows.

        Examples
        --------
        >>> from subsampled_ols import datasets, plan_sample
        >>> records = datasets.make_regression("MN", p=2, rng=0)  # simulated
        >>> larger = plan_sample("~ x1 + x2", records, r=200, rng=1).extend(50, records)
        >>> larger.r, len(larger.new_rows)
        (250, 50)
        """
        old, scope = self._planned, caller_scope()
        check_rows("r + more", self.r + (more := check_rows("more", more)))
        reading = ReadOptions.check(read_options, storage_options)
        use = partial(
            extended, old, more, caller=scope, arrays=Extras(weights, subset, None, exposure)
        )
        with reporting(progress):
            return SamplePlan(as_planned(old, data, reading, use))

    def with_columns(
        self,
        measurements: Measurements | Sequence[Measurements],
        key: Key = None,
        *,
        rater: Hashable = None,
        rule: Rule = None,
        read_options: Named | None = None,
        **unsupported: object,
    ) -> SamplePlan:
        """Add measurements, so that ``smols``, ``smglm`` and ``smquantreg`` can fit the plan.

        Parameters
        ----------
        measurements
            A frame, a named Series, a dict of columns, or the path of a filled-in sheet. It may
            cover only some of the planned rows, but no others.
        key
            The column or columns by which rows are matched. By default ``plan_row`` if the
            measurements have it, and otherwise the index.
        rater
            The column that names who gave each rating, if a row may have several. The measurements
            may then be a list of sheets, in which one without that column is one rater's.
        rule
            How a row's ratings are combined: ``"mean"``, which is the default for numbers,
            ``"majority"``, or a number for each text label, as in ``{"yes": 1, "no": 0}``. A row
            whose vote is tied stays unmeasured, with a warning.
        read_options
            For a sheet, as in ``smols``.

        Returns
        -------
        SamplePlan
            A new plan that holds them. A later call adds columns, or fills in more rows.

        Examples
        --------
        >>> from subsampled_ols import datasets, plan_sample, smols
        >>> records = datasets.make_regression("MN", p=2, rng=0)  # simulated
        >>> laboratory = records.pop("y")
        >>> plan = plan_sample("~ x1 + x2", records, r=200, rng=1)
        >>> plan = plan.with_columns(laboratory[plan.rows.index])
        >>> smols("y ~ 0 + x1 + x2", plan).params.round().tolist()
        [1.0, 1.0]
        """
        refuse_options(unsupported, self.with_columns, _slips.OF_MEASUREMENTS)
        planned, reading = self._planned, ReadOptions.check(read_options)
        if rater is not None:
            return SamplePlan(with_ratings(planned, measurements, key, rater, rule, reading))
        if rule is not None:
            raise OptionError("rule= combines several ratings of a row. Pass rater= too.")
        for sheet in measurements if isinstance(measurements, list | tuple) else [measurements]:
            planned = with_measurements(planned, sheet, key, reading)
        return SamplePlan(planned)

    def to_sheet(
        self,
        path: FilePath,
        measure: str | Sequence[str] = (),
        *,
        new_only: bool = False,
        shuffle: bool = False,
        columns: Hashable | Sequence[Hashable] = None,
        rng: Seed = None,
        **unsupported: object,
    ) -> None:
        """Write the rows to a CSV file or a workbook, in which people can enter their measurements.

        Its first column, ``plan_row``, is the key by which ``with_columns`` reads it back.

        Parameters
        ----------
        path
            A new file, which is a workbook if its name ends in ``.xlsx``. An existing one is never
            overwritten, since it may hold measurements.
        measure
            The name, or names, of the empty columns to add.
        new_only
            Write only ``new_rows``: those that the last ``extend`` added, or that are not among
            the ``measured=`` ones.
        shuffle
            Write the rows in a random order, so that any first part of the sheet is a valid
            sample. The rows of a whole cluster stay together.
        columns
            The only columns to show beside the key and the measurements. Leave out any proxy, or
            it may sway the people who measure.
        rng
            The seed of the order; by default the plan's own.

        Returns
        -------
        None

        Examples
        --------
        >>> import pandas as pd
        >>> from subsampled_ols import datasets, plan_sample
        >>> records = datasets.make_regression("MN", p=2, rng=0)  # simulated
        >>> plan_sample("~ x1", records[["x1"]], r=200, rng=1).to_sheet("sheet.csv", "height")
        >>> list(pd.read_csv("sheet.csv"))
        ['plan_row', 'x1', 'height']
        """
        refuse_options(unsupported, self.to_sheet, _slips.OF_SHEETS)
        planned, chosen = self._planned, np.arange(self.r)
        if check_flag("shuffle", shuffle):
            chosen = shuffled(planned, planned.seed or 0 if rng is None else seed_from(rng))
        elif rng is not None:
            raise OptionError("rng= is the seed of a random order. Pass shuffle=True too.")
        chosen = chosen[planned.new[chosen]] if check_flag("new_only", new_only) else chosen
        shown: Any = [columns] if np.isscalar(columns) else columns
        names = [measure] if isinstance(measure, str) else measure
        write_sheet(planned, chosen, names, shown, Path(path).expanduser())

    @classmethod
    def from_rows(
        cls,
        rows: Data,
        *,
        n: int,
        probability: str | None = None,
        cluster: str | None = None,
        **unsupported: object,
    ) -> SamplePlan:
        """Make a plan for distinct rows that were drawn elsewhere.

        Parameters
        ----------
        rows
            The sampled rows, in any form that ``smols`` takes as data.
        n
            The number of rows in the population from which they were drawn.
        probability
            The name of the column with each row's chance of being in the sample. Without it the
            sample is taken to be uniform.
        cluster
            If whole clusters were drawn, such as all the results of some queries, the name of the
            column that tells them apart. A row's probability is then that of its cluster, times its
            own chance if only some of a cluster's rows were measured.

        Returns
        -------
        SamplePlan
            To pass as data to ``smols`` and its kin. It has no formula, and cannot be extended.

        Examples
        --------
        >>> from subsampled_ols import SamplePlan, datasets, smols
        >>> records = datasets.make_regression("MN", n=5000, p=2, rng=0)  # simulated
        >>> plan = SamplePlan.from_rows(records.sample(200, random_state=1), n=5000)
        >>> smols("y ~ 0 + x1 + x2", plan).params.round().tolist()
        [1.0, 1.0]
        """
        refuse_options(unsupported, cls.from_rows, _slips.OF_SUPPLIED)
        return cls(supplied_sample(rows, check_count("n", n), probability, cluster))

    def save(self, path: FilePath) -> None:
        """Write the plan, with its measurements, in a format that later releases can read.

        Parameters
        ----------
        path
            The file to write. If saving fails, an earlier file of that name is left as it was.

        Returns
        -------
        None

        Examples
        --------
        >>> from subsampled_ols import datasets, plan_sample
        >>> records = datasets.make_regression("MN", p=2, rng=0)  # simulated
        >>> plan_sample("~ x1 + x2", records, r=200, rng=1).save("study.plan")
        """
        save_plan(self._planned, Path(path).expanduser())

    @classmethod
    def load(cls, path: FilePath, *, trust: bool = False) -> SamplePlan:
        """Read a saved plan. Neither this nor ``fit`` evaluates its formula.

        Parameters
        ----------
        path
            A file that ``save`` wrote.
        trust
            ``extend`` and ``predict`` evaluate the formula, and accept only arithmetic and the
            standard transforms unless this is True. Then any Python runs, with functions from the
            caller's scope, and the file may expand to any size.

        Returns
        -------
        SamplePlan

        Examples
        --------
        >>> from subsampled_ols import SamplePlan, datasets, plan_sample
        >>> records = datasets.make_regression("MN", p=2, rng=0)  # simulated
        >>> plan_sample("~ x1 + x2", records, r=200, rng=1).save("study.plan")
        >>> SamplePlan.load("study.plan")
        <SamplePlan: 200 of 5,000 rows by RL, for '~ x1 + x2'>
        """
        trust = check_flag("trust", trust)
        planned = load_plan(Path(path).expanduser(), limited=not trust)
        if trust:
            scope = caller_scope()
            stage: PlannedSample | None = planned
            while stage is not None:
                for factor in stage.design.used:
                    factor.trust(scope)
                stage = stage.earlier.plan if stage.earlier else None
        return cls(planned)


def _check_stages(measured: object, key: object, cluster: object) -> None:
    for option, name in {"key": key, "cluster": cluster}.items():
        if not isinstance(name, str | None):
            raise InputTypeError(f"{option} must be the name of one column of the data.")
    if key is not None and measured is None:
        raise OptionError("key= says how to find the rows of measured=. Pass those too.")
    if cluster is not None and measured is not None:
        raise OptionError(
            "cluster= cannot be combined with measured=. To add clusters to an earlier plan of "
            "clusters, use its extend(); to add single rows, leave cluster= out."
        )


def plan_sample(
    formula: str,
    data: Data,
    *,
    r: int,
    proxy: Proxies | None = None,
    measured: SamplePlan | Data | pd.Series | None = None,
    key: str | None = None,
    cluster: str | None = None,
    family: str | tuple[str, str] | Family | None = None,
    q: float | None = None,
    exposure: PerRow | None = None,
    method: str = "auto",
    scores: str = "auto",
    shrinkage: float = 0.9,
    leverage_mix: float | None = None,
    certain_leverage: float | None = 0.5,
    focus: Contrasts | None = None,
    weights: PerRow | None = None,
    subset: PerRow | None = None,
    missing: str = "drop",
    rng: Seed = None,
    progress: Progress = "auto",
    read_options: Named | None = None,
    storage_options: Named | None = None,
    **unsupported: object,
) -> SamplePlan:
    """Choose the rows that are most worth measuring.

    Parameters
    ----------
    formula
        The study's formula, as in ``"y ~ x1 + C(g)"``, or ``"y ~ 1"`` for a mean or a share. The
        data need not have the measured columns, but a measured predictor needs a proxy. Without
        proxies the left side may be left out.
    data
        All the rows that could be measured, in any form that ``smols`` takes.
    r
        How many distinct rows to choose, certain ones included. With ``measured`` they are further
        rows, and with ``cluster`` r counts clusters.
    proxy
        Maps each measured column to the column that predicts it. The plan then favours the rows on
        which a wrong prediction would matter most. Of a list of columns, the first guides the plan.
    measured
        Rows that have been measured already, which the plan then holds too. An earlier plan counts
        in full, as does a uniform sample from ``SamplePlan.from_rows``. The rows of a plain frame
        stand only for themselves, so they may have been picked in any way.
    key
        The column by which those rows are found in the data; by default, the index.
    cluster
        A column whose groups are to be measured whole, such as all the results of a query.
    family, q, exposure
        The model that will be fitted, as in ``smglm`` or ``smquantreg``. By default least squares.
    scores
        As in ``smols``, but ``"auto"`` means exact, since measuring costs more than scoring.
    method, shrinkage, leverage_mix, certain_leverage, focus, rng
        How the rows are drawn, as in ``smols``.
    weights, subset, missing, progress, read_options, storage_options
        As in ``smols``.

    Returns
    -------
    SamplePlan
        Its ``rows`` are the ones to measure.

    Examples
    --------
    >>> from subsampled_ols import datasets, plan_sample
    >>> records = datasets.make_regression("MN", p=2, rng=0)  # simulated
    >>> plan = plan_sample("~ x1 + x2", records[["x1", "x2"]], r=200, rng=1)
    >>> plan.rows.shape
    (200, 2)
    """
    refuse_options(unsupported, plan_sample, _slips.OF_PLANNING)
    scoring = ScoringOptions.check(
        method, scores, shrinkage, leverage_mix, certain_leverage, focus, False
    )
    scoring = replace(scoring, scores="exact") if scoring.scores == "auto" else scoring
    r, seed = check_rows("r", r), seed_from(rng)
    estimator, proxy = _estimator(family, q, exposure), check_proxy(proxy or {})
    extras = Extras(weights, subset, None, exposure)
    specification = Specification(formula, caller_scope(), missing, extras)
    require_supported({"plan", *estimator.features}, formula)
    _check_stages(measured, key, cluster)
    with reporting(progress):
        source = open_source(data, ReadOptions.check(read_options, storage_options))
        match_case(formula, source, specification.scope)
        guesses = set(chain(*as_lists(proxy).values()))
        variables = dict.fromkeys([*(k for k in source.variables if k not in guesses), *proxy])
        expanded, response = spelt_out(formula, list(variables)), response_name(formula)
        study = describe_study(expanded, specification.scope, source, estimator, proxy)
        if list(study.to_measure) == [response] and not proxy:
            study = replace(study, to_measure=())
        if proxy:  # '.' must not stand for the proxies
            specification = replace(specification, formula=expanded)
        learner = partial(learn, specification, also=source.names)
        population, scheme = score(
            study, specification, source, learner, partial(scoring.scheme, planned=True)
        )
        if source.label_caveat:
            warn(source.label_caveat, DataWarning)
        recipe = Recipe(scheme, seed, expanded, response, study, cluster)
        if measured is None:
            planned = choose(population, r, recipe, np.zeros_like)
        else:
            given = measured._planned if isinstance(measured, SamplePlan) else measured
            wanted = [*study.to_measure, *left_columns(expanded, specification.scope)]
            known = measured_rows(given, key, source, list(dict.fromkeys(wanted)))
            chances = partial(earlier_chances, known.earlier, source, specification.scope, extras)
            planned = choose(population, r, recipe._replace(earlier=known.earlier), chances)
            require_same_population(given, planned)
            planned = with_earlier_measurements(planned, known)
        return SamplePlan(replace(planned, design=replace(planned.design, formula=formula)))

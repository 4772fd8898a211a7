"""Marginal effects of a generalised linear model."""

from collections import Counter
from collections.abc import Callable, Iterator, Mapping, Sequence
from dataclasses import dataclass, replace
from functools import partial
from typing import TYPE_CHECKING, NamedTuple, Self

import numpy as np
import pandas as pd

from subsampled_ols import interop
from subsampled_ols._helpers.checks import check_flag, check_share
from subsampled_ols._helpers.messages import choice, listing, nearest, warn
from subsampled_ols._helpers.types import Array
from subsampled_ols.design import Layout, Submatrix, add_pieces
from subsampled_ols.errors import InferenceWarning, InputTypeError, OptionError
from subsampled_ols.fitting import Fit, Glm
from subsampled_ols.formula import Design, Observed
from subsampled_ols.inference import Inference, Reference, ratio
from subsampled_ols.results._absorbed_margins import with_effects
from subsampled_ols.results._summary import formatted
from subsampled_ols.sampling import Subsample

if TYPE_CHECKING:
    from subsampled_ols.results._tables import Report


@dataclass(frozen=True)
class MarginalEffects:
    """Under the names of statsmodels' margins."""

    margeff: Array
    margeff_cov: Array
    names: list[str]
    method: str
    at: str
    reference: Reference
    notes: Sequence[str] = ()

    @property
    def margeff_se(self) -> Array:
        return np.sqrt(self.margeff_cov.diagonal())

    @property
    def tvalues(self) -> Array:
        return ratio(self.margeff, self.margeff_se)

    @property
    def pvalues(self) -> Array:
        return 2 * self.reference.upper_tail(np.abs(self.tvalues))

    def conf_int(self, alpha: float = 0.05) -> Array:
        margin = self.reference.critical(check_share("alpha", alpha) / 2) * self.margeff_se
        return np.column_stack([self.margeff - margin, self.margeff + margin])

    def summary_frame(self, alpha: float = 0.05) -> pd.DataFrame:
        effect = {
            "dydx": "dy/dx",
            "eyex": "d(lny)/d(lnx)",
            "dyex": "dy/d(lnx)",
            "eydx": "d(lny)/dx",
        }
        headings = [
            effect[self.method],
            "Std. Err.",
            "z",
            "Pr(>|z|)",
            "Conf. Int. Low",
            "Conf. Int. Hi.",
        ]
        table = np.column_stack(
            [self.margeff, self.margeff_se, self.tvalues, self.pvalues, self.conf_int(alpha)]
        )
        return pd.DataFrame(table, self.names, headings)

    def summary(self, alpha: float = 0.05) -> "Report":
        from subsampled_ols.results._tables import Report, Table

        frame = self.summary_frame(alpha)
        columns = [formatted(values, 4) for values in frame.to_numpy().T[[0, 1, 4, 5]]]
        columns[2:2] = (
            [f"{value:.3f}" for value in values] for values in (self.tvalues, self.pvalues)
        )
        body = map(list, zip(self.names, *columns, strict=True))
        table = Table(
            [["", *frame.columns], *body], [0], headed=True, title=f"Marginal Effects ({self.at})"
        )
        return Report([table], list(self.notes))


@dataclass(frozen=True)
class MarginOptions:
    at: str
    method: str
    fixed: dict[int, float]  # the value of some columns in every row
    dummy: bool
    count: bool

    @classmethod
    def check(
        cls,
        design: Design,
        at: str,
        method: str,
        atexog: Mapping[int | str, float] | None,
        dummy: bool,
        count: bool,
    ) -> Self:
        if not isinstance(atexog, Mapping | None):
            raise InputTypeError("atexog must map columns to values, as in {'age': 40}.")
        places = {key: j for j, name in enumerate(design.names) for key in (j, name)}
        for key in (key for key in atexog or () if key not in places):
            raise OptionError(f"atexog names no column {key!r}. {nearest(str(key), design.names)}")
        self = cls(
            choice("at", at, ["overall", "mean", "median", "zero"]),
            choice("method", method, ["dydx", "eyex", "dyex", "eydx"]),
            {places[key]: float(value) for key, value in (atexog or {}).items()},
            check_flag("dummy", dummy),
            check_flag("count", count),
        )
        if design.absorbed and self.at != "overall":
            raise OptionError(
                f"at={at!r} has no meaning with absorbed effects, since every row has its own. "
                "Leave it out for the average effect."
            )
        if (dummy or count) and self.method.endswith("ex"):
            raise OptionError(
                "A dummy or a count has no elasticity. Use method='dydx' or 'eydx' with them."
            )
        return self


class _Step(NamedTuple):
    """A discrete change. The columns that are not ``kept`` become 0, and then one side is added."""

    column: int
    kept: Array
    high: Array
    low: Array
    share: float  # of the change that is reported


def _steps(design: Design, binary: Array, whole: Array) -> Iterator[_Step]:
    """A factor's other dummies are switched off, since a row can have only one level."""
    identity, groups = np.eye(design.p), dict[int, tuple[Array, bool]]()
    for part in design.subterms:
        if len(part.factors) == 1 and part.contrasts:
            columns, coding = (
                np.arange(part.start, part.start + part.width),
                part.contrasts[part.factors[0]],
            )
            if np.isin(coding, [0, 1]).all() and coding.sum(axis=1).max() == 1:
                groups |= dict.fromkeys(columns.tolist(), (columns, bool(coding.any(axis=1).all())))
    for j in np.flatnonzero(binary).tolist():
        columns, no_base = groups.get(j, (np.array([j]), False))
        kept = 1 - identity[columns].sum(axis=0)
        yield _Step(j, kept, identity[j], identity[columns[0]] * no_base, 1.0)
    for j in np.flatnonzero(whole).tolist():
        yield _Step(j, np.ones(design.p), identity[j], -identity[j], 0.5)


@dataclass(frozen=True)
class _Effects:
    glm: Glm
    beta: Array
    options: MarginOptions
    steps: list[_Step]

    def _curve(self, eta: Array) -> tuple[Array, Array, Array]:
        """μ, or its logarithm for an elasticity, and two derivatives."""
        link, mean = self.glm.curve, self.glm.mean(eta)
        slope, bend = link.slope(eta, mean), link.bend(eta, mean)
        if self.options.method.startswith("ey"):
            return np.log(mean), slope / mean, bend / mean - (slope / mean) ** 2
        return mean, slope, bend

    def rows(self, x: Array, offset: Array | float, weight: Array) -> tuple[Array, Array, Array]:
        """Each row's effects, the weighted sum of their gradients, and their slopes in η."""
        x, beta = x.copy(), self.beta
        x[:, list(self.options.fixed)] = list(self.options.fixed.values())
        _, slope, bend = self._curve((x @ beta + offset)[:, None])
        size = x if self.options.method.endswith("ex") else np.ones_like(x)
        effects, shifts = beta * slope * size, beta * bend * size
        gradient = (shifts.T * weight) @ x + np.diag(weight @ (slope * size))
        for column, kept, high, low, share in self.steps:
            rest = x @ (beta * kept) + offset
            (top, rise, _), (bottom, fall, _) = (
                self._curve(rest + side @ beta) for side in (high, low)
            )
            effects[:, column], shifts[:, column] = share * (top - bottom), share * (rise - fall)
            along = (weight * (rise - fall)) @ x * kept
            gradient[column] = share * (along + weight @ rise * high - weight @ fall * low)
        return effects, gradient, shifts

    def __call__(self, x: Array, offset: Array | float, weight: Array) -> list[Array]:
        effects, gradient, _ = self.rows(x, offset, weight)
        return [weight @ effects, gradient]


def _column_sums(x: Array, offset: Array | float, weight: Array) -> list[Array]:
    unlike = [(x != 0) & (x != 1), x != np.round(x)]
    return [weight @ x, *(weight @ flags for flags in unlike), np.array([np.sum(weight * offset)])]


def _cases(glm: Glm, observed: Observed) -> Array:
    """How many cases each row stands for. Only a binomial's weights count any."""
    return np.broadcast_to(
        observed.weight if glm.counts_events else observed.frequency, observed.y.shape
    )


def _on_block(glm: Glm, function: Callable[..., list[Array]], block: Submatrix) -> list[Array]:
    design, weight = block.layout.design, _cases(glm, block.observed)
    x = block.dense[:, : design.p] + design.shift
    return [np.array([weight.sum()]), *function(x, block.offset, weight)]


def _planned(fit: Fit) -> Subsample | None:
    """The sample, if it must stand in for all rows."""
    return (
        fit.sample if isinstance(fit.sample, Subsample) and fit.sample.population is None else None
    )


def _average(fit: Fit, glm: Glm, function: Callable[..., list[Array]]) -> list[Array]:
    """Over all cases while they are at hand, and otherwise over the weighted sample."""
    if sample := _planned(fit):
        weight = sample.draw.weight * _cases(glm, sample.observed)
        return function(sample.x + fit.design.shift, sample.offset, weight / weight.sum())
    data, job = fit.sample.all_rows("get_margeff").data, partial(_on_block, glm, function)
    total, *sums = data.fold(
        Layout(replace(fit.design, absorbed=None), response=True, dense=True),
        job,
        add_pieces,
        "Effects",
    )
    return [part / total for part in sums]


def _medians(fit: Fit, glm: Glm) -> Array:
    if sample := _planned(fit):
        x, weight = sample.x + fit.design.shift, sample.draw.weight * _cases(glm, sample.observed)
    else:
        x, observed = interop.rows_in_memory(fit.sample.all_rows("get_margeff").data, "at='median'")
        weight = _cases(glm, observed)
    order = np.argsort(x, axis=0)
    below, columns = np.cumsum(weight[order], axis=0) - weight.sum() / 2, np.arange(x.shape[1])
    middle = [order[(side).argmax(axis=0), columns] for side in (below >= 0, below > 0)]
    return np.mean([x[rows, columns] for rows in middle], axis=0)


def _entangled(design: Design) -> list[str]:
    """The data's columns that enter the design in several ways, which cannot change one by one."""
    uses = Counter[str]()
    for part in design.subterms:
        for factor in map(design.factors.__getitem__, part.factors):
            uses.update(dict.fromkeys(factor.columns, 1 if len(part.factors) == 1 else 2))
            uses.update(dict.fromkeys(factor.columns, factor.width > 1))
    return [] if design.formula is None else [name for name, count in uses.items() if count > 1]


def _other_way(fit: Fit) -> str:
    """The ways to a variable's whole effect that this fit allows."""
    if fit.design.absorbed:
        return "compare the means of res.predict(data) on data with other values of it"
    at_hand = fit.sample.population is not None and not fit.sample.partial
    compare = "compare res.get_prediction(data, average=True) on data with other values of it"
    if {"offset", "exposure"} & set(fit.design.extras):
        return compare
    rows = "" if at_hand else "data"
    return f"use marginaleffects' avg_slopes(res.for_marginaleffects({rows})), or {compare}"


def _notes(fit: Fit, glm: Glm, steps: list[_Step]) -> Iterator[str]:
    design = fit.design
    if names := _entangled(design):
        note = (
            f"The model has a square, a spline or an interaction in {listing(names)}. Each effect "
            "here changes one column of the design and holds the others fixed, so it is not the "
            f"effect of changing that variable. For that, {_other_way(fit)}."
        )
        warn(note, InferenceWarning)
        yield f"Warning: {note}"
    if fit.sample.partial:
        warn(
            "The effects are averaged over the rows that were read, and their errors allow only "
            "for the coefficients, not for the choice of those rows.",
            InferenceWarning,
        )
    if "freq_weights" in design.extras or (design.weighted and glm.counts_events):
        yield "Each row is weighted by the number of its cases or trials."
    if design.absorbed and (dropped := design.absorbed.separated + design.absorbed.singletons):
        yield (
            f"The average is over the {fit.sample.n:,} rows that were fitted, without the "
            f"{dropped:,} that were separated or singletons."
        )
    if any(step.share == 1 and step.low.any() for step in steps):
        yield "A factor that has no base level is compared with its first level."


def marginal_effects(inference: Inference, glm: Glm, options: MarginOptions) -> MarginalEffects:
    fit, design = inference.fit, inference.fit.design
    means, not_binary, not_whole, offset = _average(fit, glm, _column_sums)
    shown = ~((not_binary == 0) & (np.abs(means - 1) < 1e-12))
    binary, whole = (
        (not_binary == 0) & options.dummy,
        (not_whole == 0) & (not_binary > 0) & options.count,
    )
    steps = list(_steps(design, binary & shown, whole))
    beta = design.user_columns(fit.estimate.coefficients[:, None])[:, 0]
    job = _Effects(glm, beta, options, steps)
    meat, root = inference.covariance.total, fit.estimate.root
    if design.absorbed:
        effects, gradient, root, meat = with_effects(inference, job.rows, partial(_cases, glm))
    elif options.at == "overall":
        effects, gradient = _average(fit, glm, job)
    else:
        point = {"mean": means, "zero": 1.0 * ~shown}.get(options.at)
        effects, gradient = job(
            (_medians(fit, glm) if point is None else point)[None], offset, np.ones(1)
        )
    loadings = design.working_rows(gradient) @ root
    covariance = loadings @ meat @ loadings.T
    if sample := _planned(fit):  # the average is itself an estimate, with a sampling error
        cases = _cases(glm, sample.observed)
        weight = sample.draw.weight * cases
        spread = job.rows(sample.x + design.shift, sample.offset, weight)[0]
        spread -= np.average(spread, axis=0, weights=weight)
        spread = sample.by_unit(spread * (cases * sample.draw.variance_weight**0.5)[:, None])
        covariance += spread.T @ spread / weight.sum() ** 2
    lost = np.isnan(fit.coefficients[0]) | (
        options.at != "overall" and fit.estimate.sample_null.size > 0
    )
    effects[lost], covariance[lost], covariance[:, lost] = np.nan, np.nan, np.nan
    shown[[step.column for step in steps if np.array_equal(step.high, step.low)]] = False
    return MarginalEffects(
        effects[shown],
        covariance[np.ix_(shown, shown)],
        np.array(design.names)[shown].tolist(),
        options.method,
        options.at,
        Reference.of(inference).joint,
        list(_notes(fit, glm, steps)),
    )

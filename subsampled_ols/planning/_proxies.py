"""Fit a plan's model again with predictions in place of its measurements, and correct by that."""

import re
from collections.abc import Callable, Collection, Mapping
from dataclasses import dataclass, replace
from functools import partial
from itertools import chain
from typing import Any

import numpy as np
import pandas as pd

from subsampled_ols._helpers.messages import concerning, counted, listing, nearest
from subsampled_ols._helpers.types import Array, Data, Proxies
from subsampled_ols.design import DesignData, observed_rows
from subsampled_ols.errors import DataError, InputTypeError, OptionError
from subsampled_ols.fitting import (
    Estimator,
    Fit,
    are_labels,
    corrected,
    fit_sample,
    fit_subsample,
    with_cautions,
)
from subsampled_ols.formula import (
    CompleteRows,
    Design,
    Factor,
    Specification,
    Values,
    columns_of,
    known_factors,
)
from subsampled_ols.planning._agreement import require_agreement
from subsampled_ols.planning._closeness import agreement, seldom_errs
from subsampled_ols.planning._combining import Combiner
from subsampled_ols.planning._far_values import without_far_values
from subsampled_ols.planning._projected import centred
from subsampled_ols.sampling import Census, PlannedSample, Population
from subsampled_ols.sources import (
    Block,
    Column,
    Derived,
    Origin,
    Source,
    View,
    column_from,
    columns_behind,
    open_source,
    to_column,
)

_UNUSED = "The proxy was not used, because the model cannot be fitted to it. "
_PROBED = 50
_RESPONSE = "(predicted response)"


@dataclass(frozen=True)
class ProxyOptions:
    """What is known of the rows that a plan did not choose."""

    proxy: Proxies | None
    population: Data | None

    @property
    def features(self) -> set[str]:
        """Their words in the table of what cannot be combined."""
        given = self.proxy is not None or self.population is not None
        return {"proxy", "population="} if self.proxy else {"population="} if given else set()


def as_lists(proxy: Proxies) -> dict[str, list[str]]:
    return {
        name: [guess] if isinstance(guess, str) else list(guess) for name, guess in proxy.items()
    }


def check_proxy(proxy: object) -> dict[str, str | list[str]]:
    """A copy, with a list for any collection of columns."""
    if isinstance(proxy, Mapping):
        found = {
            k: v if isinstance(v, str) or not np.iterable(v) else list(v) for k, v in proxy.items()
        }
        lists = [[name, *(v if isinstance(v, list) else [v])] for name, v in found.items()]
        if all(len(names) > 1 and all(isinstance(k, str) for k in names) for names in lists):
            return found
    raise InputTypeError(
        "proxy must map each measured column to the name of its prediction, or to a list of such "
        "names, as in {'y': 'predicted_y'} or {'y': ['judge_a', 'judge_b']}."
    )


def observed_fields(data: DesignData, block: Block) -> dict[str, Any]:
    """The fields of a sample that depend on the formula."""
    x, observed = observed_rows(data.design, data.values(block))
    return {
        "design": data.design,
        "x": x,
        "y": observed.y,
        "prior": observed.weight,
        "offset": observed.offset,
        "frequency": observed.frequency,
    }


def require_proxies(proxy: Proxies, population: Source, sampled: Collection[str] = ()) -> None:
    """``sampled`` names the columns that the plan's rows have."""
    population.match_case(guesses := columns_behind(chain(*as_lists(proxy).values())))
    for guess in (guess for guess in guesses if guess not in population.names):
        place = "not in the data"
        if guess in sampled:
            place = "only in the plan's rows, but a proxy is needed for every row"
        elif len(sampled):
            place = "in neither the plan nor the population"
        raise DataError(f"The proxy {guess!r} is {place}. {nearest(guess, population.names)}")
    for name, names in as_lists(proxy).items():
        if name in names and len(names) > 1:
            raise OptionError(f"{name!r} is among its own proxies. Take it out of that list.")


def require_usable(proxy: Proxies, design: Design, population: Source) -> None:
    for name in (name for name in proxy if name not in design.columns):
        raise OptionError(
            f"proxy names {name!r}, which the formula does not use. {nearest(name, design.columns)}"
        )
    if lacking := [k for k in design.columns if k not in proxy and k not in population.names]:
        raise DataError(
            f"The population has no column {listing(lacking)}. Give each measured column a proxy, "
            "and name weights and the like as columns."
        )
    if any(set(factor.columns) & set(proxy) for factor in design.extras.values()):
        raise OptionError(
            "With a proxy, subset=, weights= and offsets cannot use a measured column. Make them "
            "from columns that every row has."
        )


def _filled(block: Block, _: Array) -> Column:
    blank = np.logical_and.reduce([column.missing() for column in block.columns.values()])
    return Column("boolean", ~blank, blank)


def without_blank_lines(source: Source, factors: list[Factor]) -> tuple[Source, list[Factor]]:
    """Any factor is missing on a file's blank lines. Where there is none, one is made."""
    if factors:
        return source, factors
    source.prepare(source.names[:1])
    if not source.n_empty:
        return source, []
    name = "(filled)"
    return View(source, {}, {name: Derived(source.names, _filled)}), [Factor(name, (name,))]


def _gaps(names: list[str], values: Values, block: Block) -> Array:
    rows = values.rows.positions() - block.start
    return np.array([np.count_nonzero(block.columns[name].missing()[rows]) for name in names])


def rows_without_gaps(source: Source, others: list[Factor], proxy: dict[str, str]) -> int:
    """The number of rows that are complete in everything else. Each must have its proxies."""
    source.prepare(list(dict.fromkeys([*columns_of(others), *proxy])))
    rows, names = CompleteRows(source, others, "drop"), list(proxy)
    counts = sum(rows.map(partial(_gaps, names), "Proxy", also=names))
    for guess, count in zip(proxy.values(), np.ravel(counts).tolist(), strict=True):
        if count:
            raise DataError(
                f"The proxy {guess!r} is missing in {counted(count)} of the population. Fill those "
                "in with any guess, such as its mean: a poor guess costs precision, but causes no "
                "bias."
            )
    return rows.total()


def require_defined(undefined: int) -> None:
    if undefined:
        raise DataError(
            f"The formula is undefined for the proxy in {counted(undefined)}, as with an error "
            "cell or the logarithm of a negative prediction. Give those rows a guess in range."
        )


def _located(sample: PlannedSample, source: Source) -> Array | None:
    """The rows' places in the population. A supplied sample may have only its index to tell."""
    if not sample.supplied:
        return sample.draw.position
    renumbered = sample.index.equals(pd.Index(sample.draw.position))
    return None if renumbered else source.locate(sample.index)


def _sampled_columns(
    sample: PlannedSample,
    positions: Array | None,
    population: Source,
    proxy: Proxies,
    frame: list[Factor],
) -> Block:
    """The proxies of the sampled rows, and whatever else the population knows of them."""
    guesses = columns_behind(chain(*as_lists(proxy).values()))
    known = [name for name in columns_of([*sample.design.used, *frame]) if name not in proxy]
    if sample.cluster is not None and not all(isinstance(k, str) for k in proxy.values()):
        known.append(sample.cluster)
    population.prepare(columns := list(dict.fromkeys([*known, *guesses])))
    if positions is None:
        if not set(guesses) <= set(sample.rows.columns):
            raise DataError(
                "The sample's rows cannot be found in the population by their index. Add the proxy "
                "columns to the rows given to from_rows."
            )
        if sample.rows[[k for k in proxy.values() if isinstance(k, str)]].isna().any(axis=None):
            raise DataError(
                "The proxy is missing in some of the rows given to from_rows. Give them the values "
                "that they have in the population."
            )
        (own := open_source(sample.rows)).prepare(columns)
        return own.take(np.arange(len(sample.rows)), columns)
    order = np.argsort(positions)
    block = population.take(positions[order], columns).take(np.argsort(order))
    # A plan's own copy of a proxy may be out of date, so it counts only if there is little else.
    supplied = sample.supplied
    theirs = {
        name: block.columns[name].objects()
        for name in (columns if supplied or not known else known)
        if name not in sample.measured and block.columns[name].values.ndim == 1
    }
    try:
        require_agreement(pd.DataFrame(theirs, sample.index), sample.rows, theirs)
    except DataError as error:
        other = " If the rows' index is not the population's, reset it." if supplied else ""
        raise DataError(
            "population= is not the table that the rows were drawn from: its values differ in the "
            f"sampled rows. Pass the same rows in the same order.{other}"
        ) from error
    return block


def _on_left_alone(design: Design, proxy: Proxies) -> list[str]:
    """The measured columns of the response, unless a predictor uses one of them too."""
    names = [name for name in design.require_response().columns if name in proxy]
    return [] if set(names) & set(columns_of([*design.factors.values()])) else names


def _stand_ins(sample: PlannedSample, proxy: Proxies, combiner: Combiner) -> dict[str, Origin]:
    """What takes the place of each measured column, or under ``_RESPONSE`` of the left side."""
    design, found = sample.design, dict[str, Origin]()
    left, lists = _on_left_alone(design, proxy), as_lists(proxy)
    if not all(isinstance(proxy[name], str) for name in left):
        guesses, y = columns_behind(chain(*map(lists.get, left))), sample.y + design.response_shift  # type: ignore[arg-type]
        found[_RESPONSE] = combiner.for_response(guesses, design.require_response(), left, y)
        proxy = {name: guess for name, guess in proxy.items() if name not in left}
    for name, guess in proxy.items():
        if not isinstance(guess, str):
            column = to_column(sample.rows[name], name)
            levels = any(f.levels for f in design.factors.values() if name in f.columns)
            guess = combiner.for_column(guess, column, levels=levels or column.kind == "label")  # type: ignore[assignment]
        found[name] = guess  # type: ignore[assignment]
    return found


def _closeness(
    sample: PlannedSample, guessed: PlannedSample, proxy: Proxies, raw: Block, rows: Block
) -> tuple[bool, list[str]]:
    """Whether errors may be rare and large, and how well each proxy agrees."""
    left, lists = _on_left_alone(sample.design, proxy), as_lists(proxy)
    measured = {name: to_column(sample.rows[name], name) for name in proxy}
    weight = sample.draw.variance_weight
    rare_errors = any(
        seldom_errs(measured[k], raw.columns[j], weight) for k in proxy for j in lists[k]
    )
    pairs = [
        (name, [name], measured[name], rows.columns[name]) for name in proxy if name not in left
    ]
    if left:
        ours, theirs = (Column("float", k.y + k.design.response_shift) for k in (sample, guessed))
        pairs.insert(0, (sample.response, left, ours, theirs))
        rare_errors |= are_labels(sample.y)
    sentences = []
    for subject, names, ours, theirs in pairs:
        guesses = [guess for name in names for guess in lists[name]]
        label = f"the proxy {listing(guesses)}"
        if not all(isinstance(proxy[name], str) for name in names):
            label = f"the prediction from {listing(guesses, 3)}"
        sentences.append(agreement(label, subject, ours, theirs, sample.draw.weight))
    return rare_errors, sentences


def _never_matches(design: Design, view: Source) -> bool:
    """Whether the response is a term such as I(label == 'yes'), which no probability satisfies."""
    expression = design.require_response().expression
    for name in expression.literals:
        if (column := view.head(_PROBED, [name]).columns[name]).kind != "label":
            inexact = column.kind == "float" and bool((column.floats() % 1 > 0).all())
            if expression.texts_for(name) or (inexact and re.search("[=!]=", expression.text)):
                return True
    return False


def fit_with_proxy(
    plan: PlannedSample,
    sample: PlannedSample,
    estimator: Estimator,
    population: Source,
    proxy: Proxies,
    frame: list[Factor],
    specification: Specification,
    opened: Callable[[Specification, Source], DesignData],
) -> Fit:
    """The factors in ``frame`` mark the rows that could be drawn."""
    others = [*frame, *known_factors(sample.design.used, proxy)]
    population, others = without_blank_lines(population, others)
    single = {name: guess for name, guess in proxy.items() if isinstance(guess, str)}
    n = rows_without_gaps(View(population, {}, single), others, single)
    positions = _located(sample, population)
    sample = replace(sample, n=n, dropped=plan.n + plan.dropped - n)
    fit = fit_subsample(sample, estimator)
    raw = _sampled_columns(sample, positions, population, proxy, frame)
    places = sample.draw.position if positions is None else positions
    origins = _stand_ins(sample, proxy, Combiner(raw, places, sample.draw.weight, sample.cluster))
    view = View(population, {}, origins)
    recalibrate = f" To recalibrate it, put it in a list, as in proxy={as_lists(proxy)}."
    if _RESPONSE in origins:
        specification, recalibrate = replace(specification, response=_RESPONSE), ""
    elif (
        _never_matches(sample.design, view)
        and len(left := _on_left_alone(sample.design, proxy)) == 1
    ):
        origins[_RESPONSE] = origins.pop(left[0])  # it predicts the whole left side
        view, specification = (
            View(population, {}, origins),
            replace(specification, response=_RESPONSE),
        )
    elif _never_matches(sample.design, view):
        return with_cautions(
            fit,
            f"The proxy was not used, because it gives every row the same {sample.response}. For "
            "a probability as the proxy, store the measurement as 0 and 1, and write its name "
            f"alone on the left.{recalibrate}",
        )
    guesses = listing(chain(*as_lists(proxy).values()))
    subject = f"With the proxy {guesses} in place of {listing(proxy)}: "
    try:
        with concerning(subject):
            design = opened(specification, view).design
            theirs = DesignData(design, CompleteRows(view, [*others, *design.used], "drop"))
            undefined = n - theirs.n
    except DataError as error:
        return with_cautions(fit, _UNUSED + subject + str(error) + recalibrate)
    require_defined(undefined)
    stand_ins = {name: column_from(origin, raw, places) for name, origin in origins.items()}
    rows = replace(raw, columns=raw.columns | stand_ins)
    guessed = centred(replace(sample, **observed_fields(theirs, rows)))
    if design.partialled:  # the proxy's residuals must have one origin in both of its fits
        theirs = DesignData(guessed.design, theirs.rows)
    try:
        on_all = fit_sample(Census.of(Population(theirs)), estimator)
        known = on_all.estimate
        guessed = replace(guessed, aliased=known.aliased, alias_null=known.alias_null)
        on_sample = fit_subsample(guessed, estimator)
    except DataError as error:
        return with_cautions(fit, _UNUSED + subject + str(error) + recalibrate)
    rare_errors, sentences = _closeness(sample, guessed, proxy, raw, rows)
    trimmed = without_far_values(on_all, stand_ins)
    return corrected(fit, on_sample, on_all, trimmed, rare_errors=rare_errors, agreement=sentences)

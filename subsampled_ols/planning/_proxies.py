"""Fit a plan's model again with predictions in place of its measurements, and correct by that."""

from collections.abc import Mapping
from dataclasses import dataclass, replace
from functools import partial
from typing import Any

import numpy as np
import pandas as pd

from subsampled_ols._helpers.messages import concerning, counted, listing, nearest
from subsampled_ols._helpers.types import Array, Data
from subsampled_ols.design import DesignData, observed_rows
from subsampled_ols.errors import DataError, InputTypeError, OptionError
from subsampled_ols.fitting import (
    Estimator,
    Fit,
    SubsampleFit,
    corrected,
    fit_sample,
    with_cautions,
)
from subsampled_ols.formula import CompleteRows, Design, Factor, Specification, Values, columns_of
from subsampled_ols.planning._agreement import require_agreement
from subsampled_ols.sampling import Census, PlannedSample, Population
from subsampled_ols.sources import Block, Source, View, open_source

_UNUSED = "The proxy was not used, because the model cannot be fitted to it. "


@dataclass(frozen=True)
class ProxyOptions:
    """What is known of the rows that a plan did not choose."""

    proxy: Mapping[str, str] | None  # from each measured column to the one that predicts it
    population: Data | None


def observed_fields(data: DesignData, block: Block) -> dict[str, Any]:
    """The fields of a sample that depend on the formula."""
    x, observed = observed_rows(data.design, data.values(block))
    return {
        "design": data.design,
        "x": x,
        "y": observed.y,
        "prior": observed.weight,
        "offset": observed.offset,
    }


def check_proxy(
    proxy: Mapping[str, str], plan: PlannedSample, design: Design, population: Source
) -> dict[str, str]:
    if not isinstance(proxy, Mapping) or not all(
        isinstance(k, str) for pair in proxy.items() for k in pair
    ):
        raise InputTypeError(
            "proxy must map measured columns to their predictions, as in {'y': 'predicted_y'}."
        )
    population.match_case(proxy.values())
    for name, guess in proxy.items():
        if name not in design.columns:
            raise OptionError(
                f"proxy names {name!r}, which the formula does not use. "
                f"{nearest(name, design.columns)}"
            )
        if guess not in population.names:
            place = (
                "only in the plan's rows, but a proxy is needed for every row"
                if guess in plan.rows
                else "in neither the plan nor the population"
            )
            raise DataError(f"The proxy {guess!r} is {place}. {nearest(guess, population.names)}")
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
    return dict(proxy)


def _gaps(names: list[str], values: Values, block: Block) -> Array:
    rows = values.rows.positions() - block.start
    return np.array([np.count_nonzero(block.columns[name].missing()[rows]) for name in names])


def _rows_without_gaps(source: Source, others: list[Factor], proxy: dict[str, str]) -> int:
    """The number of rows that are complete in everything else. Each must have its proxies."""
    source.prepare(list(dict.fromkeys([*columns_of(others), *proxy])))
    counts = sum(
        (rows := CompleteRows(source, others, "drop")).map(
            partial(_gaps, list(proxy)), "Proxy", also=list(proxy)
        )
    )
    for guess, count in zip(proxy.values(), np.ravel(counts).tolist(), strict=True):
        if count:
            raise DataError(
                f"The proxy {guess!r} is missing in {counted(count)} of the population. Fill those "
                "in with any guess, such as its mean: a poor guess costs precision, but causes no "
                "bias."
            )
    return rows.total()


def _located(sample: PlannedSample, source: Source) -> Array | None:
    """The rows' places in the population. A supplied sample may have only its index to tell."""
    if not sample.supplied:
        return sample.draw.position
    renumbered = sample.index.equals(pd.Index(sample.draw.position))
    return None if renumbered else source.locate(sample.index)


def _proxy_rows(
    sample: PlannedSample,
    supplied: bool,
    positions: Array | None,
    data: DesignData,
    proxy: dict[str, str],
) -> Block:
    """The sampled rows, with the proxies in place of the measurements."""
    columns = data.design.columns
    if positions is None:
        if not set(proxy.values()) <= set(sample.rows.columns):
            raise DataError(
                "The sample's rows cannot be found in the population by their index. Add the proxy "
                "columns to the rows given to from_rows."
            )
        if sample.rows[list(proxy.values())].isna().any(axis=None):
            raise DataError(
                "The proxy is missing in some of the rows given to from_rows. Give them the values "
                "that they have in the population."
            )
        (own := View(open_source(sample.rows), {}, proxy)).prepare(columns)
        return own.take(np.arange(len(sample.rows)), columns)
    order = np.argsort(positions)
    block = data.source.take(positions[order], columns).take(np.argsort(order))
    # A plan's own copy of a proxy may be out of date, but a supplied sample has little else.
    names = {name: proxy.get(name, name) for name in columns if supplied or name not in proxy}
    theirs = {
        new: block.columns[old].objects()
        for old, new in names.items()
        if new not in sample.measured and block.columns[old].values.ndim == 1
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


def _number_meets_text(design: Design, view: Source) -> bool:
    """Whether the response is a term such as I(label == 'yes'), which no probability satisfies."""
    expression = design.require_response().expression
    names = [name for name in expression.literals if expression.texts_for(name)]
    return bool(names) and any(k.kind != "label" for k in view.head(1, names).columns.values())


def fit_with_proxy(
    plan: PlannedSample,
    sample: PlannedSample,
    estimator: Estimator,
    population: Source,
    proxy: dict[str, str],
    frame: list[Factor],
    specification: Specification,
) -> Fit:
    """The factors in ``frame`` mark the rows that could be drawn."""
    view = View(population, {}, proxy)
    others = [f for f in [*frame, *sample.design.used] if not set(f.columns) & set(proxy)]
    n = _rows_without_gaps(view, others, proxy)
    positions = _located(replace(sample, design=plan.design), population)
    sample = replace(sample, n=n, dropped=plan.n + plan.dropped - n)
    fit = SubsampleFit.of(sample, estimator, *estimator.on_subsample(sample))
    if _number_meets_text(sample.design, view):
        return with_cautions(
            fit,
            f"The proxy was not used, because it gives every row the same {sample.response}. For "
            "a probability as the proxy, store the measurement as 0 and 1, and write its name "
            "alone on the left.",
        )
    subject = f"With the proxy {listing(proxy.values())} in place of {listing(proxy)}: "
    try:
        with concerning(subject):
            design = estimator.open(specification, view).design
            theirs = DesignData(design, CompleteRows(view, [*frame, *design.used], "drop"))
            undefined = n - theirs.n
    except DataError as error:
        return with_cautions(fit, _UNUSED + subject + str(error))
    if undefined:
        raise DataError(
            f"The formula is undefined for the proxy in {counted(undefined)}, as with an error "
            "cell or the logarithm of a negative prediction. Give those rows a guess in range."
        )
    rows = observed_fields(theirs, _proxy_rows(sample, plan.supplied, positions, theirs, proxy))
    try:
        on_all = fit_sample(Census.of(Population(theirs)), estimator)
        guessed = replace(
            sample, **rows, aliased=on_all.estimate.aliased, alias_null=on_all.estimate.alias_null
        )
        on_sample = SubsampleFit.of(guessed, estimator, *estimator.on_subsample(guessed))
    except DataError as error:
        return with_cautions(fit, _UNUSED + subject + str(error))
    return corrected(fit, on_sample, on_all)

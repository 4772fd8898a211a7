"""Checks that the parts of a plan from a file fit together, so that using it cannot go astray."""

import math
from collections.abc import Iterator
from types import UnionType

import numpy as np

from subsampled_ols.fitting import Glm, Quantile, estimator_from
from subsampled_ols.formula import MOST_COLUMNS, Design, Factor
from subsampled_ols.sampling import METHODS, PlannedSample, Study


def require_consistent(sample: PlannedSample) -> None:
    if not all(_design_checks(sample.design)):
        raise ValueError("its design is impossible")
    if not all(_sample_checks(sample)):
        raise ValueError("its parts differ in size, or hold impossible values")


def _is_array(value: object, kinds: str, *shape: int) -> bool:
    return (
        isinstance(value, np.ndarray)
        and value.dtype.kind in kinds
        and value.shape == shape
        and bool(np.isfinite(value).all())
    )


def _are(kind: type | UnionType, values: object) -> bool:
    return isinstance(values, list | tuple) and all(isinstance(value, kind) for value in values)


def _factor_checks(factor: Factor) -> Iterator[bool]:
    yield (
        isinstance(factor.name, str)
        and isinstance(factor.code, str | None)
        and _are(str, factor.columns)
    )
    yield _are(dict | None, factor.states) and _are(
        bool, [factor.widen, factor.legacy, factor.skips_errors]
    )
    yield isinstance(factor.orders, dict) and _are(list | None, [*factor.orders.values()])
    yield len(factor.columns) > 0 and isinstance(factor.width, int)
    yield factor.levels is None or (isinstance(factor.levels, list) and bool(set(factor.levels)))


def _design_checks(design: Design) -> Iterator[bool]:
    p, factors = design.p, design.factors
    yield _are(str, design.names) and isinstance(design.formula, str | None)
    yield 0 < p <= 2 * MOST_COLUMNS  # the limit is on a lower bound of the width
    yield _is_array(design.shift, "f", p) and math.isfinite(design.response_shift)
    yield design.constant is None or _is_array(design.constant, "f", p)
    yield all(_are(int, span) and 0 <= span[0] <= span[1] <= p for span in design.terms.values())
    yield all(len(span) == 2 for span in design.terms.values())
    for factor in design.used:
        yield from _factor_checks(factor)
    start = 0
    for part in design.subterms:
        yield _are(str, part.factors) and _are(int, [part.start, part.width])
        yield set(part.contrasts) == {k for k in part.factors if factors[k].levels is not None}
        widths = {name: factors[name].width for name in part.factors}
        for name, matrix in part.contrasts.items():
            widths[name] = matrix.shape[1]
            yield _is_array(matrix, "f", len(factors[name].levels or ()), widths[name])
        yield part.start == start and part.width == math.prod(widths.values())
        start += part.width
    yield start == p


def _study_checks(study: Study) -> Iterator[bool]:
    yield isinstance(study.proxy, dict) and _are(str, [*study.proxy, *study.to_measure])
    yield all(
        names and (isinstance(names, str) or _are(str, names)) for names in study.proxy.values()
    )
    model = estimator_from(study.model)
    if isinstance(model, Glm):
        name = model.family if model.parameter is None else f"{model.family}({model.parameter})"
        yield Glm.check((name, model.link), exposed=False).parameter == model.parameter
    if isinstance(model, Quantile):
        yield 0 < model.q < 1


def _stage_checks(sample: PlannedSample) -> Iterator[bool]:
    if (before := sample.before) is not None:
        yield _is_array(before, "f", sample.r)
        yield bool(((before >= 0) & (before <= sample.draw.expected * (1 + 1e-9))).all())
    yield isinstance(sample.previous_rate, float) and 0 <= sample.previous_rate <= sample.draw.rate
    if earlier := sample.earlier:
        yield before is not None and _is_array(earlier.position, "iu", len(earlier.position))
        yield _are(float, numbers := [earlier.uniform, *earlier.shares]) and len(numbers) == 3
        yield 0 <= min(numbers) <= max(numbers) <= 1 and earlier.position.min() >= 0
    if ratings := sample.ratings:
        yield list(ratings.table.columns[:2]) == ["plan_row", "rater"]
        yield bool(ratings.table["plan_row"].isin(sample.draw.position).all())
        yield isinstance(ratings.rules, dict) and _are(str, [*ratings.rules.values()])
        yield set(ratings.rules) <= set(ratings.table.columns) & set(sample.measured)


def _sample_checks(sample: PlannedSample) -> Iterator[bool]:
    r, p, draw, scheme = sample.r, sample.design.p, sample.draw, sample.scheme
    counts = [
        r,
        sample.n,
        sample.dropped,
        sample.unreachable,
        0 if sample.supplied else sample.seed,
    ]
    yield _are(int, counts) and min(counts) >= 0 and p < r <= sample.n < 2**63  # type: ignore[type-var,operator]
    yield _are(str, [sample.expanded, sample.fingerprint, sample.response, sample.scores])
    yield isinstance(sample.named_response, str | None)
    yield _is_array(sample.x, "f", r, p) and len(sample.rows) == r
    yield _is_array(sample.aliased, "b", p)
    yield _is_array(sample.alias_null, "f", p, sample.alias_null.shape[-1])
    yield all(_is_array(flags, "b", r) for flags in (sample.new, draw.certain))
    yield all(_is_array(whole, "iu", r) for whole in (draw.position, draw.count))
    yield all(_is_array(shares, "f", r) for shares in (draw.expected, draw.probability))
    yield bool(((draw.expected > 0) & (draw.expected <= 1) & (draw.count == 1)).all())
    yield draw.replace is False and isinstance(draw.rate, float) and draw.rate > 0
    yield scheme.method in METHODS and sample.method in (scheme.method, "supplied")
    yield _are(str, sample.measured) and set(sample.measured) <= set(sample.rows.columns)
    yield (
        sample.prior == 1.0 if isinstance(sample.prior, float) else _is_array(sample.prior, "f", r)
    )
    yield (
        sample.offset == 0.0
        if isinstance(sample.offset, float)
        else _is_array(sample.offset, "f", r)
    )
    yield (sample.units is None) == (sample.cluster is None)
    if sample.units is not None:
        yield sample.cluster in sample.rows and _is_array(sample.units, "iu", r)
        yield np.array_equal(np.unique(sample.units), np.arange(min(sample.units.max() + 1, r)))
    yield from _study_checks(sample.study)
    yield from _stage_checks(sample)
    shares = [scheme.shrinkage, scheme.leverage_mix, scheme.certain_leverage]
    yield all(0 <= share <= 1 for share in shares if share is not None) and None not in shares[:2]
    yield scheme.scores in ("exact", "sketch") and scheme.residual_aware is False
    yield scheme.focus is None or _is_array(np.array(scheme.focus), "f", len(scheme.focus), p)

"""Signs that standard errors cannot be trusted. docs/calibration.md has the evidence for each."""

from collections.abc import Iterator, Sequence
from dataclasses import replace

import numpy as np

from subsampled_ols._helpers.linalg import variances, weighted_gram
from subsampled_ols._helpers.messages import listing, warn
from subsampled_ols._helpers.types import Array
from subsampled_ols.errors import InferenceWarning, RankWarning
from subsampled_ols.fitting import CorrectedFit, Fit, SubsampleFit, one_error
from subsampled_ols.formula import Design
from subsampled_ols.inference._records import Inference
from subsampled_ols.inference.covariances._all_rows import classical
from subsampled_ols.inference.covariances._proxy import with_proxy
from subsampled_ols.inference.covariances._sandwich import sandwich, variance_parts
from subsampled_ols.inference.covariances._segments import degrees_of_freedom
from subsampled_ols.sampling import DrawnSample, PlannedSample, Scheme

_FEWEST_ROWS_PER_COLUMN = 10
_ROWS_PER_SQUARED_SKEWNESS = 10
_FEWEST_EFFECTIVE_ROWS = 10
_HEAVY_KURTOSIS = 30
_FEWEST_CLUSTERS = 30
_FEWEST_EFFECTIVE_CLUSTERS = 10
_FEWEST_EFFECTIVE_SEGMENTS = 10
_ROWS_READ_PER_SQUARED_SKEWNESS = 20
_ENOUGH_FOR_ANY_SKEW = 2_000_000  # rows read
_JUDGED_ROWS = 20_000
_FEWEST_IN_TAIL = 20
_FEWEST_EVENTS = 20
_FEWEST_ERRORS = 2  # a proxy's, with the half that is added
_FEWEST_ANSWERS = 4  # of the rarer kind
_DATA_SHARE = 0.15
_FEWEST_LEFT_OUT = 20
_SEVERE_SKEWNESS = 5
_SEVERE_SHORTFALL = 5
_SEVERE_GAPS = 4.5
_SEVERE_CLUSTERS = 5
_MANY_DUMMIES = 6
_COLLAPSE = 0.15  # of a clustered variance, over the unclustered one


class _Severe(str):
    """A note on errors that are not just doubtful but plainly wrong. It is a Python warning too."""


def rank_notes(fit: Fit) -> list[str]:
    names, estimate = np.array(fit.design.names, dtype=object), fit.estimate
    notes = []
    if estimate.aliased.any():
        cure = "remove the redundant terms"
        if fit.sample.partial:
            cure += " or, if that holds only in the rows read, read a larger fraction"
        cause = "are zero or depend exactly on earlier ones"
        if fit.design.absorbed:
            cause = "are explained by the absorbed effects, alone or with earlier columns"
            if any("[" in name and ":" in name for name in names[estimate.aliased]):
                cure = "so that level is the reference. To choose it, write C(t, Treatment(k)) * x"
        notes.append(
            f"These columns {cause}, so their coefficients are "
            f"NaN: {listing(names[estimate.aliased], 10)}. The others are those of the model "
            f"without them; {cure}."
        )
    if estimate.sample_null.size:
        lost = np.isnan(fit.coefficients[0]) & ~estimate.aliased
        if fit.sample.partial:
            return [
                *notes,
                f"The rows that were fitted cannot identify {listing(names[lost], 10)}, so these "
                "coefficients are NaN. They lack a level, or its events. Read a larger fraction.",
            ]
        if estimate.why_infinite():
            return [
                *notes,
                f"The estimates of {listing(names[lost], 10)} are infinite, and are shown as NaN. "
                f"{estimate.why_infinite()}",
            ]
        if isinstance(fit.sample, PlannedSample) and fit.sample.measured:
            return [
                *notes,
                f"The measured rows cannot identify {listing(names[lost], 10)}, so these "
                "coefficients are NaN. The sample missed a rare level or value that the population "
                "has, or the columns are redundant. Extend the plan, merge the level or drop the "
                "term.",
            ]
        cure = "Raise r or leverage_mix, or use method='auto' or 'FULL'"
        if (
            isinstance(fit.sample, PlannedSample)
            or fit.sample.population is None
            or not fit.response_varies
        ):
            cure = "Take more rows, or choose them with method='auto' and a larger leverage_mix"
        notes.append(
            f"The sample cannot identify {listing(names[lost], 10)}, though the full data can: it "
            f"missed a rare level or value. These coefficients are NaN. {cure}."
        )
    return notes


def warn_of_rank(fit: Fit) -> None:
    for note in rank_notes(fit):
        warn(note, RankWarning)


def _names(fit: Fit, chosen: Array | Sequence[int]) -> str:
    return listing(np.array(fit.design.names, dtype=object)[np.asarray(chosen)], 8)


def _is_study(fit: Fit) -> bool:
    """A pickle has lost its plan, but keeps the signs of one."""
    supplied = isinstance(fit, SubsampleFit) and fit.sample.seed is None
    return supplied or isinstance(fit, CorrectedFit) or isinstance(fit.sample, PlannedSample)


def _more_rows(fit: Fit, drawn: str) -> str:
    """``drawn`` is the advice for a sample that can be drawn again."""
    return "Measure more rows" if _is_study(fit) else drawn


def _use_cr3(inference: Inference) -> str:
    if inference.fit.design.absorbed:
        return "a wild cluster bootstrap, as in pyfixest, or dummies with cov_type='CR3'"
    one = " on the grouping with fewer clusters alone" * (len(inference.question.clusters) > 1)
    return f"cov_type='CR3'{one}"


def _more_events(fit: SubsampleFit) -> str:
    if _is_study(fit):
        return "Measure more rows; with every row's response, use residual_aware=True or FULL."
    return "Use residual_aware=True, a larger r or method='FULL'."


def _effective_rows(fit: SubsampleFit, weights: Array) -> tuple[Array, Array]:
    """For each coefficient, with a = Bx: (Σv)²/Σv² of the rows' shares v in its variance were
    all errors alike, and the kurtosis of a in the data."""
    loadings, w = fit.coefficients[1], fit.sample.draw.weight
    with np.errstate(divide="ignore", invalid="ignore"):
        powers = fit.influence.whitened @ (loadings.T / np.linalg.norm(loadings, axis=1))
        powers *= powers
        variance, second = np.array([weights, w]) @ powers
        powers *= powers
        squares, fourth = np.array([weights**2, w]) @ powers
        return variance**2 / squares, w.sum() * fourth / second**2


def _skewness(fit: SubsampleFit) -> float:
    """Of the residuals. Uneven weights make the weighted value erratic, so both must agree."""
    residual = fit.influence.residual
    if isinstance(fit, CorrectedFit) and fit.correction.unseen is not None and _is_yes_or_no(fit):
        return 0.0  # its errors are counted instead
    if isinstance(fit, CorrectedFit) and (other := fit.correction.control.residual).any():
        residual = residual - other * (other @ residual) / (other @ other)
    if not residual.any():
        return 0.0
    residual = residual / np.sqrt(
        np.maximum(fit.terms.variance, 1e-12 * np.mean(fit.terms.variance))
    )
    found = [
        np.average(residual**3, weights=w) / np.average(residual**2, weights=w) ** 1.5
        for w in (fit.sample.draw.weight, None)
    ]
    return float(min(found, key=abs))


def _data_skewness(fit: SubsampleFit) -> float:
    """A sample that seeks large residuals knows their skewness well, but only with its weights.

    A row of which a GLM is sure has a huge Pearson residual if it errs, but no great influence.
    """
    weight, residual = fit.sample.draw.weight, fit.influence.residual
    if not (fit.sample.scheme.residual_aware and residual.any()):
        return _skewness(fit)
    variance = np.broadcast_to(fit.terms.variance, weight.shape)
    residual = residual / np.sqrt(np.maximum(variance, np.average(variance, weights=weight)))
    return float(weight @ residual**3 * weight.sum() ** 0.5 / (weight @ residual**2) ** 1.5)


def _from_sample_alone(fit: SubsampleFit, inference: Inference) -> Iterator[str]:
    """These signs rest on the design and the pooled residuals, not on the luck of the draw."""
    sample, draw, skew = fit.sample, fit.sample.draw, _skewness(fit)
    weights = inference.question.total(draw.variance_weight, draw.weight)
    effective, kurtosis = _effective_rows(fit, weights * fit.terms.variance)
    if (few := effective < _ROWS_PER_SQUARED_SKEWNESS * skew**2).any():
        at_hand = isinstance(sample, DrawnSample) and not inference.covariance.clusters
        checked = ", or method='auto' or cov_type='population'"
        cure = checked if at_hand else fit.estimator.cure_for_skew()
        severe = abs(skew) > _SEVERE_SKEWNESS and not isinstance(fit, CorrectedFit)
        yield (_Severe if severe else str)(
            f"The residuals are too skewed (skewness {skew:.1f}) for the rows behind "
            f"{_names(fit, few)}, so those intervals and joint tests may be much too narrow. "
            f"{_more_rows(fit, 'Use a larger r')}{cure}."
        )
    heavy = (effective < _FEWEST_EFFECTIVE_ROWS) & (kurtosis > _HEAVY_KURTOSIS) & ~few
    if heavy.any() and not sample.scheme.uses_leverage:
        yield (
            f"The variance of {_names(fit, heavy)} rests on rare, far-out rows, which "
            f"{sample.method} does not seek, so those intervals may be too narrow. Choose "
            "the rows with method='auto'."
        )


def few_errors(inference: Inference, loadings: Array) -> Array:
    """For each linear function, whether its V_sampling amounts to only a few wrong labels.

    That applies to a proxy that is right or plainly wrong, and to any yes-or-no response.
    """
    fit = inference.fit
    if not isinstance(fit, SubsampleFit) or fit.fits_exactly:
        return np.zeros(len(loadings), bool)
    sampling = variances(loadings, variance_parts(inference)[0])
    if isinstance(fit, CorrectedFit) and fit.correction.unseen is not None:
        return sampling < _FEWEST_ERRORS * one_error(fit, loadings, fit.correction.chances)
    return sampling < (_FEWEST_ANSWERS * one_error(fit, loadings) if _is_yes_or_no(fit) else 0.0)


def _is_yes_or_no(fit: SubsampleFit) -> bool:
    return len(np.unique(fit.sample.y)) == 2


def _rare_errors(fit: SubsampleFit, inference: Inference) -> Iterator[str]:
    if not (few := few_errors(inference, fit.coefficients[1])).any():
        return
    if isinstance(fit, CorrectedFit):
        yield _Severe(
            f"The proxy errs in only a few of the measured rows that weigh most in "
            f"{_names(fit, few)}. The standard errors allow for errors that were missed, but those "
            "intervals may still be too narrow. Measure more rows."
        )
    else:
        yield (
            f"The rarer answer occurs in only a few of the sampled rows that weigh most in "
            f"{_names(fit, few)}, so those intervals may be too narrow. {_more_events(fit)}"
        )


def _few_units(fit: SubsampleFit, steps: Array) -> Iterator[str]:
    if (few := degrees_of_freedom(steps, fit.coefficients[1]) < _FEWEST_EFFECTIVE_SEGMENTS).any():
        yield (
            f"The error of {_names(fit, few)} rests on only a few of the population's clusters "
            f"({len(steps):,} were measured). Others may differ more, so every interval and joint "
            "test of this fit is doubtful. Measure more clusters."
        )


def shortfall_note(inference: Inference) -> str:
    covariance = inference.covariance
    which = (
        _names(inference.fit, covariance.understated)
        if covariance.understated
        else "some contrasts"
    )
    return (
        f"The sample missed large residuals that the full data hold, so HC3's errors are too "
        f"small for {which}"
    )


def _of_subsample(fit: SubsampleFit, inference: Inference) -> Iterator[str]:
    covariance, sample = inference.covariance, fit.sample
    if fit.fits_exactly:
        judged = (
            "come from the rows that were not drawn"
            if covariance.kind == "population"
            else "and tests mean nothing"
        )
        yield _Severe(
            f"The model fits the sampled rows exactly, so the standard errors {judged}. If the "
            f"response is a rare event, the sample held no event. {_more_events(fit)}"
        )
        return
    if covariance.eventless:
        yield _Severe(
            f"The sampled rows behind {_names(fit, covariance.eventless)} hold no event, or no "
            "variation, so their standard errors had to come from other rows. "
            f"{_more_events(fit)}"
        )
    if covariance.shortfall and covariance.kind != "population":
        yield (_Severe if covariance.shortfall > _SEVERE_SHORTFALL else str)(
            f"{shortfall_note(inference)}. Use cov_type='population', or leave cov_type out."
        )
    checked = inference.question.meat is not None and not covariance.clusters
    if not checked and covariance.kind != "asymptotic":
        yield from _from_sample_alone(fit, inference)
        yield from _rare_errors(fit, inference)
    if sample.units is not None and inference.question.deletions:
        yield from _few_units(fit, inference.question.deletions.steps)
    if sample.gaps.columns:
        yield (_Severe if sample.gaps.z > _SEVERE_GAPS else str)(
            f"Whether a planned row was measured depends on {listing(sample.gaps.columns)}, so the "
            "gaps are not completely at random, and all estimates may be biased. Measure the "
            "missing rows, or a random part of them."
        )


def _of_clusters(inference: Inference) -> Iterator[str]:
    fit, covariance, loadings = inference.fit, inference.covariance, inference.fit.coefficients[1]
    plain = (
        sandwich(fit, replace(inference.question, kind="HC3"))
        if isinstance(fit, SubsampleFit)
        else classical(fit, inference.question)
    )
    if isinstance(fit, CorrectedFit):
        plain = with_proxy(fit, inference.question, plain)
    found = inference.variances(loadings)
    negative = np.isnan(found) & ~np.isnan(fit.coefficients[0])
    collapsed = found < _COLLAPSE * variances(loadings, plain.total)
    effective = np.full(len(found), np.inf)
    if covariance.kind == "cluster" and covariance.effective_clusters is not None:
        effective = covariance.effective_clusters
    few = (effective < _FEWEST_EFFECTIVE_CLUSTERS) & ~collapsed
    terms, dummies = _doubtful_dummies(fit.design, doubtful := negative | collapsed | few)
    if terms:
        example = fit.design.names[np.argmax(doubtful & dummies & (np.arange(len(found)) > 0))]
        severe = (negative | collapsed | (effective < _SEVERE_CLUSTERS))[dummies].any()
        yield (_Severe if severe else str)(
            f"Dummies of {listing(terms)}, such as {example!r}, rest on a few clusters each, so "
            "their errors and the intercept's may be far below the truth. Do not use them."
        )
    if (negative := negative & ~dummies).any():
        yield _Severe(
            f"Two-way clustering gives {_names(fit, negative)} a negative variance, as it can with "
            "few clusters, so those errors are NaN. Cluster on one grouping alone."
        )
    if (collapsed := collapsed & ~dummies).any():
        yield _Severe(
            f"The clustered standard errors of {_names(fit, collapsed)} are far below the "
            "unclustered ones. A term that rests on one or two clusters, such as a cluster's own "
            "dummy, gets a clustered error that is much too small. Do not use those intervals."
        )
    if (few := few & ~dummies).any():
        yield (_Severe if effective[few].min() < _SEVERE_CLUSTERS else str)(
            f"There are only {covariance.clusters:,} clusters, and in effect fewer than "
            f"{_FEWEST_EFFECTIVE_CLUSTERS} behind {_names(fit, few)} (as few as "
            f"{effective[few].min():.1f}), so those intervals are too narrow. Use "
            f"{_use_cr3(inference)}."
        )


def _doubtful_dummies(design: Design, doubtful: Array) -> tuple[list[str], Array]:
    """The terms of many dummies that hold a doubtful one, and their columns with the intercept."""
    terms, columns = [], np.zeros(design.p, bool)
    for name, span in design.terms.items():
        own = slice(*span)
        if design.indicators[own].sum() >= _MANY_DUMMIES and doubtful[own].any():
            terms.append(name)
            columns[own] = True
    if terms and "Intercept" in design.terms:
        columns[slice(*design.terms["Intercept"])] = True
    return terms, columns


def too_skewed(fit: Fit) -> list[int]:
    """For a fit to all the rows read, the coefficients that rest on too few for their skewness.

    A share that missed the largest residuals looks tame segment by segment, but not row by row.
    """
    if isinstance(fit, SubsampleFit) or fit.sample.n > _ENOUGH_FOR_ANY_SKEW or fit.fits_exactly:
        return []
    population, count = fit.sample.all_rows("The skewness"), min(fit.sample.n, _JUDGED_ROWS)
    rows = DrawnSample.of(population, Scheme("UNIF"), count, False, 0)
    some = SubsampleFit.of(rows, fit.estimator, fit.estimate, rows.x @ fit.estimate.root)
    effective = (
        _effective_rows(some, rows.draw.weight * some.terms.variance)[0] * fit.sample.n / count
    )
    return np.flatnonzero(
        effective < _ROWS_READ_PER_SQUARED_SKEWNESS * _skewness(some) ** 2
    ).tolist()


def _of_segments(inference: Inference) -> Iterator[str]:
    fit, draw, loadings = (
        inference.fit,
        inference.fit.sample.segments,
        inference.fit.coefficients[1],
    )
    if (deletions := inference.question.deletions) is None or not fit.sample.partial:
        return
    yield from map(_Severe, draw.cautions)
    if fit.fits_exactly:
        yield _Severe(
            "The model fits the rows that were read exactly, so the standard errors mean nothing. "
            "If the response is a rare event, they held no event. Read a larger fraction."
        )
        return
    # A level whose rows all have one response does not move when a segment is left out.
    usual = variances(loadings, classical(fit, inference.question).total)
    if (still := np.square(deletions.steps @ loadings.T).sum(axis=0) < 1e-6 * usual).any():
        yield _Severe(
            f"The rows behind {_names(fit, still)} hold no event, or vary alike in all the "
            f"{draw.unit} that were read, so those standard errors may be far too small. Read a "
            "larger fraction."
        )
    if deletions.too_skewed:
        yield (
            f"The residuals are too skewed for the rows read behind "
            f"{_names(fit, deletions.too_skewed)}, so those intervals and joint tests may be too "
            f"narrow. Read a larger fraction{fit.estimator.cure_for_skew()}."
        )
    df = degrees_of_freedom(deletions.steps, loadings)
    if (few := (df < _FEWEST_EFFECTIVE_SEGMENTS) & ~still).any():
        yield (
            f"A few of the {draw.read:,} {draw.unit} that were read carry most of the error of "
            f"{_names(fit, few)}. Others like them may have been missed, so every interval and "
            "joint test of this fit is doubtful. Read a larger fraction, or use a model that suits "
            "extreme values, such as a logarithm."
        )


def _trusts_the_model(inference: Inference) -> Iterator[str]:
    fit, covariance = inference.fit, inference.covariance
    if covariance.kind != "nonrobust" or fit.sample.partial:
        return
    cure = f"Use cov_type={'HC3' if fit.estimator.has_exact_tests() else 'HC0'!r}."
    if fit.design.absorbed:
        cure = "Cluster the errors with groups=, or use cov_type='HC1'."
    if counts := "weights" in fit.design.extras and fit.estimator.name == "GLM":
        cure = (
            "But if the weights count identical rows, as in a table of counts, pass them as "
            "freq_weights= instead. Otherwise, as for a survey's weights, use cov_type='HC0'."
        )
    if (dispersion := fit.estimate.overdispersion(fit.cases)) > 1:
        yield (_Severe if dispersion > _SEVERE_SHORTFALL else str)(
            f"The response varies {dispersion:.3g} times as much as its family allows, so all "
            f"standard errors {'may be' if counts else 'are'} about {dispersion**0.5:.2g} times "
            f"too small. {cure}"
        )
    elif covariance.shortfall and fit.sample.exact:
        yield (
            f"Robust standard errors are up to {covariance.shortfall**0.5:.1f} times these for "
            f"{_names(fit, covariance.understated)}. The response does not vary as the model "
            f"assumes, so those intervals are too narrow. {cure}"
        )


def _without_residuals(inference: Inference) -> Iterator[str]:
    """A robust error is 0 in any direction in which the model fits its rows exactly."""
    fit, covariance = inference.fit, inference.covariance
    if not (fit.sample.exact and covariance.kind.startswith("HC")) or fit.estimator.quantile():
        return
    if not (fit.estimate.scale > 0 and np.isfinite(covariance.total).all()):
        return
    values, vectors = np.linalg.eigh(covariance.total)
    shares = np.square(fit.coefficients[1] @ vectors)
    lost = shares[:, values < 1e-9 * fit.estimate.scale].sum(axis=1)
    if (few := lost > 0.25 * shares.sum(axis=1)).any():
        yield (_Severe if (lost > 0.99 * shares.sum(axis=1)).any() else str)(
            f"The rows behind {_names(fit, few)} have no residuals, as when a level has one row or "
            f"one response, so their {covariance.kind} errors are much too small. Merge such "
            "levels, or use cov_type='nonrobust' for these terms."
        )


def _failures(inference: Inference) -> list[str]:
    fit = inference.fit
    found = list(_of_subsample(fit, inference)) if isinstance(fit, SubsampleFit) else []
    found += [*map(_Severe, fit.estimate.cautions), *_trusts_the_model(inference)]
    found += [*_without_residuals(inference), *_of_segments(inference)]
    return found + (list(_of_clusters(inference)) if inference.covariance.clusters else [])


def warn_of_failure(inference: Inference) -> None:
    for note in _failures(inference):
        if isinstance(note, _Severe):
            warn(str(note), InferenceWarning)


def _small_sample(fit: SubsampleFit, target: str) -> Iterator[str]:
    sample, rank = fit.sample, fit.estimate.rank
    if target == "ols" and 0 < sample.n - len(sample.y) < _FEWEST_LEFT_OUT:
        yield (
            "Only a few rows were left out, and the error rests on them alone, so the intervals "
            "are doubtful. Use all rows."
        )
    if (measured := sample.r - sample.unmeasured) < _FEWEST_ROWS_PER_COLUMN * rank:
        yield (
            f"r = {measured:,} is small for {rank:,} coefficients, so all intervals are doubtful. "
            f"Take {min(20 * rank, sample.n):,} rows or more."
        )
    lone = (fit.influence.leverage > 1 - 1e-6) & (sample.draw.expected < 1)
    if lone.any():
        loadings = fit.coefficients[1]
        own = weighted_gram(fit.influence.whitened[lone], sample.draw.weight[lone])
        resting = variances(loadings, own) > 0.5 * np.square(loadings).sum(axis=1)
        if resting.any():
            yield (
                f"A single sampled row decides {_names(fit, resting)}, so those intervals are "
                "doubtful. Take more rows, or choose them with method='auto' and a larger "
                "leverage_mix."
            )


def _skewed_data(fit: SubsampleFit, inference: Inference) -> Iterator[str]:
    """Where the data's own noise counts, a rare level may have too few rows even in all of them."""
    meat, skew = inference.question.meat, _data_skewness(fit)
    if meat is None or inference.question.target != "beta0" or abs(skew) < 1 or fit.sample.partial:
        return
    loadings, kurtosis = fit.coefficients[1], _effective_rows(fit, fit.sample.draw.weight)[1]
    counts = variances(loadings, meat.data) > _DATA_SHARE * inference.variances(loadings)
    # For a rare event, rows over squared skewness is the effective number of events.
    needed = _FEWEST_EVENTS if fit.estimator.counts_events() else _ROWS_PER_SQUARED_SKEWNESS
    if (few := counts & (fit.sample.n / kurtosis < needed * skew**2)).any():
        yield (
            f"Even the full data hold few rows behind {_names(fit, few)} for residuals so skewed "
            f"(skewness {skew:.1f}), so those intervals and joint tests about the true "
            "coefficients may be too narrow. Merge rare levels, or use a model that suits the "
            "response."
        )


def _thin_tail(fit: SubsampleFit) -> Iterator[str]:
    """A quantile's errors rest on the rows beyond it, of which a rare level has few."""
    q, draw = fit.estimator.quantile(), fit.sample.draw
    if q is None or fit.estimate.cautions:
        return
    effective = _effective_rows(fit, (draw.variance_weight + draw.weight) * fit.terms.variance)[0]
    if (few := effective * min(q, 1 - q) < _FEWEST_IN_TAIL).any():
        yield (
            f"Few of the sampled rows behind {_names(fit, few)} lie beyond q={q:g}, so those "
            "intervals may be too narrow. Take more rows, or choose them with method='auto' and "
            "focus= on those terms."
        )


def reliability_notes(inference: Inference) -> list[str]:
    fit, covariance = inference.fit, inference.covariance
    found = list(map(str, _failures(inference)))
    if covariance.kind == "cluster" and (covariance.clusters or 0) < _FEWEST_CLUSTERS:
        found.append(
            f"There are only {covariance.clusters} clusters, so cluster-robust intervals are "
            f"likely too narrow. They need about {_FEWEST_CLUSTERS} or more; use "
            f"{_use_cr3(inference)}."
        )
    if isinstance(fit, SubsampleFit):
        found += [*_small_sample(fit, inference.question.target), *_skewed_data(fit, inference)]
        found += _thin_tail(fit)
    elif fit.fits_exactly and fit.sample.exact:
        found.append("The fit is exact, so the standard errors and tests are rounding noise.")
    return found

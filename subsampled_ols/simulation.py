"""Repeat fits to measure bias, variance and coverage."""

from __future__ import annotations  # so that help() shows the short names of types

from collections.abc import Callable, Iterator, Sequence

import numpy as np
import pandas as pd
from numpy.typing import ArrayLike

from subsampled_ols._helpers.checks import (
    MOST_REPEATS,
    check_count,
    check_draws,
    check_flag,
    check_rows,
    check_share,
    check_size,
    seed_from,
)
from subsampled_ols._helpers.threads import blas_threads_for
from subsampled_ols._helpers.types import Array, Contrasts, Seed
from subsampled_ols.errors import DataError, InputTypeError, OptionError
from subsampled_ols.fitting import LeastSquares, fit_sample
from subsampled_ols.inference import (
    Inference,
    InferenceOptions,
    Reference,
    Request,
    infer,
)
from subsampled_ols.models import SubsampledOLS
from subsampled_ols.sampling import (
    Census,
    DrawnSample,
    Population,
    Scheme,
    ScoringOptions,
    Subsample,
)

__all__ = ["simulate"]

_Errors = Callable[[np.random.Generator, Array], Array]
_CHECKED_ROWS = 100


def simulate(
    model: SubsampledOLS,
    methods: str | Sequence[str],
    sizes: int | Sequence[int],
    *,
    target: str = "ols",
    beta0: ArrayLike | None = None,
    errors: _Errors | None = None,
    repeats: int = 100,
    alpha: float = 0.05,
    replace: bool = True,
    cov_type: str | None = None,
    scores: str = "auto",
    shrinkage: float = 0.9,
    leverage_mix: float | None = None,
    certain_leverage: float | None = 0.5,
    focus: Contrasts | None = None,
    residual_aware: bool = False,
    rng: Seed = None,
) -> pd.DataFrame:
    """Fit many samples for every method and size, and compare them with the truth.

    Parameters
    ----------
    model
        A ``SubsampledOLS``.
    methods, sizes
        One or more sampling methods, and one or more sample sizes r.
    target
        For ``"ols"`` the data are fixed, and the truth is their full-data estimate. For
        ``"beta0"`` X is fixed, and each repeat has a new response, X ``beta0`` + ε.
    beta0
        The true coefficients, for that target.
    errors
        For that target, a function ``errors(rng, positions)`` that gives ε for the rows at those
        positions. By default ε is standard normal.
    repeats
        The number of fits for each method and size.
    alpha
        Intervals have the level 1 - alpha.
    replace, cov_type, scores, shrinkage, leverage_mix, certain_leverage, focus, residual_aware, rng
        As in ``smols``.

    Returns
    -------
    pandas.DataFrame
        A row for each ``method``, ``r`` and ``quantity`` (``"beta"``, ``"Xbeta"``, ``"XtXbeta"``).
        ``squared_bias``, ``variance`` and ``mse`` are summed over the quantity's components.
        ``coverage`` is the mean over them (for Xβ, over 100 random rows), ``coverage_se`` its Monte
        Carlo error, and ``worst_coverage`` the least. ``warned`` and ``unidentified`` are shares of
        the fits. Unidentified fits are left out of the other columns.

    Examples
    --------
    >>> from subsampled_ols import SubsampledOLS, datasets, simulation
    >>> data = datasets.make_regression("LN", rng=0)  # simulated
    >>> model = SubsampledOLS.from_formula("y ~ .", data)
    >>> table = simulation.simulate(model, ["UNIF", "RLNLEV"], 200, repeats=20, rng=0)
    >>> table.query("quantity == 'Xbeta'").set_index("method")["mse"].idxmin()
    'RLNLEV'
    """
    if not isinstance(model, SubsampledOLS):
        raise InputTypeError("model must be a SubsampledOLS; see SubsampledOLS.from_formula.")
    population, design = model._population, model._population.data.design
    request = InferenceOptions.check(target, cov_type)
    checked, cov_type = request.target, request.kind
    repeats, alpha = check_count("repeats", repeats, MOST_REPEATS), check_share("alpha", alpha)
    sizes = [check_rows("sizes", size) for size in np.atleast_1d(sizes).tolist()]
    check_draws(max(sizes, default=0), population.data.source.n_rows)
    replace, seed = check_flag("replace", replace), seed_from(rng)
    if checked == "beta0" and (residual_aware or cov_type in ("asymptotic", "population")):
        raise OptionError(
            "residual_aware, 'asymptotic' and 'population' need every row's y: use target='ols'."
        )
    truth = _truth(population, checked or "ols", beta0, errors)
    quantities = _quantities(population, seed)
    lines = []
    for method in [methods] if isinstance(methods, str) else methods:
        scoring = ScoringOptions.check(
            method, scores, shrinkage, leverage_mix, certain_leverage, focus, residual_aware
        )
        for r in sizes:
            check_size(r, design.p, None if replace else population.data.n)
            response = None if checked != "beta0" else (truth, errors or _normal)
            fits = _repeat(
                population, scoring.scheme(design), r, replace, cov_type, response, repeats, seed
            )
            cell = {"method": scoring.method, "r": r, "target": checked}
            with blas_threads_for(design.p):
                lines += [cell | line for line in _judge(fits, truth, quantities, alpha)]
    return pd.DataFrame(lines)


def _normal(rng: np.random.Generator, positions: Array) -> Array:
    return rng.standard_normal(len(positions))


def _truth(
    population: Population, target: str, beta0: ArrayLike | None, errors: _Errors | None
) -> Array:
    design = population.data.design
    if population.least_squares().rank < design.p:
        raise DataError("The design has redundant columns. Remove them before simulating.")
    if target == "ols":
        if beta0 is not None or errors is not None:
            raise OptionError("beta0= and errors= make new responses, so pass target='beta0'.")
        design.require_response()
        return fit_sample(Census.of(population), LeastSquares()).coefficients[0]
    truth = np.asarray(
        beta0.reindex(design.names) if isinstance(beta0, pd.Series) else beta0, float
    )
    if truth.shape != (design.p,) or not np.isfinite(truth).all():
        raise OptionError(f"target='beta0' needs beta0=, a value for each of {design.names}.")
    return truth


def _quantities(population: Population, seed: int) -> dict[str, tuple[Array, Array]]:
    """For each quantity: M such that its error is ‖M(β̃ - β)‖², and the rows to check."""
    design, upper = population.data.design, population.least_squares().upper
    if design.constant is not None:
        upper = upper + np.outer(upper @ design.constant, design.shift)
    rows = DrawnSample.of(population, Scheme("UNIF"), _CHECKED_ROWS, True, seed).x
    identity, gram = np.eye(design.p), upper.T @ upper
    return {
        "beta": (identity, identity),
        "Xbeta": (upper, rows + design.shift),
        "XtXbeta": (gram, gram),
    }


def _repeat(
    population: Population,
    scheme: Scheme,
    r: int,
    replace: bool,
    cov_type: str | None,
    response: tuple[Array, _Errors] | None,
    repeats: int,
    seed: int,
) -> Iterator[Inference]:
    """Only the sampled rows get a new response, so a repeat costs the same at any n."""
    design, rng = population.data.design, np.random.default_rng([seed, r])
    for draw_seed in rng.integers(2**53, size=repeats).tolist():
        sample: Subsample = DrawnSample.of(population, scheme, r, replace, draw_seed)
        if response is not None:
            noise = np.asarray(response[1](rng, sample.draw.position.copy()), float)
            if noise.shape != sample.y.shape or not np.isfinite(noise).all():
                raise OptionError("errors(rng, positions) must return a number for each position.")
            mean = (sample.x + design.shift) @ response[0] - design.response_shift
            sample = sample.with_response(mean + noise / np.sqrt(sample.prior))
        yield infer(
            fit_sample(sample, LeastSquares()),
            Request("ols" if response is None else "beta0", cov_type),
        )


def _judge(
    fits: Iterator[Inference],
    truth: Array,
    quantities: dict[str, tuple[Array, Array]],
    alpha: float,
) -> Iterator[dict[str, object]]:
    critical = Reference(False, np.inf).critical(alpha / 2)
    gaps, warned = [], []
    covered: dict[str, list[Array]] = {name: [] for name in quantities}
    for inference in fits:
        estimate, loadings = inference.fit.coefficients
        warned.append(bool(np.isnan(estimate).any() or inference.all_doubts))
        if np.isnan(estimate).any():
            continue
        gaps.append(estimate - truth)
        for name, (_, rows) in quantities.items():
            variance = inference.variances(rows @ loadings)
            covered[name].append(np.square(rows @ gaps[-1]) <= critical**2 * variance)
    shares = {"warned": np.mean(warned), "unidentified": 1 - len(gaps) / len(warned)}
    for name, (matrix, _) in quantities.items():
        if not gaps:
            yield {"quantity": name, **shares}
            continue
        misses, hits = np.array(gaps) @ matrix.T, np.array(covered[name])
        yield {
            "quantity": name,
            "squared_bias": np.square(misses.mean(axis=0)).sum(),
            "variance": misses.var(axis=0).sum(),
            "mse": np.square(misses).mean(axis=0).sum(),
            "coverage": hits.mean(),
            "coverage_se": hits.mean(axis=1).std() / len(hits) ** 0.5,
            "worst_coverage": hits.mean(axis=0).min(),
            **shares,
        }

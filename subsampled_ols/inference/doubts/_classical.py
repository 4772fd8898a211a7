"""Check the classical errors of a fit to all rows against robust ones, on some of those rows."""

from collections.abc import Iterator
from dataclasses import replace

import numpy as np

from subsampled_ols._helpers.types import Array
from subsampled_ols.design import Layout, observed_rows
from subsampled_ols.fitting import Fit, leverage_weight
from subsampled_ols.formula import Values, evaluate
from subsampled_ols.inference._records import Covariance
from subsampled_ols.sampling import small_enough_for_full
from subsampled_ols.sources import Block

_ROWS = 5000  # of large data
_NARROW = 50  # columns, up to which those rows take no time
_LEAST_RATIO = 1.2**2  # below it, coverage is still 90%
_SHIFTS = 63
_RUN_CELLS = 2**17
_PLAIN = 3.5  # standard errors, by which an excess needs no permutation to show it


def _positions(fit: Fit) -> Array | None:
    """None where the check would add more than about a tenth to the time of a large fit."""
    source, p = fit.sample.all_rows("The check").data.source, fit.design.p
    if small_enough_for_full(fit.sample.n, p) and fit.sample.n * p <= 2_000_000:
        return fit.sample.all_rows("The check").data.positions()
    work = fit.sample.n * len(Layout(fit.design, response=False).dense)
    if not source.resident or (p > _NARROW and work < 40 * _ROWS * p):
        return None
    count = min(_ROWS * source.n_rows // fit.sample.n, source.n_rows)
    return np.sort(np.random.default_rng(0).choice(source.n_rows, count, replace=False))


def _beyond_permutation(shares: Array, squares: Array) -> Array:
    """Whether each column's weighted mean is higher than any is when the squares are shuffled.

    It overwrites the shares.
    """
    shares -= shares.mean(axis=0)
    shares /= np.maximum(np.sqrt(np.einsum("ij,ij->j", shares, shares)), 1e-6 / len(shares))
    rng = np.random.default_rng(0)
    shuffled, n = np.tile(rng.permutation(squares), 2), len(squares)
    rolled = np.array([shuffled[first : first + n] for first in rng.integers(n, size=_SHIFTS)])
    return squares @ shares > (shares.T @ rolled.T).max()


def _rows(fit: Fit, values: Values) -> tuple[Array, Array, Array]:
    """Each row's part in each classical variance, its squared standardised residual, its cases."""
    estimate, loadings = fit.estimate, np.nan_to_num(fit.coefficients[1])
    x, observed = observed_rows(fit.design, values)
    terms = fit.estimator.terms(observed, x @ estimate.lines(), estimate)
    whitened, cases = x @ estimate.score_root, np.broadcast_to(observed.frequency, len(x))
    leverage = np.einsum("ij,ij->i", whitened, whitened) * leverage_weight(fit.estimator, terms)
    variance = np.maximum(estimate.scale * terms.variance, np.finfo(float).tiny ** 0.5)
    kept = (1 - leverage / cases) * (1 - fit.design.absorbed_rank / fit.cases)
    squares = terms.residual**2 / (cases * variance * np.maximum(kept, 0.01))
    parts = np.square(whitened @ loadings.T) * np.reshape(variance, (-1, 1))
    return parts, np.where(kept > 0.01, squares, 1), cases


def _gathered(fit: Fit, positions: Array) -> tuple[Array, Array, Array]:
    """``_rows`` of these, a run at a time so that only one matrix of them is ever held."""
    data, p = fit.sample.all_rows("The check").data, fit.design.p
    shares, (squares, cases) = np.empty((len(positions), p)), np.empty((2, len(positions)))
    count, size = 0, max(_RUN_CELLS // max(p, 1), 256)
    if data.source.resident:
        runs = np.split(positions, range(size, len(positions), size))
        blocks: Iterator[Block] = (data.source.take(run, data.rows.columns) for run in runs)
    else:  # each reading would cost a pass
        blocks = data.source.take(positions, data.rows.columns).split(size)
    for run in blocks:
        if (values := evaluate(fit.design.used, run)).rows.count:
            span = slice(count, count := count + values.rows.count)
            shares[span], squares[span], cases[span] = _rows(fit, values)
    return shares[:count], squares[:count], cases[:count]


def checked(fit: Fit, covariance: Covariance) -> Covariance:
    """With the coefficients whose robust errors are larger than chance allows, and by how much."""
    if fit.sample.population is None or fit.fits_exactly or (positions := _positions(fit)) is None:
        return covariance
    shares, squares, cases = _gathered(fit, positions)
    if len(shares) <= fit.estimate.rank:
        return covariance
    shares /= np.maximum(shares.sum(axis=0), np.finfo(float).tiny)
    ratios = squares @ shares
    if not (large := ratios > _LEAST_RATIO).any():
        return covariance
    noise = np.einsum("i,ij,ij->j", np.square(squares - 1) / cases, shares, shares)
    shown = ratios - 1 > _PLAIN * np.sqrt(noise)
    if not ("freq_weights" in fit.design.extras or (large & shown).any()):
        shown |= _beyond_permutation(shares, squares)
    if not (large & shown).any():
        return covariance
    worst = [j for j in np.argsort(-ratios).tolist() if large[j]]
    return replace(covariance, shortfall=float(ratios[worst[0]]), understated=worst)

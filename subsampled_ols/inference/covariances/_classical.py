"""Check the classical errors of a fit to all rows against robust ones, on some of those rows."""

from dataclasses import replace

import numpy as np

from subsampled_ols._helpers.types import Array
from subsampled_ols.design import Layout, observed_rows
from subsampled_ols.fitting import Fit
from subsampled_ols.formula import evaluate
from subsampled_ols.inference._records import Covariance
from subsampled_ols.sampling import small_enough_for_full

_ROWS = 5000  # of large data
_NARROW = 50  # columns, up to which those rows take no time
_LEAST_RATIO = 1.2**2  # below it, coverage is still 90%
_SHIFTS = 63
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
    """Whether each column's weighted mean is higher than any is when the squares are shuffled."""
    centred = shares - shares.mean(axis=0)
    centred /= np.maximum(np.linalg.norm(centred, axis=0), 1e-6 / len(shares))
    rng = np.random.default_rng(0)
    shuffled, n = np.tile(rng.permutation(squares), 2), len(squares)
    rolled = np.array([shuffled[first : first + n] for first in rng.integers(n, size=_SHIFTS)])
    return squares @ centred > (centred.T @ rolled.T).max()


def checked(fit: Fit, covariance: Covariance) -> Covariance:
    """With the coefficients whose robust errors are larger than chance allows, and by how much."""
    if fit.sample.population is None or fit.fits_exactly or (positions := _positions(fit)) is None:
        return covariance
    data, estimate, loadings = fit.sample.population.data, fit.estimate, fit.coefficients[1]
    values = evaluate(fit.design.used, data.source.take(positions, data.rows.columns))
    if values.rows.count <= estimate.rank:
        return covariance
    x, observed = observed_rows(fit.design, values)
    terms, whitened = (
        fit.estimator.terms(observed, x @ estimate.lines(), estimate),
        x @ estimate.root,
    )
    cases = np.broadcast_to(observed.frequency, len(x))
    leverage = np.einsum("ij,ij->i", whitened, whitened) * fit.estimator.leverage_weight(terms)
    variance = np.maximum(estimate.scale * terms.variance, np.finfo(float).tiny ** 0.5)
    kept = (1 - leverage / cases) * (1 - fit.design.absorbed_rank / fit.cases)
    squares = np.where(
        kept > 0.01, terms.residual**2 / (cases * variance * np.maximum(kept, 0.01)), 1
    )
    shares = np.square(np.nan_to_num(loadings) @ whitened.T).T * np.reshape(variance, (-1, 1))
    shares /= np.maximum(shares.sum(axis=0), np.finfo(float).tiny)
    ratios = squares @ shares
    if not (large := ratios > _LEAST_RATIO).any():
        return covariance
    shown = ratios - 1 > _PLAIN * np.sqrt(np.square(squares - 1) / cases @ np.square(shares))
    if not (np.ndim(observed.frequency) or (large & shown).any()):
        shown |= _beyond_permutation(shares, squares)
    if not (large & shown).any():
        return covariance
    worst = [j for j in np.argsort(-ratios).tolist() if large[j]]
    return replace(covariance, shortfall=float(ratios[worst[0]]), understated=worst)

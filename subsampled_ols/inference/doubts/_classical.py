"""Check the classical errors of a fit to all rows against robust ones, on some of those rows.

A FULL fit with ``nonrobust`` compares each coefficient's HC2 variance with its classical one. Their
ratio is a weighted mean of the squared standardised residuals. It is beyond chance if it exceeds 1
by 3.5 of its own standard errors, or exceeds what any coefficient reaches in 63 shuffles of those
residuals. Small data are checked whole, and large data on about 5,000 random rows, which are the
same for every source. Wide designs for which that would take over a tenth more time are not
checked. The figure in the warning comes from all rows, by a pass that is made only when the warning
is shown or the result is saved.
"""

from collections.abc import Iterator
from dataclasses import replace

import numpy as np

from subsampled_ols._helpers.linalg import variances
from subsampled_ols._helpers.types import Array
from subsampled_ols.design import DesignData, Layout, observed_rows
from subsampled_ols.fitting import Fit, leverage_weight
from subsampled_ols.formula import Design, Values, evaluate
from subsampled_ols.inference._records import Covariance, Request
from subsampled_ols.inference.influences._base import Influences
from subsampled_ols.sampling import small_enough_for_full
from subsampled_ols.sources import Block

_ROWS = 5000  # of large data
_MOST_CANDIDATES, _CANDIDATE_CELLS = 100_000, 1_000_000  # among which those are sought
_NARROW = 50  # columns, up to which those rows take no time
_LEAST_RATIO = 1.2**2  # below it, coverage is still 90%
_SHIFTS = 63
_RUN_CELLS = 2**17
_PLAIN = 3.5  # standard errors, by which an excess needs no permutation to show it


def _is_cheap(design: Design, n: int) -> bool:
    """Whether the check adds no more than about a tenth to the time of a large fit."""
    work = n * len(Layout(design, response=False).dense)
    return design.p <= _NARROW or work >= 40 * _ROWS * design.p


def _candidates(data: DesignData, count: int = _MOST_CANDIDATES) -> Array:
    """Random positions, which depend on the size of the data alone. More contain fewer."""
    most = _CANDIDATE_CELLS // len(data.rows.columns) if "subset" in data.design.extras else 0
    uniform = np.random.default_rng(0).random(min(max(most, 2 * _ROWS), count))
    positions = np.sort((uniform * data.source.n_rows).astype(np.intp))
    return positions[np.diff(positions, prepend=-1) > 0]


def watch_for_check(data: DesignData) -> None:
    """Call it before the pass that fits all rows, so that the check needs no pass of its own."""
    if not data.source.resident and _is_cheap(data.design, data.source.n_rows):
        data.rows.watch(_candidates(data))


def _chosen(data: DesignData) -> Array:
    return _candidates(data, min(_ROWS * data.source.n_rows // data.n, _MOST_CANDIDATES))


def hold_for_check(data: DesignData) -> None:
    """Call it after that pass, if several fits will check the same rows."""
    if data.source.resident:
        data.rows.hold(_chosen(data))


def _block(_: Values, block: Block) -> Block:
    return block


def _blocks(fit: Fit) -> Iterator[Block]:
    """All the rows of small data, and about 5,000 of large data, whatever their source."""
    data, n, p = fit.sample.all_rows("The check").data, fit.sample.n, fit.design.p
    source, size = data.source, max(_RUN_CELLS // max(p, 1), 256)
    whole = small_enough_for_full(n, p) and n * p <= 2_000_000
    if whole and not source.resident:
        yield from (run for block in data.rows.map(_block, "Checking") for run in block.split(size))
        return
    if not (whole or _is_cheap(fit.design, n)):
        return
    positions = data.positions() if whole else _chosen(data)
    if data.rows.left_out is not None:
        positions = np.setdiff1d(positions, data.rows.left_out)
    if source.resident and (whole or not data.rows.holds_rows):
        runs = np.split(positions, range(size, len(positions), size))
        yield from (source.take(run, data.rows.columns) for run in runs)
    else:
        watch_for_check(data)
        yield from data.rows.take_watched(positions).split(size)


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
    x, observed = observed_rows(fit.scored_design, values)
    terms = fit.estimator.terms(observed, x[:, : fit.design.p] @ estimate.lines(), estimate)
    whitened, cases = x @ estimate.score_root, np.broadcast_to(observed.frequency, len(x))
    leverage = np.einsum("ij,ij->i", whitened, whitened) * leverage_weight(fit.estimator, terms)
    variance = np.maximum(estimate.scale * terms.variance, np.finfo(float).tiny ** 0.5)
    kept = (1 - leverage / cases) * (1 - fit.design.absorbed_rank / fit.cases)
    squares = terms.residual**2 / (cases * variance * np.maximum(kept, 0.01))
    parts = np.square(whitened @ loadings.T) * np.reshape(variance, (-1, 1))
    return parts, np.where(kept > 0.01, squares, 1), cases


def checked(fit: Fit, covariance: Covariance) -> Covariance:
    """With the coefficients whose robust errors are larger than chance allows, in some rows."""
    if fit.sample.population is None or fit.fits_exactly:
        return covariance
    runs = (evaluate(fit.design.used, block) for block in _blocks(fit))
    if not (parts := [_rows(fit, values) for values in runs if values.rows.count]):
        return covariance
    shares, squares, cases = map(np.concatenate, zip(*parts, strict=True))
    del parts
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
    return _with_ratios(covariance, ratios)


def _with_ratios(covariance: Covariance, ratios: Array) -> Covariance:
    worst = [j for j in np.argsort(-ratios).tolist() if ratios[j] > _LEAST_RATIO]
    shortfall = float(ratios[worst[0]]) if worst else 0.0
    return replace(covariance, shortfall=shortfall, understated=worst)


def measured(influences: Influences, covariance: Covariance, request: Request) -> Covariance:
    """With the ratios of all rows, which a few can miss by far. It takes a pass."""
    fit, loadings = influences.fit, np.nan_to_num(influences.fit.coefficients[1])
    plain = not (fit.design.effects or fit.design.instruments)
    kind = "HC2" if plain and small_enough_for_full(fit.sample.n, 0) else "HC1"
    robust, usual = (
        variances(loadings, k) for k in (influences.outer(kind, request), covariance.total)
    )
    return _with_ratios(covariance, robust / np.where(usual > 0, usual, np.inf))

"""A sample may miss an error that is rare and large, such as a wrong label on a weighty row.

Its variance then looks small, so it is judged by how many such errors it amounts to.

V_sampling is measured in units of one error on a row of typical weight, in each of its principal
directions. Up to 4 such units, half of one is added, and that falls to nothing at 8. This applies
to a response with at most 10 values, and to any proxy that differs from its measurements in fewer
than 8 effective rows.
"""

import numpy as np

from subsampled_ols._helpers.types import Array
from subsampled_ols.fitting._fit import SubsampleFit

_MOST_LABELS = 10
_ENOUGH_ERRORS = 8.0  # from here on, nothing is added for those that were missed
_DISTRUST = 5.0  # errors may be this many times as likely as a proxy claims


def are_labels(values: Array) -> bool:
    return len(np.unique(values)) <= _MOST_LABELS


def _error_size(fit: SubsampleFit) -> Array:
    """For each row, the square of a wrong label's score residual over that of a usual one."""
    sample, variance = fit.sample, fit.influence.variance
    if not are_labels(sample.y) or len(labels := np.unique(sample.y)) < 2:
        return np.ones(len(sample.y))
    places = labels.searchsorted(sample.y)
    wrong = sample.observed._replace(y=labels[np.where(places > 0, places - 1, 1)])
    terms = fit.estimator.terms(wrong, sample.x @ fit.estimate.lines(), fit.estimate)
    squares = np.square(terms.residual - fit.terms.residual)
    return np.maximum(squares / np.maximum(variance, 1e-12 * np.mean(variance)), 1.0)


def _usual_rows(fit: SubsampleFit) -> Array:
    """Each row's influence on θ if its residual had the size that the model expects."""
    return fit.influence.whitened * np.sqrt(np.reshape(fit.influence.variance, (-1, 1)))


def one_error(fit: SubsampleFit, loadings: Array, chances: Array | None = None) -> Array:
    """For each linear function, what one error on a row that counts for it adds to V_sampling.

    ``chances`` are each row's of an error. The result is less if the weighty rows hardly have any.
    """
    shares = np.square(_usual_rows(fit) @ loadings.T) * fit.sample.draw.variance_weight[:, None]
    errors, totals = shares * _error_size(fit)[:, None], shares.sum(axis=0)
    size = (errors * shares).sum(axis=0) / np.where(totals > 0, totals, 1.0)
    if chances is None:
        return size
    return np.minimum(size, _DISTRUST * chances @ np.square(errors) / np.where(size > 0, size, 1.0))


def claimed_chances(y: Array, proxy: Array) -> Array | None:
    """If a probability predicts yes or no: its own chances of error, raised to the rate seen."""
    chances = proxy * (1 - proxy)
    if not np.isin(y, [0, 1]).all() or chances.min() < 0 or np.mean(chances > 0) < 0.9:
        return None
    return chances * max(1.0, np.square(y - proxy).sum() / chances.sum())


def unseen_errors(fit: SubsampleFit, variance: Array) -> Array:
    """Influences that add half an error, in the directions in which V_sampling holds few."""
    usual, weight = _usual_rows(fit), fit.sample.draw.variance_weight
    values, vectors = np.linalg.eigh((usual.T * weight) @ usual)
    kept = values > 1e-10 * values[-1]
    root = vectors[:, kept] / np.sqrt(values[kept])
    found, rotation = np.linalg.eigh(root.T @ variance @ root)
    directions = root @ rotation  # they do not depend on how the columns are written
    size = one_error(fit, directions.T)
    share = np.clip(1 - found / size / _ENOUGH_ERRORS, 0.0, 0.5)
    return (usual @ directions * np.sqrt(share * size)) @ np.linalg.pinv(directions)

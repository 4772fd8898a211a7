"""How well a proxy agrees with the measurements."""

import numpy as np

from subsampled_ols._helpers.spelling import answer, plain
from subsampled_ols._helpers.types import Array
from subsampled_ols.fitting import are_labels
from subsampled_ols.sources import Column

_FEW_ERRORS = 8


def _agrees(measured: Column, proxy: Column) -> Array:
    """For each row. A number that predicts a label counts as the nearest label."""
    if {measured.kind, proxy.kind} & {"label", "time"}:
        pairs = zip(measured.objects(), proxy.objects(), strict=True)
        return np.array(
            [plain(a) == plain(b) or answer(a) is answer(b) is not None for a, b in pairs]
        )
    ours, theirs = measured.floats(), proxy.floats()
    if are_labels(ours):
        labels = np.unique(ours)
        theirs = labels[np.abs(theirs[:, None] - labels).argmin(axis=1)]
    return np.isclose(ours, theirs, rtol=1e-9, atol=0)


def seldom_errs(measured: Column, proxy: Column, weight: Array) -> bool:
    """Whether it is wrong in only a few rows, counted in units of those with the most weight."""
    wrong = weight @ ~_agrees(measured, proxy)
    return bool(wrong < weight.sum() / 2 and wrong * weight.sum() < _FEW_ERRORS * (weight @ weight))


def agreement(proxy_name: str, name: str, measured: Column, proxy: Column, weight: Array) -> str:
    """A sentence for the summary. The rows are weighted, so it speaks of the population."""
    found, numbers = [], not {measured.kind, proxy.kind} & {"label", "time"}
    if not numbers or are_labels(measured.floats()):
        share = np.average(_agrees(measured, proxy), weights=weight)
        rounded = numbers and not np.isin(proxy.floats(), measured.floats()).all()
        found.append(f"agrees with it{', once rounded,' * rounded} in about {share:.0%} of rows")
    if numbers and np.ptp(ours := measured.floats()) and np.ptp(theirs := proxy.floats()):
        covariance = np.cov(ours, theirs, aweights=weight)
        correlation = covariance[0, 1] / np.sqrt(covariance[0, 0] * covariance[1, 1])
        found.append(f"has a correlation of {correlation:.2f} with it")
    verdict = " and ".join(found) or "does not vary"
    return f"Judging by the measured rows of {name}, {proxy_name} {verdict}."

"""Advice for a share whose interval from least squares leaves the range from 0 to 1."""

from collections.abc import Iterator

import numpy as np

from subsampled_ols._helpers.messages import listing
from subsampled_ols.formula import Design
from subsampled_ols.results._base import BaseResults
from subsampled_ols.sampling import Subsample


def _means(design: Design) -> list[str]:
    """The coefficients that are the mean response of some rows."""
    if design.constant is None or not design.indicators.all():
        return []
    return [name for name, part in zip(design.names, design.constant, strict=True) if part]


def beyond_bounds(results: BaseResults) -> Iterator[str]:
    sample, design = results._fit.sample, results._fit.design
    if not (isinstance(sample, Subsample) and (means := _means(design))):
        return
    y, ends = sample.y + design.response_shift, results.conf_int().loc[means]
    yes_or_no = y.min() >= 0 and y.max() <= 1 and np.isin(y, (0, 1)).mean() > 0.5
    if yes_or_no and len(outside := ends.index[(ends[0] < -1e-9) | (ends[1] > 1 + 1e-9)]):
        data = "data" if sample.chosen_as == "sample" else "plan"
        formula = design.formula if design.response else f"{sample.response} ~ ..."
        proxy = ", proxy=..., population=..." if results._inference.uncorrected else ""
        yield (
            f"The 95% interval of {listing(outside)} leaves a share's range of 0 to 1. For one "
            f"within it, call smglm({formula!r}, {data}, family='binomial'{proxy})"
            ".get_prediction(rows).summary_frame(), where rows has a row for each share."
        )

"""Why some coefficients of a generalised linear model run off to infinity."""

import operator
from functools import partial

import numpy as np

from subsampled_ols._helpers.types import Array
from subsampled_ols.design import Layout, Linear, Submatrix
from subsampled_ols.sampling import Census, Subsample

_CAUSES = (
    "A level with no events, or with nothing else, does this, and so does a predictor that tells "
    "the responses apart perfectly."
)
_DRIFT = 0.1  # of a linear predictor; the separated rows have moved by 20 or more


def _contradictions(events: bool, direction: Array, block: Submatrix) -> int:
    """The rows whose likelihood would vanish if the coefficients ran off in this direction."""
    drift, y = block.times(Linear(block.layout, direction)), block.response
    return int(
        np.count_nonzero(
            ((drift < -_DRIFT) & (y > 0)) | ((drift > _DRIFT) & ((y < 1) | (not events)))
        )
    )


def explain_separation(events: bool, sample: Census | Subsample, direction: Array) -> str:
    """While the data are at hand, a pass tells whether only the sample is to blame."""
    if isinstance(sample, Subsample):
        if sample.population is None:
            return (
                f"The responses are separated in the sample. {_CAUSES} Measure more rows, merge "
                "that level, or drop the term."
            )
        data, job = sample.population.data, partial(_contradictions, events, direction)
        if data.fold(Layout(data.design, response=True), job, operator.add, "Separation"):
            return (
                "The responses are separated in the sample only, which lacks the events of some "
                "level or the rows where the responses overlap. Use method='auto', a larger r or "
                "method='FULL'."
            )
    return (
        f"The responses are separated in the data. {_CAUSES} Merge that level, leave its rows out "
        "with subset=, or drop the term."
    )

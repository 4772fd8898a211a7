"""Values of a proxy that lie far beyond all the measured rows', such as a code of -999.

The correction believes them, though no measurement has shown whether it should.

So the proxy's model is fitted again without the rows that lie more than half that range beyond its
ends, and the square of the change in θ̂ is added to V_sampling.
"""

import operator
from contextlib import suppress
from functools import partial, reduce

import numpy as np

from subsampled_ols._helpers.messages import withholding
from subsampled_ols._helpers.types import Array
from subsampled_ols.design import DesignData
from subsampled_ols.errors import DataError
from subsampled_ols.fitting import Fit, fit_sample
from subsampled_ols.formula import CompleteRows, Values
from subsampled_ols.sampling import Census, Population
from subsampled_ols.sources import Block, Column, Derived, View

Fences = dict[str, tuple[float, float]]


def _any_beyond(fences: Fences, values: Values, block: Block) -> bool:
    rows = values.rows.positions() - block.start
    found = ((block.columns[name].floats()[rows], *fence) for name, fence in fences.items())
    return any(column.min() < low or column.max() > high for column, low, high in found)


def _within(name: str, fence: tuple[float, float], block: Block, _: Array) -> Column:
    values = block.columns[name].floats()
    return Column("float", np.where((values < fence[0]) | (values > fence[1]), np.nan, values))


def without_far_values(on_all: Fit, sampled: dict[str, Column]) -> Fit | None:
    """The proxy model's fit without the rows that hold such values. None if there are none."""
    data, fences = on_all.sample.all_rows("A proxy").data, Fences()
    levels = {name for factor in data.design.used if factor.levels for name in factor.columns}
    for name, column in sampled.items():
        if column.kind in ("float", "integer") and name not in levels:
            values = column.floats()
            if reach := np.ptp(values) / 2:
                fences[name] = values.min() - reach, values.max() + reach
    if not fences or not reduce(operator.or_, data.rows.map(partial(_any_beyond, fences), "Proxy")):
        return None
    near = {name: Derived([name], partial(_within, name, fence)) for name, fence in fences.items()}
    rows = CompleteRows(View(data.source, {}, near), data.rows.factors, "drop")
    with suppress(DataError), withholding():
        return fit_sample(Census.of(Population(DesignData(data.design, rows))), on_all.estimator)
    return None

"""Tell the variation that the effects leave in a column from the rounding of single precision.

The data are moved by one unit in their last place, which shows what rounding does to any term.
"""

from dataclasses import replace
from functools import partial, reduce

import numpy as np

from subsampled_ols._helpers import linalg
from subsampled_ols._helpers.types import Array
from subsampled_ols.design._build import build
from subsampled_ols.design._layout import Layout
from subsampled_ols.design._passes import DesignData, split_matrix
from subsampled_ols.errors import SubsampledOLSError
from subsampled_ols.formula import Design, RowCounts, Rows, Values, columns_of
from subsampled_ols.sources import Block, Column

_GLANCE = 512  # rows of each block


def _last_place(column: Column) -> Array | None:
    """Its size in each value, if they were rounded to less than double precision.

    The values tell, since a reader or the user may have widened their type. Those that leave the
    last bit unused, such as years, are exact.
    """
    if column.kind != "float":
        return None
    values = column.values
    narrow = values.astype(np.float16 if values.itemsize == 2 else np.float32)
    if not np.array_equal(narrow, values, equal_nan=True):
        return None
    units = np.spacing(np.abs(narrow)).astype(float)
    full = narrow.view(f"u{narrow.itemsize}") % 2 == 1
    if values.itemsize > narrow.itemsize:
        full &= units != 1  # whole numbers of that size fit by chance
    return np.nan_to_num(units) if full.any() else None


def _moved(design: Design, rows: Block, steps: dict[str, Array], times: int) -> Array:
    """X with the numbers moved, but not the levels. Splines need the data's range to stay."""
    columns = dict(rows.columns)
    for name, step in steps.items():
        values = columns[name].floats()
        moved = np.clip(values + times * step, np.nanmin(values, axis=0), np.nanmax(values, axis=0))
        columns[name] = Column("float", moved)
    block = replace(rows, columns=columns)
    operands: dict[str, tuple[Column, ...]] = {
        name: (factor.compute(block if factor.levels is None else rows)[0],)
        for name, factor in design.factors.items()
    }
    found = Values(Rows(0, rows.size, np.empty(0, np.intp)), RowCounts(), operands)
    return split_matrix(replace(design, absorbed=None, extras={}), found, response=False)[0]


def _errors(
    design: Design, values: Values, block: Block, weights: Array | None, stride: int
) -> Array:
    """For every so many rows, errors in √W X that are a few times those of rounding."""
    ranks, none = np.arange(0, values.rows.count, stride), np.zeros((1, design.p))
    rows, rng = block.take(values.rows.positions(ranks) - block.start), np.random.default_rng(0)
    numeric = [factor for factor in design.factors.values() if factor.levels is None]
    with np.errstate(all="ignore"):
        steps = {
            name: units * rng.choice([-1.0, 1.0], units.shape)
            for name in columns_of(numeric)
            if (units := _last_place(rows.columns[name])) is not None
        }
        if not steps:
            return none
        at = partial(_moved, design, rows, steps)
        try:
            up, down = at(2) - at(1), at(-1) - at(-2)
        except SubsampledOLSError:  # a function that takes only the values that occur
            return none
        # A jump, as of a threshold, is no rounding error, and it shows on one side at most.
        errors = np.nan_to_num(np.where(np.abs(up) < np.abs(down), up, down), posinf=0, neginf=0)
    return np.asarray(errors if weights is None else errors * np.sqrt(weights[ranks, None]))


def squared_rounding(design: Design, values: Values, block: Block, weights: Array | None) -> Array:
    """Roughly, from a few rows, each column's weighted sum of squared errors."""
    stride = -(-values.rows.count // _GLANCE)
    return np.asarray(
        stride * np.square(_errors(design, values, block, weights, stride)).sum(axis=0)
    )


def _triangles(layout: Layout, values: Values, block: Block) -> list[Array]:
    built = build(layout, values, keep=True)
    rooted = built.dense * np.sqrt(np.reshape(built.weight, (-1, 1)))
    errors = _errors(layout.design, values, block, built.weights, 1)
    return [linalg.triangle(rooted[:, : layout.design.p]), linalg.triangle(errors)]


def _stacked(first: list[Array], second: list[Array]) -> list[Array]:
    return list(map(linalg.stack_triangles, first, second))


def rounding_left(data: DesignData, noise: Array) -> Array:
    """The error of each column of which the effects and earlier columns leave no more, else 0.

    The errors of x and x² go together, so a combination of columns is judged by the same
    combination of their errors. ``noise`` has the norms of the errors from other causes.
    """
    layout, p = Layout(data.design, response=True), data.design.p
    parts = data.rows.map(partial(_triangles, layout), "Rounding", layout.block_rows, _stacked)
    left, errors = reduce(_stacked, parts)
    others, found = np.diag(noise), np.zeros(p)
    for j in range(p):
        length, error = np.linalg.norm(left[:, j]), np.linalg.norm(errors[:, j])
        if length <= np.abs(others[:, j]).sum():
            continue
        if length <= error:
            found[j] = error
            continue
        along = left[:, j] @ left[:, j + 1 :] / length**2
        for matrix in (left, errors, others):
            matrix[:, j + 1 :] -= np.outer(matrix[:, j], along)
    return found

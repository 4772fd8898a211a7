"""Blocks of the design matrix, and the products that passes need from them.

Blocks are long, so that threads seldom trade the interpreter lock. The compiled kernel works
through them in tiles that stay in the cache.
"""

from subsampled_ols.design._arrays import from_arrays, new_rows
from subsampled_ols.design._build import build, screen_for, strips
from subsampled_ols.design._layout import Layout
from subsampled_ols.design._native import kernel
from subsampled_ols.design._parts import Combination, part_of, regressors_of
from subsampled_ols.design._passes import DesignData, observed_rows
from subsampled_ols.design._stacked import stacked, unstacked
from subsampled_ols.design._submatrix import (
    Grouped,
    Linear,
    Quadratic,
    Submatrix,
    add_pieces,
    row_sums,
)
from subsampled_ols.design._whitening import Whitening
from subsampled_ols.design.absorbing._absorb import absorb, changed_effects, solver_of
from subsampled_ols.design.absorbing._pruning import at_end
from subsampled_ols.design.absorbing._sums import (
    Crossing,
    LevelSums,
    Pairs,
    Weighted,
    by_size,
    in_formula_order,
)

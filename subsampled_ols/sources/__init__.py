"""Tables as blocks of columns, from frames, files and Dask."""

from subsampled_ols.sources._base import (
    SCAN_ROWS,
    Block,
    Source,
    UnsplittableError,
    join,
    row_hashes,
    within,
)
from subsampled_ols.sources._bounds import WAS_READ, Bounds, Narrowing
from subsampled_ols.sources._codebook import Codebook, Distinct, learn_codebooks
from subsampled_ols.sources._columns import Column, computed, concatenate, to_column, with_labels
from subsampled_ols.sources._in_step import in_step, is_in_step, map_in_step
from subsampled_ols.sources._open import open_source
from subsampled_ols.sources._options import ReadOptions
from subsampled_ols.sources._together import BlockJob, map_together
from subsampled_ols.sources._view import Derived, Origin, View, column_from, columns_behind
from subsampled_ols.sources.files._io import decompressed, naming
from subsampled_ols.sources.frames._memory import from_mapping, require_aligned
from subsampled_ols.sources.segments._base import Part, Segments

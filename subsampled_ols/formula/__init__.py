"""From the text of a formula to a plain-data description: terms, levels and transform states."""

from subsampled_ols.formula._absorbed import Absorbed, Effect
from subsampled_ols.formula._arithmetic import arithmetic
from subsampled_ols.formula._constraints import columns_named, constraint, functions_named, spell
from subsampled_ols.formula._design import (
    CONSTANT_ONLY,
    Design,
    Instruments,
    columns_of,
    known_factors,
)
from subsampled_ols.formula._factor import Factor, looks_numeric
from subsampled_ols.formula._limits import MOST_COLUMNS, too_wide
from subsampled_ols.formula._patsy import Subterm
from subsampled_ols.formula._scope import caller_scope
from subsampled_ols.formula._specification import Extras, Specification
from subsampled_ols.formula.evaluation._evaluate import (
    RowCounts,
    Rows,
    Values,
    evaluate,
    numbers,
    require_numbers,
)
from subsampled_ols.formula.evaluation._extras import (
    Observed,
    excluded_rows,
    extra_name,
    open_extras,
    row_extras,
)
from subsampled_ols.formula.evaluation._rows import CompleteRows, changed, require_finite
from subsampled_ols.formula.evaluation._screen import Screen, Screened
from subsampled_ols.formula.learning._effects import combination
from subsampled_ols.formula.learning._instruments import require_enough
from subsampled_ols.formula.learning._learn import Learnt, learn, open_rows, probe
from subsampled_ols.formula.learning._planned import AllRows
from subsampled_ols.formula.learning._several import Single, response_of, singles, with_same_gaps
from subsampled_ols.formula.parsing._algebra import parse
from subsampled_ols.formula.parsing._case import column_names, match_case
from subsampled_ols.formula.parsing._effects import INSTRUMENTS, spelt_out, split_formula
from subsampled_ols.formula.parsing._responses import LeftSide, require_distinct, split_responses
from subsampled_ols.formula.parsing._rewrite import is_bare, mentioned, quote, rewrite

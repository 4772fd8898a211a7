"""Everything that exists for another package's sake. Each trick stands beside its reason."""

from subsampled_ols.interop._design_info import design_info
from subsampled_ols.interop._matrices import design_rows, rows_in_memory
from subsampled_ols.interop._pointers import (
    INSTEAD,
    NOT_FOR_OTHERS,
    OF_THE_MODEL,
    ONLY_LEAST_SQUARES,
    missing_attribute,
    no_attribute,
)
from subsampled_ols.interop._refusals import (
    UnavailableError,
    every_row,
    fit_all_rows,
    needs_data,
    needs_full,
    not_with_effects,
    require_room,
)
from subsampled_ols.interop.statsmodels._model import ModelDescription, StatsmodelsModel
from subsampled_ols.interop.statsmodels._predictions import (
    delta_predictions,
    distribution,
    mean_predictions,
    predictions,
)
from subsampled_ols.interop.statsmodels._twin import Twin, apparent_class

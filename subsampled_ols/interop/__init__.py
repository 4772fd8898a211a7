"""Everything that exists for another package's sake. Each trick stands beside its reason."""

from typing import TYPE_CHECKING

from subsampled_ols._helpers.types import Data
from subsampled_ols.interop._matrices import rows_in_memory
from subsampled_ols.interop._pointers import (
    NOT_FOR_OTHERS,
    ONLY_LEAST_SQUARES,
    no_attribute,
    results_attribute,
)
from subsampled_ols.interop._refusals import (
    UnavailableError,
    every_row,
    fit_all_rows,
    needs_data,
    needs_full,
    not_with_effects,
)
from subsampled_ols.interop._stargazer import register_with_stargazer
from subsampled_ols.interop.statsmodels._comparisons import (
    compare_classically,
    compare_lm_test,
    t_test_pairwise,
)
from subsampled_ols.interop.statsmodels._model import ModelDescription, StatsmodelsModel
from subsampled_ols.interop.statsmodels._predictions import (
    delta_predictions,
    distribution,
    mean_predictions,
    predictions,
)
from subsampled_ols.interop.statsmodels._summary2 import summary2
from subsampled_ols.interop.statsmodels._twin import Twin, apparent_class

if TYPE_CHECKING:
    from subsampled_ols.results import BaseResults


def marginaleffects_model(results: "BaseResults", data: Data | None) -> object:
    if results._fit.design.absorbed:
        raise not_with_effects("for_marginaleffects", "Use t_test")
    try:
        from subsampled_ols.interop._marginaleffects import adapt
    except ModuleNotFoundError as error:
        raise ModuleNotFoundError(
            f"for_marginaleffects needs {error.name}. Run: pip install marginaleffects"
        ) from error
    return adapt(results, data)

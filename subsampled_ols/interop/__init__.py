"""Everything that exists for another package's sake. Each trick stands beside its reason.

``interop`` knows nothing of results. ``StatsmodelsModel`` gives our models the arrays that
statsmodels' diagnostics read, and ``Twin`` builds statsmodels' own result for ``to_statsmodels()``
and the tools that need one. statsmodels' tools refit by ``model.__class__(y, X).fit()``, which must
never sample, so a model shows statsmodels' class to them alone.

Where a tool wants a model that has not been fitted, as TreatmentEffect does, it takes
``res.model``.
"""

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

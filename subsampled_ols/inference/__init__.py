"""Covariances, Wald tests, diagnostics and sample size, for any estimator."""

from subsampled_ols.inference._diagnostics import (
    few_errors,
    rank_notes,
    reliability_notes,
    shortfall_note,
    warn_of_rank,
)
from subsampled_ols.inference._infer import (
    full_has_no_ols_target,
    infer,
    require_absorbable,
    wants_population_meat,
)
from subsampled_ols.inference._options import InferenceOptions, analyse, answer
from subsampled_ols.inference._records import (
    CLUSTERED,
    Covariance,
    Deletions,
    Inference,
    PopulationMeat,
    Question,
    no_groups,
)
from subsampled_ols.inference._sample_size import measurements_saved, sample_size, wanted_variance
from subsampled_ols.inference._wald import (
    Reference,
    max_t_critical,
    overall_test,
    quadratic_form,
    ratio,
    reports_chi2,
    wald,
)
from subsampled_ols.inference.covariances._clusters import clustering_note
from subsampled_ols.inference.covariances._population_form import share_population_pass
from subsampled_ols.inference.covariances._sandwich import variance_parts
from subsampled_ols.inference.covariances._segments import degrees_of_freedom

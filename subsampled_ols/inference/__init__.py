"""Covariances, tests, doubts and sample size, for any estimator and way of choosing rows."""

from subsampled_ols.inference._bootstrap import Replicates
from subsampled_ols.inference._covariances import degrees_of_freedom
from subsampled_ols.inference._delta import Tangent, tangent
from subsampled_ols.inference._infer import infer, inference_of, selection_of, warn_of_rank
from subsampled_ols.inference._inference import Inference
from subsampled_ols.inference._instruments import (
    InstrumentChecks,
    ReducedForm,
    Test,
    anderson_rubin,
)
from subsampled_ols.inference._options import InferenceOptions, analyse, answer
from subsampled_ols.inference._records import (
    CLUSTERED,
    Covariance,
    Deletions,
    Periods,
    PopulationMeat,
    Request,
    features_of,
    no_groups,
)
from subsampled_ols.inference._reference import Estimates, Reference
from subsampled_ols.inference._sample_size import wanted_variance
from subsampled_ols.inference._wald import (
    holm,
    max_t,
    max_t_critical,
    overall_test,
    quadratic_form,
    ratio,
    reports_chi2,
    wald,
)
from subsampled_ols.inference.doubts._classical import hold_for_check, watch_for_check
from subsampled_ols.inference.doubts._rank import rank_notes
from subsampled_ols.inference.joint._joint import Joint
from subsampled_ols.inference.selections._draw import shortfall_note
from subsampled_ols.inference.selections._population_form import (
    population_summand,
    population_sums,
    wants_population_meat,
)
from subsampled_ols.inference.selections._proxy import measurements_saved
from subsampled_ols.inference.selections._refined import meat_for

"""Estimators. Each gives coefficients, a bread and each row's score."""

from subsampled_ols.fitting._estimate import Estimate, RowTerms
from subsampled_ols.fitting._estimator import Estimator, LeastSquares, estimator_from, settings_of
from subsampled_ols.fitting._fit import (
    Fit,
    Influence,
    SubsampleFit,
    fit_exactly,
    fit_refined,
    fit_sample,
    fit_subsample,
    hint_of_instruments,
    left_side,
    leverage_weight,
    open_design,
    with_cautions,
)
from subsampled_ols.fitting._iteration import Sums, WhitenedRows
from subsampled_ols.fitting._newton import newton
from subsampled_ols.fitting._proxy import CorrectedFit, Correction, corrected, refitted
from subsampled_ols.fitting._quantile import Quantile, QuantileEstimate
from subsampled_ols.fitting._ridge import Ridge
from subsampled_ols.fitting._two_stage import Stages
from subsampled_ols.fitting._unseen import are_labels, one_error
from subsampled_ols.fitting.glm._glm import Glm
from subsampled_ols.fitting.refining._refine import Refinement, pays

"""Estimators, one to a file. Each gives coefficients, a bread and each row's score."""

from subsampled_ols.fitting._estimator import Estimate, Estimator, RowTerms
from subsampled_ols.fitting._fit import Fit, Influence, SubsampleFit, fit_sample, with_cautions
from subsampled_ols.fitting._glm import Glm, GlmEstimate
from subsampled_ols.fitting._kinds import estimator_of, settings_of
from subsampled_ols.fitting._least_squares import LeastSquares
from subsampled_ols.fitting._proxy import CorrectedFit, Correction, corrected, refitted
from subsampled_ols.fitting._quantile import Quantile, QuantileEstimate
from subsampled_ols.fitting._ridge import Ridge
from subsampled_ols.fitting._unseen import are_labels, one_error

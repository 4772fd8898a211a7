"""What users hold and print: a base class, and a file for each kind of result."""

from subsampled_ols.results._base import BaseResults
from subsampled_ols.results._glm import SubsampledGLMResults
from subsampled_ols.results._ols import SubsampledOLSResults
from subsampled_ols.results._quantile import SubsampledQuantRegResults

# By the name of the estimator.
RESULTS: dict[str, type[BaseResults]] = {
    "OLS": SubsampledOLSResults,
    "GLM": SubsampledGLMResults,
    "Quantile": SubsampledQuantRegResults,
}

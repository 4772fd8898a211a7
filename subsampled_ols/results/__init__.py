"""What users hold and print: a base class, and a file for each kind of result."""

from subsampled_ols import interop
from subsampled_ols.inference import Inference
from subsampled_ols.results._base import BaseResults
from subsampled_ols.results._glm import SubsampledGLMResults
from subsampled_ols.results._identity_link import IdentityLinkResults
from subsampled_ols.results._instrumented import SubsampledIVResults
from subsampled_ols.results._ols import SubsampledOLSResults
from subsampled_ols.results._quantile import SubsampledQuantRegResults
from subsampled_ols.results.several._results import Label, SubsampledMultiResults

_BY_ESTIMATOR: dict[str, type[BaseResults]] = {
    "OLS": SubsampledOLSResults,
    "GLM": SubsampledGLMResults,
    "Quantile": SubsampledQuantRegResults,
}


def results_of(inference: Inference, model: interop.StatsmodelsModel | None = None) -> BaseResults:
    """An estimator with no class of its own gets what all results have, and predictions."""
    if inference.instruments:
        return SubsampledIVResults(inference, model)
    return _BY_ESTIMATOR.get(inference.fit.estimator.name, IdentityLinkResults)(inference, model)

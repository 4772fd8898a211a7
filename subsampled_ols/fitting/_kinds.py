"""An estimator as plain data, in which a plan keeps the model that it was made for."""

from dataclasses import asdict

from subsampled_ols._helpers.types import Named
from subsampled_ols.fitting._estimator import Estimator
from subsampled_ols.fitting._glm import Glm
from subsampled_ols.fitting._least_squares import LeastSquares
from subsampled_ols.fitting._quantile import Quantile
from subsampled_ols.sampling import Study

_KINDS: Named = {kind.name: kind for kind in (LeastSquares, Glm, Quantile)}


def settings_of(estimator: Estimator) -> Named:
    """Empty for least squares."""
    if isinstance(estimator, Glm | Quantile):
        return {"name": estimator.name, **asdict(estimator)}
    return {}


def estimator_of(study: Study) -> Estimator:
    settings = dict(study.model)
    return _KINDS[settings.pop("name", LeastSquares.name)](**settings)

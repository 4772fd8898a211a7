"""The interface of an estimator, and the simplest one."""

from abc import ABC, abstractmethod
from dataclasses import asdict, dataclass, replace
from typing import Any, ClassVar, Self

import numpy as np

from subsampled_ols._helpers.types import Array, Named
from subsampled_ols.design import DesignData, absorb
from subsampled_ols.fitting._estimate import Estimate, RowTerms
from subsampled_ols.fitting._iteration import Sums, WhitenedRows
from subsampled_ols.formula import Observed
from subsampled_ols.sampling import Census, Population

_BY_NAME: dict[str, type["Estimator"]] = {}


@dataclass(frozen=True)
class Estimator(ABC):
    """It solves Σ w u s = 0, and knows nothing of how the rows were chosen.

    A subclass needs a name, ``solve`` and ``terms``. Its fields are its settings.
    """

    name: ClassVar[str]  # in summaries and files
    estimate_type: ClassVar[type[Estimate]] = Estimate
    linear: ClassVar[bool] = False  # least squares, whose fit follows from the Gram matrix
    seeks_residuals: ClassVar[bool] = False  # whether method="auto" favours large residuals
    census_covariance: ClassVar[str] = "HC0"  # the default for FULL
    cure_for_skew: ClassVar[str] = ""  # ends the advice on skewed residuals
    cure_for_weights: ClassVar[str] = ""  # replaces the advice on a weighted fit's classical errors

    def __init_subclass__(cls) -> None:
        _BY_NAME[cls.name] = cls

    @abstractmethod
    def solve(self, rows: WhitenedRows) -> Estimate:
        """The estimate from these weighted rows, whether they are held or streamed."""

    @abstractmethod
    def terms(self, observed: Observed, predictor: Array, estimate: Estimate) -> RowTerms:
        """The residual and curvature of rows with this x times the estimate's ``lines``."""

    @property
    def features(self) -> set[str]:
        """Its words in the table of what cannot be combined."""
        return {self.name} if self.linear else {self.name, "nonlinear"}

    # What only some estimators need to change

    @property
    def counts_events(self) -> bool:
        """Whether the response says if an event happened, so that it may have two levels."""
        return False

    @property
    def quantile(self) -> float | None:
        """The quantile of the response that is fitted; None if the residual is smooth."""
        return None

    def mean(self, predictor: Array) -> Array:
        """The prediction of the response, from the linear predictor."""
        return predictor

    def require_range(self, y: Array, response: str = "y") -> None:  # noqa: B027
        """Raise an error if the model does not allow these responses."""

    def adapted(self, data: DesignData) -> DesignData:
        """The working design that least squares would use, as this estimator needs it."""
        return data

    def absorbing(self, data: DesignData) -> DesignData:
        """The columns less their projections on the absorbed effects, under the right weights."""
        return absorb(data)

    def population(self, data: DesignData) -> Population:
        """The data as this estimator's sampling methods see them."""
        return Population(data)

    def varied(self, options: dict[str, Any]) -> Self:
        """A copy with the settings that statsmodels gives to ``fit``, which are taken out."""
        return self

    def nearby_response(
        self, observed: Observed, predictor: Array, spread: float, deviate: float
    ) -> Array:
        """A value that each row might have instead, if responses have this standard deviation."""
        return observed.y + spread * deviate

    def statistics(self, census: Census, estimate: Estimate) -> dict[str, float]:
        """Measures of fit that take further passes."""
        return {}


class Smooth(Estimator):
    """An estimator that minimises a smooth loss, and so can refine a sample's fit."""

    name = "Smooth"

    @property
    def is_convex(self) -> bool:
        """Whether the loss is convex, and finite for all coefficients."""
        return True

    @abstractmethod
    def step_sums(self, observed: Observed, predictor: Array) -> Sums:
        """The loss and Pearson's statistic; the residual; the curvature and any expected one."""

    @abstractmethod
    def completed(self, data: DesignData, estimate: Estimate, pearson: float) -> Estimate:
        """A refined estimate with its scale, and whatever else this estimator keeps."""

    def flat_predictor(self, observed: Observed, weight: Array) -> Array | float:
        """A linear predictor that is about right on average, from which steps can start."""
        return 0.0

    def usual_scale(self, pearson: float) -> float:
        """That of classical errors, from the mean of Pearson's statistic."""
        return pearson


class LeastSquares(Smooth):
    name = "OLS"
    linear = True
    census_covariance = "nonrobust"
    cure_for_skew = ", or a model that suits the response, such as a logarithm, smglm or smquantreg"

    def solve(self, rows: WhitenedRows) -> Estimate:
        return rows.base

    def terms(self, observed: Observed, predictor: Array, estimate: Estimate) -> RowTerms:
        residual = observed.y - predictor
        if isinstance(observed.weight, np.ndarray):
            residual *= observed.weight
        return RowTerms(residual, observed.weight, observed.weight)

    def step_sums(self, observed: Observed, predictor: Array) -> Sums:
        residual = (error := observed.y - predictor) * observed.weight
        return Sums([(squares := residual * error) / 2, squares], residual, [observed.weight])  # type: ignore[list-item]

    def completed(self, data: DesignData, estimate: Estimate, pearson: float) -> Estimate:
        return replace(estimate, scale=float(pearson) / (data.n - data.design.p))


def settings_of(estimator: Estimator) -> Named:
    """The estimator as plain data."""
    return {"name": estimator.name, **asdict(estimator)}


def estimator_from(settings: Named) -> Estimator:
    """The reverse of ``settings_of``. No settings at all mean least squares."""
    settings = dict(settings)
    return _BY_NAME[settings.pop("name", LeastSquares.name)](**settings)

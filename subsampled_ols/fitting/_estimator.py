"""What an estimator must supply: coefficients, a bread, and each row's score."""

from abc import ABC, abstractmethod
from collections.abc import Sequence
from dataclasses import dataclass
from typing import Any, ClassVar, NamedTuple, Self

import numpy as np

from subsampled_ols._helpers.linalg import (
    Solution,
    from_gram,
    from_triangle,
    triangle,
    weighted_gram,
)
from subsampled_ols._helpers.types import Array
from subsampled_ols.design import DesignData, Layout, Linear, absorb
from subsampled_ols.errors import DataError
from subsampled_ols.formula import AllRows, Design, Observed, Specification, learn
from subsampled_ols.sampling import (
    Census,
    Distribution,
    Population,
    Scheme,
    ScoringOptions,
    Subsample,
)
from subsampled_ols.sources import Source


@dataclass(frozen=True)
class Estimate:
    """A fit in working coordinates, of rank k. An estimator that needs more has a subclass.

    The bread is root root'. Covariances are those of θ, where β = root θ, so their bread is I.
    """

    coefficients: Array  # (p,) β
    theta: Array  # (k,)
    root: Array  # (p, k)
    aliased: Array  # (p,) columns that depend on earlier ones in the full data
    alias_null: Array  # (p, aliased) directions on which the full data are silent
    sample_null: Array  # (p, any) directions on which only the sample is
    constant: Array | None  # (k,) θ of a column of ones, if the model spans it
    scale: float  # σ̂²
    spread: float  # mean square of y, about its mean if the model has a constant
    mean_weight: float = 1.0  # of the user's weights
    model_based: Array | None = None  # the covariance over the scale if the model holds, if not I
    cautions: Sequence[str] = ()  # warnings that stay with the estimate

    def lines(self) -> Array:
        """The coefficients of the linear functions of x that ``Estimator.terms`` needs."""
        return self.coefficients

    def cases(self) -> float | None:
        """The sum of the frequency weights, if there are any."""
        return None

    def overdispersion(self, cases: float) -> float:
        """How many times as much the response varies as the model assumes; 1 if by chance."""
        return 1.0

    def why_infinite(self) -> str:
        """Why the directions in ``sample_null`` have no finite estimate; empty if they may."""
        return ""

    @property
    def rank(self) -> int:
        """Of the full design."""
        return int(np.count_nonzero(~self.aliased))


class RowTerms(NamedTuple):
    """A row's score is u·x, and the bread is (Σ w v xx')⁻¹."""

    residual: Array  # u
    curvature: Array | float  # v
    variance: Array | float  # of u if the model holds, over the scale


class Estimator(ABC):
    """It solves Σ w u(y, x'β) x = 0, and knows nothing of how the rows were chosen."""

    name: ClassVar[str]  # in summaries and pickles
    full_target: ClassVar[str] = "full"  # what users call the estimate from all rows
    census_covariance: ClassVar[str] = "nonrobust"  # the default for FULL

    def open(
        self,
        specification: Specification,
        source: Source,
        also: Sequence[str] = (),
        all_rows: AllRows | None = None,
    ) -> DesignData:
        """The working design of a formula. The arguments are those of ``learn``."""
        data = DesignData.of(learn(specification, source, also=also, all_rows=all_rows))
        return absorb(data) if data.design.absorbed else data

    def refuse_effects(self, formula: str) -> None:  # noqa: B027 - least squares absorbs them
        """Before any data are read, unless it can absorb the factors after a '|'."""

    def adapted(self, data: DesignData) -> DesignData:
        """The working design that least squares would use, as this estimator needs it."""
        return data

    def varied(self, options: dict[str, Any]) -> Self:
        """With those of its settings that statsmodels gives to ``fit``, which are taken out."""
        return self

    def population(self, data: DesignData) -> Population:
        """The data as this estimator's sampling methods see them."""
        return Population(data)

    def scheme(self, options: ScoringOptions, design: Design) -> Scheme:
        return options.scheme(design)

    def mean(self, predictor: Array) -> Array:
        """The prediction of the response, from the linear predictor."""
        return predictor

    def leverage_weight(self, terms: RowTerms) -> Array | float:
        """A row's leverage is this times x'Bx. It is 0 if fitting does not shrink residuals."""
        return terms.curvature

    def residual_line(self, layout: Layout, estimate: Estimate) -> Linear | None:
        """The linear function of a row that gives u over the user's weight, if there is one."""
        return None

    def found_while_scoring(self, distribution: Distribution) -> bool:
        """Whether the pass behind these scores gave the estimate from all rows as well."""
        return False

    def has_exact_tests(self) -> bool:
        """Whether normal errors give its statistics t and F distributions at any n."""
        return False

    def residuals_can_vanish(self) -> bool:
        """Whether a level whose rows all have one response is fitted with residuals of 0."""
        return False

    def counts_events(self) -> bool:
        """Whether the response says if an event happened, so that it may have two levels."""
        return False

    def quantile(self) -> float | None:
        """The quantile of the response that is fitted; None for its mean."""
        return None

    def cure_for_skew(self) -> str:
        """The end of a sentence of advice on skewed residuals, besides a larger sample."""
        return ""

    def remainder(self, rows: int, columns: int) -> float:
        """The share of the variance that the rows' influences leave out, if it counts."""
        return 0.0

    def nearby_response(
        self, observed: Observed, predictor: Array, spread: float, deviate: float
    ) -> Array:
        """A value that each row might have instead, if responses have this standard deviation."""
        return observed.y + spread * deviate

    def statistics(self, census: Census, estimate: Estimate) -> dict[str, float]:
        """Measures of fit that take further passes."""
        return {}

    @abstractmethod
    def on_census(self, census: Census) -> Estimate:
        """The estimate from all rows, by passes over them."""

    @abstractmethod
    def on_subsample(self, sample: Subsample) -> tuple[Estimate, Array]:
        """The estimate from weighted rows in memory, and those rows times its root."""

    @abstractmethod
    def terms(self, observed: Observed, predictor: Array, estimate: Estimate) -> RowTerms:
        """For rows with this x times the estimate's ``lines``."""


@dataclass(frozen=True)
class Bread:
    """A root of (Σ w v xx')⁻¹ over a sample, and the directions that it leaves out."""

    root: Array
    aliased: Array
    alias_null: Array
    sample_null: Array

    @classmethod
    def of(cls, sample: Subsample, weight: Array) -> Self:
        p, solution = sample.design.p, _factor(sample, weight, slice(None))
        aliased, alias_null = np.zeros(p, bool), np.zeros((p, 0))
        if solution.rank < p:
            aliased, alias_null = sample.aliases()
            if aliased.any():
                solution = _factor(sample, weight, ~aliased)
        root, null = np.zeros((p, solution.rank)), np.zeros((p, solution.null.shape[1]))
        root[~aliased], null[~aliased] = solution.root, solution.null
        if not 0 < solution.rank < len(weight):
            raise DataError(
                f"The sample has {len(weight):,} distinct rows of rank {solution.rank}, which "
                "leaves nothing to estimate the error from. Raise r, or use replace=False."
            )
        return cls(root, aliased, alias_null, null)


def _factor(sample: Subsample, weight: Array, columns: Array | slice) -> Solution:
    design, x = sample.design, sample.x[:, columns]
    shifted_by = np.abs(design.shift[columns]) * np.sqrt(weight.sum())
    with np.errstate(over="ignore", invalid="ignore"):
        solution = from_gram(weighted_gram(x, weight), shifted_by, design.indicators[columns])
    constant = None if design.constant is None else design.constant[columns]
    return solution or from_triangle(triangle(x * np.sqrt(weight)[:, None]), shifted_by, constant)

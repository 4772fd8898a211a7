"""A fit with its covariance, and the interface of a way of choosing rows."""

from abc import ABC, abstractmethod
from collections.abc import Iterator, Sequence
from dataclasses import dataclass
from typing import TYPE_CHECKING

import numpy as np

from subsampled_ols._helpers.caching import cached_property
from subsampled_ols._helpers.linalg import variances
from subsampled_ols._helpers.messages import listing
from subsampled_ols._helpers.types import Array, Contrasts
from subsampled_ols.fitting import Fit
from subsampled_ols.formula import Design
from subsampled_ols.inference._records import CLUSTERED, Covariance, Request
from subsampled_ols.inference._reference import Reference
from subsampled_ols.inference.influences._base import Influences

if TYPE_CHECKING:
    from subsampled_ols.inference._instruments import InstrumentChecks


class Severe(str):
    """A doubt about errors that are plainly wrong. It is raised as a Python warning too."""


def names_of(fit: Fit, chosen: Array | Sequence[int], most: int = 8) -> str:
    return listing(np.array(fit.design.names, dtype=object)[np.asarray(chosen)], most)


class Selection(ABC):
    """How a fit's rows were chosen. A further stage is a subclass that adds to its parent."""

    kind_of_influences: type[Influences]
    cure_for_aliases = "remove the redundant terms"
    clustering_note = (
        "Clustering does not affect target 'ols', since it plays no part in the draw: the standard "
        "errors are not clustered. For cluster-robust inference on the true coefficients use "
        "target='beta0'."
    )

    def __init__(self, fit: Fit) -> None:
        self.fit, self.influences = fit, self.kind_of_influences(fit)

    def better_fit(self, request: Request, covariance: Covariance | None) -> Fit | None:
        """Another fit, if this one cannot serve the request, or its covariance once known."""
        return None

    def prepared(self, request: Request) -> Request:
        """The request, with whatever the covariance needs from further passes over the data."""
        return request

    @abstractmethod
    def covariance(self, request: Request) -> Covariance:
        """The covariance of θ, with the variance that comes from choosing these rows."""

    @abstractmethod
    def doubts(self, inference: "Inference") -> Iterator[str]:
        """Signs that the errors are wrong. Some may be ``Severe``."""

    def settled(self, inference: "Inference") -> Covariance:
        """The covariance, with any figure of a doubt that is worked out only if it is shown."""
        return inference.covariance

    def further_doubts(self, inference: "Inference") -> Iterator[str]:
        """Milder signs, which are looked for only if they are to be shown."""
        return iter(())

    @abstractmethod
    def size_needed(self, inference: "Inference", term: Contrasts, variance: float) -> float:
        """The sample size, or share of the data, at which these functions have this variance."""

    def unidentified(self, names: str) -> str:
        """Why these coefficients are NaN, although their columns are not redundant."""
        why = self.fit.estimate.separation
        return f"The estimates of {names} are infinite, and are shown as NaN. {why}"

    def by_row(self, request: Request) -> Array:
        """The covariance against which a clustered one is judged."""
        return self.influences.outer("nonrobust", request)

    def second_covariance(self, inference: "Inference", rows: Array) -> Array | None:
        """For a joint test of these functions: one that holds where the default may fail."""
        return None

    def few_errors(self, inference: "Inference", loadings: Array) -> Array:
        """For each linear function, whether its V_sampling amounts to only a few wrong labels."""
        return np.zeros(len(loadings), bool)


@dataclass(frozen=True)
class Inference:
    """A fit, and its covariance about one target."""

    selection: Selection
    request: Request
    covariance: Covariance
    uncorrected: "Inference | None" = None  # that of the same fit without its proxy
    instruments: "InstrumentChecks | None" = None

    @property
    def fit(self) -> Fit:
        return self.selection.fit

    @property
    def design(self) -> Design:
        return self.fit.design

    @property
    def target(self) -> str:
        """As users see it: only least squares calls its full-data estimate "ols"."""
        if self.request.target == "ols" and not self.fit.estimator.linear:
            return "full"
        return self.request.target

    @property
    def clustering_ignored(self) -> bool:
        return self.request.kind in CLUSTERED and self.covariance.clusters is None

    @cached_property
    def parts(self) -> tuple[Array, Array]:
        """V_sampling and V_data."""
        return self.selection.influences.parts(self.covariance)

    @cached_property
    def settled(self) -> Covariance:
        return self.selection.settled(self)

    @cached_property
    def doubts(self) -> list[str]:
        weak = self.instruments.doubts() if self.instruments else ()
        return [*map(Severe, weak), *self.selection.doubts(self)]

    @cached_property
    def all_doubts(self) -> list[str]:
        return [
            *map(str, self.doubts),
            *self.selection.further_doubts(self),
            *self.fit.estimate.doubts,
        ]

    def functions(self, rows: Array) -> tuple[Array, Array]:
        return self.fit.functions(rows)

    def reference(self, loadings: Array) -> Reference:
        return Reference.of(self, loadings)

    def between(self, loadings: Array) -> Array:
        return np.asarray(loadings @ self.covariance.total @ loadings.T)

    def second_covariance(self, loadings: Array) -> Array | None:
        """A sample that drew a huge residual is further off than the population form expects.

        The HC3 that was replaced knows it.
        """
        if (replaced := self.covariance.replaced) is not None:
            return np.asarray(loadings @ replaced @ loadings.T)
        return self.selection.second_covariance(self, loadings)

    def variances(self, loadings: Array) -> Array:
        """NaN where two-way clustering, or a uniform kernel over time, leaves a negative one."""
        found = variances(loadings, self.covariance.total)
        signed = len(self.request.clusters) > 1 or self.covariance.periods
        return np.where(found > 0, found, np.nan) if signed else found

"""A fit: the evidence, the estimate, and inference about one target."""

from dataclasses import dataclass, field, replace
from functools import cached_property
from typing import Any

import numpy as np
import pandas as pd

from subsampled_ols._linalg import unidentified
from subsampled_ols._types import Array
from subsampled_ols.fitting._estimate import Estimate, Residuals, residuals
from subsampled_ols.formula._design import Design
from subsampled_ols.sampling._draws import Draw
from subsampled_ols.sampling._methods import Recipe
from subsampled_ols.sampling._population import Population


@dataclass(frozen=True)
class Facts:
    """What was done, for the summary."""

    method: str
    n: int
    dropped: int
    r: int
    response: str
    seed: int | None = None
    scores: str | None = None
    leverage_mix: float = 0.0
    focused: bool = False
    residual_aware: bool = False
    unreachable: int = 0  # rows of zeros, which the method never draws
    unmeasured: int = 0  # planned rows whose response was treated as missing at random


@dataclass(frozen=True)
class Sample:
    """The sampled rows of the working design."""

    draw: Draw
    index: pd.Index
    x: Array
    y: Array
    groups: Array | None = None


@dataclass(frozen=True)
class Covariance:
    """Of θ. The two parts are given separately only where they cannot be had from the sample."""

    kind: str
    total: Array
    parts: tuple[Array, Array] | None = None
    clusters: int | None = None
    clustering_ignored: bool = False


@dataclass(frozen=True)
class Live:
    """What a fit can reach while the data are at hand. None of it is pickled."""

    population: Population | None = None
    recipe: Recipe | None = None
    groups: Any = None  # as given
    rows: pd.DataFrame | None = None  # a plan's measured rows


@dataclass(frozen=True)
class Evidence:
    """All that does not depend on the target or the covariance type."""

    design: Design
    facts: Facts
    estimate: Estimate
    sample: Sample | None  # None for FULL
    live: Live = field(default_factory=Live)

    @cached_property
    def residuals(self) -> Residuals:
        sample, estimate = self.sample, self.estimate
        assert sample is not None
        return residuals(sample.x, sample.y, sample.draw.weight, estimate.root, estimate.theta)

    @property
    def rounding(self) -> float:
        """The mean square of errors that rounding alone would give."""
        size = np.linalg.norm(self.estimate.theta) / self.facts.n**0.5
        return float((1e-14 * size + 2e-16 * abs(self.design.response_shift)) ** 2)

    @property
    def fits_exactly(self) -> bool:
        return self.estimate.scale <= self.rounding

    @property
    def response_varies(self) -> bool:
        return self.estimate.spread > self.rounding

    def with_residuals(self, rows: Residuals) -> "Evidence":
        vars(self)["residuals"] = rows
        return self

    def with_groups(self, codes: Array) -> "Evidence":
        assert self.sample is not None
        changed = replace(self, sample=replace(self.sample, groups=codes))
        return changed.with_residuals(self.residuals)

    def functions(self, rows: Array, *, strict: bool = False) -> tuple[Array, Array]:
        """Lβ̂, and A such that it varies as Aθ. Both are NaN where Lβ is not identified."""
        estimate, working = self.estimate, self.design.working_rows(rows)
        loadings = working @ estimate.root
        if estimate.sample_null.size or estimate.alias_null.size:
            # As in R, the other coefficients are those of the model without the aliased columns.
            touches_alias = rows[:, estimate.aliased].any(axis=1) | strict
            loadings[_outside(working, estimate.alias_null) & touches_alias] = np.nan
            loadings[_outside(working, estimate.sample_null)] = np.nan
        return loadings @ estimate.theta + self.design.offset(rows), loadings

    @cached_property
    def coefficients(self) -> tuple[Array, Array]:
        return self.functions(np.eye(self.design.p))


def _outside(rows: Array, null: Array) -> Array:
    return unidentified(rows @ null, np.abs(rows) @ np.abs(null))


@dataclass(frozen=True)
class Fit:
    evidence: Evidence
    target: str
    covariance: Covariance


def variances(loadings: Array, meat: Array) -> Array:
    return np.maximum(np.einsum("ij,ij->i", loadings @ meat, loadings), 0.0)

"""The sampling methods. Each is a row's score, and π is the score over the sum of scores."""

from collections.abc import Callable
from dataclasses import dataclass
from typing import Literal

import numpy as np

from subsampled_ols._helpers.types import Array


@dataclass(frozen=True)
class RowSizes:
    """What scores are made of. With a = (X'X)⁻¹x, ``squared`` is the method's ‖a‖², h or ‖x‖²."""

    leverage: Array
    squared: Array
    n: float
    p: int
    shrinkage: float


def uniform(rows: RowSizes) -> Array:
    """UNIF: 1."""
    return np.ones_like(rows.leverage)


def basic_leverage(rows: RowSizes) -> Array:
    """BLEV, and ALEV on sketched leverages: h."""
    return rows.leverage


def shrunk_leverage(rows: RowSizes) -> Array:
    """SLEV: λh/p + (1 - λ)/n."""
    return rows.leverage * (rows.shrinkage / rows.p) + (1 - rows.shrinkage) / rows.n


def optimal_for_beta0(rows: RowSizes) -> Array:
    """Propositions 1 to 3: ‖a‖ for IC, √h for RL and ‖x‖ for PL."""
    return np.sqrt(rows.squared)


def optimal_for_ols(rows: RowSizes) -> Array:
    """Propositions 4 to 6: the same three times √(1 - h), for ICNLEV, RLNLEV and PLNLEV."""
    out = 1.0 - rows.leverage
    out *= rows.squared
    return np.sqrt(out, out=out)


@dataclass(frozen=True)
class Method:
    score: Callable[[RowSizes], Array]
    size: Literal["none", "inverse", "leverage", "length"] = "leverage"  # what ``squared`` holds
    target: str = "beta0"

    @property
    def uses_leverage(self) -> bool:
        return self.target == "ols" or self.size in ("inverse", "leverage")


METHODS = {
    "UNIF": Method(uniform, "none"),
    "BLEV": Method(basic_leverage),
    "ALEV": Method(basic_leverage),
    "SLEV": Method(shrunk_leverage),
    "IC": Method(optimal_for_beta0, "inverse"),
    "RL": Method(optimal_for_beta0),
    "PL": Method(optimal_for_beta0, "length"),
    "ICNLEV": Method(optimal_for_ols, "inverse", "ols"),
    "RLNLEV": Method(optimal_for_ols, "leverage", "ols"),
    "PLNLEV": Method(optimal_for_ols, "length", "ols"),
}

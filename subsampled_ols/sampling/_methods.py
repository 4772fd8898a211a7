"""The sampling methods, and the options that fix a set of probabilities."""

from dataclasses import dataclass
from typing import Literal

Size = Literal["one", "leverage", "root", "inverse", "length", "shrunk"]


@dataclass(frozen=True)
class Method:
    """A score is a size of the row, times √(1 - h) for the methods aimed at the OLS estimate."""

    size: Size
    damped: bool = False

    @property
    def target(self) -> str:
        return "ols" if self.damped else "beta0"

    @property
    def uses_leverage(self) -> bool:
        return self.damped or self.size not in ("one", "length")


METHODS = {
    "UNIF": Method("one"),
    "BLEV": Method("leverage"),
    "ALEV": Method("leverage"),
    "SLEV": Method("shrunk"),
    "IC": Method("inverse"),
    "RL": Method("root"),
    "PL": Method("length"),
    "ICNLEV": Method("inverse", damped=True),
    "RLNLEV": Method("root", damped=True),
    "PLNLEV": Method("length", damped=True),
}

DEFAULT_MIX = 0.1


@dataclass(frozen=True)
class Recipe:
    """All that the probabilities depend on, apart from the data."""

    method: str
    scores: str = "auto"
    shrinkage: float = 0.9
    leverage_mix: float = 0.0
    certain_leverage: float | None = 0.5
    focus: tuple[tuple[float, ...], ...] | None = None
    residual_aware: bool = False

    @property
    def uses_leverage(self) -> bool:
        return METHODS[self.method].uses_leverage or self.leverage_mix > 0 or self.residual_aware


def small_enough_for_full(n: int, p: int) -> bool:
    return n <= max(10_000, 50 * p)


def default_size(n: int, p: int) -> int:
    return min(max(10_000, 50 * p), max(n // 10, 20 * p), n)

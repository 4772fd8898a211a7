"""The sampling scheme: a method with its options, from what the user asked for."""

from dataclasses import dataclass
from typing import Self

from subsampled_ols._combinations import require_supported
from subsampled_ols._helpers.checks import OPTIMISERS, check_flag, check_fraction
from subsampled_ols._helpers.messages import choice
from subsampled_ols._helpers.types import Contrasts
from subsampled_ols.design import Layout
from subsampled_ols.errors import OptionError
from subsampled_ols.formula import Design, functions_named
from subsampled_ols.sampling.scoring._methods import METHODS

DEFAULT_MIX = 0.1


@dataclass(frozen=True)
class Scheme:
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


def full_as_fast(design: Design, scheme: Scheme, sketched: bool) -> bool:
    """Exact scores start from the exact fit. For the others see docs/benchmarks.md."""
    width = len(Layout(design, response=False).dense)
    if scheme.uses_leverage:
        return not sketched or width <= 100
    return width <= 20


def default_size(n: int, p: int) -> int:
    return min(max(10_000, 50 * p), max(n // 10, 20 * p), n)


@dataclass(frozen=True)
class ScoringOptions:
    """The options that fix the probabilities, checked as far as they can be without a design."""

    method: str = "auto"
    scores: str = "auto"
    shrinkage: float = 0.9
    leverage_mix: float | None = None
    certain_leverage: float | None = 0.5
    focus: Contrasts | None = None
    residual_aware: bool = False

    @classmethod
    def check(
        cls,
        method: str,
        scores: str,
        shrinkage: float,
        mix: float | None,
        certain: float | None,
        focus: Contrasts | None,
        residual_aware: bool,
    ) -> Self:
        self = cls(
            choice(
                "method",
                "auto" if str(method).lower() in OPTIMISERS else method,
                ["auto", *METHODS, "FULL"],
            ),
            choice("scores", scores, ["auto", "exact", "sketch"]),
            check_fraction("shrinkage", shrinkage),
            None if mix is None else check_fraction("leverage_mix", mix),
            None if certain is None else check_fraction("certain_leverage", certain),
            focus,
            check_flag("residual_aware", residual_aware),
        )
        if self.certain_leverage == 0:
            raise OptionError("certain_leverage=0 would make every row certain. None turns it off.")
        if focus is not None and self.method not in ("auto", "IC", "ICNLEV"):
            raise OptionError(f"focus= works with method 'auto', 'IC' or 'ICNLEV', not {method!r}.")
        if self.method == "ALEV" and self.scores == "exact":
            raise OptionError("ALEV is always sketched. For exact leverages use method='BLEV'.")
        if self.method == "FULL" and (mix or residual_aware or self.scores == "sketch"):
            raise OptionError("FULL does not sample, so leave out the options that change scores.")
        return self

    def favours_residuals(self, seeks_residuals: bool) -> bool:
        """With ``seeks_residuals`` the method "auto" does so unasked."""
        return self.residual_aware or (seeks_residuals and self.method == "auto")

    def scheme(
        self, design: Design, *, seeks_residuals: bool = False, planned: bool = False
    ) -> Scheme:
        require_supported({"plan" if planned else "sample"}, design.formula)
        if self.method == "FULL":
            raise OptionError(
                "FULL uses every row, so it has no probabilities. Name a sampling method."
            )
        if aware := self.favours_residuals(seeks_residuals):
            design.require_response()
        focus = None
        if self.focus is not None:
            focus = tuple(map(tuple, functions_named(design, self.focus).tolist()))
        mix = self.leverage_mix
        if mix is None:
            tuned = self.method == "auto" or focus is not None or aware
            mix = DEFAULT_MIX if tuned else 0.0
        method = self.method if self.method != "auto" else "RL" if focus is None else "IC"
        scores = "sketch" if method == "ALEV" else self.scores
        return Scheme(method, scores, self.shrinkage, mix, self.certain_leverage, focus, aware)

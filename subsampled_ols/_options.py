"""Check the options of a fit before any data are read, and resolve their defaults."""

import secrets
from dataclasses import dataclass
from numbers import Integral, Real
from typing import Any

import numpy as np

from subsampled_ols._messages import choice
from subsampled_ols.errors import FormulaError, InputTypeError, OptionError
from subsampled_ols.fitting import _inference
from subsampled_ols.formula._contrasts import functions_named
from subsampled_ols.formula._design import Design
from subsampled_ols.sampling._methods import DEFAULT_MIX, METHODS, Recipe


def check_missing(missing: Any) -> str:
    return choice("missing", missing, ["drop", "raise"])


def check_flag(name: str, value: Any) -> bool:
    if not isinstance(value, bool | np.bool_):
        raise InputTypeError(f"{name} must be True or False, not {value!r}.")
    return bool(value)


def check_count(name: str, value: Any) -> int:
    whole = isinstance(value, Integral) or (isinstance(value, float) and value.is_integer())
    if isinstance(value, bool) or not whole or value < 1:
        raise OptionError(f"{name}={value!r} must be a positive whole number.")
    return int(value)


def check_fraction(name: str, value: Any) -> float:
    if isinstance(value, bool) or not isinstance(value, Real) or not 0 <= float(value) <= 1:
        raise OptionError(f"{name}={value!r} must be a number from 0 to 1.")
    return float(value)


def check_size(r: int, p: int, n: int | None = None) -> int:
    """``n`` is given where rows cannot be drawn twice."""
    if r <= p:
        raise OptionError(
            f"r={r:,} is too small for {p:,} columns: it must be more than that. Try "
            f"r={20 * p:,} or more."
        )
    if n is not None and r > n:
        raise OptionError(
            f"r={r:,} distinct rows cannot be chosen from {n:,} complete ones. Lower r."
        )
    return r


def seed_from(rng: Any) -> int:
    if rng is None:
        return secrets.randbits(32)
    if isinstance(rng, np.random.Generator):
        return int(rng.integers(2**53))
    if isinstance(rng, bool) or not isinstance(rng, Integral):
        raise InputTypeError(f"rng must be an integer seed or a NumPy Generator, not {rng!r}.")
    if int(rng) < 0:
        raise OptionError(f"rng={rng} must not be negative.")
    return int(rng)


@dataclass(frozen=True)
class Scoring:
    """The options that fix the probabilities, checked as far as they can be without a design."""

    method: str
    scores: str
    shrinkage: float
    leverage_mix: float | None
    certain_leverage: float | None
    focus: Any
    residual_aware: bool

    @classmethod
    def check(
        cls,
        method: Any,
        scores: Any,
        shrinkage: Any,
        leverage_mix: Any,
        certain_leverage: Any,
        focus: Any,
        residual_aware: Any,
    ) -> "Scoring":
        self = cls(
            choice("method", method, ["auto", *METHODS, "FULL"]),
            choice("scores", scores, ["auto", "exact", "sketch"]),
            check_fraction("shrinkage", shrinkage),
            None if leverage_mix is None else check_fraction("leverage_mix", leverage_mix),
            None
            if certain_leverage is None
            else check_fraction("certain_leverage", certain_leverage),
            focus,
            check_flag("residual_aware", residual_aware),
        )
        if self.certain_leverage == 0:
            raise OptionError("certain_leverage=0 would make every row certain. None turns it off.")
        if focus is not None and self.method not in ("auto", "IC", "ICNLEV"):
            raise OptionError(f"focus= works with method 'auto', 'IC' or 'ICNLEV', not {method!r}.")
        if self.method == "ALEV" and self.scores == "exact":
            raise OptionError("ALEV is always sketched. For exact leverages use method='BLEV'.")
        if self.method == "FULL" and (leverage_mix or residual_aware or self.scores == "sketch"):
            raise OptionError("FULL does not sample, so leave out the options that change scores.")
        return self

    def recipe(self, design: Design) -> Recipe:
        if self.method == "FULL":
            raise OptionError(
                "FULL uses every row, so it has no probabilities. Name a sampling method."
            )
        if self.residual_aware:
            require_response(design)
        focus = None
        if self.focus is not None:
            focus = tuple(map(tuple, functions_named(design, self.focus).tolist()))
        mix = self.leverage_mix
        if mix is None:
            tuned = self.method == "auto" or focus is not None or self.residual_aware
            mix = DEFAULT_MIX if tuned else 0.0
        method = self.method if self.method != "auto" else "RL" if focus is None else "IC"
        scores = "sketch" if method == "ALEV" else self.scores
        return Recipe(
            method, scores, self.shrinkage, mix, self.certain_leverage, focus, self.residual_aware
        )


def require_response(design: Design) -> None:
    if design.response is None:
        raise FormulaError(
            "The model has no response. Write it left of '~', as in 'y ~ x', or use plan_sample "
            "to choose the rows to measure."
        )


@dataclass(frozen=True)
class FitOptions:
    scoring: Scoring
    r: int | None
    target: str | None
    replace: bool
    cov_type: str | None
    groups: Any
    seed: int

    @classmethod
    def check(
        cls,
        scoring: Scoring,
        r: Any,
        target: Any,
        replace: Any,
        cov_type: Any,
        groups: Any,
        rng: Any,
    ) -> "FitOptions":
        target, cov_type = _inference.check_choices(target, cov_type, groups)
        if cov_type == "cluster" and groups is None:
            raise _inference.no_groups()
        if scoring.method == "FULL" and r is not None:
            raise OptionError("FULL uses every row. Leave out r, or name a sampling method.")
        if scoring.method == "FULL" and target == "ols":
            raise _inference.full_has_no_ols_target()
        r = None if r is None else check_count("r", r)
        return cls(
            scoring, r, target, check_flag("replace", replace), cov_type, groups, seed_from(rng)
        )

"""Checks of single options, made before any data are read."""

import inspect
import secrets
from collections.abc import Callable, Mapping
from numbers import Integral, Real

import numpy as np

from subsampled_ols._helpers.messages import choice, nearest
from subsampled_ols._helpers.types import Named, Seed
from subsampled_ols.errors import InputTypeError, OptionError

MOST_ROWS = 10**9  # in a sample
MOST_REDRAWS = 20_000_000  # in a sample that is larger than the data
MOST_REPEATS = 1_000_000


def check_missing(missing: object) -> str:
    return choice("missing", missing, ["drop", "raise"])


def check_flag(name: str, value: object) -> bool:
    if not isinstance(value, bool | np.bool_):
        raise InputTypeError(f"{name} must be True or False, not {value!r}.")
    return bool(value)


def check_count(name: str, value: float, most: int | None = None) -> int:
    whole = isinstance(value, Integral) or (isinstance(value, float) and value.is_integer())
    if isinstance(value, bool) or not whole or value < 1:
        raise OptionError(f"{name}={value!r} must be a positive whole number.")
    if most is not None and value > most:
        raise OptionError(f"{name} is past its limit of {most:,}. Lower it.")
    return int(value)


def check_rows(name: str, value: float) -> int:
    """The size of a sample that is really going to be drawn."""
    return check_count(name, value, MOST_ROWS)


def check_draws(r: int, rows: int) -> None:
    """Each draw takes memory, even if it finds a row that has been drawn before."""
    if r > max(rows, MOST_REDRAWS):
        raise OptionError(
            f"r={r:,} is past its limit of {MOST_REDRAWS:,}, or the {rows:,} rows of the data if "
            "that is more. Lower it, or use method='FULL'."
        )


def check_fraction(name: str, value: object) -> float:
    if isinstance(value, bool) or not isinstance(value, Real) or not 0 <= float(value) <= 1:
        raise OptionError(f"{name}={value!r} must be a number from 0 to 1.")
    return float(value)


def check_share(name: str, value: object) -> float:
    if not isinstance(value, Real) or not 0 < float(value) < 1:
        raise OptionError(f"{name}={value!r} must lie between 0 and 1.")
    return float(value)


def check_size(r: int, p: int, n: int | None = None) -> int:
    """``n`` is given where rows cannot be drawn twice."""
    if r <= p:
        raise OptionError(
            f"r={r:,} is too small for {p:,} columns: it must be more than that. Try "
            f"r={min(20 * p, max(n or 20 * p, p + 1)):,} or more."
        )
    if n is not None and r > n:
        raise OptionError(
            f"r={r:,} distinct rows cannot be chosen from {n:,} complete ones. Lower r."
        )
    return r


def seed_from(rng: Seed) -> int:
    if rng is None:
        return secrets.randbits(32)
    if isinstance(rng, np.random.Generator):
        return int(rng.integers(2**53))
    if isinstance(rng, bool) or not isinstance(rng, Integral):
        raise InputTypeError(f"rng must be an integer seed or a NumPy Generator, not {rng!r}.")
    if int(rng) < 0:
        raise OptionError(f"rng={rng} must not be negative.")
    return int(rng)


_OTHER_SPELLINGS = {
    **dict.fromkeys(
        ["vcov", "se", "se_type"], "Use cov_type=, as in 'HC1', and groups= for clusters"
    ),
    **dict.fromkeys(["cluster", "clusters"], "Use groups="),
    **dict.fromkeys(["seed", "random_state"], "Use rng="),
    **dict.fromkeys(
        ["fixef", "absorb", "fe"],
        "Name the factor after '|', as in smols('y ~ x | firm', data); for other models add it as "
        "a term, as in '+ C(firm)'",
    ),
    **dict.fromkeys(["var_weights", "weight"], "Use weights="),
    "freq_weights": "It is for smglm, where family='gaussian' gives least squares",
    **dict.fromkeys(["kernel", "bandwidth"], "Leave it out: the density has one estimator here"),
    "maxlags": "The nearest is cov_type='cluster', with groups= naming long stretches of time",
    **dict.fromkeys(
        ["strata", "stratify"],
        "Add the factor to the formula, as in '+ C(g)', or name it in focus=",
    ),
    "na_action": "Use missing=",
    **dict.fromkeys(["tau", "q"], "Give q= to smquantreg, or to SubsampledQuantReg.from_formula"),
    "link": "Give smglm a pair, as in family=('binomial', 'probit')",
    "offset": "Offsets are for smglm; for a linear model, write I(y - offset) on the left",
    "family": "Use smglm",
    "linear": "Use which='linear'",
    "scale": "It is for smglm. For robust errors use cov_type='HC0'",
}


# statsmodels' ways to steer an optimiser. Our fits converge or raise, so they change nothing.
_OPTIMISER_OPTIONS = (
    *("disp", "maxiter", "max_iter", "start_params", "full_output", "callback", "skip_hessian"),
    *("tol", "atol", "rtol", "gtol", "xtol", "ftol", "p_tol", "tol_criterion", "maxfun", "retall"),
    *("max_start_irls", "wls_method", "attach_wls", "warn_convergence"),
)
OPTIMISERS = (
    "pinv",
    "qr",
    "irls",
    "newton",
    "bfgs",
    "lbfgs",
    "nm",
    "cg",
    "ncg",
    "powell",
    "minimize",
)


def refuse_options(
    unsupported: Named, function: Callable[..., object], hints: Mapping[str, str] = _OTHER_SPELLINGS
) -> None:
    """Python's own error for an unknown keyword would not say what to write instead."""
    for name in unsupported:
        if name in _OPTIMISER_OPTIONS and function.__name__ in ("fit", "smglm", "smquantreg"):
            continue
        known = list(inspect.signature(function).parameters)[:-1]
        hint = f"{hints[name]}." if name in hints else nearest(name, known)
        raise InputTypeError(
            f"{function.__name__}() got an unexpected keyword argument {name!r}. {hint}"
        )

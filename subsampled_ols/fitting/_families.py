"""The families and links of generalised linear models."""

from collections.abc import Callable
from typing import Any, NamedTuple

import numpy as np

from subsampled_ols._helpers.messages import choice
from subsampled_ols._helpers.types import Array
from subsampled_ols.design import exp
from subsampled_ols.errors import OptionError


def _logistic(eta: Array) -> Array:
    out = exp(-eta)
    out += 1.0
    return np.reciprocal(out, out=out)


def _normal_cdf(eta: Array) -> Array:
    from scipy import special

    return special.ndtr(eta)


def _normal_quantile(mean: Array) -> Array:
    from scipy import special

    return special.ndtri(mean)


def _normal_density(eta: Array) -> Array:
    return np.exp(-0.5 * eta**2) / np.sqrt(2 * np.pi)


class Link(NamedTuple):
    """μ(η) with its first two derivatives, each also given μ, and the inverse η(μ)."""

    mean: Callable[[Array], Array]
    slope: Callable[[Array, Array], Array]
    bend: Callable[[Array, Array], Array]
    of: Callable[[Array], Array]
    bounds: tuple[float, float] = (-np.inf, np.inf)  # beyond which μ or its variance underflows
    complement: Callable[[Array], Array] | None = None  # 1 - μ, without the cancellation


LINKS = {
    "logit": Link(
        _logistic,
        lambda e, m: m * (1 - m),
        lambda e, m: m * (1 - m) * (1 - 2 * m),
        lambda m: np.log(m / (1 - m)),
        (-600, 600),
        lambda e: _logistic(-e),
    ),
    "probit": Link(
        _normal_cdf,
        lambda e, m: _normal_density(e),
        lambda e, m: -e * _normal_density(e),
        _normal_quantile,
        (-25, 25),
        lambda e: _normal_cdf(-e),
    ),
    "cloglog": Link(
        lambda e: -np.expm1(-np.exp(e)),
        lambda e, m: np.exp(e - np.exp(e)),
        lambda e, m: np.exp(e - np.exp(e)) * (1 - np.exp(e)),
        lambda m: np.log(-np.log1p(-m)),
        (-300, 5.5),
        lambda e: np.exp(-np.exp(e)),
    ),
    "log": Link(exp, lambda e, m: m, lambda e, m: m, np.log, (-300, 300)),
    "identity": Link(
        lambda e: e, lambda e, m: np.ones_like(e), lambda e, m: np.zeros_like(e), lambda m: m
    ),
    "sqrt": Link(np.square, lambda e, m: 2 * e, lambda e, m: np.full_like(e, 2.0), np.sqrt),
    "inverse": Link(np.reciprocal, lambda e, m: -(m**2), lambda e, m: 2 * m**3, np.reciprocal),
}


class Family(NamedTuple):
    """The functions take μ and 1 - μ. The loss is minus the log-likelihood, up to a term in y."""

    links: tuple[str, ...]  # the canonical one first
    variance: Callable[[Array, Any], Array]
    variance_slope: Callable[[Array], Array | float]
    loss: Callable[[Array, Array, Any], Array]
    allows: Callable[[float, float], bool]  # given the least and the largest y
    needs: str


FAMILIES = {
    "binomial": Family(
        ("logit", "probit", "cloglog", "log", "identity"),
        lambda m, c: m * c,
        lambda m: 1 - 2 * m,
        lambda y, m, c: (y - 1) * np.log(c) - y * np.log(m),
        lambda low, high: low >= 0 and high <= 1,
        "lie from 0 to 1. Leave out codes for missing with subset=, and divide percentages by 100. "
        "For successes out of trials, use their share, with the trials as weights=",
    ),
    "poisson": Family(
        ("log", "identity", "sqrt"),
        lambda m, c: m,
        lambda m: 1.0,
        lambda y, m, c: m - y * np.log(m),
        lambda low, high: low >= 0,
        "not be negative. Correct those rows, or leave them out with subset=",
    ),
    "gamma": Family(
        ("inverse", "log", "identity"),
        lambda m, c: m**2,
        lambda m: 2 * m,
        lambda y, m, c: y / m + np.log(m),
        lambda low, high: low > 0,
        "be positive. Leave the other rows out with subset=, or use family='poisson' with "
        "cov_type='HC0', which allows zeros",
    ),
}


def family_and_link(given: Any) -> tuple[str, str]:
    """From a family's name, a pair of names, or one of statsmodels' families."""
    if isinstance(given, tuple) and len(given) == 2:
        family = choice("family", given[0], list(FAMILIES))
        return family, choice("link", given[1], FAMILIES[family].links)
    if isinstance(given, str) and given.lower() in ("logit", "logistic", "probit"):
        raise OptionError(
            f"{given!r} is not a family. Use family='binomial' for a logit, or "
            "family=('binomial', 'probit')."
        )
    given = given() if isinstance(given, type) and hasattr(given, "links") else given
    if not hasattr(given, "link"):
        family = choice("family", given, list(FAMILIES))
        return family, FAMILIES[family].links[0]
    family = choice("family", type(given).__name__, list(FAMILIES))
    link = type(given.link).__name__.lower().replace("_", "")
    if link in ("power", "inversepower"):
        link = {-1.0: "inverse", 0.5: "sqrt", 1.0: "identity"}.get(given.link.power, link)
    link = choice("link", link, FAMILIES[family].links)
    _require_standard(given, family, link)
    return family, link


def _require_standard(given: Any, family: str, link: str) -> None:
    """statsmodels' objects can be altered, so they are judged by what they compute."""
    mean = np.array([0.1, 0.35, 0.8])
    if not np.allclose(given.variance(mean), FAMILIES[family].variance(mean, 1 - mean)):
        raise OptionError(
            f"This {family} family has a variance function of its own, which is not supported. "
            "Use the family that has that variance, such as 'gamma' for mu_squared, or statsmodels."
        )
    if not np.allclose(given.link(mean), LINKS[link].of(mean)):
        raise OptionError(
            f"This {link} link has settings of its own, such as dbn=, which are not supported. "
            f"Name one of the standard links, as in family=({family!r}, "
            f"{FAMILIES[family].links[0]!r}), or use statsmodels."
        )

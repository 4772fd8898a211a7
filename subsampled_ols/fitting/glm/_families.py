"""The families of generalised linear models, and the ways in which users name them."""

import math
import re
from collections.abc import Callable
from typing import Any, NamedTuple

import numpy as np

from subsampled_ols._helpers.messages import choice
from subsampled_ols._helpers.types import Array
from subsampled_ols.errors import OptionError
from subsampled_ols.fitting.glm._links import POWERS, link_named


class Family(NamedTuple):
    """The functions take μ and 1 - μ. The loss is minus the log-likelihood, up to a term in y."""

    links: tuple[str, ...]  # the default first
    canonical: str  # the link, if any, under which dμ/dη is the variance
    convex: tuple[str, ...]  # the other links under which no row's curvature is negative
    variance: Callable[[Array, Any], Array]
    variance_slope: Callable[[Array], Array | float]
    loss: Callable[[Array, Array, Any], Array]
    allows: Callable[[Any, Any], Any]  # given the least and the largest y
    needs: str
    power: float | None = None  # of μ in the variance, if the scale is to be estimated


_NOT_NEGATIVE = "not be negative. Correct those rows, or leave them out with subset="
_POSITIVE = (
    "be positive. Leave the other rows out with subset=, or use family='poisson' with "
    "cov_type='HC0' or family='tweedie(1.5)', which allow zeros"
)
_FAMILIES = {
    "binomial": Family(
        ("logit", "probit", "cloglog", "loglog", "cauchy", "log", "identity"),
        "logit",
        ("probit", "cloglog", "loglog", "log", "identity"),
        lambda m, c: m * c,
        lambda m: 1 - 2 * m,
        lambda y, m, c: (y - 1) * np.log(c) - y * np.log(m),
        lambda low, high: (low >= 0) & (high <= 1),
        "lie from 0 to 1. Leave out codes for missing with subset=, and divide percentages by 100. "
        "For counts, write the successes and failures on the left, as in 'cbind(s, n - s) ~ x'",
    ),
    "poisson": Family(
        ("log", "identity", "sqrt"),
        "log",
        ("identity", "sqrt"),
        lambda m, c: m,
        lambda m: 1.0,
        lambda y, m, c: m - y * np.log(m),
        lambda low, high: low >= 0,
        _NOT_NEGATIVE,
    ),
    "gamma": Family(
        ("inverse", "log", "identity"),
        "",
        ("log",),
        lambda m, c: m**2,
        lambda m: 2 * m,
        lambda y, m, c: y / m + np.log(m),
        lambda low, high: low > 0,
        _POSITIVE,
        2.0,
    ),
    "gaussian": Family(
        ("identity", "log", "inverse"),
        "identity",
        (),
        lambda m, c: np.ones_like(m),
        lambda m: 0.0,
        lambda y, m, c: np.square(y - m) / 2,
        lambda low, high: True,
        "",
        0.0,
    ),
}


def _tweedie(p: float) -> Family:
    def loss(y: Array, m: Array, _: object) -> Array:
        first = np.log(m) if p == 1 else m ** (1 - p) / (1 - p)
        second = np.log(m) if p == 2 else m ** (2 - p) / (2 - p)
        return np.where(m > 0, second - y * first, np.nan)

    return Family(
        ("log", *POWERS),
        "",
        ("log",) if p <= 2 else (),
        lambda m, c: m**p,
        lambda m: p * m ** (p - 1),
        loss,
        lambda low, high: low >= 0 if p < 2 else low > 0,
        _NOT_NEGATIVE if p < 2 else _POSITIVE,
        p,
    )


def _negative_binomial(alpha: float) -> Family:
    return Family(
        ("log", "identity", "sqrt"),
        "",
        ("log",),
        lambda m, c: m + alpha * m**2,
        lambda m: 1 + 2 * alpha * m,
        lambda y, m, c: (y + 1 / alpha) * np.log1p(alpha * m) - y * np.log(m),
        lambda low, high: low >= 0,
        _NOT_NEGATIVE,
    )


_FAMILIES["inversegaussian"] = _tweedie(3.0)._replace(links=tuple(reversed(_tweedie(3.0).links)))
# Each with statsmodels' name for its parameter, the bound that it must exceed, and a usual value.
_WITH_PARAMETER = {
    "tweedie": (_tweedie, "var_power", math.nextafter(1, 0), 1.5),
    "negativebinomial": (_negative_binomial, "alpha", 0.0, 0.5),
}


def family_named(name: str, parameter: float | None) -> Family:
    return _FAMILIES[name] if parameter is None else _WITH_PARAMETER[name][0](parameter)


def _from_text(given: object) -> tuple[str, float | None]:
    if isinstance(given, str) and given.lower() in ("logit", "logistic", "probit"):
        raise OptionError(
            f"{given!r} is not a family. Use family='binomial' for a logit, or "
            "family=('binomial', 'probit')."
        )
    if isinstance(given, str) and given.lower().startswith("quasi"):
        raise OptionError(f"For {given!r}, use family={given[5:].strip(' _-')!r} with scale='X2'.")
    found = re.fullmatch(r"([^(]*)(?:\(\s*([-+]?\d*\.?\d+(?:e[-+]?\d+)?)\s*\))?", str(given))
    name, number = found.groups() if found and isinstance(given, str) else (given, None)
    name = re.sub(r"[ _.-]", "", name) if isinstance(name, str) else name
    return choice(
        "family", name, [*_FAMILIES, *_WITH_PARAMETER]
    ), None if number is None else float(number)


def _require_parameter(name: str, parameter: float | None) -> None:
    if name not in _WITH_PARAMETER:
        if parameter is not None:
            raise OptionError(f"The {name} family has no parameter. Write family={name!r}.")
        return
    _, called, bound, usual = _WITH_PARAMETER[name]
    if parameter is None or not bound < parameter < math.inf:
        least = f"at least {bound:g}" if bound else "above 0"
        raise OptionError(
            f"The {name} family needs its {called}, which is not estimated and must be {least}. "
            f"Write family='{name}({usual})', or pass statsmodels' family."
        )


def _link(given: object, name: str, parameter: float | None) -> str:
    if name == "tweedie" and re.fullmatch(r"power\(-?\d*\.?\d*[1-9]\d*(\.0)?\)", str(given)):
        return str(given)
    return choice("link", given, family_named(name, parameter).links)


def family_and_link(given: Any) -> tuple[str, str, float | None]:
    """With the family's parameter. From a name, a pair of names, or statsmodels' family."""
    given = given() if isinstance(given, type) and hasattr(given, "links") else given
    if not hasattr(given, "link"):
        text, link = given if isinstance(given, tuple) and len(given) == 2 else (given, None)
        _require_parameter(*(found := _from_text(text)))
        link = family_named(*found).links[0] if link is None else _link(link, *found)
        return found[0], link, found[1]
    name = _from_text(type(given).__name__)[0]
    parameter = float(getattr(given, _WITH_PARAMETER[name][1])) if name in _WITH_PARAMETER else None
    if (name, parameter) == ("tweedie", 0):
        raise OptionError("A Tweedie family of power 0 is the Gaussian. Use family='gaussian'.")
    _require_parameter(name, parameter)
    link = type(given.link).__name__.lower().replace("_", "")
    if (power := getattr(given.link, "power", None)) is not None:
        link = {k: text for text, k in POWERS.items()}.get(power, f"power({float(power)})")
    _require_standard(given, name, link := _link(link, name, parameter), parameter)
    return name, link, parameter


def _require_standard(given: Any, name: str, link: str, parameter: float | None) -> None:
    """statsmodels' objects can be altered, so they are judged by what they compute."""
    mean, family = np.array([0.1, 0.35, 0.8]), family_named(name, parameter)
    if not np.allclose(given.variance(mean), family.variance(mean, 1 - mean)):
        raise OptionError(
            f"This {name} family has a variance function of its own, which is not supported. "
            "Use the family that has that variance, such as 'gamma' for mu_squared, or statsmodels."
        )
    if not np.allclose(given.link(mean), link_named(link).of(mean)):
        raise OptionError(
            f"This {link} link has settings of its own, such as dbn=, which are not supported. "
            f"Name one of the standard links, as in family=({name!r}, {family.links[0]!r}), or use "
            "statsmodels."
        )

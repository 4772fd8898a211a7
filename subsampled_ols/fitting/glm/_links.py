"""The links of generalised linear models."""

from collections.abc import Callable
from typing import NamedTuple

import numpy as np

from subsampled_ols._helpers.types import Array


def _logistic(eta: Array) -> Array:
    out = np.exp(-eta)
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


_LINKS = {
    "logit": Link(
        _logistic,
        lambda e, m: m * (1 - m),
        lambda e, m: m * (1 - m) * (1 - 2 * m),
        lambda m: np.log(m / (1 - m)),
        (-600, 600),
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
    "log": Link(np.exp, lambda e, m: m, lambda e, m: m, np.log, (-300, 300)),
    "loglog": Link(
        lambda e: np.exp(-np.exp(-e)),
        lambda e, m: m * np.exp(-e),
        lambda e, m: m * np.exp(-e) * (np.exp(-e) - 1),
        lambda m: -np.log(-np.log(m)),
        (-5.5, 300),
        lambda e: -np.expm1(-np.exp(-e)),
    ),
    "cauchy": Link(
        lambda e: np.arctan2(1.0, -e) / np.pi,
        lambda e, m: 1 / (np.pi * (1 + e**2)),
        lambda e, m: -2 * e / (np.pi * (1 + e**2) ** 2),
        lambda m: np.tan(np.pi * (m - 0.5)),
        (-1e50, 1e50),
        lambda e: np.arctan2(1.0, e) / np.pi,
    ),
    "identity": Link(
        lambda e: e, lambda e, m: np.ones_like(e), lambda e, m: np.zeros_like(e), lambda m: m
    ),
    "sqrt": Link(np.square, lambda e, m: 2 * e, lambda e, m: np.full_like(e, 2.0), np.sqrt),
    "inverse": Link(np.reciprocal, lambda e, m: -(m**2), lambda e, m: 2 * m**3, np.reciprocal),
}
POWERS = {"identity": 1.0, "sqrt": 0.5, "inverse": -1.0, "inverse_squared": -2.0}


def link_power(name: str) -> float | None:
    """The k of a link η = μᵏ."""
    return float(name[6:-1]) if name.startswith("power(") else POWERS.get(name)


def link_named(name: str) -> Link:
    if name in _LINKS or (power := link_power(name)) is None:
        return _LINKS[name]
    k = 1 / power
    return Link(
        lambda e: e**k,
        lambda e, m: k * m / e,
        lambda e, m: k * (k - 1) * m / e**2,
        lambda m: m**power,
    )

"""Every covariance of docs/mathematics.md, written on dense matrices."""

from copy import copy
from dataclasses import dataclass, replace

import numpy as np
import pandas as pd
import statsmodels.api as sm
from scipy.optimize import linprog

TAU = 0.7


def solve(model, x, y, weight, offset=None):
    if model == "logit":
        return (
            sm.GLM(y, x, sm.families.Binomial(), offset, var_weights=weight).fit(tol=1e-13).params
        )
    if model == "quantile":
        dual = linprog(
            -y * weight, A_eq=x.T * weight, b_eq=np.zeros(x.shape[1]), bounds=(TAU - 1, TAU)
        )
        return -dual.eqlin.marginals
    side = 1.0
    for _ in range(30 if model == "expectile" else 1):
        beta = np.linalg.solve(x.T * weight * side @ x, x.T * weight * side @ y)
        side = np.where(y < x @ beta, 1 - TAU, TAU)
    return beta


def terms(model, rows, beta, density):
    """Each row's residual u, its curvature, and the variance of u over the scale."""
    linear, prior = (rows.x + rows.unexplained) @ beta + rows.offset, rows.prior
    error = rows.y - linear
    if model == "logit":
        mean = 1 / (1 + np.exp(-linear))
        return prior * (rows.y - mean), *[prior * mean * (1 - mean)] * 2
    if model == "quantile":
        return prior * (TAU - (error < -1e-7)), density(rows), prior**2
    side = np.where(error < 0, 1 - TAU, TAU) if model == "expectile" else 1.0
    return prior * side * error, prior * side, prior


@dataclass
class Rows:
    """Some rows of the data, and how they were drawn."""

    frame: pd.DataFrame
    x: np.ndarray
    y: np.ndarray
    prior: np.ndarray
    count: np.ndarray | float = 1.0  # k
    expected: np.ndarray | float = 1.0  # m
    correction: np.ndarray | float = 0.0  # c
    unexplained: np.ndarray | float = 0.0  # the regressors less x, if x is their projection
    offset: np.ndarray | float = 0.0

    def take(self, positions):
        parts = self.x[positions], self.y[positions], self.prior[positions]
        unexplained = (self.unexplained + 0 * self.x)[positions]
        return Rows(self.frame.iloc[positions], *parts, unexplained=unexplained)

    def projected(self, values, basis, weight=1.0):
        weighted = basis.T * self.prior * weight
        return basis @ np.linalg.solve(weighted @ basis, weighted @ values)

    def instrumented(self, instruments):
        x = self.projected(self.x, instruments)
        return replace(self, x=x, unexplained=self.x - x)

    def absorbed(self, model, dummies):
        """Without the constant. A plan's response keeps its effects."""
        x, y = self.x[:, 1:], self.y
        if model == "logit":
            linear = np.hstack([x, dummies]) @ (
                beta := solve(model, np.hstack([x, dummies]), y, self.prior)
            )
            x = x - self.projected(x, dummies, 1 / (2 + 2 * np.cosh(linear)))
            return replace(self, x=x, unexplained=0.0, offset=linear - x @ beta[: x.shape[1]])
        y = y if model == "plan" else y - self.projected(y, dummies)
        return replace(self, x=x - self.projected(x, dummies), y=y, unexplained=0.0)

    def drawn(self, sample, replacing):
        count, expected = sample["count"].to_numpy(), sample.expected.to_numpy()
        correction = 1.0 if replacing else 1 - expected
        return replace(self, count=count, expected=expected, correction=correction)

    def codes(self, *names):
        return self.frame.groupby(list(names)).ngroup().to_numpy()


def positive_part(matrix):
    values, vectors = np.linalg.eigh(matrix)
    return vectors * np.maximum(values, 0) @ vectors.T


def over_ways(function, ways):
    if len(ways) == 1:
        return function(ways)
    return function(ways[:1]) + function(ways[1:]) - function(ways)


class Fit:
    """Its covariances are those of θ, where β = root θ and root root' is the bread."""

    def __init__(self, model, rows, density=None, absorbed=0):
        self.model, self.rows, self.density = model, rows, density
        self.weight = w = np.ones(len(rows.y)) * rows.count / rows.expected
        self.factor = w * rows.correction / rows.expected  # kc/m²
        self.beta = solve(model, rows.x, rows.y, w * rows.prior, rows.offset + 0 * w)
        self.u, self.v, unit = terms(model, rows, self.beta, density)
        self.root = np.linalg.cholesky(np.linalg.inv(rows.x.T * w * self.v @ rows.x))
        self.s = rows.x @ self.root
        self.leverage = w * self.v * np.square(self.s).sum(axis=1) * (model != "quantile")
        self.draws, self.taken = (w * rows.expected).sum(), len(self.beta) + absorbed
        self.absorbed, squares = absorbed, w @ (self.u**2 / unit)
        self.scale = {
            "logit": 1.0,
            "quantile": TAU * (1 - TAU),
            "expectile": squares / w.sum(),
        }.get(model, squares / (w @ (1 - self.leverage) - absorbed))
        self.variance = self.scale * unit

    def errors(self, covariance):
        return np.sqrt(np.diag(self.root @ covariance @ self.root.T))

    def _squares(self, kind, count):
        kept = 1 - self.leverage / count
        return {
            "nonrobust": self.variance,
            "HC0": self.u**2,
            "HC1": self.u**2 * self.draws / (self.draws - self.taken),
            "HC2": self.u**2 / kept,
            "HC3": self.u**2 / kept**2,
        }[kind]

    def by_row(self, kind):
        """V_sampling and V_data."""
        sampling = self.factor * self._squares(kind, self.rows.count)
        return [
            self.s.T * each @ self.s for each in (sampling, self.weight * self._squares(kind, 1))
        ]

    def sums(self, codes, weight):
        return pd.DataFrame(self.s * (weight * self.u)[:, None]).groupby(codes).sum().to_numpy()

    def clustered(self, ways, within=()):
        fewest = min(self.rows.codes(name, *within).max() + 1 for name in ways)

        def one_way(names):
            sums = self.sums(self.rows.codes(*names, *within), self.weight)
            count = fewest if self.absorbed or self.model == "instruments" else len(sums)
            return (
                sums.T @ sums * count / (count - 1) * (self.draws - 1) / (self.draws - self.taken)
            )

        return over_ways(one_way, ways)

    def steps(self, codes, sums):
        """Newton's step from the estimate without each cluster."""
        others = (codes != code for code in np.unique(codes))
        curvatures = (self.s.T * (self.weight * self.v * kept) @ self.s for kept in others)
        return np.array(list(map(np.linalg.solve, curvatures, sums)))

    def jackknife(self, name, weight=None, count=None):
        codes = self.rows.codes(name)
        steps = self.steps(codes, self.sums(codes, self.weight if weight is None else weight))
        if self.absorbed and name != "segment":  # the effects are fitted again too
            wide = copy(self)
            wide.s = np.hstack([self.s, np.eye(self.absorbed)[self.rows.frame.region]])
            steps = wide.steps(codes, wide.sums(codes, self.weight))[:, : len(self.beta)]
        return steps.T @ steps * (1 - 1 / (count or len(steps)))

    def over_time(self, kind):
        """With two lags: Newey and West's by row, or Driscoll and Kraay's by year."""
        periods = self.rows.codes("year") if kind == "DK" else np.arange(len(self.u))
        sums = self.sums(periods, 1.0)
        lagged = 2 / 3 * sums[1:].T @ sums[:-1] + 1 / 3 * sums[2:].T @ sums[:-2]
        factor = len(sums) / (len(sums) - 1) * (self.draws - 1) / (self.draws - self.taken)
        return (sums.T @ sums + lagged + lagged.T) * (factor if kind == "DK" else 1)

    def parts(self, kind, ways):
        """For rows that were drawn one by one, or not drawn at all."""
        if kind in ("HAC", "DK"):
            return 0 * self.root, self.over_time(kind)
        if not ways:
            return self.by_row(kind)
        total = self.jackknife(*ways) if kind == "CR3" else self.clustered(ways)
        sampling = self.by_row("HC1")[0]
        return sampling, total - sampling

    def from_all_rows(self, kind, full, omega):
        """The population form and the paper's theorem. ω is c/m for every row."""
        if kind == "asymptotic":
            change = np.linalg.solve(self.root, full.root)
            s, squares = full.s @ change.T, full.variance
        else:
            beta = full.beta if self.model == "ols" else self.beta
            s, squares = (
                full.rows.x @ self.root,
                terms(self.model, full.rows, beta, self.density)[0] ** 2,
            )
        return s.T * (omega * squares) @ s, s.T * squares @ s

    def of_share(self, fraction, count, alone, ways):
        within, data = alone
        sampling = (1 - fraction) * self.jackknife("segment", count=count) + fraction * within
        if not ways:
            return sampling, fraction * data
        across = within + data - self.clustered(ways, ["segment"])
        return sampling, positive_part(fraction * data + (1 - fraction) * across)

    def of_whole_clusters(self, alone, ways):
        def within(names):
            sums = self.sums(self.rows.codes("block", *names), np.sqrt(self.factor))
            return sums.T @ sums * len(sums) / (len(sums) - 1)

        data = positive_part(sum(alone) - over_ways(within, ways)) if ways else alone[1]
        return self.jackknife("block", np.sqrt(self.factor)), data

    def by_perfect_proxy(self, full, ways):
        """V_data with clusters, whose sums over all rows such a proxy reveals."""

        def one_way(names):
            codes, change = full.rows.codes(*names), np.linalg.solve(self.root, full.root)
            sums, own = full.sums(codes, 1.0) @ change.T, codes[self.rows.frame.index]
            sums[np.unique(own)] = self.steps(own, sums[np.unique(own)])
            return sums.T @ sums

        return positive_part(over_ways(one_way, ways))

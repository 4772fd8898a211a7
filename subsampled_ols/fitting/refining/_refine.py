"""From a first sample to the estimate from all rows, and its errors.

An exact fit costs np² for its curvature, but an exact gradient costs only np. So the curvature
comes from a sample that is drawn by leverage, and every step is judged by the gradient of all rows.

1. A rough fit comes from the named method's sample, or from a uniform one of 6p rows.
2. One pass sketches each row's leverage h. About max(12p, 12,000) rows are drawn independently,
  half by v·h and half by u²·h, and are fitted.
3. Each further pass sums g, and takes an L-BFGS step that starts from B. If ten do not suffice, a
  new sample is drawn.
4. The sample gives the bread and the meat, each corrected for the bias that inverting a noisy
  curvature brings. It also gives the noise in each standard error. If that exceeds 3% in any, a
  larger sample is drawn, up to a third of the rows.
5. The steps end when √(g'Bg / s) is below 0.1, where s is the scale or, if less, the least ratio of
  a coefficient's robust variance to its element of B. That is the summary's *distance bound*, in
  standard errors. One more step is then taken.

The sample's matrices are in single precision unless the columns are strongly related. Clustered
errors use the sums of all rows. But the bread's noise carries a little of each direction's variance
into the others, so the fit is made exactly if that would add over 8% to any variance, or a noise of
over 2.5% to any error, or if some directions of the meat are so small that it would swamp them. Few
clusters, and least squares on a rare event, have that effect. So it is for CR3, redundant columns,
links that allow only some coefficients, and separation, which shows as influential rows whose
curvature the last steps still change by 30%. The inverse of a noisy covariance is too large, so a
joint test of q constraints is divided by 1 + 4ε(q - 1)/p, where ε, about p over the sample's size,
is that leak. Classical errors have 1 in place of 4. FULL takes the same steps for a wide GLM, to a
distance of 2·10⁻⁵, before its exact ones.
"""

from collections.abc import Iterator, Sequence
from contextlib import suppress
from dataclasses import dataclass, replace
from typing import cast

import numpy as np

from subsampled_ols._helpers.linalg import invert_upper
from subsampled_ols._helpers.types import Array
from subsampled_ols.design import DesignData, Layout
from subsampled_ols.fitting._estimate import Estimate
from subsampled_ols.fitting._estimator import Estimator, Smooth
from subsampled_ols.fitting._iteration import Sums, totals_at
from subsampled_ols.fitting.refining._curvature import CurvatureSample, Errors, Factor
from subsampled_ols.fitting.refining._descent import Descent
from subsampled_ols.fitting.refining._passes import Passes
from subsampled_ols.formula import Observed
from subsampled_ols.sampling import Subsample

BOUND = 0.1  # on the distance from the exact estimate, in standard errors
_FEWEST_COLUMNS = {True: 200, False: 48}  # numeric ones, for least squares and for the others
_PILOT_ROWS, _ROWS, _FEWEST_ROWS = 6, 12, 12_000  # for each column, the same, and in all
_LARGEST_SHARE = 1 / 3  # of the rows, beyond which a sample saves too little
_MOST_NOISE = 0.03  # in any standard error, so that none is off by a tenth
_MOST_LEAK = 0.08  # of a variance
_LEAST_RATIO = 1e-3  # of a robust variance to the usual one; less is a sign of separation
_MOST_CROSS_NOISE = 0.025  # in any standard error, from the variance of the other directions
_MOST_UNEVEN_LEAK = 0.025  # of a joint test's statistic
_MOST_CHANGE = 0.3  # in a row's curvature over the last steps; under separation it never settles
_MOST_MOVED = 0.1  # the leverage of the rows that change more; that of separated rows is 1
_ROUNDS, _PASSES_PER_ROUND, _NEWTON_STEPS = 5, 10, 6


@dataclass(frozen=True)
class Refinement:
    """What a refinement did, and what its sample says of the errors."""

    passes: int
    bound: float
    kind: str  # of the meat: HC0, HC2 or HC3
    meat: Array
    leak: Array  # as in ``Errors``
    # Only if clusters were asked for: the sample's positions, and its rows times √(wv).
    rows: tuple[Array, Array] | None = None

    def allows(self, root: Array, covariance: Array) -> bool:
        """Whether the bread is good enough for this covariance of θ.

        Its noise carries a little of each direction's variance into all the others. That counts
        where some directions vary far more than the rest, as they can with clusters.
        """
        units = root / np.linalg.norm(root, axis=1, keepdims=True)
        images, p = units @ covariance, len(covariance)
        own = np.einsum("ij,ij->i", images, units)
        bias = self.leak * (np.trace(covariance) / p - own)
        noise = np.sqrt(self.leak / p) * np.linalg.norm(images, axis=1)
        return bool(((bias <= _MOST_LEAK * own) & (noise <= _MOST_CROSS_NOISE * own)).all())

    def is_even(self) -> bool:
        """Whether no combination of coefficients varies so little that the leak would swamp it."""
        try:
            root = invert_upper(np.linalg.cholesky(self.meat).T)
        except np.linalg.LinAlgError:
            return False
        spread = np.trace(self.meat) * np.square(root).sum() / len(root) ** 2 - 1
        return bool(self.leak.mean() * spread <= _MOST_UNEVEN_LEAK)


def _size(p: int) -> int:
    return max(_ROWS * p, _FEWEST_ROWS)


def pays(data: DesignData, estimator: Estimator) -> bool:
    """Whether refining is cheaper than exact steps. It is a fixed rule, and not a timing."""
    design = data.design
    if (
        not (isinstance(estimator, Smooth) and estimator.is_convex)
        or design.effects
        or design.instruments
    ):
        return False
    p, rows = data.design.p, data.rows.count or data.source.n_rows
    width = len(Layout(data.design, response=False).dense)
    # A factor's dummies are cheap in an exact fit, but not in a sample.
    saves = _size(p) * p**2 < _LARGEST_SHARE * rows * width**2 / (1 + estimator.linear * 0.5)
    return saves and width >= _FEWEST_COLUMNS[estimator.linear]


def _moments(observed: Observed, _: Array) -> Sums:
    weighted = observed.weight * observed.y
    return Sums([observed.weight, weighted, weighted * observed.y])


class Refiner:
    """``beta`` holds the best coefficients so far, which are a good start even after a failure."""

    def __init__(self, data: DesignData, estimator: Estimator, seed: int) -> None:
        self._data, self._seed, self._linear = data, seed, estimator.linear
        self._estimator = cast(Smooth, estimator)
        self._passes = Passes(data, self._estimator.step_sums)
        self._size = _size(data.design.p)
        self.beta: Array | None = None

    def _held(self, runs: Sequence[Array], observed: Observed, weight: Array) -> CurvatureSample:
        if len(weight) < 2 * self._data.design.p:
            raise np.linalg.LinAlgError("too few rows")
        return CurvatureSample(runs, observed, weight, self._estimator.step_sums)

    def _pilot(self, seed: int) -> CurvatureSample:
        size = max(_PILOT_ROWS * self._data.design.p, _FEWEST_ROWS // 3)
        found = self._passes.gather(*self._passes.uniform(size, seed))
        if len(found[2]) < size / 2:  # most rows are incomplete, or outside the subset
            size = size * self._data.source.n_rows // self._data.n
            found = self._passes.gather(*self._passes.uniform(size, seed))
        return self._held(*found[:3])

    def _fitted(self, rows: CurvatureSample, beta: Array, steps: int) -> tuple[Array, Factor]:
        """Newton's steps on the sample, until they gain little against its own error."""
        for _ in range(1 if self._linear else steps):
            factor = rows.factor(rows.sums(beta).curvatures[0])
            step, gain = rows.newton_step(beta, factor.root)
            beta = beta + step
            if gain < _scale(rows, beta) * len(beta) * rows.weight.mean() / 4:
                break
        return beta, factor

    def _start(self, first: Subsample | None) -> tuple[Array, Factor]:
        """A rough fit and its factor. They serve only to choose the next sample."""
        if first is None:
            rows = self._pilot(self._seed)
        else:
            parts = np.broadcast_arrays(*first.observed)
            rows = self._held([first.x], Observed(*parts), first.draw.weight)
        start = np.zeros(self._data.design.p)
        if not self._linear:
            weight = rows.observed.weight
            flat = self._estimator.flat_predictor(rows.observed, rows.weight * weight)
            root = rows.factor(weight).root
            start = root @ (rows.transposed(weight * flat) @ root)
        beta, factor = self._fitted(rows, start, 2)
        if not self._linear:  # with few events most of the change is noise, so it is shrunk
            noise = _scale(rows, start) * len(beta) * rows.weight.mean()
            change = np.square(factor.upper @ (beta - start)).sum()
            beta = start + (beta - start) * max(1 - noise / max(change, noise), 0.0)
        self._rows = rows
        return beta, factor

    def _drawn(self, beta: Array, factor: Factor, size: int) -> tuple[Array, Factor]:
        """Replace the sample by one that suits this fit. The first is fitted, to save passes."""
        if not 0 < (scale := _scale(self._rows, beta)) < np.inf:
            raise np.linalg.LinAlgError("the fit is perfect, or impossible")
        found = self._passes.gather(*self._passes.draw(beta, factor.root, scale, size, self._seed))
        self._rows, self._positions = self._held(*found[:3]), found[3]
        if self.beta is None:
            return self._fitted(self._rows, beta, _NEWTON_STEPS)
        return beta, self._rows.factor(self._rows.sums(beta).curvatures[0])

    def _rounds(self, first: Subsample | None, bound: float, passes: int) -> Iterator[Factor]:
        """Draw and descend, and yield the curvature each time that the estimate is that near."""
        (beta, factor), doubted = self._start(first), False
        for _ in range(_ROUNDS):
            beta, factor = self._drawn(beta, factor, self._size)
            if not factor.sound and doubted:  # columns are redundant, or the responses separated
                return
            if not factor.sound:  # the next draw takes the rows that this one lacked
                doubted = True
                continue
            if self.beta is None:
                self._descent = Descent(self._passes.at, beta, linear=self._linear)
            unit = min(_scale(self._rows, beta), self._unit()) ** 0.5
            near = self._descent.run(factor.root, 0.8 * bound * unit, passes)
            if not np.isfinite(self._descent.point.numbers[0]):
                return
            beta = self.beta = self._descent.point.beta
            if not self._linear:
                factor = self._rows.factor(self._rows.sums(beta).curvatures[0])
            if near:
                yield factor
            else:
                self._grow(1.5)

    def _grow(self, factor: float) -> bool:
        """Whether the sample could grow."""
        before, self._size = (
            self._size,
            int(min(factor * self._size, _LARGEST_SHARE * self._data.n)),
        )
        return self._size > 1.2 * before

    def _errors(self, first: Subsample | None, kind: str) -> Errors | None:
        """From the first sample that is precise enough."""
        for factor in self._rounds(first, BOUND, _PASSES_PER_ROUND):
            power = {"HC2": 1, "HC3": 2}.get(kind, 0)
            errors = self._rows.errors(self._descent.point.beta, factor, power)
            if not factor.sound or errors.ratios.min() < _LEAST_RATIO * np.median(errors.ratios):
                break
            if errors.noise <= _MOST_NOISE:
                return errors
            if not np.isfinite(errors.noise) or not self._grow(
                min(1.3 * (errors.noise / _MOST_NOISE) ** 2, 5.0)
            ):
                break
        return None

    def _unit(self) -> float:
        """The scale of the classical errors, or near enough."""
        return self._estimator.usual_scale(self._descent.point.numbers[1] / self._data.n)

    def approach(self, bound: float) -> Array | None:
        """Coefficients that are that near to the exact ones, or as near as these steps come."""
        with suppress(np.linalg.LinAlgError), np.errstate(all="ignore"):
            if factor := next(self._rounds(None, bound, 2 * _PASSES_PER_ROUND), None):
                return self._descent.point.beta + self._descent.step(factor.root)
        return self.beta

    def refine(
        self, first: Subsample | None, kind: str, *, clustered: bool
    ) -> tuple[Estimate, Refinement] | None:
        """None if only exact steps will do."""
        try:
            with np.errstate(all="ignore"):
                if (errors := self._errors(first, kind)) is None:
                    return None
        except np.linalg.LinAlgError:
            return None
        descent, root = self._descent, errors.factor.root
        before = descent.point.beta
        unit = min(errors.ratios.min(), self._unit()) ** 0.5
        if not descent.run(root, 0.95 * BOUND * unit, _PASSES_PER_ROUND):
            return None
        self.beta = descent.point.beta + descent.step(root)
        after = descent.point.beta + root @ (descent.point.gradient @ root)
        if not self._has_settled(before, after, root):
            return None
        found = Refinement(
            self._passes.count, descent.distance(root) / unit, kind, errors.meat, errors.leak
        )
        if not (found.allows(root, errors.meat) and found.is_even()):
            return None
        if clustered:
            found = replace(found, rows=(self._positions, self._rows.rooted(self.beta)))
        return self._estimate(self.beta, errors.factor), found

    def _has_settled(self, before: Array, after: Array, root: Array) -> bool:
        """Whether the rows whose curvature differs between the two have next to no leverage."""
        if self._linear:
            return True
        old, new = (self._rows.sums(beta).curvatures[0] for beta in (before, after))
        moved = ~(np.abs(new - old) <= _MOST_CHANGE * old)
        return self._rows.leverage(np.where(moved, np.maximum(old, new), 0.0), root) < _MOST_MOVED

    def _estimate(self, beta: Array, factor: Factor) -> Estimate:
        data, rows, p = self._data, self._rows, len(beta)
        weight, total, squares = totals_at(data, beta, _moments).numbers
        curvature, *expected = rows.sums(beta).curvatures
        if (constant := data.design.constant) is None:
            constant = _spanned_constant(rows, curvature, factor.root)
        estimate = Estimate(
            beta,
            factor.upper @ beta,
            factor.root,
            np.zeros(p, bool),
            np.zeros((p, 0)),
            np.zeros((p, 0)),
            None if constant is None else factor.upper @ constant,
            1.0,
            float(squares - (constant is not None) * total**2 / weight) / data.n,
            float(weight / data.n),
        )
        if expected:  # classical errors use the expected curvature, whose bias is taken to be alike
            whitened = [factor.root.T @ rows.gram(v) @ factor.root for v in (curvature, *expected)]
            unscaled = np.linalg.inv(whitened[1]) * np.trace(whitened[0]) / p
            estimate = replace(estimate, model_based=unscaled)
        return self._estimator.completed(data, estimate, self._descent.point.numbers[1])


def _scale(rows: CurvatureSample, beta: Array) -> float:
    """Σu² / Σv, which turns the bread into a typical robust covariance."""
    _, residual, (curvature, *_) = rows.sums(beta)
    squares = np.square(np.asarray(residual)) / rows.observed.frequency
    with np.errstate(all="ignore"):
        return float(rows.weight @ squares / np.sum(rows.weight * curvature))


def _spanned_constant(rows: CurvatureSample, curvature: Array | float, root: Array) -> Array | None:
    """The coefficients that give a column of ones, if some do."""
    found = np.zeros(len(root))
    for _ in range(12):  # the root is only close, so each step leaves a little
        left = 1 - rows.times(found)
        found += root @ (rows.transposed(curvature * left) @ root)
    return found if np.abs(left).max() < 1e-6 else None

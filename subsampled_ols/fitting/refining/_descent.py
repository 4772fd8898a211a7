"""L-BFGS steps that start from a sample's bread."""

from collections.abc import Callable

import numpy as np

from subsampled_ols._helpers.threads import single_blas_thread
from subsampled_ols._helpers.types import Array
from subsampled_ols.fitting.refining._passes import Point


class Descent:
    """``linear`` says that the gradient is, so that each step can be scaled to the best length."""

    def __init__(self, at: Callable[[Array], Point], beta: Array, *, linear: bool) -> None:
        self._at, self._linear, self.point = at, linear, at(beta)
        self._history: list[tuple[Array, Array]] = []  # steps, and the gradient's fall over each

    def distance(self, root: Array) -> float:
        """√(g'Bg): how far the minimum is, in the metric of the curvature."""
        return float(np.linalg.norm(self.point.gradient @ root))

    def step(self, root: Array) -> Array:
        left, shares = self.point.gradient, []
        for step, fall in reversed(self._history):
            shares.append(step @ left / (step @ fall))
            left = left - shares[-1] * fall
        found = root @ (left @ root)
        for (step, fall), share in zip(self._history, reversed(shares), strict=True):
            found += step * (share - fall @ found / (step @ fall))
        return found

    def run(self, root: Array, distance: float, passes: int) -> bool:
        """Whether it came that near within so many passes."""
        with single_blas_thread():  # or BLAS's idle threads would spin during each pass
            return self._run(root, distance, passes)

    def _run(self, root: Array, distance: float, passes: int) -> bool:
        length = 1.0
        for _ in range(passes):
            if not self.distance(root) > distance:
                break
            old, step = self.point, length * self.step(root)
            new = self._at(old.beta + step)
            fall, slope = old.gradient - new.gradient, step @ old.gradient
            best = slope / (step @ fall) if step @ fall > 0 else np.nan
            if self._linear and best > 0:
                numbers = old.numbers - best * slope * np.array([0.5, 1.0])
                new = Point(old.beta + best * step, numbers, old.gradient - best * fall)
            elif not new.numbers[0] <= old.numbers[0] + 1e-12 * abs(old.numbers[0]):
                length *= float(np.clip(np.nan_to_num(best), 0.1, 0.5))
                continue
            if best > 0:
                self._history.append((step, fall))
            self.point, length = new, 1.0
        return self.distance(root) <= distance

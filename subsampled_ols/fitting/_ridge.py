"""Ridge regression, with the residual that each row would have if it were left out."""

import numpy as np

from subsampled_ols._helpers.types import Array

_PENALTIES = np.logspace(4, -6, 31)  # over the mean square of the features' singular values


class Ridge:
    """For any targets on these features. Rows must hold the roots of their weights already."""

    def __init__(self, features: Array) -> None:
        left, singular, right = np.linalg.svd(features, full_matrices=False)
        kept = singular > 1e-8 * singular.max(initial=0.0)
        self._left, self._singular, self._right = left[:, kept], singular[kept], right[kept]

    @property
    def penalties(self) -> Array:
        """Those worth trying, from the largest, which leaves every coefficient 0."""
        unit = np.mean(self._singular**2) if len(self._singular) else 1.0
        return np.append(np.inf, unit * _PENALTIES)

    def solver(self, penalty: float) -> Array:
        """The matrix that turns targets into coefficients: (B'B + penalty I)⁻¹B'."""
        return (self._right.T * (self._singular / (self._singular**2 + penalty))) @ self._left.T

    def left_out(self, targets: Array, penalty: float) -> Array:
        shares = self._singular**2 / (self._singular**2 + penalty)
        residuals = targets - (self._left * shares) @ (self._left.T @ targets)
        return residuals / (1 - np.square(self._left) @ shares)[:, None]

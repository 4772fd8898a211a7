"""The full data as the sampler sees them, with the costly results remembered."""

import threading
from collections.abc import Callable, Sequence
from contextlib import nullcontext
from dataclasses import replace
from functools import cache, partial

import numpy as np

from subsampled_ols._helpers.linalg import Solution
from subsampled_ols._helpers.types import Array
from subsampled_ols.design import DesignData
from subsampled_ols.errors import _TooFewRowsError
from subsampled_ols.formula import CONSTANT_ONLY
from subsampled_ols.sampling._exact import factor_all_rows
from subsampled_ols.sampling._segments import SegmentDraw
from subsampled_ols.sampling.scoring._distribution import Distribution, Scoring
from subsampled_ols.sampling.scoring._scheme import Scheme
from subsampled_ols.sampling.scoring._scores import GramInverse, Scorer
from subsampled_ols.sampling.scoring._sketch import sketch_is_cheaper, sketched_distribution
from subsampled_ols.sources import is_in_step

_CACHED_ROWS = 24_000_000  # over all the distributions kept, at 16 to 24 bytes a row
_MOST_CACHED = 32


class Population:
    segments = SegmentDraw()  # set if these data are a share of others
    remarks: Sequence[str] = ()  # on how they were read, for the summary

    def __init__(self, data: DesignData) -> None:
        self.data = data
        self._distributions: dict[Scheme, Distribution] = {}
        self._edition = data.source.edition
        self._lock = threading.Lock()
        self._solution = data.solution

    def least_squares(self) -> Solution:
        """Least squares on all rows. The first call makes a pass over them."""
        if self._solution is None:
            solution = factor_all_rows(self.data)
            if not solution.rank and not self.data.design.absorbed:
                raise _TooFewRowsError("Every column of the design is zero. Check the terms.")
            self._solution = solution
        return self._solution

    @property
    def is_factored(self) -> bool:
        """Whether ``least_squares`` would need no pass."""
        return self._solution is not None

    def gram_inverse(self) -> GramInverse:
        exact, n = self.least_squares(), self.data.n
        coefficients, sigma = None, 0.0
        if self.data.design.response is not None:
            coefficients = exact.coefficients
            sigma = float(np.sqrt(exact.leftover[0, 0] / (n - exact.rank)))
        return GramInverse(exact.root, n, coefficients, sigma, exact.well_conditioned, False)

    def constant_only(self) -> "Population":
        """The same rows, under a model with nothing but an intercept."""
        design = replace(self.data.design, **CONSTANT_ONLY, absorbed=None)
        return Population(DesignData(design, self.data.rows))

    def distribution(self, scheme: Scheme, *, sums: bool = False) -> Distribution:
        """``sums`` says that least squares' population form will be wanted too."""
        # Fits in step take turns already, and one that waits for a pass must hold no lock.
        with nullcontext() if is_in_step() else self._lock:
            if self._edition != self.data.source.edition:
                self._distributions, self._edition = {}, self.data.source.edition
            found = self._distributions.pop(scheme, None) or self._compute(scheme, sums)
            self._distributions[scheme] = found  # last in the order: most recently used
            while len(self._distributions) > min(max(2, _CACHED_ROWS // found.n), _MOST_CACHED):
                del self._distributions[next(iter(self._distributions))]
            return found

    def adopt(self, scheme: Scheme, other: Distribution, total: list[Array] | None) -> None:
        """Take the scores of another response on the same rows, if they ignore the response."""
        scorer = other.scorer
        if scorer.layout.response is not None:  # it summed that response's residuals on the way
            scorer = Scorer(self.data.design, scheme, self.gram_inverse())
        self._distributions[scheme] = other.for_response(self.data, scorer, total)

    def _compute(self, scheme: Scheme, sums: bool) -> Distribution:
        data = self.data
        if not scheme.uses_leverage:
            return Distribution(data, Scorer(data.design, scheme, None), scheme)
        sketch = scheme.scores == "sketch" or (scheme.scores == "auto" and sketch_is_cheaper(data))
        if sketch and (sketched := sketched_distribution(data, scheme)) is not None:
            return sketched
        return Distribution(
            data, Scorer(data.design, scheme, self.gram_inverse(), sums=sums), scheme
        )


class PilotedPopulation(Population):
    """For an estimator whose scores need a first estimate. ``pilot`` draws it by least squares."""

    def __init__(self, data: DesignData, pilot: Callable[[Population, bool], GramInverse]) -> None:
        super().__init__(data)
        self._linear = Population(data)
        self.pilot = cache(partial(pilot, self._linear))

    def least_squares(self) -> Solution:
        return self._linear.least_squares()

    def _compute(self, scheme: Scheme, sums: bool) -> Distribution:
        if scheme.method == "UNIF" and not scheme.uses_leverage:
            return super()._compute(scheme, sums)
        cheaper = scheme.scores == "auto" and sketch_is_cheaper(self.data)
        inverse = self.pilot(scheme.scores == "sketch" or cheaper)
        return Distribution(self.data, Scorer(self.data.design, scheme, inverse), scheme)


class ScoredPopulation(Population):
    """For a plan whose scores come from elsewhere than the design alone."""

    def __init__(self, data: DesignData, scorer: Scoring) -> None:
        super().__init__(data)
        self._scorer = scorer

    def _compute(self, scheme: Scheme, sums: bool) -> Distribution:
        return Distribution(self.data, self._scorer, scheme)

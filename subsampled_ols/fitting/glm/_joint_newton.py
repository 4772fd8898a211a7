"""Newton's method in the slopes and the absorbed effects together.

A point is the slopes of the whitened columns and a value for each level, so nothing is kept for a
row. One pass gives the gradient and all of the curvature. The step is solved for loosely, since the
next gradient is exact and corrects it.
"""

from dataclasses import dataclass, replace
from functools import partial
from typing import Any, NamedTuple, Self, cast

import numpy as np

from subsampled_ols._helpers.types import Array
from subsampled_ols.design import (
    Crossing,
    DesignData,
    Layout,
    LevelSums,
    Linear,
    Submatrix,
    Weighted,
    Whitening,
    at_end,
    build,
    changed_effects,
    in_formula_order,
    solver_of,
)
from subsampled_ols.fitting.glm._likelihood import Likelihood
from subsampled_ols.formula import Absorbed, Values
from subsampled_ols.sources import Block

_MOST_STEPS, _MOST_HALVINGS = 100, 30
_ROUGH_STEPS = 6  # in which the curvature need not be exact enough to show a separation
_LOOSE, _TIGHT = 1e-3, 1e-9  # for the solver, as shares of a column's norm
# Each of these is a change in a linear predictor, on the scale of a logarithm.
_LONGEST = 3.0  # that a level would make on its own
_MOVING = 0.025  # a separated row moves further than this in every step
_OUTWARDS, _STILL = 1e-3, 1e-5


@dataclass(frozen=True)
class Point:
    t: Array
    effects: list[Array]  # in order of size

    def plus(self, step: Self) -> "Point":
        return Point(self.t + step.t, list(map(np.add, self.effects, step.effects)))

    def halved(self) -> "Point":
        return Point(self.t / 2, [each / 2 for each in self.effects])


class _Solved(NamedTuple):
    step: Point
    gain: float  # twice the fall in the loss that it promises
    curvature: Array  # in the slopes, with the effects partialled out
    tables: list[Array]  # the whitened columns' projections on the effects


class Minimum(NamedTuple):
    point: Point
    curvature: Array  # the expected one
    tables: list[Array]  # under its weights
    pearson: float


class _Moves:
    """How a step changed the rows' linear predictors."""

    def __init__(self, likelihood: Likelihood, absorbed: Absorbed, line: Linear) -> None:
        self._ends, self._absorbed, self._line = likelihood.ends, absorbed, line

    def _split(self, block: Submatrix, values: Values) -> tuple[Any, Any]:
        """Each row's distance, and the part of it that leads towards the end where y lies."""
        change = block.times(self._line) + self._absorbed.offset(values)
        sign = sum(k * (1.0 * at_end(block.response, end)) for end, k in self._ends.items())
        return np.abs(change), np.maximum(change * sign, 0.0)

    def counts(self, block: Submatrix, values: Values) -> list[Any]:
        """The rows that moved far, and those that moved at all but not towards their end."""
        distance, outwards = self._split(block, values)
        return [distance > _MOVING, distance - outwards > _STILL]

    def positions(self, layout: Layout, values: Values, _: Block) -> Array:
        outwards = self._split(build(layout, values), values)[1]
        return values.rows.positions(np.flatnonzero(outwards > _OUTWARDS))


def _at_start(
    likelihood: Likelihood, guess: Absorbed, block: Submatrix, values: Values
) -> Weighted:
    """Iteratively reweighted least squares, from half way between y and its levels' means."""
    near = guess.offset(values) + 0.0 * block.response  # so that the kernel takes its mean
    eta = likelihood.curve.of((block.response + likelihood.mean(near)) / 2)
    eta = np.where(np.abs(eta) < np.inf, eta, near)  # a Gaussian y may be beyond its link
    terms = likelihood.row_terms(block.observed, eta)[0]
    return Weighted(
        terms.variance, [terms.residual + terms.variance * (eta - block.offset)], [0.0, 0.0]
    )


def _at_point(
    likelihood: Likelihood,
    line: Linear,
    moves: _Moves | None,
    expected: bool,
    block: Submatrix,
    values: Values,
) -> Weighted:
    numbers, residual, curvatures = likelihood.step_sums(block.observed, block.times(line))
    counts = moves.counts(block, values) if moves else []
    return Weighted(curvatures[-expected], [residual], [*numbers, *counts])


def _whitened(
    whitening: Whitening, terms: Any, block: Submatrix, values: Values, _: Block
) -> Weighted:
    """An ill-conditioned design keeps its digits only if its rows are whitened first."""
    found = cast(Weighted, terms(block, values))
    return (
        found._replace(others=whitening.pieces(block, found.weights))
        if whitening.careful
        else found
    )


def _plain(block: Submatrix, values: Values, _: Block) -> Weighted:
    return Weighted(block.weights, [block.weight * block.offset] if np.ndim(block.offset) else [])


class JointNewton:
    """``unit`` is the loss that one row could gain, against which progress is judged."""

    def __init__(
        self, likelihood: Likelihood, data: DesignData, whitening: Whitening, unit: float
    ) -> None:
        self._likelihood, self._data, self._whitening = likelihood, data, whitening
        self._crossing, self._root = Crossing(data.design), whitening.root
        self._tolerance = unit * min(1e-12 * data.n, 1e-5)
        self._last: _Solved | None = None

    def _with(self, point: Point) -> DesignData:
        return changed_effects(
            self._data, offsets=in_formula_order(self._data.design, point.effects)
        )

    def _absorbed(self, point: Point) -> Absorbed:
        return cast(Absorbed, self._with(point).design.absorbed)

    def _line(self, point: Point) -> Linear:
        return Linear(self._whitening.layout, self._root @ point.t)

    def _moves(self, step: Point) -> _Moves:
        return _Moves(self._likelihood, self._absorbed(step), self._line(step))

    def _sums(
        self, point: Point, step: Point | None = None, *, expected: bool = False
    ) -> LevelSums:
        """``step`` led there. Its moves are counted, if they may go on for ever."""
        moves = self._moves(step) if step and self._likelihood.is_logarithmic else None
        terms = partial(_at_point, self._likelihood, self._line(point), moves, expected)
        return self._crossing.sums(self._with(point), partial(_whitened, self._whitening, terms))

    def _solved(
        self, sums: LevelSums, share: float, *, rough: bool = False, damped: bool = True
    ) -> _Solved:
        root, p, last = self._root, len(self._root), self._last
        gram = sums.others[0] if sums.others else root.T @ sums.gram[:p, :p] @ root
        weights, gradients = ([table[:, k] for table in sums.levels] for k in (-2, -1))
        if damped and self._likelihood.is_logarithmic:
            weights = [
                np.maximum(w, np.abs(g) / _LONGEST) for w, g in zip(weights, gradients, strict=True)
            ]
        size = sum(
            g @ (g / np.where(w > 0, w, np.inf)) for w, g in zip(weights, gradients, strict=True)
        )
        least = np.linalg.eigvalsh(last.curvature if last else gram).min(initial=np.inf)
        least *= 1 / share if rough else 1.0
        limits = np.maximum(
            share**2 * np.append(np.full(len(gram), least), size),
            1e-24 * np.append(gram.diagonal(), sums.gram[-1, -1] + sums.numbers[1]),
        )
        start = None
        if last and len(weights) > 1:
            start = np.pad(np.vstack(last.tables[1:]), [(0, 0), (0, 1)])
        columns = [np.column_stack([table[:, :p] @ root, table[:, -1]]) for table in sums.levels]
        tables, explained = solver_of(weights, sums.pairs).project(columns, np.sqrt(limits), start)
        curvature, gradient = (
            gram - explained[:-1, :-1],
            sums.crossed[0, :p] @ root - explained[-1, :-1],
        )
        values, vectors = np.linalg.eigh(curvature)
        t = vectors @ (gradient @ vectors / np.maximum(values, 1e-14 * gram.trace() + 1e-300))
        step = Point(t, [table @ np.append(-t, 1.0) for table in tables])
        self._last = _Solved(
            step, t @ gradient + explained[-1, -1], curvature, [k[:, :-1] for k in tables]
        )
        return self._last

    def _start(self) -> tuple[Point, LevelSums] | None:
        """A weighted fit to the link of y or, if its means are impossible, the levels' means."""
        link, p = self._likelihood.curve, len(self._root)
        plain = self._crossing.sums(self._data, _plain, paired=False)
        overall = link.of(np.array(plain.gram[-1, p] / plain.gram[-1, -1]))
        links = [link.of(table[:, p] / table[:, p + 1]) for table in plain.levels]
        links = [np.where(np.isfinite(each), each, overall) / len(links) for each in links]
        flat = Point(np.zeros(self._root.shape[1]), links)
        terms = partial(_at_start, self._likelihood, self._absorbed(flat))
        sums = self._crossing.sums(self._data, partial(_whitened, self._whitening, terms))
        fitted = (
            [self._solved(sums, _LOOSE, rough=True, damped=False).step] if _is_finite(sums) else []
        )
        offset = plain.crossed[:, -1].sum() / plain.gram[-1, -1] / len(links)
        for point in [*fitted, replace(flat, effects=[each - offset for each in links])]:
            if _is_finite(sums := self._sums(point)):
                return point, sums
        return None

    def _descend(self, point: Point, step: Point, loss: float) -> tuple[Point, LevelSums] | None:
        for _ in range(_MOST_HALVINGS):
            sums = self._sums(point.plus(step), step)
            if _is_finite(sums) and sums.numbers[0] <= loss + 1e-12 * abs(loss):
                return step, sums
            step = step.halved()
        return None

    def _finish(self, point: Point, sums: LevelSums, step: Point) -> Minimum | None:
        """Project the columns exactly. None if that shows the minimum to be further off."""
        if self._likelihood.observed_information:
            sums = self._sums(point := point.plus(step), expected=True)
        step, gain, curvature, tables = self._solved(sums, _TIGHT)
        if gain > 100 * self._tolerance:
            return None
        return Minimum(point.plus(step), curvature, tables, float(sums.numbers[1]))

    def _is_short(self, step: Point) -> bool:
        """Whether it plainly moves no row far. A whitened row is no longer than 1 / √weight."""
        reach = np.linalg.norm(step.t) + sum(np.abs(each).max() for each in step.effects)
        return bool(reach < _MOVING / 10) and not self._data.design.weighted

    def _separated(self, step: Point) -> Array:
        layout = self._whitening.layout
        job = partial(self._moves(step).positions, layout)
        return np.concatenate(list(self._data.rows.map(job, "Separation", layout.block_rows)))

    def run(self, *, separable: bool = True) -> Minimum | Array | None:
        """The minimum, or the positions of some separated rows. None if there is no convergence.

        A step shows that rows are separated if it moves them towards their own responses, and
        moves no other row. Unless ``separable``, that is believed only once the loss has settled.
        """
        with np.errstate(all="ignore"):  # a trial step may give an impossible mean
            if (start := self._start()) is None:
                return None
            (point, sums), taken = start, None
            del start
            for count in range(_MOST_STEPS):
                step, gain, _, _ = self._solved(sums, _LOOSE, rough=count < _ROUGH_STEPS)
                moving, astray = np.append(sums.numbers[2:], [0, 0])[:2]
                settled = gain < self._tolerance and (not moving or self._is_short(step))
                if taken and moving and not astray and (separable or gain < 1e-4 * self._tolerance):
                    return self._separated(taken)
                if taken and settled and (minimum := self._finish(point, sums, step)):
                    return minimum
                if (found := self._descend(point, step, sums.numbers[0] + self._tolerance)) is None:
                    break
                taken, sums = found
                point = point.plus(taken)
        return None


def _is_finite(sums: LevelSums) -> bool:
    return all(np.isfinite(part).all() for part in (sums.numbers[0], sums.gram, sums.crossed))

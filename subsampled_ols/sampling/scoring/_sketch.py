"""Sketched scores: factor a pilot sample instead of all rows, and check that it was good enough.

A uniform pilot of max(10p, 2,000) rows gives a factor R of an estimate of X'X. One pass multiplies
X by 16 random directions of R⁻¹ (for IC, also of (R'R)⁻¹), which estimates t = x'(R'R)⁻¹x; values
above 0.1 are recomputed without that noise. Then h ≈ t/(1 + t). A design with many-level factors
skips the projection, since look-ups are cheaper.

The scores are accepted if the pilot has full rank and Σh is between 0.7p and 1.6p. Otherwise a new
pilot is drawn from them; rows outside the old pilot's span, such as rare levels, have h near 1 and
are sure to be in it. After three pilots, with collinear columns, or if single rows rule over 15% of
the directions (as on T1), exact scores are used instead, for ALEV too; ``res.scores`` tells. The
sketch has its own fixed seed, so scores depend on the data alone. Inference is valid for any π,
because the weights use the π that was drawn from.
"""

import numpy as np

from subsampled_ols._helpers import linalg
from subsampled_ols._helpers.types import Array
from subsampled_ols.design import DesignData, Layout, observed_rows
from subsampled_ols.formula import Design, Values, evaluate
from subsampled_ols.sampling._draws import by_priority
from subsampled_ols.sampling.scoring._distribution import Distribution
from subsampled_ols.sampling.scoring._scheme import Scheme
from subsampled_ols.sampling.scoring._scores import GramInverse, Scorer

_ROUNDS = 3
_ACCEPTED = (0.7, 1.6)  # the leverages' sum, over p
_RIDGE = 1e-9
_LONE = 0.8  # a pilot row with more leverage than this is the only witness of its direction
_MOST_LONE = 0.15  # share of directions that such rows may rule, once they stand for themselves
_FEWEST_COLUMNS = 48  # where the sketch halves the cost; see docs/benchmarks.md
_FEWEST_CELLS = 10_000_000


def pilot_size(p: int) -> int:
    return max(10 * p, 2_000)


def sketch_is_cheaper(data: DesignData) -> bool:
    """A fixed rule, not a timing, so that a seed means the same on every machine."""
    layout, n = Layout(data.design, response=False), data.source.n_rows
    wide = layout.width >= _FEWEST_COLUMNS and not layout.coded
    return wide and n * layout.width >= _FEWEST_CELLS and n >= 10 * pilot_size(layout.width)


def _inverse_root(gram: Array) -> tuple[Array, bool]:
    """A root of the inverse, and whether it is sound.

    With the ridge, rows outside the pilot's span (a rare level, say) get leverage near 1 and so
    enter the next pilot.
    """
    linalg.require_finite(gram)
    squares = np.where(gram.diagonal() > 0, gram.diagonal(), 1.0)
    root = linalg.invert_upper(np.linalg.cholesky(gram + np.diag(_RIDGE * squares)).T)
    return root, bool((np.square(root).sum(axis=1) * squares).max() < 0.01 / _RIDGE)


def _pilot_inverse(x: Array, y: Array | None, weight: Array) -> tuple[GramInverse, bool] | None:
    """The pilot's inverse and whether it is sound; None if single rows rule too many directions."""
    rooted = x * np.sqrt(weight)[:, None]
    gram = rooted.T @ rooted
    root, sound = _inverse_root(gram)
    # A lone row weighted as hundreds would hide the leverage of the few rows like it. Nearly
    # leaving it out errs on the side that the sum of leverages reveals.
    probe = np.random.default_rng(0).standard_normal((len(root), 32)) / 32**0.5
    suspects = np.flatnonzero(np.square(rooted @ (root @ probe)).sum(axis=1) > _LONE / 3)
    lone = suspects[np.square(rooted[suspects] @ root).sum(axis=1) > _LONE]
    if np.count_nonzero(weight[lone] == 1) > _MOST_LONE * len(root):
        return None
    if len(lone):
        removed = rooted[lone] * np.sqrt(1 - 1e-3 / weight[lone])[:, None]
        try:
            root, _ = _inverse_root(gram - removed.T @ removed)
        except np.linalg.LinAlgError:
            sound = False
    coefficients, sigma = None, 0.0
    if y is not None:
        coefficients = np.linalg.lstsq(rooted, y * np.sqrt(weight), rcond=None)[0]
        sigma = float(np.sqrt(np.average((y - x @ coefficients) ** 2, weights=weight)))
    return GramInverse(root, float(weight.sum()), coefficients, sigma, True, True), sound


def _weighted_rows(design: Design, values: Values, scheme: Scheme) -> tuple[Array, Array | None]:
    x, observed = observed_rows(design, values)
    root = np.sqrt(np.reshape(observed.weight, (-1, 1)))
    x = x * root if design.weighted else x
    return x, observed.y * root[:, 0] if scheme.residual_aware else None


def sketched_distribution(data: DesignData, scheme: Scheme) -> Distribution | None:
    """None if no pilot was good enough, as when columns are collinear."""
    design, source, size = data.design, data.source, pilot_size(data.design.p)
    count = min(size, source.n_rows)
    positions = np.sort(np.random.default_rng(0).choice(source.n_rows, count, replace=False))
    values = evaluate(design.used, source.take(positions, design.columns))
    if values.rows.count <= design.p:
        return None
    x, y = _weighted_rows(design, values, scheme)
    weight = np.full(len(x), source.n_rows / count)
    for attempt in range(1, _ROUNDS + 1):
        if (found := _pilot_inverse(x, y, weight)) is None:
            break
        inverse, sound = found
        distribution = Distribution(data, Scorer(design, scheme, inverse), scheme)
        ratio = distribution.leverage_sum / design.p
        if sound and _ACCEPTED[0] < ratio < _ACCEPTED[1]:
            return distribution
        hopeless = not sound and ratio < 1  # no row lies outside the pilot's span
        if attempt == _ROUNDS or hopeless or distribution.n_certain > min(10 * size, data.n // 2):
            break
        draw, block = by_priority(distribution, size, attempt, distribution.mixed(0.7))
        block = block or source.take(draw.position, design.columns)
        x, y = _weighted_rows(design, data.values(block), scheme)
        weight = draw.weight
    return None

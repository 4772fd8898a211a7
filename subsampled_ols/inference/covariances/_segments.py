"""The covariance of a fit to G of M segments. With f = G/M, and d the change without one segment,

    V_sampling = (1 - f) (G - 1)/G Σ dd' + f V_within

V_within is that of any draw from the rows read, and V_data is f times what they would have alone.
"""

from collections.abc import Iterator
from dataclasses import replace
from functools import partial
from itertools import islice, pairwise

import numpy as np

from subsampled_ols._helpers.linalg import positive_part
from subsampled_ols._helpers.types import Array
from subsampled_ols.design import build
from subsampled_ols.fitting import Fit, SubsampleFit
from subsampled_ols.formula import Values, evaluate
from subsampled_ols.inference._records import Covariance, Deletions, Question
from subsampled_ols.inference.covariances._all_rows import BlockFit, classical, robust
from subsampled_ols.inference.covariances._clusters import (
    cluster_rows,
    curvatures,
    deletions,
    subsample_deletions,
    within_segments,
)
from subsampled_ols.inference.covariances._sandwich import parts_of
from subsampled_ols.sampling import SegmentLabels
from subsampled_ols.sources import Block

_PURPOSE = "The error of a share of the data"
_LONG_CELLS = 30_000  # in a segment of the design; for fewer, a call of the kernel does not pay
_BLOCK_CELLS = 2**21
_SMALL_FRACTION = 0.05  # V_data is then too small a part of the error for its form to matter
_Sums = tuple[Array, Array, Array]  # consecutive segments, with each one's scores and curvature


def _of_short(rows: BlockFit, labels: SegmentLabels, values: Values, _: Block) -> list[_Sums]:
    numbers, codes = np.unique(labels[values.rows.positions()].values, return_inverse=True)
    block, k = build(rows.layout, values), rows.root.shape[1]
    found = cluster_rows(block.times(rows.linear), 1.0, rows.terms(block))
    sums, flat = np.hsplit(curvatures(codes, found), [k])
    return [(numbers, sums, flat.reshape(-1, k, k))]


def _sums(rows: BlockFit, span: range, values: Values) -> tuple[Array, Array]:
    root, p = rows.root, len(rows.root)
    if rows.residual and not rows.careful:  # then the Gram matrix of [X, y] holds the scores too
        if (pieces := rows.data.block_grams.get(span)) is None:
            block = build(rows.layout, values)
            pieces = block.gram(block.weights)
        gram = rows.layout.assemble(pieces)
        score = gram[:p, p] - gram[:p, :p] @ rows.estimate.coefficients
        return score @ root, root.T @ gram[:p, :p] @ root
    terms = rows.terms(block := build(rows.layout, values).deferred())
    weights = np.ones_like(terms.residual) * terms.curvature
    swept, pieces = rows.sweep(block, weights, gradients=[terms.residual])
    return swept.gradients[0][:p] @ root, rows.grams(pieces)[0]


def _of_long(rows: BlockFit, labels: SegmentLabels, values: Values, source: Block) -> list[_Sums]:
    first, last = labels[np.array([source.start, source.start + source.size - 1])].values
    edges = np.clip(labels.edges[first : last + 2] - source.start, 0, source.size)
    found, known = [], source.start + values.rows.dropped
    for number, (start, stop) in enumerate(pairwise(edges.tolist()), first):
        if first < last:
            values = evaluate(rows.layout.design.used, source.slice(start, stop - start), known)
        if values.rows.count:
            score, curvature = _sums(rows, range(source.start + start, source.start + stop), values)
            found.append((np.array([number]), score[None], curvature[None]))
    return found


def _finished(parts: Iterator[_Sums]) -> Iterator[_Sums]:
    """A segment may go on in the next block. Holding only that one keeps the memory small."""
    held = next(parts)
    for part in parts:
        if part[0][0] == held[0][-1]:
            part[1][0] += held[1][-1]
            part[2][0] += held[2][-1]
            held = held[0][:-1], held[1][:-1], held[2][:-1]
        yield held
        held = part
    yield held


def leave_out_segments(fit: Fit) -> Deletions:
    draw, k = fit.sample.segments, len(fit.estimate.theta)
    steps = np.zeros((draw.read, k))
    if isinstance(fit, SubsampleFit):
        found = subsample_deletions(fit, draw.labels[fit.sample.draw.position].values)[0]
        steps[: len(found)] = found
        return Deletions(steps)
    rows, length = BlockFit(fit, _PURPOSE), draw.edges[-1] / draw.read
    short = length * k < _LONG_CELLS
    size = int(max(_BLOCK_CELLS / k / max(k / length, 1), 1)) if short else rows.layout.block_rows
    job = partial(_of_short if short else _of_long, rows, draw.labels)
    parts = (part for found in rows.data.rows.map(job, "Covariance", size) for part in found)
    finished = _finished(parts)
    while batch := list(islice(finished, 1 if short else max(_BLOCK_CELLS // k**2, 1))):
        numbers, sums, matrices = map(np.concatenate, zip(*batch, strict=True))
        values, vectors = np.linalg.eigh(matrices)
        steps[numbers] = deletions(fit, sums, values, vectors.transpose(0, 2, 1))
    small = draw.fraction <= _SMALL_FRACTION
    kind = fit.estimator.census_covariance if small else "HC0"
    alone = (classical if kind == "nonrobust" else robust)(fit, Question("beta0", kind))
    return Deletions(steps, kind, alone.total)


def degrees_of_freedom(steps: Array, loadings: Array) -> Array:
    """For each linear function, min(G - 1, 3(Σd²)²/Σd⁴). It is small if few segments carry it."""
    squares = np.square(steps @ loadings.T)
    with np.errstate(invalid="ignore", divide="ignore"):
        squares /= squares.sum(axis=0)
        return np.fmin(len(steps) - 1, 3 / np.square(squares).sum(axis=0))


def with_segments(fit: Fit, question: Question, steps: Array, alone: Covariance) -> Covariance:
    """``alone`` is the covariance that the fit would have if the rows read were all there are."""
    fraction, count = fit.sample.segments.fraction, len(steps)
    between = steps.T @ steps * ((count - 1) / count)
    within, data = (
        parts_of(fit, alone) if isinstance(fit, SubsampleFit) else (0 * between, alone.total)
    )
    if alone.replaced is not None:  # the segments' sums missed the large residuals, as HC3 did
        between = between + positive_part(alone.total - alone.replaced)
    sampling, data = (1 - fraction) * between + fraction * within, fraction * data
    if alone.clusters:
        # Two rows of one segment are read together with chance f, but any other two with f².
        labels = fit.sample.segments.labels
        segment = (
            labels[fit.sample.draw.position].values if isinstance(fit, SubsampleFit) else labels
        )
        across = alone.total - within_segments(fit, question, segment)
        data = positive_part(data + (1 - fraction) * across)
    return replace(
        alone, total=question.total(sampling, data), parts=(sampling, data), replaced=None
    )

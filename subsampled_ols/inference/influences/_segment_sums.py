"""The pass that sums the influences and the curvature of each segment that was read."""

from collections.abc import Iterator
from functools import partial
from itertools import islice, pairwise

import numpy as np

from subsampled_ols._helpers.types import Array
from subsampled_ols.design import build
from subsampled_ols.fitting import Fit
from subsampled_ols.formula import Values, evaluate
from subsampled_ols.inference.influences._base import deletions
from subsampled_ols.inference.influences._blocks import BlockFit, curvatures
from subsampled_ols.sampling import SegmentLabels
from subsampled_ols.sources import Block

_PURPOSE = "The error of a share of the data"
_LONG_CELLS = 30_000  # in a segment of the design; for fewer, a call of the kernel does not pay
_BLOCK_CELLS = 2**21

_Sums = tuple[Array, Array, Array]  # consecutive segments, with each one's scores and curvature


def _of_short(rows: BlockFit, labels: SegmentLabels, values: Values, _: Block) -> list[_Sums]:
    numbers, codes = np.unique(labels[values.rows.positions()].values, return_inverse=True)
    block, k = build(rows.layout, values), rows.root.shape[1]
    sums, flat = np.hsplit(curvatures(codes, rows.weighted(block)), [k])
    return [(numbers, sums, flat.reshape(-1, k, k))]


def _sums(rows: BlockFit, span: range, values: Values) -> tuple[Array, Array]:
    root, p = rows.root, len(rows.root)
    if rows.residual and not rows.careful:  # then the Gram matrix of [X, y] holds the scores too
        if (pieces := rows.data.block_grams.get(span)) is None:
            block = build(rows.layout, values)
            pieces = block.gram(block.weights)
        gram = rows.layout.assemble(pieces)
        score = gram[:p, p] - gram[:p, :p] @ rows.coefficients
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


def leave_out_segments(fit: Fit) -> Array:
    draw, k = fit.sample.segments, len(fit.estimate.theta)
    steps = np.zeros((draw.read, k))
    if not k:  # absorbed effects explain every column
        return steps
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
    return steps

"""Buffers and matrix products for tall, narrow blocks.

OpenBLAS multiplies small matrices without repacking them, at twice the speed. So a narrow block is
cut into tiles, and NumPy loops over them in one call, with the interpreter lock released.
"""

import threading
from typing import Literal

import numpy as np

from subsampled_ols._helpers.threads import in_worker
from subsampled_ols._helpers.types import Array

Order = Literal["C", "F"]

_SMALL_PRODUCT = 1_000_000  # multiplications, up to which OpenBLAS does not repack
_RUN_CELLS = 2**18
_SHORTEST_TILE = 128
_WIDEST_TILED_GRAM = 32  # beyond this, symmetry saves more than tiles do

_local = threading.local()


def scratch(name: str, rows: int, columns: int, order: Order = "F") -> Array:
    """A buffer that this thread reuses: fresh memory would cost more than filling it."""
    # Columns a power of two apart would all compete for the same cache sets.
    stride = (rows + 511) // 512 * 512 + 40 if order == "F" else rows
    buffer = getattr(_local, name, None)
    if buffer is None or buffer.size < stride * columns:
        buffer = np.empty(stride * columns + stride * columns // 8 + 8)
        buffer = buffer[-buffer.ctypes.data // 8 % 8 :]  # starts on a cache line
        if in_worker():  # so it is freed when the pass ends
            setattr(_local, name, buffer)
    return buffer[: stride * columns].reshape((stride, columns), order=order)[:rows]


def _tile_rows(width: int, other: int) -> int:
    return min(512, _SMALL_PRODUCT // max(width * other, 1) // 64 * 64)


def _tiles(matrix: Array, rows: int) -> Array:
    """A view of the whole tiles, each transposed."""
    count = len(matrix) // rows
    return matrix[: count * rows].T.reshape(matrix.shape[1], count, rows).transpose(1, 0, 2)


def cross_products(matrix: Array) -> Array:
    """X'X."""
    width, rows = matrix.shape[1], _tile_rows(matrix.shape[1], matrix.shape[1])
    if not 1 < width <= _WIDEST_TILED_GRAM or len(matrix) < 4 * rows:
        return matrix.T @ matrix
    tiles, rest = _tiles(matrix, rows), matrix[len(matrix) // rows * rows :]
    gram = np.empty((width, width))
    # Leaving one column out keeps NumPy from choosing the symmetric routine, which always repacks.
    gram[:, 1:] = (
        np.matmul(tiles, tiles[:, 1:].transpose(0, 2, 1)).sum(axis=0) + rest.T @ rest[:, 1:]
    )
    gram[1:, 0], gram[0, 0] = gram[0, 1:], matrix[:, 0] @ matrix[:, 0]
    return gram


def weighted_products(matrix: Array, weights: Array) -> Array:
    """X'WX. The rows are scaled a run at a time, in the cache."""
    width, roots = matrix.shape[1], np.sqrt(weights)[:, None]
    out, run = np.zeros((width, width)), max(_RUN_CELLS // 4 // max(width, 1) // 512, 4) * 512
    for first in range(0, len(matrix), run):
        part = matrix[first : first + run]
        rooted = scratch("rooted", len(part), width, "C" if matrix.flags.c_contiguous else "F")
        out += cross_products(np.multiply(part, roots[first : first + run], out=rooted))
    return out


def weighted_squares(matrix: Array, other: Array, weights: Array) -> Array:
    """W (X M)'², squared cell by cell. X M is formed a run of rows at a time, in the cache."""
    out = np.empty((len(weights), len(matrix)))
    rows = _tile_rows(*other.shape)
    run = max(_RUN_CELLS // max(other.shape[1], 1) // 512, 4) * 512
    for first in range(0, len(matrix), run):
        part, done = matrix[first : first + run], 0
        image = scratch("image", len(part), other.shape[1])
        if rows >= _SHORTEST_TILE and len(part) >= 4 * rows:
            np.matmul(np.ascontiguousarray(other.T), _tiles(part, rows), out=_tiles(image, rows))
            done = len(part) // rows * rows
        if done < len(part):
            np.matmul(part[done:], other, out=image[done:])
        np.matmul(weights, np.square(image, out=image).T, out=out[:, first : first + run])
    return out

"""A digest of some columns that depends on their values and order, but not on source or blocks.

Saved plans hold it, so its definition must never change.
"""

import hashlib
from collections.abc import Sequence
from functools import partial

import numpy as np

from subsampled_ols._helpers.types import Array
from subsampled_ols.sources import SCAN_ROWS, Block, Column, Source


def _scramble(bits: Array) -> Array:
    """The finaliser of SplitMix64."""
    bits = (bits ^ (bits >> np.uint64(30))) * np.uint64(0xBF58476D1CE4E5B9)
    bits = (bits ^ (bits >> np.uint64(27))) * np.uint64(0x94D049BB133111EB)
    return np.asarray(bits ^ (bits >> np.uint64(31)))


def _label_bits(label: object) -> int:
    if isinstance(label, int | float):  # a category 2 is the number 2.0
        return int(np.float64(label + 0.0).view(np.uint64))
    digest = hashlib.blake2b(str(label).encode(errors="replace"), digest_size=8).digest()
    return int.from_bytes(digest, "little")


def _bits(column: Column) -> Array:
    if column.kind == "label":
        table = np.array([*map(_label_bits, column.labels), 0], np.uint64)
        bits = table[column.values]
    elif column.kind == "time":
        times = column.values.as_unit("us") if hasattr(column.values, "as_unit") else column.values
        bits = times.asi8.astype(np.uint64)
    else:
        bits = (column.floats() + 0.0).view(np.uint64)  # adding zero turns -0.0 into 0.0
    bits[column.missing()] = 1
    return bits.reshape(len(column), -1)


def scrambled(column: Column) -> Array:
    """A number for each row that looks random, and depends on its value alone."""
    return _scramble(_bits(column)[:, 0])


def _digest(names: Sequence[str], block: Block) -> int:
    state = _scramble(np.arange(block.start + 1, block.start + block.size + 1, dtype=np.uint64))
    for name in names:
        for bits in _bits(block.columns[name]).T:
            state = _scramble(state ^ bits)
    return int(state.sum())


def fingerprint(source: Source, names: Sequence[str]) -> str:
    source.prepare(read := names or source.names[:1])
    digests = source.map(partial(_digest, sorted(names)), read, SCAN_ROWS, "Fingerprint")
    return f"{sum(digests) % 2**64:016x}"

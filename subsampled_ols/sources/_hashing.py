"""Codes for a long column of short text, several times as fast as Arrow finds them."""

from collections.abc import Hashable

import numpy as np
import pyarrow as pa

from subsampled_ols._helpers.types import Array

_FEWEST_ROWS = _SLOTS = 2**16


def short_text_codes(text: pa.Array | pa.ChunkedArray) -> tuple[Array, list[Hashable]] | None:
    """The labels are in the order of their first rows. None if Arrow must do the work."""
    if len(text) < _FEWEST_ROWS or text.null_count:
        return None
    try:
        from subsampled_ols.sources._short_text import encode
    except ImportError:  # it was not compiled
        return None
    codes, table = np.empty(len(text), np.int32), np.zeros((_SLOTS, 3), np.uint64)
    wide, count, first = pa.types.is_large_string(text.type), 0, 0
    for chunk in filter(len, getattr(text, "chunks", [text])):
        _, offsets, data = chunk.buffers()
        offsets, own = (
            offsets.slice(chunk.offset * (8 if wide else 4)),
            codes[first : first + len(chunk)],
        )
        if (count := encode(offsets, wide, data or b"", own, table, count)) < 0:
            return None
        first += len(chunk)
    used = table[table[:, 2] > 0]
    keys = used[np.argsort(used[:, 2])].tobytes()
    return codes, [keys[k : k + keys[k + 15]].decode() for k in range(0, len(keys), 24)]

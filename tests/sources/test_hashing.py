"""The compiled codes of short text are Arrow's own."""

import numpy as np
import pyarrow as pa
import pytest

from subsampled_ols.sources._hashing import short_text_codes

pytest.importorskip("subsampled_ols.sources._short_text", reason="it was not compiled")
N = 70_000


@pytest.mark.parametrize("kind", [pa.string(), pa.large_string()], ids=str)
@pytest.mark.parametrize("seed", range(4))
def test_codes_and_labels(kind, seed):
    rng = np.random.default_rng(seed)
    words = ["".join(rng.choice(list("ab\0é"), rng.integers(8))) for _ in range(10**seed * 9)]
    words += ["x" * 15, "x" * 14 + "y", "x" * 14 + "\x0e", "x" * 14]
    whole = pa.array([words[k] for k in rng.integers(len(words), size=N)], kind)
    text = pa.chunked_array([whole[3:40], whole[:0], pa.array([""], kind), whole[40:]])
    (codes, labels), theirs = short_text_codes(text), text.combine_chunks().dictionary_encode()
    assert labels == theirs.dictionary.to_pylist()
    assert np.array_equal(codes, theirs.indices)


@pytest.mark.parametrize("last", [[None], ["x" * 16], list(map(str, range(40_000)))], ids=len)
def test_gaps_long_values_and_many_values_are_left_to_arrow(last):
    assert short_text_codes(pa.array(["a"] * N + last)) is None

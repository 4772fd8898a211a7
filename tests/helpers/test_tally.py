"""Sums by key and codes of labels, against pandas."""

from functools import reduce

import numpy as np
import pandas as pd
import pytest
from numpy.testing import assert_allclose, assert_array_equal

from subsampled_ols._helpers import tally
from subsampled_ols._helpers.tally import Tally
from subsampled_ols.sources import Distinct, to_column


@pytest.mark.parametrize("size", [3, 700, 10**5, 10**10, 2**62])
@pytest.mark.parametrize("in_order", [False, True])
def test_tallies_of_blocks_add_up(size, in_order, monkeypatch):
    monkeypatch.setattr(tally, "_RUN", 256)
    monkeypatch.setattr(tally, "_FEWEST_MERGED", 500)
    rng = np.random.default_rng(0)
    keys, values = rng.choice(rng.integers(size, size=3000), 9000), rng.random((9000, 2))
    keys = np.sort(keys) if in_order else keys
    expected = pd.DataFrame(values).assign(n=1).groupby(keys).sum()
    blocks = np.array_split(np.arange(9000), 23)
    for make, columns in [
        (lambda k: Tally.of(keys[k], values[k], size), [0, 1]),
        (lambda k: Tally.counting(keys[k], values[k, 0], size), [0]),
        (lambda k: Tally.counting(keys[k], None, size), ["n"]),
    ]:
        found = reduce(Tally.add, map(make, blocks)).totals()
        assert_array_equal(found[0], expected.index)
        assert_allclose(found[1], expected[columns])


@pytest.mark.parametrize(
    "labels",
    [
        np.array([-(2**63), 0, 2**63 - 1, 5]),
        np.array([2**63 - 1, 2**63 - 2, 2**63 - 4, 2**63 - 3]),
        np.array([2**64 - 1, 2**63, 1, 2], np.uint64),
        np.array([3, -128, 127, 4], np.int8),
        np.array([1.0, 2.5, np.inf, 1e300]),
        np.array([1.0, 2.0, -0.0, 7.0], np.float32),
        np.array([10**20, 10**20 + 1, 3, 4], object),
        np.array(["1", 1, "b", "c"], object),
        pd.to_datetime(["2001", "2002", "2003", "2004"]),
    ],
    ids=str,
)
def test_a_value_has_one_code_in_every_block(labels):
    blocks = [to_column(labels[rows], "g") for rows in ([0, 0], [1, 0], [2, 1, 2])]
    book = reduce(Distinct.add, map(Distinct, blocks)).codebook()
    codes = book.codes(to_column(labels, "g"))
    assert sorted(codes) == [-1, 0, 1, 2]
    assert codes[3] == -1
    assert_array_equal(book.codes(blocks[2]), codes[[2, 1, 2]])
    assert (book.codes(to_column(np.full(2, np.nan), "g")) == -1).all()

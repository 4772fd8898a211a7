import numpy as np
import patsy
import pytest
from numpy.testing import assert_allclose

from subsampled_ols.design import DesignData, Layout, build
from subsampled_ols.design._submatrix import Linear, Quadratic
from subsampled_ols.formula import Specification, learn
from subsampled_ols.sources import open_source
from tests.design.formulas import TYPES, hinge, random_formula
from tests.support import mixed_frame


@pytest.mark.parametrize("seed", range(120))
def test_blocks_equal_dmatrices(seed, blocks):
    rng = np.random.default_rng(seed)
    formula, plain = random_formula(rng), mixed_frame(300, seed)
    plain["g"] = plain.g.astype(object).mask(rng.random(300) < 0.03, None)
    typed = plain.astype({name: kinds[rng.integers(len(kinds))] for name, kinds in TYPES.items()})
    response, expected = patsy.dmatrices(formula, plain, return_type="dataframe")
    blocks(rng.choice([17, 64, 1000]), rng.integers(1, 4))

    data = DesignData.of(
        learn(Specification(formula, {"np": np, "hinge": hinge}), open_source(typed))
    )
    design, layout = data.design, Layout(data.design, response=True)
    identity = Linear(layout, np.eye(layout.width))
    matrix, weights = rng.standard_normal((layout.width, 3)), rng.random((2, 3))
    quadratic = Quadratic(layout, matrix, weights)

    sums = []

    def products(values, _):
        block = build(layout, values)
        gram = layout.assemble(block.gram(1.0 + values.rows.positions()))
        sums.append(block.transposed_times(1.0 + values.rows.positions()))
        return block.times(identity), block.squares(quadratic).T, block.squared_lengths(), [gram]

    parts = zip(*data.rows.map(products, ""), strict=True)
    working, squares, lengths, grams = map(np.concatenate, parts)
    assert design.names == list(expected.columns)
    assert data.positions().tolist() == list(expected.index)
    assert_allclose(working[:, : design.p] + design.shift, expected, atol=1e-9)
    assert_allclose(working[:, design.p] + design.response_shift, response.y)
    assert_allclose(squares, np.square(working @ matrix) @ weights.T, rtol=1e-7, atol=1e-7)
    assert_allclose(lengths, np.square(expected).sum(axis=1), atol=1e-9)
    gram = (working.T * (1.0 + expected.index.to_numpy())) @ working
    assert_allclose(grams.sum(axis=0), gram, atol=1e-11 * np.abs(gram).max())
    moments = (1.0 + expected.index.to_numpy()) @ working
    assert_allclose(np.sum(sums, axis=0), moments, atol=1e-11 * np.abs(moments).max())

"""The compiled kernel against NumPy, in every instruction set that this processor has."""

import numpy as np
import pandas as pd
import pytest
from numpy.testing import assert_allclose, assert_array_equal

from subsampled_ols import smols
from subsampled_ols.design import (
    DesignData,
    Grouped,
    Layout,
    Linear,
    Quadratic,
    _native,
    absorb,
    build,
    from_arrays,
)
from subsampled_ols.formula import Extras, Specification, learn
from subsampled_ols.sources import open_source
from tests.design.formulas import TYPES, hinge, random_formula
from tests.support import mixed_frame

compiled = pytest.importorskip("subsampled_ols.design._kernel", reason="the kernel was not built")


def fused(block, line, form):
    """One sweep, in which each result is built on the others."""
    predictor, leverage = block.times(line), block.squares(form)[0]
    weights = np.sqrt(leverage) / (1 + np.abs(predictor - block.response))
    codes = np.arange(len(weights)) ** 2 % 7
    groups = [Grouped(codes, 7), Grouped(codes, 9, predictor), Grouped(codes, 7, 2.0, line)]
    swept = block.sweep(
        rows=[weights],
        sums=[weights, 2.0],
        gradients=[predictor],
        grams=[weights, None],
        groups=groups,
    )
    grams = map(block.layout.assemble, swept.grams)
    return [*swept.rows, swept.sums, *swept.gradients, *grams, *swept.groups]


def products(layout, values):
    rng, block = np.random.default_rng(0), build(layout, values)
    n, width = values.rows.count, layout.width
    matrix = np.triu(rng.standard_normal((width, rng.choice([1, 2, 3, 7, width]))), -width // 2)
    weights = [None, rng.random(n), rng.integers(0, 3, 2 * n)[::2]]
    line = Linear(layout, rng.standard_normal(width))
    exact = [block.dense.copy(), block.response.copy(), block.dense_rows(np.arange(n)[::-7])]
    exact += [block.dense_rows(ranks) for ranks in (np.arange(0), np.arange(n), np.array([0, 0]))]
    return exact, [
        *(layout.assemble(block.gram(each)) for each in weights),
        *fused(block.deferred(), line, Quadratic(layout, matrix, rng.random((1, matrix.shape[1])))),
        *(block.times(Linear(layout, part)) for part in (matrix, np.eye(width))),
        block.times(line),
        block.squares(Quadratic(layout, matrix, rng.random((3, matrix.shape[1])))),
        block.squares(Quadratic(layout, matrix, rng.random((2, matrix.shape[1])))),
        block.squares(Quadratic(layout, np.eye(width), np.ones((1, width)))),
        block.squared_lengths(),
        block.transposed_times(rng.standard_normal(n)),
    ]


def of_arrays(y, x):
    source, design = from_arrays(y, x, "drop", Extras())
    return design(source)


@pytest.fixture
def compare(monkeypatch):
    def check(data, dense=False):
        layout = Layout(data.design, response=True, dense=dense)
        for values in list(data.rows.map(lambda values, _: values, "")):
            monkeypatch.setenv("SMOLS_KERNEL", "numpy")
            assert not isinstance(build(layout, values), _native.NativeSubmatrix)
            cells, sums = products(layout, values)
            monkeypatch.setenv("SMOLS_KERNEL", "native")
            assert isinstance(build(layout, values), _native.NativeSubmatrix)
            for number in range(len(compiled.instruction_sets())):
                monkeypatch.setattr(_native, "INSTRUCTION_SET", number)
                found = products(layout, values)
                for ours, theirs in zip(found[0], cells, strict=True):
                    assert_array_equal(ours, theirs)
                for ours, theirs in zip(found[1], sums, strict=True):
                    assert_allclose(ours, theirs, rtol=0, atol=1e-12 * np.abs(theirs).max())

    return check


def learnt(formula, frame):
    return DesignData.of(
        learn(Specification(formula, {"np": np, "hinge": hinge}), open_source(frame))
    )


@pytest.mark.parametrize("seed", range(60))
def test_generated_designs(seed, compare):
    rng = np.random.default_rng([1, seed])
    frame = mixed_frame(rng.choice([200, 256, 601, 1030]), seed)
    frame = frame.astype({name: kinds[rng.integers(len(kinds))] for name, kinds in TYPES.items()})
    frame["y"] = frame.y.mask(rng.random(len(frame)) < rng.choice([0, 0.01, 0.6])) + 1000 * seed
    compare(learnt(random_formula(rng), frame), dense=seed % 4 == 0)


@pytest.mark.parametrize("formula", ["0 + C(a)", "x*C(a) + C(b) + C(c):I(x**2)", "x + C(a):C(b):x"])
def test_coded_terms(formula, compare):
    rng = np.random.default_rng(0)
    frame = pd.DataFrame({k: rng.integers(0, 7 + i, 900) for i, k in enumerate("abc")})
    frame = frame.assign(x=rng.normal(50, 1, 900), y=rng.random(900))
    frame.loc[::13, "x"] = np.nan
    compare(learnt(f"y ~ {formula}", frame))


def unaligned(array):
    return np.frombuffer(b"\0" + array.tobytes(), array.dtype, offset=1).reshape(array.shape)


STORAGE = [np.array, np.asfortranarray, lambda x: x[::-1], lambda x: x[:, ::2], unaligned]
DTYPES = ["f8", "f4", "f2", "g", ">f8", "i8", "i4", "i2", "i1", ">i4", "u8", "u4", "u2", "u1", "?"]


@pytest.mark.parametrize("dtype", DTYPES)
def test_arrays_of_any_type_and_order(dtype, compare):
    rng = np.random.default_rng(0)
    x = rng.integers(-100, 100, (531, 5))
    x = (x > 0 if dtype == "?" else x).astype(dtype)
    for number, stored in enumerate(STORAGE):
        y = rng.random(len(x))
        for share in (0, 0.02 * (1 + number)):
            compare(of_arrays(np.where(y < share, np.nan, y), stored(x)))


@pytest.mark.parametrize("p", [126, 127, 170])
def test_either_side_of_the_change_to_blas(p, compare):
    rng = np.random.default_rng(p)
    x = rng.standard_normal((400, p))
    x[70:200, 3] = np.nan
    compare(of_arrays(rng.random(400), x))


@pytest.mark.parametrize("method", ["ICNLEV", "PL", "FULL"])
def test_a_seed_gives_the_same_fit(method, monkeypatch):
    frame, fits = mixed_frame(20_000), []
    for name in ("numpy", "native"):
        monkeypatch.setenv("SMOLS_KERNEL", name)
        fits.append(smols("y ~ x*z + I(x**2) + g + h", frame, method=method, rng=1))
    assert fits[0].sample.position.equals(fits[1].sample.position)
    assert_allclose(fits[0].params, fits[1].params, rtol=1e-8)
    assert_allclose(fits[0].bse, fits[1].bse, rtol=1e-8)


def test_absorbed_effects_are_subtracted_alike(compare):
    rng = np.random.default_rng(0)
    frame = pd.DataFrame(rng.standard_normal((3000, 3)), columns=["y", "x", "z"])
    frame = frame.assign(x=frame["x"].mask(frame["z"] > 2), a=rng.integers(900, size=3000))
    compare(absorb(learnt("y ~ x * z + C(a % 8):z | a + I(z > 0)", frame)))

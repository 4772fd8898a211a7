"""The compiled kernel against NumPy, in every instruction set that this processor has."""

import numpy as np
import pandas as pd
import pytest
from numpy.testing import assert_allclose, assert_array_equal

from subsampled_ols import smols
from subsampled_ols.design import DesignData, Layout, Linear, Quadratic, _native, build, from_arrays
from subsampled_ols.design._steps import Steps
from subsampled_ols.formula import Extras, Specification, learn
from subsampled_ols.sources import open_source
from tests.design.formulas import TYPES, hinge, random_formula
from tests.support import mixed_frame

compiled = pytest.importorskip("subsampled_ols.design._kernel", reason="the kernel was not built")


def products(layout, values):
    rng, block = np.random.default_rng(0), build(layout, values)
    n, width = values.rows.count, layout.width
    matrix = np.triu(rng.standard_normal((width, rng.choice([1, 2, 3, 7, width]))), -width // 2)
    weights = [None, rng.random(n), rng.integers(0, 3, 2 * n)[::2]]
    line = Linear(layout, rng.standard_normal(width))
    exact = [block.dense.copy(), block.response.copy(), block.dense_rows(np.arange(n)[::-7])]
    exact += [block.dense_rows(ranks) for ranks in (np.arange(0), np.arange(n), np.array([0, 0]))]
    return exact, [
        *(layout.assemble(pieces) for pieces in block.grams(weights)),
        *(layout.assemble(pieces) for pieces in block.grams(weights, line)),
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


def test_exponentials(monkeypatch):
    monkeypatch.setenv("SMOLS_KERNEL", "native")
    rng = np.random.default_rng(0)
    x = np.concatenate([rng.uniform(-700, 700, 5000), rng.normal(0, 1, 5000), [-700, 0, 700]])
    for number in range(len(compiled.instruction_sets())):
        monkeypatch.setattr(_native, "INSTRUCTION_SET", number)
        assert_allclose(_native.exp(x), np.exp(x), rtol=5e-16)
        assert_allclose(_native.exp(x[::2]), np.exp(x[::2]), rtol=5e-16)
    for extreme in (np.nan, -np.inf, -720.0, 709.5):
        assert_array_equal(_native.exp(np.append(x, extreme)), np.exp(np.append(x, extreme)))
    with pytest.raises(ValueError, match="wrong length"):
        compiled.exp(0, x, np.empty(3))


X, CODES = np.arange(4.0), np.array([0, 1, 2, 1])
SOUND = Steps(0, 4, None, np.zeros(2), 3, ((0, X),), ((1, CODES, np.ones((1, 3))),), (), ())
FAULTS = [
    {"instruction_set": 9},
    {"rows": 5},
    {"rows": -1},
    {"keep": np.array([True, False, True, True])},
    {"keep": np.ones(4)},
    {"shift": np.zeros(4)},
    {"slots": 2**40},
    {"loads": ((3, X),)},
    {"loads": ((-1, X),)},
    {"loads": ((2, np.ones((4, 2))),)},
    {"loads": ((0, X[:3]),)},
    {"loads": ((0, X.astype(object)),)},
    {"loads": ((0, X.astype(">f8")),)},
    {"loads": ((0, unaligned(X)),)},
    {"loads": ((0, np.ones((4, 1, 1))),)},
    {"loads": ((0, None),)},
    {"loads": (None,)},
    {"lookups": ((1, CODES, np.ones((1, 2))),)},
    {"lookups": ((1, CODES - 1, np.ones((1, 3))),)},
    {"lookups": ((1, CODES.astype("i2"), np.ones((1, 3))),)},
    {"lookups": ((1, CODES, np.ones((3, 3))),)},
    {"products": ((2, (0, 3)),)},
    {"products": ((3, ()),)},
    {"products": ((2, ("x",)),)},
    {"coded": ((2, CODES, 2),)},
    {"coded": ((2, CODES[:3], 3),)},
    {"coded": ((3, CODES, 3),)},
]


@pytest.mark.parametrize("fault", FAULTS, ids=lambda fault: next(iter(fault)))
def test_faulty_steps_are_refused(fault):
    out = np.zeros((2, 4))
    with pytest.raises((ValueError, TypeError)):
        compiled.fill(SOUND._replace(**fault), out)
    assert not out.any()
    compiled.fill(SOUND, out)
    assert_array_equal(out, [X, np.ones(4)])


@pytest.mark.parametrize(
    ("function", "shapes"),
    [
        ("fill", [(2, 4)]),
        ("times", [(3, 2), (3, 4)]),
        ("squares", [(3, 2), (2, 3), (2, 9), (2, 4)]),
        ("transposed_times", [(4,), (2,)]),
        ("lengths", [(4,)]),
        ("grams", [(4,), (1, 2), (1, 13)]),
    ],
)
def test_arrays_of_the_wrong_size_are_refused(function, shapes):
    def call(shapes, writeable=True):
        arrays = [np.zeros(shape) for shape in shapes]
        arrays[-1].flags.writeable = writeable
        if function == "grams":
            arrays[0] = (arrays[0],)
        steps = SOUND._replace(coded=((2, CODES, 3),))
        getattr(compiled, function)(steps, *[2] * (function == "lengths"), *arrays)

    call(shapes)
    with pytest.raises(ValueError, match="read-only"):
        call(shapes, writeable=False)
    for place, shape in enumerate(shapes):
        for step in np.eye(len(shape), dtype=int):
            wrong = shape + step if function == "grams" else shape - step  # it may have no line
            with pytest.raises(ValueError, match="wrong"):
                call([*shapes[:place], wrong, *shapes[place + 1 :]])

"""The kernel's programs: recorded arithmetic against NumPy's, gaps, and faulty instructions."""

import numpy as np
import pandas as pd
import pytest
from numpy.testing import assert_allclose, assert_array_equal

from subsampled_ols import DataError, SubsampledOLS, smols
from subsampled_ols.design import Layout, Linear, _native, build
from subsampled_ols.design._deferred import Deferred
from subsampled_ols.design._program import Instruction, Op
from subsampled_ols.design._steps import Steps
from tests.design.test_kernel import compiled, of_arrays, unaligned


@pytest.fixture(params=range(len(compiled.instruction_sets())))
def deferred(request, monkeypatch):
    """A function from an array to the same numbers, not yet read."""
    monkeypatch.setenv("SMOLS_KERNEL", "native")
    monkeypatch.setattr(_native, "INSTRUCTION_SET", request.param)

    def of(array):
        data = of_arrays(np.zeros(len(array)), np.arange(len(array))[:, None])
        (values,) = data.rows.map(lambda values, _: values, "")
        return build(Layout(data.design, response=True), values).deferred().response + array

    return of


ODD = [0.0, 1.0, -1.0, 0.5, 1e-310, 1e300, -720.0, 709.5, np.inf, -np.inf, np.nan]
RECORDED = {
    "arithmetic": lambda x, y: (2 - x) * y / (1 + x) - 1 / y + 1.0 * x + 0.0,
    "extremes": lambda x, y: np.minimum(x, y) + np.maximum(x, 0.25) + np.clip(y, -0.5, 0.5),
    "conditions": lambda x, y: ((x < y) & ~(x >= 0.5)) * 3.0 + (x <= y) - (x > 0) * 0.5,
    "choices": lambda x, y: np.where(x > 0, x, y) + np.where(np.isnan(x), 0.0, 1.0),
    "roots": lambda x, y: np.sqrt(np.abs(-x)) + np.square(x) + x**2 + np.ones_like(x),
}


@pytest.mark.parametrize("name", RECORDED)
def test_arithmetic_is_numpys_to_the_last_bit(name, deferred):
    rng = np.random.default_rng(0)
    x, y = np.hstack([np.reshape(np.meshgrid(ODD, ODD), (2, -1)), rng.standard_normal((2, 500))])
    with np.errstate(all="ignore"):
        found = RECORDED[name](deferred(x), y)
        assert isinstance(found, Deferred)
        assert_array_equal(np.asarray(found), RECORDED[name](x, y))


def test_exponentials_and_logarithms(deferred):
    rng = np.random.default_rng(0)
    x = np.concatenate([rng.uniform(-700, 700, 5000), rng.normal(0, 1, 5000), ODD])
    with np.errstate(all="ignore"):
        assert_allclose(np.asarray(np.exp(deferred(x))), np.exp(x), rtol=5e-16)
        for y in (x, np.exp(x), 1 + 1e-9 * x):
            assert_allclose(np.asarray(np.log(deferred(y))), np.log(y), rtol=5e-16)
        assert_allclose(np.asarray(deferred(np.abs(x)) ** 1.5), np.abs(x) ** 1.5, rtol=1e-12)


def test_other_functions_get_an_array(deferred):
    x = np.linspace(-2, 2, 300)
    assert_array_equal(np.tanh(deferred(x) * 2), np.tanh(x * 2))
    assert_array_equal(deferred(x) ** 3, x**3)
    assert np.sum(deferred(x) > 1) == np.sum(x > 1)


@pytest.mark.parametrize("method", ["FULL", "UNIF"])
def test_the_kernel_finds_the_gaps_that_numpy_does(method, monkeypatch):
    rng = np.random.default_rng(0)
    frame = pd.DataFrame(rng.standard_normal((30_000, 3)), columns=["y", "x", "z"])
    frame = frame.assign(k=pd.array(rng.integers(0, 9, len(frame)), "Int32"))
    frame = frame.mask(rng.random(frame.shape) < [0.01, 0.02, 0.3, 0.05]).astype({"z": "f4"})
    frame.loc[frame.y.isna(), "x"] = np.inf  # which does no harm in an incomplete row
    formula, found = "y ~ x*k + I(x*z)", []
    for name in ("numpy", "native"):
        monkeypatch.setenv("SMOLS_KERNEL", name)
        fit = smols(formula, frame, method=method, rng=1)
        with pytest.raises(DataError, match="missing values in") as error:
            smols(formula, frame, method=method, missing="raise")
        found.append((fit.params, fit.sample.index, str(error.value)))
        spoilt = frame.copy()
        spoilt.loc[frame.dropna().index[-9], "x"] = -np.inf
        with pytest.raises(DataError, match="infinite values in x"):
            smols(formula, spoilt, method=method)
    assert_allclose(found[0][0], found[1][0], rtol=1e-9)
    assert found[0][1].equals(found[1][1])
    assert found[0][2] == found[1][2]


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
    {"effects": ((CODES, np.zeros((2, 2))),)},
    {"effects": ((CODES, np.zeros((3, 3))),)},
    {"effects": ((CODES[:3], np.zeros((3, 2))),)},
]


def instruction(op, *arrays, target=2, slots=1, first=0):
    return Instruction(op, target, slots, first, None, arrays)


@pytest.mark.parametrize("fault", FAULTS, ids=lambda fault: next(iter(fault)))
def test_faulty_steps_are_refused(fault):
    out = np.zeros((2, 4))
    program = (instruction(Op.STORE, out, target=0, slots=2),)
    with pytest.raises((ValueError, TypeError)):
        compiled.sweep(SOUND._replace(**fault), program)
    assert not out.any()
    compiled.sweep(SOUND, program)
    assert_array_equal(out, [X, np.ones(4)])


@pytest.mark.parametrize(
    "fault",
    [
        instruction(Op.COLUMN),
        instruction(-1),
        instruction(Op.ADD, target=3),
        instruction(Op.ADD, slots=2),
        instruction(Op.ADD, slots=0),
        instruction(Op.ADD, first=3),
        instruction(Op.ADD, first=None),
        instruction(Op.SUM, np.zeros(1), first=1.0),
        instruction(Op.GRAM, np.zeros((1, 4)), first=1.0),
        instruction(Op.GROUP, CODES, np.zeros((2, 1))),
        instruction(Op.SUM),
        None,
    ],
)
def test_faulty_instructions_are_refused(fault):
    with pytest.raises((ValueError, TypeError)):
        compiled.sweep(SOUND, (fault,))


@pytest.mark.parametrize(
    ("op", "shapes"),
    [
        (Op.TAKE, [(4,)]),
        (Op.STORE, [(1, 4)]),
        (Op.SUM, [(1,)]),
        (Op.SCREEN, [(5,), (2,)]),
        (Op.IMAGE, [(1, 2), (1, 3)]),
        (Op.SQUARES, [(3, 2), (1, 3), (1, 9)]),
        (Op.TRANSPOSED, [(5,)]),
        (Op.GRAM, [(1, 13)]),
    ],
)
def test_arrays_of_the_wrong_size_are_refused(op, shapes):
    def call(shapes, writeable=True):
        arrays = [np.zeros(shape, np.intp if op == Op.SCREEN else float) for shape in shapes]
        arrays[0].flags.writeable = writeable
        compiled.sweep(SOUND._replace(coded=((2, CODES, 3),)), (instruction(op, *arrays),))

    call(shapes)
    if op not in (Op.TAKE, Op.IMAGE, Op.SQUARES):
        with pytest.raises(ValueError, match="read-only"):
            call(shapes, writeable=False)
    for place, shape in enumerate(shapes):
        for step in np.eye(len(shape), dtype=int):
            with pytest.raises(ValueError, match="wrong"):
                call([*shapes[:place], shape - step, *shapes[place + 1 :]])


@pytest.mark.parametrize("rows", [11, 1024, 2500])
@pytest.mark.parametrize("gaps", [False, True])
def test_wide_columns_that_are_read_in_place_give_numpys_products(rows, gaps):
    rng = np.random.default_rng(rows)
    data = {f"x{j}": rng.normal(size=rows + 1)[1:] for j in range(61)}
    data |= {"x1": data["x1"] + 50, "x2": data["x2"].astype("f4"), "g": rng.integers(7, size=rows)}
    data["x3"][2::1500] = np.nan if gaps else 0.0
    formula = "x0 ~ " + " + ".join(list(data)[1:-1]) + " + x4:x5 + C(g)"
    found = SubsampledOLS.from_formula(formula, data)._population.data
    layout, matrix = Layout(found.design, response=True), rng.normal(size=(found.design.p, 18))

    def job(block):
        x = build_dense(block)
        block = block.deferred(grams=False)
        images = block.times(Linear(layout, matrix))
        swept = block.sweep(rows=[images[:, 3], images[:, 17]], gradients=[block.response])
        assert_allclose(np.transpose(swept.rows), x[:, :-1] @ matrix[:, [3, 17]], atol=1e-10)
        assert_allclose(swept.gradients[0], x[:, -1] @ x, atol=1e-9)
        return len(x)

    def build_dense(block):
        return np.array(build(Layout(found.design, response=True, dense=True), block._values).dense)

    assert found.fold(layout, job, int.__add__, "Test") == rows - gaps * len(range(2, rows, 1500))

"""Past a limit a formula is refused before anything large is built; below it, it fits."""

import numpy as np
import pandas as pd
import pytest
from numpy.testing import assert_allclose

from subsampled_ols import FormulaError, OptionError, SamplePlan, plan_sample, smols

NAMES = [f"x{j}" for j in range(6000)]
RNG = np.random.default_rng(0)
WIDE = pd.DataFrame(RNG.standard_normal((60, 2001)), columns=["y", *NAMES[:2000]])
PAST = {
    "cr": "cr(x0, df=50000)",
    "cc by position": "cc(x0, 50000)",
    "bs": "I(bs(x0, df=10**9) * 2)",
    "knots": "bs(x0, knots=np.linspace(-1, 1, 50000))",
    "degree": "bs(x0, df=40, degree=30)",
    "te": "te(cr(x0, df=40), cr(x1, df=40), cr(x2, df=40), constraints='center')",
    "levels": "C(x0 > 0, levels=range(10**9))",
    "levels in memory": "C(x0 > 0, levels=np.arange(10**15))",
    **{mark: mark.join(NAMES) for mark in "/:*"},
    "dots": " + ".join("." * 500),
    "crossed dots": ".:.",
    "repeated work": "(" + " + ".join(NAMES[:70]) + ")**2" + "*x0" * 2000,
    "quadratic": "quadratic(.)",
    "categorical": ":".join(f"I({name} > 0)" for name in NAMES[:11]),
    "sum": f"I({' + '.join(NAMES[:2000] * 2)})",
    "signs": f"I({'-' * 5000}x0)",
    "brackets": "x0 + (" * 3000 + "x1" + ")" * 3000,
}


@pytest.mark.parametrize("name", PAST)
def test_refusals(name):
    with pytest.raises(FormulaError, match="limit"):
        smols(f"y ~ {PAST[name]}", WIDE)


@pytest.mark.parametrize("count", [400, 2000])
def test_a_long_sum_fits(count, tmp_path):
    signs = RNG.choice(["+", "-"], count - 1)
    term = "x0" + "".join(f" {s} 2 * {name}" for s, name in zip(signs, NAMES[1:], strict=False))
    total = WIDE.x0 + WIDE[NAMES[1:count]] @ np.where(signs == "+", 2, -2)
    assert_allclose(smols(f"y ~ I({term})", WIDE).params, np.polyfit(total, WIDE.y, 1)[::-1])
    if count == 400:
        plan_sample(f"~ center({term})", WIDE[NAMES[:count]], r=20, rng=0).save(tmp_path / "plan")
        assert SamplePlan.load(tmp_path / "plan").extend(5, WIDE[NAMES[:count]]).r == 25


def test_many_removals_and_many_listed_levels():
    found = smols(f"y ~ . - {' - '.join(NAMES[2:2000])} + C(x2 > 0, levels=range(10**5))", WIDE)
    assert_allclose(found.params, smols("y ~ x0 + x1 + I(x2 > 0)", WIDE).params)


def test_a_sample_with_thousands_of_levels_is_refused_at_once():
    k = np.arange(250_000)
    with pytest.raises(OptionError, match="method='FULL'"):
        smols("y ~ C(g)", {"y": np.cos(k), "g": k % 4000})


def test_a_very_long_hypothesis_states_its_limit():
    data = pd.DataFrame(np.random.default_rng(0).normal(size=(700, 601))).add_prefix("x")
    fit, names = smols("x0 ~ .", data), list(data)[1:]
    with pytest.raises(OptionError, match=r"past the limit.*Series"):
        fit.t_test(" + ".join(names))
    assert fit.t_test(pd.Series(1.0, names)).effect == pytest.approx(fit.params[names].sum())

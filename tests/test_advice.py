"""Each case triggers a message, does what it says, and checks the answer independently."""

import ast
import pickle
import re
import warnings

import numpy as np
import pandas as pd
import pytest
import statsmodels.api as sm
import statsmodels.formula.api as smf
from numpy.testing import assert_allclose

from subsampled_ols import SubsampledOLSError, plan_sample, smglm, smols, smquantreg
from subsampled_ols.errors import SubsampledOLSWarning

N = 2000
LOGIT = {"family": "binomial"}


@pytest.fixture(scope="module")
def data():
    rng = np.random.default_rng(0)
    x, z = rng.normal(size=(2, N))
    b = (rng.random(N) < 1 / (1 + np.exp(-x))).astype(int)
    frame = pd.DataFrame({"g": rng.choice(list("abc"), N), "x": x, "z": z, "b": b})
    return frame.assign(
        y=1 + 2 * x + rng.normal(size=N),
        k=rng.poisson(np.exp(0.3 * x)),
        firm=rng.integers(0, 40, N),
        coded=b + 1,
        cased=np.where(b, "Yes", "no"),
        mixed=np.where(b, np.where(z > 0, "yes", "Yes"), "no"),
        three=np.where(b, "yes", np.where(z > 1, "unsure", "no")),
        rare=(np.arange(N) % 200 == 0).astype(int),
        level=np.where(np.arange(N) < 3, "rare", "usual"),
    )


def advice(call, pattern):
    """What the pattern captures in the error or the warnings of a call."""
    with warnings.catch_warnings(record=True) as caught:
        warnings.simplefilter("always", SubsampledOLSWarning)
        try:
            call()
            said = []
        except SubsampledOLSError as error:
            said = [str(error)]
    text = "\n".join(said + [str(warning.message) for warning in caught])
    found = re.search(pattern, text, re.MULTILINE)
    assert found, text
    return found[found.lastindex or 0]


def fit(formula, data, **options):
    function = smglm if "family" in options else smquantreg if "q" in options else smols
    return function(formula, data, **options)


def exact(formula, data, family=None, q=None):
    if q is not None:
        return smf.quantreg(formula, data).fit(q=q)
    return smf.logit(formula, data).fit(disp=0) if family else smf.ols(formula, data).fit()


# The first formula, its options, the advice, where that goes, and the model that was meant.
FORMULAS = [
    ("coded ~ x", LOGIT, r"as in (I\(.*?\)) or", "{} ~ x", "b ~ x"),
    ("cased ~ x", LOGIT, r"write (I\(.*\))\.", "{} ~ x", "b ~ x"),
    ("mixed ~ x", LOGIT, r"write (I\(.*\))\.", "{} ~ x", "b ~ x"),
    ("three ~ x", LOGIT, r"as in (I\(.*\))\.", "{} ~ x", "b ~ x"),
    ("mixed ~ x", {}, r"as in (I\(.*\))\.", "{} ~ x", "b ~ x"),
    ("I(mixed == 'yes') ~ x", {}, r"as in (.*)\.$", "{} ~ x", "b ~ x"),
    ("I(cased == 'yes') ~ x", {}, r"as in (.*)\.$", "{} ~ x", "b ~ x"),
    ("I(b == '1') ~ x", {}, r"as in (.*)\.$", "I({}) ~ x", "b ~ x"),
    ("y - z ~ x", {}, r"write (I\(.*\))\.", "{} ~ x", "I(y - z) ~ x"),
    ("y - z ~ x", {"q": 0.5}, r"write (I\(.*\))\.", "{} ~ x", "I(y - z) ~ x"),
    ("y ~ x^2", {}, r"write (I\(.*\))\.", "y ~ {}", "y ~ I(x * x)"),
    ("y ~ x + (1 | g)", {}, r"as in '(.*?)'", "y ~ x {}", "y ~ x + g"),
    ("y ~ I(x - x.mean())", {}, r"Use (center\(x\))", "y ~ {}", "y ~ I(x - x.mean())"),
    ("y ~ np.log(k)", {}, r"consider (np.log1p)", "y ~ {}(k)", "y ~ np.log(k + 1)"),
]


@pytest.mark.parametrize("route", ["FULL", "sample", "plan"])
@pytest.mark.parametrize(("first", "options", "pattern", "second", "meant"), FORMULAS)
def test_advised_formula(data, route, first, options, pattern, second, meant):
    source, how = data, {"method": "FULL"} if route == "FULL" else {"r": 600, "rng": 1}
    if route == "plan":
        source, how = plan_sample("~ x", data, **how), {"population": data}
    term = advice(lambda: fit(first, source, **options, **how), pattern)
    result = fit(second.format(term), source, **options, **how)
    allowed = 1e-3 if route == "FULL" else 4 * result.bse.to_numpy()
    gap = result.params.to_numpy() - exact(meant, data, **options).params.to_numpy()
    assert (np.abs(gap) < allowed).all()


UNIFORM = {"method": "UNIF", "r": 40, "rng": 1}
# The formula, the first options, the advice, and the options that follow it.
OPTIONS = [
    ("y ~ x", {"method": "FULL", "r": 300}, "Leave out r", {"method": "FULL"}),
    ("y ~ x", {"r": 2}, "Try r=40 ", {"r": 40, "rng": 1}),
    ("y ~ x + level", UNIFORM, "use method='auto' or 'FULL'", {"r": 300, "rng": 1}),
    ("rare ~ x", UNIFORM, "Use residual_aware=True", {"r": 300, "rng": 1, "residual_aware": True}),
    ("rare ~ x", LOGIT | UNIFORM, "Use method='auto'", LOGIT | {"r": 300, "rng": 1}),
    (
        "y ~ x",
        {"q": 0.5, "r": 300, "residual_aware": True},
        "Leave it out",
        {"q": 0.5, "r": 300, "rng": 1},
    ),
]


@pytest.mark.parametrize(("formula", "first", "words", "second"), OPTIONS)
def test_advised_option(data, formula, first, words, second):
    advice(lambda: fit(formula, data, **first), re.escape(words))
    result = fit(formula, data, **second)
    truth = exact(formula, data, second.get("family"), second.get("q")).params
    assert ((result.params - truth).abs() < 4 * result.bse).all()


@pytest.mark.parametrize(
    ("first", "words", "second", "family", "cov_type"),
    [
        (
            ("k ~ x", {"family": "gamma"}),
            "family='poisson' with cov_type='HC0'",
            {"family": "poisson", "cov_type": "HC0"},
            sm.families.Poisson(),
            "HC0",
        ),
        (
            ("I(10 * k) ~ x", {"family": "poisson"}),
            "Use cov_type='HC0'",
            {"family": "poisson", "cov_type": "HC0"},
            sm.families.Poisson(),
            "HC0",
        ),
        (
            ("b ~ x", {"family": "probit"}),
            "family=('binomial', 'probit')",
            {"family": ("binomial", "probit"), "cov_type": "nonrobust"},
            sm.families.Binomial(sm.families.links.Probit()),
            "nonrobust",
        ),
    ],
)
def test_advised_family(data, first, words, second, family, cov_type):
    formula, options = first
    advice(lambda: smglm(formula, data, method="FULL", **options), re.escape(words))
    result = smglm(formula, data, method="FULL", **second)
    truth = smf.glm(formula, data, family=family).fit(cov_type=cov_type)
    assert_allclose(result.params, truth.params, rtol=1e-4)
    assert_allclose(result.bse, truth.bse, rtol=1e-2)


@pytest.mark.parametrize(
    ("ending", "option"),
    [
        ("Total,500,9000\n", "subset"),
        ("  Grand Total ,500,9000\n", "subset"),
        ("a Total,500,9000\n", "subset"),
        ("\nSource: a survey\n", "read_options"),
        ("\n\nSource: a survey\n\n\n", "read_options"),
        ('"Note: on two\nlines"\n', "read_options"),
        ("(2000 rows)\n", "read_options"),
    ],
)
def test_advice_on_the_end_of_a_file(data, tmp_path, ending, option):
    path = tmp_path / "table.csv"
    path.write_text(data[["g", "x", "y"]].to_csv(index=False, lineterminator="\n") + ending)
    value = advice(lambda: smols("y ~ x", path, method="FULL"), rf"pass {option}=(.*)\.$")
    result = smols("y ~ x", path, method="FULL", **{option: ast.literal_eval(value)})
    assert result.nobs == N
    assert_allclose(result.params, exact("y ~ x", data).params)


def test_advice_on_a_workbook_of_two_sheets(data, tmp_path):
    pytest.importorskip("openpyxl")
    path, rows = tmp_path / "book.xlsx", data[["x", "y"]].head(100)
    with pd.ExcelWriter(path, engine="openpyxl") as book:
        rows.to_excel(book, sheet_name="Data", index=False)
        rows.head(9).to_excel(book, sheet_name="Extract", index=False)
    value = advice(lambda: smols("y ~ x", path), r"read_options=(.*)\.$")
    result = smols("y ~ x", path, method="FULL", read_options=ast.literal_eval(value))
    assert_allclose(result.params, exact("y ~ x", rows).params)


def test_advice_on_a_partly_labelled_column(data, tmp_path):
    path = tmp_path / "survey.dta"
    rows = data[["y"]].assign(age=np.where(data.z > 1.5, 99, 20 + data.firm))
    rows.to_stata(path, write_index=False, value_labels={"age": {99: "Refused"}})
    value = advice(lambda: smols("y ~ age", path, method="FULL"), r"read_options=(.*\}),")
    options = {"read_options": ast.literal_eval(value), "subset": "age != 99"}
    result = smols("y ~ age", path, method="FULL", **options)
    assert_allclose(result.params, exact("y ~ age", rows[rows.age != 99]).params)


def test_advice_on_clusters_of_a_pickled_result(data):
    options = {"r": 400, "rng": 1, "target": "beta0"}
    loaded = pickle.loads(pickle.dumps(smols("y ~ x", data, **options)))
    advice(lambda: loaded.get_robustcov_results("cluster", groups="firm"), "each row of .sample")
    labels = data.firm[loaded.sample.index].to_numpy()
    result = loaded.get_robustcov_results("cluster", groups=labels)
    assert_allclose(result.bse, smols("y ~ x", data, groups="firm", **options).bse)


def test_advice_on_a_gap_in_the_proxy(data):
    records = data[["x"]].assign(guess=data.y.mask(data.z > 2))
    plan = plan_sample("~ x", records, r=300, rng=1)
    plan, proxy = plan.with_columns(data.y[plan.rows.index]), {"y": "guess"}
    advice(lambda: smols("y ~ x", plan, proxy=proxy, population=records), "such as its mean")
    filled = records.fillna({"guess": records.guess.mean()})
    result = smols("y ~ x", plan, proxy=proxy, population=filled)
    assert ((result.params - exact("y ~ x", data).params).abs() < 4 * result.bse).all()

import csv
import html
import io
import pickle
import re
from html.parser import HTMLParser

import numpy as np
import pandas as pd
import pytest
from statsmodels.iolib.summary import Summary

from subsampled_ols import RankWarning, SubsampledOLS, smols

NAMES = ["<b>", "a&b", "x_1%", "it's", "$x$ \\input{y}", "=1+1", "[two\nlines"]


def test_what_the_summary_says(frame):
    results = smols("y ~ x + g", frame, method="icnlev", r=400, rng=7)
    summary = results.summary()
    assert isinstance(summary, Summary)
    text = " ".join(str(summary).split())
    for expected in (
        *("Method: ICNLEV", "Sample size r: 400", "Seed: 7", "Certain rows: 0", "Type: HC3"),
        f"No. Observations: {len(frame.dropna()):,}",
        f"Rows dropped: {len(frame) - len(frame.dropna())}",
        f"Distinct rows: {len(results.sample)}",
        f"R-squared (est.): {results.rsquared:.3f}",
        f"x {results.params['x']:.4f} {results.bse['x']:.3f} {results.tvalues['x']:.3f}",
        "about the full-data OLS estimate",
    ):
        assert expected in text
    assert "about the true coefficients" in str(results.fit(target="beta0").summary())
    assert not re.search("AIC|Likelihood", text)
    assert not hasattr(results, "aic")


def test_small_numbers_keep_their_digits(base):
    assert "2.000e-09" in str(smols("y ~ I(1e9 * x)", base).summary())


@pytest.fixture
def hostile():
    x = pd.DataFrame(np.random.default_rng(0).standard_normal((50, len(NAMES))), columns=NAMES)
    return SubsampledOLS(x.sum(axis=1).pow(2).rename("<i>y"), x).fit().summary(title="<u>&")


def test_names_stay_text_in_html(hostile):
    tags, texts = set(), []
    parser = HTMLParser()
    parser.handle_starttag, parser.handle_data = lambda tag, _: tags.add(tag), texts.append
    parser.feed(hostile._repr_html_() + hostile.tables[1].as_html())
    assert tags == {"table", "caption", "tr", "th", "td", "p", "span"}
    assert all(name in "".join(texts) for name in [*NAMES[:-1], "<i>y", "<u>&"])


def test_names_stay_text_in_latex(hostile):
    latex = hostile.as_latex()
    for expected in (
        r"\textless{}b\textgreater{} &",
        r"a\&b &",
        r"x\_1\% &",
        r"\$x\$ \textbackslash{}input\{y\}",
        "{[}two",
    ):
        assert expected in latex


def test_names_stay_text_in_csv(hostile):
    rows = list(csv.reader(io.StringIO(hostile.tables[1].as_csv())))
    assert [row[0] for row in rows[1:]] == [*NAMES[:5], "'=1+1", r"[two\nlines"]


def test_levels_and_names_stay_text_when_the_dot_expands(base):
    data = base.rename(columns={"x": 'a") + I("b'}).replace({"g": {"b": "z<b>"}})
    results = smols("y ~ .", data)
    assert results.params.iloc[-1] == pytest.approx(2)
    assert "g[T.z&lt;b&gt;]" in results.summary().as_html()


def test_warnings_head_the_html_and_stay_text(base):
    with pytest.warns(RankWarning):
        results = smols("y ~ x + Q('<u>')", base.assign(**{"<u>": 2 * base.x}))
    summary = results.summary()
    above, below = summary.as_html().split("<table", 1)
    assert above.count("<strong>Warning: </strong>") == len(results.warnings) == 1
    assert html.escape(results.warnings[0]) in above
    assert "<u>" not in above
    assert "Warning" not in below
    assert "Intervals and tests" in below
    assert not re.search(r'[;"]color:', above)  # the theme's own text colour stays
    assert pickle.loads(pickle.dumps(summary)).as_html() == summary.as_html()

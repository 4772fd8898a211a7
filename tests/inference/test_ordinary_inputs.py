"""Ordinary calls that need a warning or true advice, and sound ones that do not. All simulated."""

import pickle
import re

import numpy as np
import pandas as pd
import pytest
import statsmodels.api as sm
import statsmodels.formula.api as smf
from numpy.testing import assert_allclose

from subsampled_ols import (
    DataError,
    InferenceWarning,
    InputTypeError,
    OptionError,
    SamplePlan,
    plan_sample,
    smglm,
    smols,
    smquantreg,
)
from subsampled_ols.sources import Source


def simulated(n, seed=0):
    rng = np.random.default_rng(seed)
    columns = {"x": rng.normal(size=n), "e": rng.normal(size=n), "arm": rng.integers(2, size=n)}
    return pd.DataFrame(columns).assign(w=rng.integers(1, 4, n), unit=np.arange(n) // 500)


@pytest.mark.parametrize(
    ("function", "left", "options"),
    [
        (smols, "y", {}),
        (smols, "y", {"weights": "w"}),
        (smols, "y", {"groups": "unit"}),
        (smglm, "I(y > 0)", {"family": "binomial"}),
        (smquantreg, "y", {}),
    ],
)
def test_the_default_warns_of_an_effect_that_only_all_rows_show(function, left, options):
    data = simulated(600_000).eval("y = 0.02 * arm + e")
    fits = [function(f"{left} ~ arm + x", data, rng=seed, **options) for seed in range(4)]
    assert any(fit.pvalues["arm"] > 0.05 for fit in fits)
    for fit in fits:
        notes = [note for note in pickle.loads(pickle.dumps(fit)).warnings if "FULL" in note]
        assert ["tell 'arm' from" in note for note in notes] == [True] * int(
            fit.pvalues["arm"] > 0.05
        )
    assert not function(f"{left} ~ arm + x", data, r=10_000, rng=0, **options).warnings


def test_an_effect_that_clusters_explain_is_not_said_to_be_hidden():
    data = simulated(400_000).assign(treated=lambda d: d.unit % 2)
    data["y"] = data.e + 0.3 * np.random.default_rng(0).normal(size=800)[data.unit]
    exact = smols("y ~ treated", data, method="FULL", cov_type="HC0")
    assert exact.pvalues["treated"] < 1e-4 < 0.05 < exact.fit(groups="unit").pvalues["treated"]
    assert not smols("y ~ treated", data, groups="unit", rng=0).warnings


@pytest.mark.parametrize("subset", [None, "w == 1"])
def test_classical_errors_get_one_check_and_a_true_figure_everywhere(subset, tmp_path, monkeypatch):
    data = simulated(200_000).eval("y = x + e * exp(x)")
    data.to_parquet(tmp_path / "a.parquet", row_group_size=9000)
    data.to_csv(tmp_path / "a.csv", index=False)
    sources = data, tmp_path / "a.parquet", tmp_path / "a.csv"
    monkeypatch.setattr(Source, "take", None)  # which would cost a pass
    fits = [smols("y ~ x", source, method="FULL", subset=subset) for source in sources]
    (note,) = {note for fit in fits for note in pickle.loads(pickle.dumps(fit)).warnings}
    theirs = smf.ols("y ~ x", data.query(subset) if subset else data).fit()
    assert f"up to {(theirs.HC1_se / theirs.bse).max():.1f} times" in note
    assert not smols("e ~ x", sources[1], method="FULL", subset=subset).warnings


@pytest.mark.parametrize("blank", [slice(255, None), slice(0, 30), slice(120, 160)])
def test_gaps_that_follow_the_place_in_the_sheet_warn(blank):
    data = simulated(9000).sort_values("e", ignore_index=True)
    plan = plan_sample("~ x", data[["x"]], r=300, rng=0)
    labels = data.e[plan.rows.index]
    at_random = labels.mask(np.random.default_rng(0).random(300) < 0.15)
    assert not smols("e ~ x", plan.with_columns(at_random)).warnings
    labels.iloc[blank] = np.nan
    for fit in (
        lambda: smols("e ~ x", plan.with_columns(labels)),
        lambda: plan.fit(labels, missing="drop"),
    ):
        with pytest.warns(InferenceWarning, match="its place in the sheet"):
            fit()


@pytest.mark.filterwarnings("ignore::subsampled_ols.InferenceWarning")
def test_a_median_near_a_blurred_heap_covers_or_warns():
    data, rng = simulated(50_000), np.random.default_rng(1)
    data["y"] = 0.5 * data.x + (rng.random(50_000) > 0.46) * rng.exponential(5, 50_000)
    truth = smquantreg("y ~ x", data, method="FULL").params
    parts = [data.sample(300, random_state=seed) for seed in range(120)]
    fits = [smquantreg("y ~ x", part) for part in parts]
    missed = np.array([(fit.params - truth).abs() > 1.96 * fit.bse for fit in fits])
    assert missed.mean(axis=0).max() > 0.2
    assert (missed & [[not fit.warnings] for fit in fits]).mean(axis=0).max() < 0.1
    assert np.mean([bool(smquantreg("e ~ x", part).warnings) for part in parts]) < 0.04


def test_the_summary_says_that_two_columns_are_successes_and_failures():
    assert "successes and failures" in str(
        smglm("arm + w ~ x", simulated(500), family="binomial").summary()
    )


@pytest.mark.parametrize("family", ["gaussian", "poisson"])
def test_frequencies_must_count_as_many_cases_as_coefficients(family):
    with pytest.raises(DataError, match=r"freq_weights sum to 0.5.*as weights="):
        smglm("w ~ x", simulated(500), family=family, freq_weights=np.full(500, 0.001))


@pytest.mark.parametrize("options", [{"r": 500}, {"method": "FULL"}, {"r": 500, "offset": "e"}])
def test_the_advice_on_a_square_can_be_followed(options):
    data = simulated(3000)
    res = smglm("arm ~ x + I(x**2)", data, family="binomial", rng=0, **options)
    with pytest.warns(InferenceWarning, match="a square") as caught:
        res.get_margeff()
    advice = str(caught[0].message)
    assert eval(re.search(r"compare (res\.\S+(?: average=True\))?)", advice)[1]) is not None
    assert ("marginaleffects" in advice) == ("offset" not in options)


def test_a_stray_label_is_named():
    data = simulated(300).assign(label=lambda d: d.arm.mask(d.index == 17, 11))
    with pytest.warns(InferenceWarning, match=r"stray value 11 \(index 17\)"):
        res = smols("label ~ x", SamplePlan.from_rows(data, n=9000))
    assert not any("skew" in note for note in res.warnings)
    counts = data.assign(label=data.arm.mask(data.index < 3, 2))
    assert not smols("label ~ x", SamplePlan.from_rows(counts, n=9000)).warnings


@pytest.mark.parametrize("offset", [None, "e"])
def test_the_model_has_statsmodels_exposure_and_offset(offset):
    data = simulated(400)
    ours = smglm("arm ~ x", data, family="poisson", exposure="w", offset=offset, cov_type="HC0")
    given = {"exposure": data.w, "offset": offset and data[offset]}
    theirs = smf.glm("arm ~ x", data, family=sm.families.Poisson(), **given).fit()
    assert_allclose(ours.model.exposure, theirs.model.exposure)
    assert offset is None if ours.model.offset is None else np.allclose(ours.model.offset, data.e)
    assert_allclose(
        ours.get_influence().cooks_distance[0], theirs.get_influence().cooks_distance[0], 1e-5
    )


@pytest.mark.filterwarnings("ignore::subsampled_ols.InferenceWarning")
@pytest.mark.parametrize("answer", ["yes", "no"])
def test_one_probability_is_the_proxy_of_a_comparison(answer):
    data = simulated(8000).assign(guess=lambda d: 1 / (1 + np.exp(-3 * d.e)))
    data["said"] = np.where(np.random.default_rng(1).random(8000) < data.guess, "yes", "no")
    plan = plan_sample("~ x", data, r=400, rng=0)
    found, expected = (
        smols(f"{left} ~ x", plan, proxy=proxy, population=data, target="full")
        for left, proxy in (
            (f"I(said == '{answer}')", {"said": "guess"}),
            ("I(said == 'yes')", None),
        )
    )
    assert (found.bse < 0.8 * expected.bse).all()
    assert ((found.params - smols(found.formula, data).params).abs() < 3 * found.bse).all()


def test_slips_get_advice_that_works():
    data = simulated(20_000)
    with pytest.raises(InputTypeError, match=r"after '\|'"):
        smols("e ~ x", data, absorb="unit")
    with pytest.raises(OptionError, match="It is called 'CR3' here"):
        smols("e ~ x", data, cov_type="CRV3")
    with pytest.raises(OptionError, match=r"allows at most 1,250 clusters, and there are more"):
        smols(
            "e ~ C(w + 3 * (np.round(1e3 * x) % 66)) + x + arm",
            data,
            method="FULL",
            cov_type="CR3",
            groups=np.arange(20_000),
        )
    assert smols("e ~ x", data, margin={"x": 1e-200}, rng=0).fraction == 1

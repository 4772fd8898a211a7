import csv
import io
import json
import subprocess
import sys

import numpy as np
import pandas as pd
import pytest
from numpy.testing import assert_allclose

from subsampled_ols import plan_sample, smglm, smols, smquantreg
from subsampled_ols._cli import main
from subsampled_ols.datasets import make_flights
from tests.support import mixed_frame


@pytest.fixture
def path(frame, tmp_path):
    frame.to_parquet(tmp_path / "data.parquet")
    return str(tmp_path / "data.parquet")


def test_summary(frame, path):
    command = [
        sys.executable,
        "-m",
        "subsampled_ols",
        "y ~ x + g",
        path,
        "--method",
        "ICNLEV",
        "--seed",
        "1",
    ]
    done = subprocess.run(command, capture_output=True, text=True, check=True)
    assert done.stdout == f"{smols('y ~ x + g', frame, method='ICNLEV', rng=1).summary()}\n"


@pytest.mark.parametrize("form", ["csv", "json"])
def test_tables(frame, path, capsys, form):
    options = ["-r", "300", "--seed", "1", "--no-replace", "--groups", "unit", "--alpha", "0.1"]
    assert main(["y ~ x + I(2 * x)", path, "--format", form, *options]) == 0
    out, err = capsys.readouterr()
    table = pd.read_csv(io.StringIO(out)) if form == "csv" else pd.DataFrame(json.loads(out))
    expected = smols("y ~ x", frame, r=300, rng=1, replace=False, groups="unit")
    assert_allclose(table.set_index("term")[:2], expected.summary_frame(0.1))
    assert "NaN" not in out
    assert err.startswith("smols: warning:")
    assert err.count("\n") == 1


def test_read_options(tmp_path, capsys):
    (tmp_path / "a.csv").write_text("y;x\n1;1.000\n2;2.000\n3;3.000\n")
    assert main(["y ~ x", str(tmp_path / "a.csv"), "--read-option", "decimal=,"]) == 0
    assert "1.000e-03" in capsys.readouterr().out


@pytest.mark.parametrize(
    "arguments",
    [["y ~ x +", "{}"], ["y ~ q", "{}"], ["y ~ x", "{}.no"], ["y ~ x", "{}", "-r", "a"], []],
)
def test_errors_are_one_line(path, capsys, arguments):
    with pytest.raises(SystemExit) as caught:
        sys.exit(main([argument.format(path) for argument in arguments]))
    out, err = capsys.readouterr()
    assert caught.value.code in (1, 2)
    assert not out
    assert err.startswith("smols: error:")
    assert err.count("\n") == 1


@pytest.mark.parametrize("level", ["a\r=1+1", "a\nb", 'a"\r\n"b', "a,b"])
def test_a_level_stays_in_its_cell(frame, tmp_path, capsys, level):
    frame.replace({"g": {"c": f"c{level}"}}).to_parquet(tmp_path / "data.parquet")
    assert main(["y ~ g", str(tmp_path / "data.parquet"), "--format", "csv"]) == 0
    rows = list(csv.reader(io.StringIO(capsys.readouterr().out, newline="")))
    assert [row[0] for row in rows] == ["term", "Intercept", "g[T.b]", f"g[T.c{level}]"]


def test_a_whole_study(tmp_path, monkeypatch, capsys):
    monkeypatch.chdir(tmp_path)
    truth = mixed_frame().dropna().reset_index(drop=True).assign(guess=lambda d: d.y.round())
    truth.drop(columns="y").to_csv("all.csv", index=False)
    first = ["plan", "~ x + z", "all.csv", "-r", "200", "--seed", "1", "--measure", "y"]
    assert main([*first, "--save", "a.plan", "--sheet", "a.csv"]) == 0
    assert main([*first, "--save", "c.plan", "--sheet", "a.csv"]) == 1
    more = ["extend", "a.plan", "all.csv", "--more", "50", "--measure", "y"]
    assert main([*more, "--save", "b.plan", "--sheet", "b.csv"]) == 0
    for name in ("a.csv", "b.csv"):
        sheet = pd.read_csv(name)
        sheet["y"] = truth.y[sheet.plan_row].to_numpy()
        sheet[::-1].to_csv(name, index=False, sep=";", decimal=",", encoding="utf-16")
    capsys.readouterr()
    fit = ["fit", "y ~ x + g", "b.plan", "a.csv", "b.csv", "--format", "csv"]
    assert main([*fit, "--proxy", "y=guess", "--population", "all.csv"]) == 0
    found = pd.read_csv(io.StringIO(capsys.readouterr().out))
    expected = smols(
        "y ~ x + g",
        plan_sample("~ x + z", truth, r=250, rng=1),
        proxy={"y": "guess"},
        population=truth,
    )
    np.testing.assert_allclose(found.coef, expected.params)


@pytest.mark.parametrize(
    ("flags", "function", "options"),
    [
        (["--family", "poisson", "--link", "sqrt"], smglm, {"family": ("poisson", "sqrt")}),
        (["-q", "0.8"], smquantreg, {"q": 0.8}),
    ],
)
def test_other_estimators(frame, tmp_path, capsys, flags, function, options):
    frame.to_parquet(path := tmp_path / "a.parquet")
    assert main(["z ~ x", str(path), *flags, "--format", "csv"]) == 0
    found = pd.read_csv(io.StringIO(capsys.readouterr().out))
    np.testing.assert_allclose(found.coef, function("z ~ x", frame, **options).params)


def test_a_bare_table_says_that_it_is_a_sample(tmp_path, capsys):
    make_flights(30_000, rng=0).to_parquet(path := str(tmp_path / "flights.parquet"))
    for more, said in [([], True), (["--method", "FULL"], False), (["-r", "500"], False)]:
        assert main(["delay ~ taxi_out", path, "--format", "csv", *more]) == 0
        assert ("pass --method FULL" in capsys.readouterr().err) == said

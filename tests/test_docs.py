"""The README, the manual and the docstrings are run, so that they stay true."""

import doctest
import inspect
import re
import runpy
import shlex
import subprocess
import sys
from pathlib import Path

import matplotlib.pyplot as plt
import pandas as pd
import pytest

import subsampled_ols
from subsampled_ols import datasets, plots, simulation
from subsampled_ols._cli import main

ROOT = Path(__file__).parents[1]
PAGES = [ROOT / "README.md", *sorted((ROOT / "docs").glob("*.md"))]
MODULES = [subsampled_ols, datasets, plots, simulation]
PUBLIC = [getattr(module, name) for module in MODULES for name in module.__all__]
CLASSES = [each for each in PUBLIC if isinstance(each, type) and not issubclass(each, Exception)]


def fenced(page, language):
    return re.findall(rf"^```{language}\n(.*?)^```", page.read_text("utf-8"), re.M | re.S)


def anchors(page):
    headings = re.findall(r"^#+ (.+)", page.read_text("utf-8"), re.M)
    return [re.sub(r"[^\w -]", "", heading.lower()).replace(" ", "-") for heading in headings]


@pytest.mark.parametrize("page", [p for p in PAGES if fenced(p, "python")], ids=lambda p: p.name)
def test_code_runs_and_prints_what_the_page_shows(page, tmp_path, monkeypatch, capsys):
    monkeypatch.chdir(tmp_path)
    exec("\n".join(fenced(page, "python")), {"__name__": "example"})
    plt.close("all")
    assert capsys.readouterr().out == "".join(fenced(page, "text"))


def test_the_commands_run(tmp_path, monkeypatch):
    monkeypatch.chdir(tmp_path)
    flights = datasets.make_flights(20_000, rng=0).dropna(ignore_index=True)
    flights.to_parquet("flights.parquet")
    flights.to_csv("flights.csv", index=False)
    flights.drop(columns="delay").to_csv("records.csv", index=False)
    for line in "".join(fenced(ROOT / "docs" / "command-line.md", "sh")).splitlines():
        words = shlex.split(line)[1:]
        assert main(words) == 0, line
        if "--sheet" in words:
            sheet = pd.read_csv(path := words[words.index("--sheet") + 1])
            sheet["delay"] = sheet["delay"].fillna(sheet["plan_row"].map(flights["delay"]))
            sheet.to_csv(path, index=False)


@pytest.mark.parametrize("page", PAGES, ids=lambda page: page.name)
def test_links_and_tables_are_there(page):
    text = page.read_text("utf-8")
    links = re.findall(r"\]\((?!https?:|#)([^)#\s]+)", text)
    assert [link for link in links if not (page.parent / link).exists()] == []
    for target, anchor in re.findall(r"\]\(([\w/.]+\.md)?#([^)]+)\)", text):
        assert anchor in anchors(page.parent / target if target else page)
    assert "-->\n<!-- end -->" not in text
    for name, path in re.findall(r"\[`(\w+)`\]\(([^)]+\.py)\)", text):
        assert re.search(rf"(def|class) {name}\b", (page.parent / path).read_text("utf-8"))


def test_the_table_of_combinations_is_that_of_the_code():
    written = runpy.run_path(str(ROOT / "docs" / "combinations.py"))
    assert written["page"]() == written["PAGE"].read_text("utf-8")


def test_the_site_builds_with_every_public_name_and_no_broken_link(tmp_path):
    command = [sys.executable, "-m", "sphinx", "-q", "-W", "--keep-going", "-c", "docs", "."]
    built = subprocess.run([*command, tmp_path / "site"], cwd=ROOT, capture_output=True, text=True)
    assert built.returncode == 0, built.stderr
    site = {path: path.read_text("utf-8") for path in (tmp_path / "site").rglob("*.html")}
    ids = {path: set(re.findall(r' id="([^"]+)"', text)) for path, text in site.items()}
    for path, text in site.items():
        for target, anchor in re.findall(r' (?:href|src)="(?!\w+:)([^"#?]*)[^"#]*#?([^"]*)"', text):
            found = (path.parent / target).resolve() if target else path
            assert found.exists(), (path.name, target)
            assert not anchor or anchor in ids[found], (path.name, anchor)
    names = {name for module in MODULES for name in module.__all__}
    names |= {name for owner in CLASSES for name in dir(owner) if name[0] != "_"}
    listed = {part for each in ids[tmp_path / "site/docs/api.html"] for part in each.split(".")}
    assert names - listed == set()


def public_functions():
    """The methods of results are statsmodels', and are left to its documentation."""
    owners = [each for each in CLASSES if not each.__name__.endswith("Results")]
    methods = [getattr(each, name) for each in owners for name in dir(each) if name[0] != "_"]
    found = filter(inspect.isroutine, [*PUBLIC, *methods])
    return list({each.__qualname__: each for each in found}.values())


@pytest.mark.parametrize("function", public_functions(), ids=lambda each: each.__qualname__)
def test_docstring_has_parameters_returns_and_an_example(function):
    assert len(str(inspect.signature(function))) < 1300
    _, *parts = re.split(r"^(\w+)\n-{3,}\n", inspect.getdoc(function), flags=re.M)
    sections = dict(zip(parts[::2], parts[1::2], strict=True))
    named = set(inspect.signature(function).parameters) - {"self", "unsupported"}
    assert named - set(re.findall(r"\w+", sections.get("Parameters", ""))) == set()
    assert sections.get("Returns", "").strip()
    assert ">>> " in sections.get("Examples", "")


@pytest.mark.parametrize(
    "documented",
    [each for each in [*CLASSES, *public_functions()] if ">>> " in (each.__doc__ or "")],
    ids=lambda each: each.__qualname__,
)
def test_docstring_example_runs(documented, tmp_path, monkeypatch):
    monkeypatch.chdir(tmp_path)
    example = doctest.DocTestParser().get_doctest(
        inspect.getdoc(documented), {"__name__": "example"}, documented.__qualname__, None, 0
    )
    outcome = doctest.DocTestRunner(verbose=False).run(example)
    plt.close("all")
    assert outcome.failed == 0

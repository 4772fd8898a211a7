"""The command's flags. A flag that is not given takes the default of the function behind it."""

import argparse
import ast
import json
from collections.abc import Callable
from contextlib import suppress
from typing import NoReturn

from subsampled_ols import __version__
from subsampled_ols._cli._output import say

_Add = Callable[..., argparse.Action]


class _Parser(argparse.ArgumentParser):
    def error(self, message: str) -> NoReturn:
        say("error", f"{message}. See smols --help.")
        raise SystemExit(2)


def _read_option(text: str) -> tuple[str, object]:
    key, equals, value = text.partition("=")
    if not equals:
        raise argparse.ArgumentTypeError("it must be KEY=VALUE")  # the text may be a key
    if value.startswith(("[", "{")):  # as Python or JSON writes a list or a dict
        with suppress(ValueError, SyntaxError):
            found = ast.literal_eval(value)
            return key, list(map(str, found)) if isinstance(found, list) else found
    if key in ("na_values", "column_names"):
        return key, value.split(",")
    if key in ("key", "secret", "token", "password", "account_key", "sas_token"):
        return key, value
    try:
        return key, json.loads(value)
    except ValueError:
        return key, "\t" if value == r"\t" else value


def _pair(text: str) -> tuple[str, str]:
    measured, equals, guess = text.partition("=")
    if not equals:
        raise argparse.ArgumentTypeError(f"{text!r} is not MEASURED=PREDICTED")
    return measured, guess


def _reading(add: _Add) -> None:
    add(
        "--read-option",
        action="append",
        type=_read_option,
        default=[],
        metavar="KEY=VALUE",
        help="override a guess about a file, as in na_values=-999,NA; may be repeated",
    )
    add(
        "--storage-option",
        action="append",
        type=_read_option,
        default=[],
        metavar="KEY=VALUE",
        help="for a URL, as in anon=true or endpoint_url=...; may be repeated",
    )


def _margin(text: str) -> tuple[str, float]:
    name, _, width = text.rpartition("=")
    try:
        return name, float(width)
    except ValueError:
        raise argparse.ArgumentTypeError(f"{text!r} is not TERM=NUMBER") from None


def _rows(add: _Add) -> None:
    add("--weights", metavar="COLUMN", help="weights of the rows: a column or an expression")
    add("--subset", metavar="CONDITION", help="use the rows for which it holds, as in 'age > 30'")
    add("--missing", help="drop (default) or raise")
    _reading(add)


def _sampling(add: _Add, *, planning: bool) -> None:
    add("data", nargs="+", help="files, a folder, a glob or a URL")
    add("--method", help="auto (default), UNIF, BLEV, ALEV, SLEV, IC, RL, PL, *NLEV or FULL")
    add("-r", "--r", type=int, required=planning, help="the sample size")
    add("--seed", type=int, dest="rng", metavar="SEED", help="makes the sample repeatable")
    add("--scores", help="auto (default), exact or sketch")
    add("--leverage-mix", type=float, metavar="SHARE", help="share of leverage in the scores")
    add("--focus", action="append", metavar="TERM", help="sample for this term; may be repeated")


def _model(add: _Add) -> None:
    add("--family", help="for a GLM: binomial, poisson, gamma, gaussian, 'tweedie(1.5)' and so on")
    add("--link", help="a link other than the family's usual one, such as probit or log")
    add("--exposure", metavar="COLUMN", help="its logarithm is added to the linear predictor")
    add(
        "-q",
        "--q",
        "--quantile",
        type=_quantiles,
        help="fit a quantile, such as 0.9, or 0.1,0.5,0.9",
    )


def _quantiles(text: str) -> float | list[float]:
    try:
        return list(map(float, text.split(","))) if "," in text else float(text)
    except ValueError:
        raise argparse.ArgumentTypeError(
            f"{text!r} is not a number, or several with commas"
        ) from None


def _proxies(add: _Add) -> None:
    add(
        "--proxy",
        action="append",
        type=_pair,
        metavar="MEASURED=PREDICTED",
        help="a column that predicts a measured one; repeat it, or write a list as in y=a,b",
    )


def _scale(text: str) -> str | float:
    with suppress(ValueError):
        return float(text)
    return text


def _fitting(add: _Add) -> None:
    add("--freq-weights", metavar="COLUMN", help="the number of cases for which each row stands")
    add("--var-weights", metavar="COLUMN", help="a GLM's other name for --weights")
    add("--scale", type=_scale, help="a GLM's dispersion: X2, dev or a number")
    add("--exponentiate", action="store_true", help="show odds or rate ratios")
    add("--terms", "--term", action="append", metavar="TERM", help="show only it; may be repeated")
    add("--offset", metavar="COLUMN", help="added to the linear predictor")
    add("--target", help="beta0 (true coefficients), or ols or full (the full-data estimate)")
    add("--cov-type", help="HC0 to HC3, nonrobust, population, asymptotic, cluster, CR3, HAC or DK")
    add("--maxlags", type=int, help="for HAC and DK: the lags to allow for")
    add("--time", metavar="COLUMN", help="for HAC and DK: the periods")
    add("--unit", metavar="COLUMN", help="for HAC: a panel's units")
    add("--groups", action="append", metavar="COLUMN", help="cluster by it; twice for two ways")
    add("--alpha", type=float, default=0.05, help="intervals have level 1 - alpha (default 0.05)")
    add("--format", choices=["text", "csv", "json"], default="text", help="default text")


def _sheet(add: _Add) -> None:
    add("--save", required=True, metavar="PLAN", help="the new plan file")
    add("--sheet", required=True, metavar="FILE", help="the new .csv or .xlsx sheet to fill in")
    add("--measure", action="append", default=[], metavar="NAME", help="add this empty column")
    add("--shuffle", action="store_true", help="so that any first part of the sheet is a sample")
    add(
        "--columns",
        "--column",
        action="extend",
        type=lambda text: list(filter(None, text.split(","))),
        metavar="A,B",
        help="show only these beside the measurements",
    )


def _sheets(add: _Add) -> None:
    """How measurements are read."""
    add("--key", metavar="COLUMN", help="match by this column, if a sheet has no plan_row")
    add(
        "--rater",
        metavar="COLUMN",
        help="who gave each rating; a sheet that lacks it is one rater's",
    )
    add("--rule", type=_rule, help="mean, majority, or numbers for labels, as in yes=1,no=0")
    add(
        "--sheet-option",
        action="append",
        type=_read_option,
        default=[],
        metavar="KEY=VALUE",
        help="as --read-option, for the sheets",
    )


def _rule(text: str) -> str | dict[str, float]:
    return dict(map(_margin, text.split(","))) if "=" in text else text


_DESCRIPTIONS = {
    "": (
        "Fit a regression on sampled rows of data files. For a study with "
        "costly measurements see 'smols plan --help', 'smols fit --help' and 'smols extend --help'."
    ),
    "plan": "Choose the rows to measure. Save the plan, and write a sheet to fill in.",
    "extend": "Add rows to a plan, and write a sheet of the new ones.",
    "fit": "Fit a formula to a plan and its filled-in sheets.",
}
COMMANDS = [name for name in _DESCRIPTIONS if name]


def parser(command: str) -> argparse.ArgumentParser:
    found = _Parser(
        prog=f"smols {command}".strip(),
        description=_DESCRIPTIONS[command],
        argument_default=argparse.SUPPRESS,
        allow_abbrev=False,
    )
    add = found.add_argument
    if command == "extend":
        add("plan", help="the plan file")
        add("data", nargs="+", help="the data that were planned on")
        add("--more", type=int, required=True, help="how many rows, or whole clusters, to add")
        _sheet(add)
        _reading(add)
        return found
    add("formula", help="such as 'y ~ x + C(g)' or 'y ~ x | firm'; it is run as Python code")
    if command == "fit":
        add("plan", help="the plan file; with --n, a table of rows that were sampled elsewhere")
        add("--n", type=int, help="the number of rows from which that table was sampled")
        add("--probability", metavar="COLUMN", help="each row's chance of being in that table")
        add("--cluster", metavar="COLUMN", help="the clusters, if whole ones were sampled")
        add("sheets", nargs="*", default=[], help="the filled-in sheets")
        add("--population", nargs="+", metavar="DATA", help="the data that were planned on")
    else:
        _sampling(add, planning=command == "plan")
    if command == "plan":
        add("--cluster", metavar="COLUMN", help="draw r whole groups of this column")
        add(
            "--measured",
            nargs="+",
            metavar="FILE",
            help="a table of rows that were measured already, or an earlier plan and its sheets",
        )
        add("--n", type=int, help="the number of rows, if that table is a uniform sample of them")
    _rows(add)
    _model(add)
    if command:
        _proxies(add)
        _sheets(add)
    (_sheet if command == "plan" else _fitting)(add)
    if not command:
        add("--fraction", type=float, metavar="SHARE", help="read only this share of the data")
        add(
            "--margin",
            action="append",
            type=_margin,
            metavar="TERM=WIDTH",
            help="read until this 95%% interval has that half-width; may be repeated",
        )
        add("--no-replace", dest="replace", action="store_false", help="draw distinct rows")
        add("--refine", action="store_true", help="move from the sample to the exact estimate")
        add("--residual-aware", action="store_true", help="also favour large residuals")
        add("--version", action="version", version=f"smols {__version__}")
    return found

"""fixest's ``i(f, x, ref=...)``, which is ``C(f, Indicators(...)):x``, and its other helpers."""

import ast
from collections.abc import Sequence
from typing import NamedTuple

from subsampled_ols.errors import FormulaError
from subsampled_ols.formula._patsy import TermNames

_ONE_EACH = "Fit each model in a call of its own. Several responses are written 'y1 + y2 ~ x'"
# What to write in place of the helpers that are not supported.
NEAREST = {
    **dict.fromkeys(["sw", "sw0", "csw", "csw0", "mvsw"], _ONE_EACH),
    "sunab": "For an effect in each cohort and period, write i(period, C(cohort), ref=-1), and "
    "average the cohorts with t_test",
    "c": "Several responses are written 'y1 + y2 ~ x', and a list as [1, 2]",
    **dict.fromkeys(["l", "f", "d"], "Compute leads and lags first, as with groupby(unit).shift()"),
    "bin": "Group the levels first, as with np.clip(t, -5, 5)",
    "ref": "Write i(f, ref=level), or C(f, Treatment(level))",
}
_FORM = "Write as in i(year, treated, ref=2005), i(year, ref=[2000, 2005]) or i(year)."


class _Call(NamedTuple):
    factors: TermNames
    labels: dict[str, str]  # how each factor is spelt in the names of columns


def _call(code: str) -> _Call | None:
    try:
        node = ast.parse(code, mode="eval").body if code.startswith("i(") else None
    except (SyntaxError, RecursionError):
        return None
    if not (isinstance(node, ast.Call) and isinstance(node.func, ast.Name)):
        return None
    given = dict(zip(("factor_var", "var", "ref"), node.args, strict=False))
    for keyword in node.keywords:
        if keyword.arg not in ("var", "ref") or keyword.arg in given:
            raise FormulaError(
                f"{code}: i() takes no further {keyword.arg}=. {_FORM} {NEAREST['bin']}."
            )
        given[keyword.arg] = keyword.value
    if not 0 < len(node.args) <= 3:
        raise FormulaError(f"{code} needs a factor, and may have one variable. {_FORM}")
    references = [given["ref"]] if "ref" in given else []
    if (
        references
        and isinstance(listed := references[0], ast.Call)
        and getattr(listed.func, "id", "") == "c"
    ):
        references = listed.args
    factor = ast.unparse(given["factor_var"])
    coded = f"C({factor}, Indicators({', '.join(map(ast.unparse, references))}))"
    if "var" not in given:
        return _Call((coded,), {coded: factor})
    other = ast.unparse(given["var"])
    number = other if other.startswith("C(") else f"I(1.0 * ({other}))"  # True counts as 1
    return _Call((coded, number), {coded: factor, number: other})


def with_indicators(terms: Sequence[TermNames], labels: dict[str, str]) -> list[TermNames]:
    """The terms with each i() spelt out. ``labels`` gains the new factors' short spellings."""
    calls = {code: call for term in terms for code in term if (call := _call(code))}
    spelt = [
        tuple(
            dict.fromkeys(
                k for code in term for k in (calls[code].factors if code in calls else [code])
            )
        )
        for term in terms
    ]
    labels |= {code: label for call in calls.values() for code, label in call.labels.items()}
    return list(dict.fromkeys(spelt)) if calls else list(terms)


def short_names(names: Sequence[str], labels: dict[str, str]) -> list[str]:
    """As in fixest: ``year::2004:treated``."""
    for code, label in labels.items():
        names = [name.replace(code, label) for name in names]
    return list(names)

"""Write the tables of combinations.md from the package's own table of refusals."""

import re
from pathlib import Path

from subsampled_ols._combinations import refusal_of

PAGE = Path(__file__).with_suffix(".md")
ROWS = {
    "All rows": {"data", "FULL"},
    "A sample": {"data", "sample"},
    "A refined sample": {"data", "refined"},
    "A share of the data": {"data", "share"},
    "A plan": {"plan"},
    "A plan with a proxy": {"plan", "proxy"},
    "A plan of whole clusters": {"whole clusters"},
}
MODELS = {
    "Least squares": {"OLS"},
    "GLM": {"GLM", "nonlinear"},
    "Quantile": {"Quantile", "nonlinear"},
}
OPTIONS = {
    "`HC0`, `HC1`": {"HC0", "HC1"},
    "`HC2`, `HC3`": {"HC2", "HC3"},
    "`nonrobust`": {"nonrobust"},
    "`population`, `asymptotic`": {"population", "asymptotic"},
    "`cluster`, in one way or two": {"cluster", "two-way"},
    "`CR3`": {"CR3"},
    "`CR3` in two ways": {"CR3", "two-way"},
    "`HAC`, `DK`": {"HAC", "DK"},
    "`wild_bootstrap`": {"wild_bootstrap"},
    '`target="full"`': {"target='full'"},
}
EFFECTS = {"Absorbed effects": {"effects"}, "Instruments": {"instruments"}}
RESIDUALS = {"`residual_aware`": {"sample", "residual_aware", "picked by residuals"}}


def table(rows, columns):
    lines = [["", *columns], ["---"] * (len(columns) + 1)]
    for name, features in rows.items():
        refused = (refusal_of(features | others) for others in columns.values())
        lines.append([name, *("**No**" if refusal else "Yes" for refusal in refused)])
    return "".join(f"| {' | '.join(cells)} |\n" for cells in lines)


def page():
    tables = {
        "models": table(ROWS | RESIDUALS, MODELS | EFFECTS) + "\n" + table(EFFECTS, MODELS),
        "errors": table(OPTIONS, ROWS | EFFECTS | RESIDUALS),
    }
    pattern = r"(?<=<!-- )(models|errors) -->\n.*?(?=<!-- end)"
    text = PAGE.read_text("utf-8")
    return re.sub(pattern, lambda found: f"{found[1]} -->\n{tables[found[1]]}", text, flags=re.S)


if __name__ == "__main__":
    PAGE.write_text(page(), "utf-8")

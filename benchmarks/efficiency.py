"""What sketching costs and tuning gains: python benchmarks/efficiency.py [part ...] [--write]."""

import warnings

import numpy as np
import pandas as pd
from calibration import (
    KINDS,
    flight_study,
    parallel,
    percent,
    run_parts,
    simulated,
    table,
    with_error,
)

from subsampled_ols import SubsampledOLS
from subsampled_ols.simulation import simulate


def rare_levels():
    """Dummies for levels of 1 to 300 rows, beside 40 numbers."""
    rng = np.random.default_rng(0)
    levels = np.zeros(200_000, int)
    levels[:507] = np.repeat(np.arange(1, 10), [1, 1, 2, 3, 10, 20, 50, 120, 300])
    dummies = pd.get_dummies(rng.permutation(levels)).to_numpy(float)
    x = np.hstack([dummies, rng.standard_normal((len(levels), 40))])
    return SubsampledOLS(rng.standard_normal(len(levels)), x)


def sketch_lines(kind):
    if kind in KINDS:
        model, r = simulated(kind, "normal", 0, 200_000, 150)[0], 3000
    else:
        model, r = flight_study()[0] if kind == "flights" else rare_levels(), 10_000
    lines = []
    for method, quantity in [("auto", "Xbeta"), ("RL", "Xbeta"), ("ICNLEV", "beta")]:
        with warnings.catch_warnings(action="ignore"):
            exact, sketch = (
                simulate(model, method, r, scores=scores, repeats=200, rng=0).set_index("quantity")
                for scores in ("exact", "sketch")
            )
            used = model.fit(method, scores="sketch").scores
        ratio = sketch.mse[quantity] / exact.mse[quantity]
        covered = [with_error(*f.loc["beta", ["coverage", "coverage_se"]]) for f in (sketch, exact)]
        missed = " / ".join(percent(found.unidentified["beta"]) for found in (sketch, exact))
        lines.append([kind, method, used, f"{ratio:.2f}", *covered, missed])
    return lines


def sketch():
    parts = parallel(sketch_lines, [(kind,) for kind in [*KINDS, "flights", "rare levels"]])
    header = [
        "data",
        "method",
        "scores used",
        "MSE ratio",
        "coverage",
        "with exact scores",
        "fits with a NaN",
    ]
    table("sketch", header, [line for part in parts for line in part], ["sketch", "exact"])


def tuning_line(label, method, options):
    model, full, _ = flight_study()
    found = simulate(model, method, 10_000, repeats=500, rng=0, **options).set_index("quantity")
    fits = [model.fit(method, r=10_000, target="ols", rng=seed, **options) for seed in range(500)]
    gaps, errors = np.transpose(
        [(f.params["dep_delay"] - full["dep_delay"], f.bse["dep_delay"]) for f in fits]
    )
    return [
        label,
        f"{found.mse['Xbeta']:.3g}",
        with_error(*found.loc["beta", ["coverage", "coverage_se"]]),
        f"{np.mean(gaps**2):.3g}",
        percent(np.mean(np.abs(gaps) < 1.96 * errors)),
    ]


def tuning():
    cases = [(method, method, {}) for method in ("UNIF", "auto", "ICNLEV", "RLNLEV")]
    cases += [
        ('ICNLEV, `focus="dep_delay"`', "ICNLEV", {"focus": "dep_delay"}),
        ("RLNLEV, `residual_aware=True`", "RLNLEV", {"residual_aware": True}),
    ]
    header = ["", "MSE of Xβ", "mean coverage", "MSE of `dep_delay`", "its coverage"]
    table("tuning", header, parallel(tuning_line, cases))


def size_line(method, target, replace):
    model, options = flight_study()[0], {"target": target, "replace": replace}
    sizes, widths = [], []
    for seed in range(40):
        sizes.append(
            model.fit(method, r=2000, rng=seed, **options).sample_size("dep_delay", margin=0.01)
        )
        widths.append(
            1.96 * model.fit(method, r=sizes[-1], rng=100 + seed, **options).bse["dep_delay"]
        )
    return [method, target, replace, f"{np.median(sizes):,.0f}", f"{np.median(widths):.4f}"]


def sizes():
    cases = [
        ("auto", "beta0", True),
        ("auto", "beta0", False),
        ("RLNLEV", "ols", True),
        ("ICNLEV", "ols", True),
    ]
    header = ["method", "target", "replace", "median r", "median half-width"]
    table("flight-margins", header, parallel(size_line, cases))


def predictions():
    model, beta0, _ = simulated("MN", "normal", 0)
    # For beta0 the simulated errors have σ² = 1, not the variance estimated from this y.
    predicted, rows = {"ols": model.compare_methods(r=1000)}, []
    predicted["beta0"] = predicted["ols"] / model.fit("FULL").scale
    for target, suffix, kind in [("beta0", "", "amse"), ("ols", "NLEV", "eamse")]:
        for method, quantity in [("IC", "beta"), ("RL", "Xbeta"), ("PL", "XtXbeta")]:
            truth = {"beta0": beta0} if target == "beta0" else {}
            found = simulate(
                model, method + suffix, 1000, target=target, repeats=2000, rng=0, **truth
            )
            column = f"{kind}_{quantity}"
            ratio = (
                predicted[target][column][method + suffix]
                / found.set_index("quantity").mse[quantity]
            )
            rows.append([method + suffix, f"`{column}`", f"{ratio:.2f}"])
    table("predictions", ["method", "column", "predicted over simulated"], rows)


if __name__ == "__main__":
    run_parts(predictions, sizes, tuning, sketch)

"""Plot the stored studies for docs/calibration.md: python benchmarks/figures.py."""

import matplotlib.pyplot as plt
import numpy as np
import pandas as pd
from _measure import STUDIES

COLORS, MARKERS = ["#0072B2", "#D55E00", "#009E73", "#CC79A7", "#E69F00", "#555555"], "osD^v+"


def study(name):
    return pd.read_csv(STUDIES / f"{name}.csv")


def save(name, ax, columns=2):
    ax.spines[["top", "right"]].set_visible(False)
    ax.figure.legend(loc="outside upper center", ncols=columns, frameon=False)
    ax.figure.savefig(STUDIES / f"{name}.png", dpi=130)


def dots(name, labels, series, xlabel, nominal=95, size=28):
    """A line for each distinct label, and on it a mark for each value of each series."""
    places, lines = pd.factorize(np.asarray(labels))
    ax = plt.subplots(figsize=(6.4, 1.1 + 0.27 * len(lines)), layout="constrained")[1]
    ax.axvline(nominal, color="0.3", linewidth=0.8)
    for k, (title, values) in enumerate(series.items()):
        heights = places + 0.16 * (k - (len(series) - 1) / 2)
        values = pd.to_numeric(values, errors="coerce")
        ax.scatter(values, heights, size, COLORS[k], marker=MARKERS[k], label=title, zorder=2)
    ax.set_yticks(range(len(lines)), lines)
    ax.set(xlabel=xlabel, ylim=(len(lines) - 0.4, -0.6))
    ax.grid(axis="y", color="0.92")
    save(name, ax, len(series))


def designs():
    found = study("designs")
    kinds = {k: 100 * found["coverage"].where(found["data"] == k) for k in found["data"].unique()}
    dots("designs", found["method"], kinds, "Mean coverage, %", size=5)


def flights():
    found, column = study("flights"), "ols, with replacement"
    series = {"All coefficients": found[f"{column}: mean"], "The worst": found[f"{column}: worst"]}
    dots("flights", found["method"], series, "Coverage, %")


def hard():
    found = study("hard").query("method == 'auto'")
    series = {"The default": found["r = 1,000: worst"], "HC3": found["the same with HC3: worst"]}
    dots("hard", found["data"], series, "Coverage of the worst coefficient, %")


def estimators():
    real = study("estimators").rename(columns=lambda name: name.replace("worst", "coverage"))
    found = pd.concat([real, study("families")])
    series = {f"Target {k}": found[f"target {k}: coverage"] for k in ("full", "beta0")}
    labels = found["model"].str.split(";").str[0].str.replace("`", "")
    dots("estimators", labels, series, "Coverage of the worst coefficient, %")


def segments():
    found = study("segments").query("Segments == 256 and Model != 'ICNLEV'")
    series = {"Ours": found["Ours cover"], "The usual errors": found["Usual errors cover"]}
    labels = found["Model"] + (", " + found["Order"]).where(found["Order"] != "as stored", "")
    dots("segments", labels, series, "Mean coverage, %")


def placebo():
    found = study("placebo")
    series = {kind: found[f"FULL, {kind}"] for kind in ("CR3", "cluster")}
    labels = found["treated states"].astype(str) + " treated"
    dots("placebo", labels, series, "True nulls rejected, %", nominal=5)


def silent():
    names = {
        "sample-only": "Plans, UNIF and PL",
        "rare-class": "A rare class",
        "whole-clusters": "Whole clusters",
        "quantile-errors": "Quantiles",
        "classical": "Classical errors",
    }
    ax = plt.subplots(figsize=(6.4, 3.8), layout="constrained")[1]
    ax.axhline(5, color="0.3", linewidth=0.8)
    for (name, label), color, marker in zip(names.items(), COLORS, MARKERS, strict=False):
        cells = (study(name).filter(regex=f": {k}$").to_numpy() for k in ("warned", "silent"))
        ax.scatter(*cells, 20, color, marker=marker, label=label, alpha=0.8)
    ax.set(xlabel="Fits that warn, %", ylabel="Fits that miss with no warning, %")
    save("silent", ax, 3)


if __name__ == "__main__":
    for figure in (designs, flights, hard, estimators, segments, placebo, silent):
        figure()

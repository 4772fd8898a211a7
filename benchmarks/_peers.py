"""Each contender, from a frame and a formula to coefficients and standard errors.

Every function returns the two as Series, under the contender's own names.
"""

import importlib
import os
import re
from unittest import mock

import numpy as np
import pandas as pd


def ours(formula, frame, **options):
    from subsampled_ols import smols

    results = smols(formula, frame, **options)
    return results.params, results.bse


def without_kernel(job):
    with mock.patch.dict(os.environ, SMOLS_KERNEL="numpy"):
        return job()


def statsmodels(formula, frame):
    import statsmodels.formula.api as smf

    results = smf.ols(formula, frame).fit()
    return results.params, results.bse


def pyfixest(formula, frame, package="pyfixest"):
    """With the options that its docs give for large data. fereg takes the same ones."""
    pf = importlib.import_module(package)
    results = pf.feols(formula, frame, vcov="iid", copy_data=False, store_data=False, lean=True)
    return results.coef(), results.se()


def polars_ols(response, terms, frame):
    """``frame`` is a Polars frame made beforehand. ``terms`` maps names to tuples of columns."""
    import polars as pl
    import polars_ols  # noqa: F401 - registers the namespace

    def product(columns):
        return pl.col(columns[0]) if len(columns) == 1 else pl.col(columns[0]) * pl.col(columns[1])

    features = [product(columns).alias(name) for name, columns in terms.items()]
    statistics = pl.col(response).least_squares.ols(
        *features, mode="statistics", add_intercept=True, null_policy="drop"
    )
    found = frame.select(statistics).item()
    names = found["feature_names"]
    return pd.Series(found["coefficients"], names), pd.Series(found["standard_errors"], names)


def from_sums(gram, n, names):
    """Cholesky on the cross-products of [X, y]."""
    from scipy.linalg import cho_factor, cho_solve

    factor = cho_factor(gram[:-1, :-1])
    params = cho_solve(factor, gram[:-1, -1])
    scale = (gram[-1, -1] - params @ gram[:-1, -1]) / (n - len(params))
    errors = np.sqrt(scale * cho_solve(factor, np.eye(len(params))).diagonal())
    return pd.Series(params, names), pd.Series(errors, names)


def duckdb(response, terms, frame):
    """One query for all the sums, on the pandas frame."""
    import duckdb

    used = list(dict.fromkeys([response, *(name for term in terms.values() for name in term)]))
    cells = ["1.0::DOUBLE", *("*".join(columns) for columns in terms.values()), response]
    upper = np.triu_indices(len(cells))
    sums = ", ".join(f"sum(c{i} * c{j})" for i, j in zip(*upper, strict=True))
    design = ", ".join(f"{cell} AS c{k}" for k, cell in enumerate(cells))
    complete = " AND ".join(f"{name} IS NOT NULL" for name in used)
    query = f"SELECT {sums} FROM (SELECT {design} FROM flights WHERE {complete})"
    gram = np.zeros((len(cells), len(cells)))
    gram[upper] = duckdb.query_df(frame[used], "flights", query).fetchall()[0]
    return from_sums(gram + np.triu(gram, 1).T, gram[0, 0], ["Intercept", *terms])


def numpy(y, x, names):
    """On a ready-made matrix with no missing rows."""
    cross = x.T @ y
    return from_sums(np.block([[x.T @ x, cross[:, None]], [cross, y @ y]]), len(y), names)


def read_once(arrays):
    """The limit: touch every used value, and fit nothing."""
    for array in arrays:
        array.sum()


def decode_parquet(path, columns):
    """The limit for a file: decode the used columns once, on all cores, and keep nothing."""
    import pyarrow.dataset as ds

    for _ in ds.dataset(path).to_batches(columns=columns):
        pass


def read_csv(path, columns):
    from pyarrow import csv

    csv.read_csv(path, convert_options=csv.ConvertOptions(include_columns=columns))


def common_name(name):
    """One spelling for the names that the contenders give a column."""
    name = re.sub(r"^I\((.*)\)$", r"\1", name).replace(" ", "")
    return "Intercept" if name == "const" else name

"""The plan file: a zip of JSON, Parquet and .npy arrays. docs/formats.md describes it.

The keys of ``plan`` in plan.json:

- ``design``: Formula, column names, levels, contrast matrices, the state of transforms, and each
  column's ``shift``. Since version 2, also ``extras``, which holds the weights, subset, offset and
  exposure that were given, and ``event``, the level of a two-level response that counts as 1 (null
  in a plan). A factor is ``legacy`` if it follows the rules of 0.1.0, as all do in version 1. Its
  ``orders`` hold, for each column of labels that it compares, their order, or null for plain text.
  ``skips_errors``, which is false if absent, says whether an error cell makes it missing.
- ``x``: The planned rows of the design matrix, less the shifts.
- ``prior``: Since version 2: the ``weights=`` of the planned rows, or 1 if there are none.
- ``measured``: Since version 2: the names of the columns of ``rows`` that hold measurements.
- ``study``: Since version 3: the ``proxy`` and the ``model`` that the plan was made for, and the
  columns ``to_measure``. With proxies, ``design`` and ``x`` have them in place of the measured
  columns, and ``design`` has the ``response``.
- ``offset``: Since version 3: the logarithm of the planned rows' exposure, or 0.
- ``earlier``: Since version 4: the ``position`` of the rows given as ``measured=``, and what gives
  any row's chance of being among them: a ``uniform`` chance, or an earlier ``plan`` without its
  rows and the ``shares`` of it that were measured.
- ``before``, ``previous_rate``: Each row's chance of being planned before the newest rows were, and
  the draw's rate before the last extension.
- ``ratings``: Since version 4: the ``rules``, ``size`` and description of the ``table`` in the
  member ``ratings.parquet``.
- ``cluster``, ``units``: Since version 3: the column of the clusters that were drawn whole, and
  each row's code for it.
- ``draw``: For each row: ``position``, ``count``, ``expected``, ``probability``, ``certain``; and
  ``rate``, which is 1/τ.
- ``recipe``, ``facts``: The method and its options; n, rows dropped, r and the seed.
- ``aliased``, ``alias_null``: The full design's redundant columns, and its null space.
- ``expanded``, ``response``, ``new``: The formula with ``.`` spelt out; the name left of ``~``; the
  rows last added.
- ``fingerprint``: A 64-bit digest of the formula's known columns over all rows, against mistakes
  rather than forgery.
- ``rows``: Names for ``index`` and ``columns``; in ``others``, the values of columns that Parquet
  would change. Since version 2, also ``dtypes``, ``multi_index``, and in ``header`` the names and
  type of the column labels.

A value that JSON lacks is written ``{"$": type, "parts": [...]}``. The type ``array`` refers to a
member by its number N, and the codec lists the others: numbers, dates and times, bytes, containers
and column types. Other Python objects in the rows are saved as text, with a warning. A time zone
that has no standard name comes back as the same instants in UTC or at a fixed offset.
"""

import json
import math
import zipfile
import zlib
from functools import partial
from pathlib import Path
from tokenize import TokenError

import numpy as np
import pandas as pd

from subsampled_ols._helpers.types import Array
from subsampled_ols.errors import FileError, MissingFileError
from subsampled_ols.formula import Factor
from subsampled_ols.sampling import Earlier, PlannedSample, Ratings, Scheme, Study
from subsampled_ols.storage import _frame
from subsampled_ols.storage._archive import (
    MOST_BYTES,
    MOST_GROWTH,
    Archive,
    TooLargeError,
    pack,
    write_atomically,
)
from subsampled_ols.storage._codec import FAILURES, decode, encode, storable, storable_or_text
from subsampled_ols.storage._consistency import require_consistent
from subsampled_ols.storage._schema import (
    DRAW,
    FACTOR,
    SAMPLE,
    Schema,
    Stored,
    read_design,
    write_design,
    write_facts,
)

FORMAT = "subsampled_ols plan"
VERSION = 4

_DAMAGE = (
    *FAILURES,
    *(EOFError, MemoryError, SyntaxError, TokenError, zipfile.BadZipFile, zlib.error),
)
_SCHEME = Schema(
    Scheme, "method scores shrinkage leverage_mix certain_leverage focus residual_aware"
)
_PLAN = Schema(
    PlannedSample, "expanded fingerprint x new aliased alias_null", response="named_response"
).added(
    prior=1.0, measured=(), offset=0.0, cluster=None, units=None, before=None, previous_rate=0.0
)
_EARLIER = Schema(Earlier, "position uniform shares")
_STUDY = Schema(Study, "").added(proxy={}, model={}, to_measure=())


class _NewerFormatError(Exception):
    """Its argument is the file's version."""


def _write_factor(factor: Factor) -> Stored:
    """Without the caller's functions: a plan holds data only."""
    scope = factor.scope if isinstance(factor.scope, dict) else {}
    return FACTOR.write(factor) | {
        "scope": {name: value for name, value in scope.items() if storable(value)},
        "states": [state if storable(state) else None for state in factor.states],
        "levels": factor.levels and storable_or_text(factor.levels),
        "orders": {name: order for name, order in factor.orders.items() if storable(order)},
    }


def _read_factor(stored: Stored) -> Factor:
    return FACTOR.read(stored, scope=dict(stored["scope"]), trusted=False)


def _version(sample: PlannedSample) -> int:
    """The earliest that can hold this plan, so that release 0.2.0 opens what it understands."""
    mean = not (sample.supplied or sample.design.factors)
    if sample.earlier or sample.ratings or (sample.cluster is not None and not sample.supplied):
        return 4
    return 3 if mean or sample.cluster is not None or any(vars(sample.study).values()) else 2


def _write_choice(sample: PlannedSample) -> Stored:
    """All but the rows' columns, which an earlier plan does not need."""
    stored = _PLAN.write(sample) | {
        "design": write_design(sample.design, _write_factor),
        "recipe": _SCHEME.write(sample.scheme),
        "facts": write_facts(sample),
        "draw": DRAW.write(sample.draw),
        "study": _STUDY.write(sample.study),
    }
    if earlier := sample.earlier:
        stored["earlier"] = _EARLIER.write(earlier)
        stored["earlier"]["plan"] = earlier.plan and _write_choice(earlier.plan)
    return stored


def save_plan(sample: PlannedSample, path: Path) -> None:
    arrays: list[Array] = []
    plan, tables = _write_choice(sample), {}
    tables["rows.parquet"], plan["rows"] = _frame.describe(sample.rows)
    if ratings := sample.ratings:
        tables["ratings.parquet"], described = _frame.describe(ratings.table)
        plan["ratings"] = {"table": described, "size": len(ratings.table), "rules": ratings.rules}
    manifest = json.dumps(
        {"format": FORMAT, "version": _version(sample), "plan": encode(plan, arrays)}
    )

    def write(*, compress: bool) -> None:
        files = {name: _frame.to_parquet(k, compress=compress) for name, k in tables.items()}
        content = pack({"plan.json": manifest, **files}, arrays, compress=compress)
        write_atomically(content, path, partial(_open, limited=True))

    try:
        try:
            write(compress=True)
        except TooLargeError:  # the limit grows with the size of the file
            write(compress=False)
    except OSError as error:
        raise FileError(
            f"Cannot save the plan to {path}: {error.strerror or error}. Any earlier file is "
            "untouched; choose a file in a folder that exists and has room."
        ) from error
    except (*_DAMAGE, TooLargeError) as error:
        raise FileError(
            f"Cannot save the plan to {path}, because it could not be read back ({error!r}). Any "
            "earlier file is untouched. Plan again with the same seed, without the columns that "
            "hold unusual objects."
        ) from error


def load_plan(path: Path, *, limited: bool = True) -> PlannedSample:
    if not path.is_file():
        raise MissingFileError(f"There is no file {path}. Check the path.")
    try:
        return _open(path, limited=limited)
    except _NewerFormatError as error:
        raise FileError(
            f"{path} is in plan format version {error}, from a newer subsampled_ols; this one "
            f"reads up to {VERSION}. Upgrade the package."
        ) from None
    except TooLargeError:
        raise FileError(
            f"{path} would expand past the limit for a plan, which is {MOST_BYTES / 1e9:g} GB or "
            f"{MOST_GROWTH} times the size of its file. If you made it yourself and have the "
            "memory, load it with trust=True."
        ) from None
    except _DAMAGE as error:
        raise FileError(
            f"{path} is damaged or is not a sample plan ({str(error)[:200]}). Restore a copy, or "
            "plan again with the same data and seed."
        ) from error


def _open(path: Path, *, limited: bool) -> PlannedSample:
    _frame.register_pandas_types()
    with zipfile.ZipFile(path) as members:
        archive = Archive(members, path.stat().st_size if limited else math.inf)
        manifest = archive.json("plan.json")
        if manifest["format"] != FORMAT or manifest["version"] < 1:
            raise ValueError("it is of another format")
        if manifest["version"] > VERSION:
            raise _NewerFormatError(manifest["version"])
        plan = decode(manifest["plan"], archive.array)
        rows, ratings = _read_table(archive, "rows", plan["rows"], len(plan["x"])), None
        if stored := plan.get("ratings"):
            table = _read_table(archive, "ratings", stored["table"], stored["size"])
            ratings = Ratings(table, stored["rules"])
    return _read_choice(plan, rows, ratings)


def _read_table(archive: Archive, name: str, described: Stored, size: int) -> pd.DataFrame:
    archive.spend(_frame.fixed_size(described, size))
    return _frame.restore(archive.table(f"{name}.parquet", size), described, size)


def _read_earlier(stored: Stored) -> Earlier:
    if (plan := stored["plan"]) is not None:
        plan = _read_choice(plan, pd.DataFrame(index=range(len(plan["x"]))), None)
    return _EARLIER.read(stored, plan=plan)


def _read_choice(plan: Stored, rows: pd.DataFrame, ratings: Ratings | None) -> PlannedSample:
    sample = _PLAN.read(
        plan,
        design=read_design({"response": None} | plan["design"], _read_factor),
        scheme=_SCHEME.read(plan["recipe"]),
        draw=DRAW.read(plan["draw"]),
        study=_STUDY.read(plan.get("study", {})),
        chosen_as="plan" if plan.get("units") is None else "whole clusters",
        supplied=plan["design"]["formula"] is None,
        earlier=_read_earlier(plan["earlier"]) if "earlier" in plan else None,
        ratings=ratings,
        rows=rows,
        index=rows.index,
        y=np.full(len(rows), np.nan),
        **SAMPLE.arguments(plan["facts"]),
    )
    require_consistent(sample)
    return sample

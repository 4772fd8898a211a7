"""The plan file: a zip of JSON, Parquet and .npy arrays. docs/planning.md describes it."""

import io
import json
import os
import secrets
import zipfile
import zlib
from pathlib import Path
from typing import Any

import numpy as np
import pandas as pd
import pyarrow as pa

from subsampled_ols._messages import warn
from subsampled_ols._types import Array
from subsampled_ols.errors import DataWarning, FileError, MissingFileError
from subsampled_ols.fitting._fit import Facts
from subsampled_ols.formula._design import Design
from subsampled_ols.planning._codec import decode, encode, storable
from subsampled_ols.planning._record import Record
from subsampled_ols.results._state import flat
from subsampled_ols.sampling._draws import Draw
from subsampled_ols.sampling._methods import METHODS, Recipe

FORMAT = "subsampled_ols plan"
VERSION = 1


def _design_state(design: Design) -> dict[str, Any]:
    """Without the caller's functions: a plan holds data only."""
    state = design.to_state(frozen=False)
    for factor in state["factors"]:
        scope = factor["scope"] if isinstance(factor["scope"], dict) else {}
        factor["scope"] = {name: value for name, value in scope.items() if storable(value)}
        factor["states"] = [part if storable(part) else None for part in factor["states"]]
        factor["levels"] = factor["levels"] and _storable_or_text(factor["levels"])
        del factor["trusted"]
    return state


def _fits_parquet(values: pd.Series) -> bool:
    try:
        values.to_frame("value").to_parquet(index=False)
    except (pa.ArrowException, TypeError, ValueError):
        return False
    return True


def _storable_or_text(values: Any) -> list[Any]:
    return [value if storable(value) else str(value) for value in values]


def _table(rows: pd.DataFrame) -> tuple[bytes, dict[str, Any]]:
    """The index levels and then the columns, named by number, and what the manifest says of them.

    Columns of mixed types have no place in Parquet, and go into the manifest.
    """
    levels = [rows.index.get_level_values(k).to_series() for k in range(rows.index.nlevels)]
    columns, others = {}, {}
    for number, part in enumerate([*levels, *(column for _, column in rows.items())]):
        if _fits_parquet(part):
            columns[str(number)] = part.reset_index(drop=True)
            continue
        values = part.astype(object).where(part.notna(), None).tolist()
        others[str(number)] = _storable_or_text(values)
        if not storable(values):
            warn(
                f"The values of {part.name!r} are Python objects, and were saved as text.",
                DataWarning,
            )
    described = {
        "index": _storable_or_text(rows.index.names),
        "columns": _storable_or_text(rows.columns),
        "others": others,
    }
    return bytes(pd.DataFrame(columns).to_parquet(index=False)), described


def _rows(content: bytes, described: dict[str, Any]) -> pd.DataFrame:
    others = {key: pd.Series(values, dtype=object) for key, values in described["others"].items()}
    rows = pd.read_parquet(io.BytesIO(content)).assign(**others)
    index, order = described["index"], sorted(rows.columns, key=int)
    rows = rows[order].set_index(order[: len(index)]).rename_axis(index)
    return rows.set_axis(pd.Index(described["columns"]), axis=1)


def save(record: Record, path: Path) -> None:
    arrays: list[Array] = []
    table, described = _table(record.rows)
    plan = flat(record) | {
        "design": _design_state(record.design),
        "recipe": flat(record.recipe),
        "facts": flat(record.facts),
        "draw": flat(record.draw),
        "rows": described,
    }
    manifest = {"format": FORMAT, "version": VERSION, "plan": encode(plan, arrays)}
    buffer = io.BytesIO()
    with zipfile.ZipFile(buffer, "w", zipfile.ZIP_DEFLATED) as archive:
        archive.writestr("plan.json", json.dumps(manifest, indent=1))
        archive.writestr("rows.parquet", table)
        for number, array in enumerate(arrays):
            with archive.open(f"arrays/{number}.npy", "w", force_zip64=True) as member:
                np.save(member, array, allow_pickle=False)
    _write_atomically(buffer.getvalue(), path)


def _write_atomically(content: bytes, path: Path) -> None:
    draft = path.parent / f".{path.name}.{secrets.token_hex(4)}.tmp"
    try:
        try:
            with draft.open("xb") as file:
                file.write(content)
                file.flush()
                os.fsync(file.fileno())
            draft.replace(path)
        finally:
            draft.unlink(missing_ok=True)
    except OSError as error:
        raise FileError(
            f"Cannot save the plan to {path}: {error.strerror or error}. Any earlier file is "
            "untouched; choose a folder that exists and has room."
        ) from error


def load(path: Path) -> Record:
    if not path.is_file():
        raise MissingFileError(f"There is no file {path}. Check the path.")
    try:
        with zipfile.ZipFile(path) as archive:
            manifest = json.loads(archive.read("plan.json"))
            if manifest["format"] != FORMAT or manifest["version"] < 1:
                raise ValueError("it is of another format")
            if manifest["version"] <= VERSION:
                return _record(manifest["plan"], archive)
    except (
        *(OSError, EOFError, ValueError, LookupError, TypeError, AttributeError, RuntimeError),
        *(ArithmeticError, zipfile.BadZipFile, zlib.error, pa.ArrowException),
    ) as error:
        raise FileError(
            f"{path} is damaged or is not a sample plan ({error}). Restore a copy, or plan again "
            "with the same data and seed."
        ) from error
    raise FileError(
        f"{path} is in plan format version {manifest['version']}, from a newer subsampled_ols; "
        f"this one reads up to {VERSION}. Upgrade the package."
    )


def _record(encoded: Any, archive: zipfile.ZipFile) -> Record:
    def array(number: int) -> Array:
        content = io.BytesIO(archive.read(f"arrays/{number:d}.npy"))
        return np.asarray(np.load(content, allow_pickle=False))

    plan = decode(encoded, array)
    for factor in plan["design"]["factors"]:
        factor.update(trusted=False, scope=dict(factor["scope"]))
    parts = {
        "design": Design.from_state(plan["design"] | {"response": None}),
        "recipe": Recipe(**plan["recipe"]),
        "facts": Facts(**plan["facts"]),
        "draw": Draw(**plan["draw"]),
        "rows": _rows(archive.read("rows.parquet"), plan["rows"]),
    }
    record = Record(**plan | parts)
    _require_consistent(record)
    return record


def _require_consistent(record: Record) -> None:
    r, p, draw = record.facts.r, record.design.p, record.draw
    by_row = [*draw.columns().values(), draw.probability, record.new, record.rows.index]
    if record.x.shape != (r, p) or any(len(values) != r for values in by_row):
        raise ValueError("its parts differ in size")
    usable = np.isfinite(record.x).all() and ((draw.expected > 0) & (draw.expected <= 1)).all()
    if not usable or record.recipe.method not in METHODS:
        raise ValueError("it holds impossible values")

"""Write a pickle to a path or a binary file, and read it back, with errors that name the cure."""

import os
import pickle
from pathlib import Path
from typing import BinaryIO, TypeVar, cast

from subsampled_ols._helpers.types import FilePath
from subsampled_ols.errors import FileError, InputTypeError, MissingFileError

T = TypeVar("T")


def _path(fname: object) -> Path:
    if not isinstance(fname, str | os.PathLike):
        raise InputTypeError(f"Give a path or a binary file, not {type(fname).__name__}.")
    return Path(fname).expanduser()


def save_pickle(value: object, fname: FilePath | BinaryIO) -> None:
    stored = pickle.dumps(value)  # first, so that a failure leaves an earlier file whole
    if hasattr(fname, "write"):
        fname.write(stored)
        return
    try:
        _path(fname).write_bytes(stored)
    except OSError as error:
        raise FileError(f"Cannot write {fname}: {error.strerror}. Check the folder.") from None


def load_pickle(kind: type[T], fname: FilePath | BinaryIO) -> T:
    try:
        if hasattr(fname, "read"):
            found = pickle.load(cast(BinaryIO, fname))
        else:
            found = pickle.loads(_path(fname).read_bytes())
    except FileNotFoundError:
        raise MissingFileError(f"There is no file {fname}. Check the path.") from None
    except (OSError, EOFError, pickle.UnpicklingError) as error:
        raise FileError(f"Cannot read {fname}: {error}. Give a file from save().") from None
    if not isinstance(found, kind):
        raise FileError(
            f"{fname} holds a {type(found).__name__}, not a {kind.__name__}. Open it with "
            "pickle.load."
        )
    return found

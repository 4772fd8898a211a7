"""What a user may say about the files to be read, in place of our guesses."""

from collections.abc import Mapping, Sequence
from dataclasses import dataclass, field, fields, replace

from subsampled_ols._helpers.messages import choice, listing, nearest
from subsampled_ols._helpers.types import Named
from subsampled_ols.errors import InputTypeError, OptionError

_OF_TYPES = ("na_values", "column_types")
_OF_LAYOUT = ("skip_rows", "skip_after_header", "skip_footer", "column_names")
# The options that each kind of file takes: CSV, workbooks, JSON Lines and statistical programs'.
_SUITED = {
    "csv": ("encoding", "delimiter", "decimal", "multiline", *_OF_LAYOUT, *_OF_TYPES),
    "cells": ("sheet", "decimal", *_OF_LAYOUT, *_OF_TYPES),
    "records": _OF_TYPES,
    "tables": ("encoding", "column_types"),
}
_PRIVATE = ("storage", "legacy", "uncorrected", "usual_sheet")  # no keys of read_options


@dataclass(frozen=True)
class ReadOptions:
    """The user's overrides. None means "find out"."""

    encoding: str | None = None
    delimiter: str | None = None
    decimal: str | None = None
    skip_rows: int | None = None
    skip_after_header: int | None = None
    column_names: Sequence[str] | None = None
    na_values: Sequence[str] | None = None
    column_types: Mapping[str, str] = field(default_factory=dict)
    multiline: bool = False
    skip_footer: int | None = None
    sheet: str | int | None = None
    storage: Named = field(default_factory=dict, repr=False)  # it may hold keys
    legacy: bool = False  # CSV is read by the rules of release 0.1.0, so that its plans match
    uncorrected: bool = False  # values are read as until release 0.3.0, for the same reason
    usual_sheet: str | None = None  # the one to take if several hold data

    @classmethod
    def check(cls, given: Named | None, storage: Named | None = None) -> "ReadOptions":
        if given is not None and not isinstance(given, Mapping):
            raise InputTypeError("read_options must be a dict, such as {'delimiter': ';'}.")
        if storage is not None and not isinstance(storage, Mapping):
            raise InputTypeError("storage_options must be a dict, such as {'anon': True}.")
        known = [option.name for option in fields(cls) if option.name not in _PRIVATE]
        for key in given or ():
            if key not in known:
                raise OptionError(f"read_options has no key {key!r}. {nearest(str(key), known)}")
        self = cls(**{key: value for key, value in (given or {}).items() if value is not None})
        rules = {
            "encoding": (_is_encoding, "the name of a codec, such as 'cp1252'"),
            "delimiter": (_is_delimiter, "one ASCII character, such as ';'"),
            "decimal": (lambda value: value in (".", ","), "'.' or ','"),
            "skip_rows": (_is_count, "a count of lines"),
            "skip_after_header": (_is_count, "a count of rows"),
            "skip_footer": (_is_count, "a count of lines"),
            "sheet": (lambda value: isinstance(value, str) or _is_count(value), "a name or place"),
            "column_names": (_is_texts, "a list of names"),
            "na_values": (_is_texts, "a list of strings"),
            "column_types": (lambda value: isinstance(value, Mapping), "a dict"),
        }
        for key, (valid, expected) in rules.items():
            if (value := getattr(self, key)) is not None and not valid(value):
                raise OptionError(f"read_options[{key!r}] must be {expected}, not {value!r}.")
        for kind in self.column_types.values():
            if choice("column_types", kind, ["number", "text"]) != kind:
                raise OptionError(f"Write column_types in lower case, not {kind!r}.")
        return replace(self, storage=dict(storage or {}))

    def require_suited(self, form: str) -> None:
        suited = _SUITED.get(form, ())
        for name, value in vars(self).items():
            if name not in (*suited, *_PRIVATE) and value != getattr(ReadOptions(), name):
                takes = f"They take only {listing(suited, 10)}." if suited else "Leave it out."
                meant = "workbooks" if name == "sheet" else "CSV files"
                raise OptionError(f"read_options[{name!r}] is for {meant}, not these data. {takes}")


def _is_encoding(value: object) -> bool:
    try:
        "a".encode(value)  # type: ignore[arg-type]
    except (LookupError, TypeError, ValueError):
        return False
    return True


def _is_count(value: object) -> bool:
    return isinstance(value, int) and value >= 0


def _is_delimiter(value: object) -> bool:
    return isinstance(value, str) and len(value) == 1 and value.isascii() and value not in '"\r\n\0'


def _is_texts(value: object) -> bool:
    return isinstance(value, list | tuple) and all(isinstance(item, str) for item in value)

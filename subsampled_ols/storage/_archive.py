"""A zip archive whose members are measured before they are unpacked, and its safe writing."""

import io
import json
import math
import os
import stat
import zipfile
from collections.abc import Callable, Mapping, Sequence
from contextlib import suppress
from pathlib import Path
from typing import Any

import numpy as np
import pyarrow as pa

from subsampled_ols._helpers.types import Array
from subsampled_ols._helpers.writing import drafted
from subsampled_ols.formula import MOST_COLUMNS
from subsampled_ols.storage._codec import fixed_bytes

MOST_BYTES = 10**9  # to which any file may expand in memory
MOST_GROWTH = 100  # beyond that, times its own size
_JSON_GROWTH = 64  # bytes of Python objects from a byte of JSON, at worst
_VALUE_BYTES = 16  # for a value of a table, apart from its text


class TooLargeError(Exception):
    """The archive would expand past the limit."""


class Archive:
    """Reads members while their sizes in memory add up to no more than the limit."""

    def __init__(self, members: zipfile.ZipFile, size: float) -> None:
        self._members, self._room = members, max(MOST_BYTES, MOST_GROWTH * size)
        self._unread = {member.filename: member for member in members.infolist()}
        for name, member in self._unread.items():
            self.spend(member.file_size * (_JSON_GROWTH if name.endswith(".json") else 1))

    def spend(self, size: int) -> None:
        self._room -= max(size, 0)
        if self._room < 0:
            raise TooLargeError

    def _read(self, name: str) -> bytes:
        member = self._unread.pop(name)  # each was counted once, so it is read once
        if member.compress_type not in (zipfile.ZIP_STORED, zipfile.ZIP_DEFLATED):
            raise ValueError(f"{name} is compressed in another way")
        with self._members.open(member) as file:
            return file.read(member.file_size + 1)  # with no size it inflates all there is

    def json(self, name: str) -> Any:
        return json.loads(self._read(name))

    def array(self, number: int) -> Array:
        content = self._read(f"arrays/{number:d}.npy")
        file = io.BytesIO(content)
        np.lib.format.read_magic(file)
        shape, _, dtype = np.lib.format.read_array_header_1_0(file)
        fits = math.prod(shape) * dtype.itemsize == len(content) - file.tell()
        if not fits or dtype.kind not in "fiub" or max(shape) > max(len(content), MOST_COLUMNS):
            raise ValueError(f"array {number} is not what its header says")
        return np.asarray(np.load(io.BytesIO(content), allow_pickle=False))

    def table(self, name: str, rows: int) -> pa.Table:
        import pyarrow.parquet as pq

        content = pa.py_buffer(self._read(name))
        metadata, texts = pq.read_metadata(content), set()
        self.spend(rows * sum(map(fixed_bytes, pq.read_schema(content).types)))
        for group in map(metadata.row_group, range(metadata.num_row_groups)):
            rows -= group.num_rows
            for place in range(group.num_columns):
                column, width = group.column(place), metadata.schema.column(place).length
                self.spend(column.total_uncompressed_size)
                self.spend(max(column.num_values, group.num_rows) * max(width, _VALUE_BYTES))
                if "DELTA_BYTE_ARRAY" in column.encodings:
                    raise ValueError("its text is encoded in another way")
                if column.physical_type == "BYTE_ARRAY":
                    texts.add(column.path_in_schema)
        if rows and metadata.num_columns:
            raise ValueError("its parts differ in size")
        # A text is stored once however often it occurs, so it is first read as a dictionary.
        coded = pq.ParquetFile(content, read_dictionary=list(texts))
        for number in range(metadata.num_row_groups if texts else 0):
            for column in coded.read_row_group(number, list(texts), use_threads=False).columns:
                self.spend(sum(map(_text_bytes, column.chunks)))
        return pq.ParquetFile(content).read(use_threads=False)


def _text_bytes(array: pa.Array) -> int:
    """The length of all the texts for which the codes in an array stand."""
    import pyarrow.compute as pc

    if isinstance(array, pa.DictionaryArray):
        return int(pc.sum(pc.binary_length(array.dictionary).take(array.indices)).as_py() or 0)
    if isinstance(array, pa.StructArray):
        return sum(map(_text_bytes, array.flatten()))
    if isinstance(array, pa.ExtensionArray):
        return _text_bytes(array.storage)
    return _text_bytes(array.values) if pa.types.is_nested(array.type) else 0


def pack(members: Mapping[str, str | bytes], arrays: Sequence[Array], *, compress: bool) -> bytes:
    buffer, method = io.BytesIO(), zipfile.ZIP_DEFLATED if compress else zipfile.ZIP_STORED
    with zipfile.ZipFile(buffer, "w", method) as archive:
        for name, content in members.items():
            archive.writestr(name, content)
        for number, array in enumerate(arrays):
            with archive.open(f"arrays/{number}.npy", "w", force_zip64=True) as member:
                np.save(member, array, allow_pickle=False)
    return buffer.getvalue()


def write_atomically(content: bytes, path: Path, check: Callable[[Path], object]) -> None:
    """Replace the file that ``path`` leads to, once ``check`` has accepted a draft beside it."""
    target = Path(os.path.realpath(path))
    try:
        earlier = target.stat()
    except FileNotFoundError:
        earlier = None
    if earlier and not stat.S_ISREG(earlier.st_mode):
        raise OSError("it is not an ordinary file")
    mode = 0o600 if earlier else 0o666  # a private file's draft is never open to others
    with drafted(content, target, mode) as draft:
        check(draft)
        if earlier:
            _copy_access(earlier, draft)
        draft.replace(target)


def _copy_access(earlier: os.stat_result, draft: Path) -> None:
    """As far as the user's rights and the file system allow."""
    for owner, group in ((-1, earlier.st_gid), (earlier.st_uid, -1)):
        with suppress(OSError, AttributeError):  # Windows has no chown
            os.chown(draft, owner, group)
    with suppress(OSError):
        draft.chmod(stat.S_IMODE(earlier.st_mode))

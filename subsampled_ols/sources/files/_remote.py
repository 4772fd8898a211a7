"""Files on other file systems than this machine's."""

from typing import IO

import pyarrow.fs

from subsampled_ols.sources.files._io import VirtualFile

# What fsspec's file systems call the facts that change with a file's content.
_VERSION_KEYS = (
    *("size", "ETag", "etag", "generation", "md5Hash"),
    *("mtime", "created", "LastModified", "Last-Modified", "last_modified", "updated"),
)


def version(info: dict[str, object]) -> dict[str, str]:
    return {key: str(info[key]) for key in _VERSION_KEYS if key in info}


class DatasetFile(VirtualFile):
    """A file of an Arrow dataset."""

    def __init__(self, system: pyarrow.fs.FileSystem, path: str) -> None:
        super().__init__(path)
        self._system = system

    def open(self, mode: str = "rb") -> IO[bytes]:
        return self._system.open_input_file(str(self))

    def stamp(self) -> object:
        inner = getattr(getattr(self._system, "handler", None), "fs", None)
        if inner is None:
            info = self._system.get_file_info(str(self))
            return info.size, info.mtime_ns
        inner.invalidate_cache()  # Arrow passes on only the size from most of fsspec's systems
        try:
            return version(inner.info(str(self)))
        except FileNotFoundError:
            return None

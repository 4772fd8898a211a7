"""Files on other file systems than this machine's."""

import glob
import re
import time
from collections.abc import Callable, Iterator, Mapping
from datetime import datetime
from functools import partial
from typing import IO, TypeGuard, TypeVar
from urllib.parse import parse_qsl, urlsplit

import pyarrow.fs

from subsampled_ols._helpers.types import Named
from subsampled_ols.errors import FileError, MissingFileError
from subsampled_ols.sources._base import UnsplittableError
from subsampled_ols.sources.files._io import File, VirtualFile
from subsampled_ols.sources.files._ranges import exact_file

# What fsspec's file systems call the facts that change with a file's content.
_VERSION_KEYS = (
    *("size", "ETag", "etag", "generation", "md5Hash"),
    *("mtime", "created", "LastModified", "Last-Modified", "last_modified", "updated"),
)
_LIBRARIES = {
    **dict.fromkeys(["s3", "s3a"], "s3fs"),
    **dict.fromkeys(["gs", "gcs"], "gcsfs"),
    **dict.fromkeys(["az", "abfs", "abfss"], "adlfs"),
    **dict.fromkeys(["http", "https"], "'subsampled-ols[remote]'"),
}
_PAUSES = (0.05, 0.25, 1.0)  # seconds before each new attempt
_HEAD_BYTES = 2**18
T = TypeVar("T")


def version(info: dict[str, object]) -> dict[str, str]:
    return {key: str(info[key]) for key in _VERSION_KEYS if key in info}


class _Store:
    """One of fsspec's file systems. Its errors come out without the keys that they may quote."""

    def __init__(self, url: str, options: Named) -> None:
        parts = urlsplit(url)
        self.web = parts.scheme in ("http", "https")
        place = parts.netloc.rpartition("@")[2] if self.web or parts.password else parts.netloc
        tail = parts.path if self.web else url.removeprefix(f"{parts.scheme}://{parts.netloc}")
        self.shown = f"{parts.scheme}://{place}{tail}"
        hidden = [parts.password, *([parts.query, parts.username] if self.web else [])]
        hidden += [value for _, value in parse_qsl(parts.query)] if self.web else []
        secrets = {text for text in [*hidden, *_texts(options)] if text and len(text) > 3}
        self._secrets = sorted(secrets, key=len, reverse=True)
        if self.web:  # as in pandas, the options are headers
            own = (
                dict(options)
                if {"headers", "client_kwargs"} & set(options)
                else {"headers": options}
            )
            options = own | {"headers": {"Accept-Encoding": "identity", **own.get("headers", {})}}
        try:
            import fsspec

            fsspec.get_filesystem_class(parts.scheme)
        except (ImportError, ValueError) as error:
            needed = _LIBRARIES.get(parts.scheme, "fsspec")
            raise FileError(
                f"Cannot read {self.shown}: {error}. Run: pip install {needed}"
            ) from None
        fresh = {"skip_instance_cache": True, "use_listings_cache": False}
        self.system, self.path = self.call(
            self.shown, lambda: fsspec.core.url_to_fs(url, **{**options, **fresh})
        )

    def call(self, shown: str, request: Callable[[], T]) -> T:
        """A dropped connection is tried again, and then reported."""
        for pause in (*_PAUSES, None):
            try:
                return request()
            except Exception as error:  # each library has errors of its own
                kind, text = type(error), f"{type(error).__name__}: {error}"
                status = getattr(error, "status", None) or getattr(error.__cause__, "status", None)
                # fsspec calls a web file missing whatever went wrong.
                dropped = self.web and error.__cause__ is not None and status not in (401, 403, 404)
                final = isinstance(
                    error, FileNotFoundError | PermissionError | TypeError | ValueError
                )
            if pause is None or (final and not dropped) or status in (401, 403):
                break
            time.sleep(pause)
        text = re.sub(r"\?[^\s'\"]*=[^\s'\"]*|(?<=://)[^/\s]*@", "", text)
        for secret in self._secrets:
            text = text.replace(secret, "***")
        if issubclass(kind, FileNotFoundError) and not dropped and status not in (401, 403):
            raise MissingFileError(f"There is no file {shown}. Check the path.")
        raise FileError(
            f"Cannot read {shown}: {text[:300].rstrip('.')}{f' (status {status})' * bool(status)}. "
            "Check the connection and storage_options, and try again."
        )


def _texts(value: object) -> Iterator[str]:
    if isinstance(value, str):
        yield from (value, value.rpartition(" ")[2])  # a token may follow the word Bearer
    elif isinstance(value, Mapping | list | tuple):
        for item in value.values() if isinstance(value, Mapping) else value:
            yield from _texts(item)


class RemoteFile(VirtualFile):
    def __init__(self, store: _Store, path: str, shown: str, info: Named) -> None:
        super().__init__(shown)
        self._store, self._path, self._listed = store, path, dict(info)
        self.size: int = info.get("size") or 0
        self._head = b""  # which is read several times, to tell the format and the columns
        self.ranges, self._asked = True, False
        if store.web:  # a server that knows no ranges sends everything
            self._head = store.call(shown, lambda: store.system.cat_file(path, start=0, end=1))
            if len(self._head) == 1 and not self.size:
                self._head = store.call(shown, lambda: store.system.cat_file(path))
            if len(self._head) != 1:
                self.ranges, self.size = False, len(self._head)

    def _request(self, start: int, stop: int) -> bytes:
        content: bytes = self._store.system.cat_file(self._path, start=start, end=stop)
        if len(content) != stop - start:
            raise ConnectionError(f"{len(content):,} bytes came in place of {stop - start:,}")
        return content

    def fetch(self, start: int, stop: int) -> bytes:
        head = self._head
        if stop <= max(start, len(head)):
            return head[start:stop]
        first = max(start, len(head))
        content = self._store.call(str(self), partial(self._request, first, stop))
        if first == len(head) and stop <= _HEAD_BYTES:
            self._head = head + content
        return head[start:] + content

    def open(self, mode: str = "rb") -> IO[bytes]:
        return exact_file(self.size, self.fetch)

    def stamp(self) -> object:
        """The listing gives the first, which saves a request for each file."""
        info, self._asked, asked = self._listed, True, self._asked
        if asked and self.ranges:
            info = self._store.call(str(self), partial(self._store.system.info, self._path))
        # A listing and a look-up may round a time differently, so the surest fact is used alone.
        key = next((key for key in _VERSION_KEYS[1:] if key in self._listed), "size")
        value = info.get(key)
        value = value.timestamp() if isinstance(value, datetime) else value
        return info.get("size"), f"{value:.3f}" if isinstance(value, float) else str(value)


def require_ranges(path: File) -> None:
    if isinstance(path, RemoteFile) and not path.ranges:
        raise UnsplittableError(
            "The server sends whole files only. Keep the data on one that answers range requests, "
            "or on this machine."
        )


def is_url(place: object) -> TypeGuard[str]:
    return isinstance(place, str) and re.match(r"[a-z][a-z0-9+]+://", place) is not None


def listed(url: str, options: Named) -> tuple[str, dict[str, RemoteFile], bool]:
    """The path in a URL, the files that it names by their paths, and whether it is one file."""
    store = _Store(url, options)
    system, path, shown = store.system, store.path.rstrip("/"), store.shown.rstrip("/")
    if store.web:
        info = store.call(shown, partial(system.info, store.path))
        return shown, {urlsplit(url).path: RemoteFile(store, store.path, shown, info)}, True
    if glob.has_magic(path):
        found = store.call(shown, partial(system.glob, path, detail=True))
        for folder in [name for name, info in found.items() if info["type"] == "directory"]:
            found |= store.call(shown, partial(system.find, folder, detail=True))
    elif (info := store.call(shown, partial(system.info, path)))["type"] == "directory":
        found = store.call(shown, partial(system.find, path, detail=True))
    else:
        return shown, {path: RemoteFile(store, path, shown, info)}, True
    scheme = shown.partition("://")[0]
    files = {
        name: RemoteFile(store, name, f"{scheme}://{name.lstrip('/')}", info)
        for name, info in found.items()
        if info["type"] != "directory"
    }
    return path, files, False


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

"""Files on other file systems than this machine's."""

import glob
import time
from collections.abc import Callable, Mapping
from contextlib import suppress
from dataclasses import dataclass, field
from datetime import datetime
from email.utils import mktime_tz, parsedate_tz
from functools import partial
from pathlib import PurePosixPath
from typing import IO, Any, NamedTuple, TypeVar

import pyarrow.fs

from subsampled_ols._helpers.types import Named
from subsampled_ols.errors import FileError, MissingFileError
from subsampled_ols.sources._base import UnsplittableError
from subsampled_ols.sources.files import _urls
from subsampled_ols.sources.files._io import File, VirtualFile, split_pattern
from subsampled_ols.sources.files._ranges import ReadAhead, buffered_file, exact_file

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
_LONGEST_PAUSE = 60  # that a server may ask for
_PASSING = (408, 425, 429)  # the faults of a request that time may mend
_HEAD_BYTES = 2**18
T = TypeVar("T")


def version(info: dict[str, object]) -> dict[str, str]:
    return {key: str(info[key]) for key in _VERSION_KEYS if key in info}


class _Failure(NamedTuple):
    """What we use of an error. The error itself may quote a key, so it is not kept."""

    text: str
    status: int | None
    missing: bool
    final: bool
    pause: float  # that the server asked for

    @classmethod
    def of(cls, error: BaseException) -> "_Failure":
        # fsspec calls a web file missing whatever went wrong, with the web's error as the cause.
        cause = error.__cause__
        error = cause if cause and type(cause).__module__.startswith("aiohttp") else error
        status = getattr(error, "status", None) or getattr(error.__cause__, "status", None)
        missing = isinstance(error, FileNotFoundError) or status in (404, 410)
        refused = isinstance(status, int) and status < 500 and status not in _PASSING
        final = missing or refused or isinstance(error, PermissionError | TypeError | ValueError)
        asked = (getattr(error, "headers", None) or {}).get("Retry-After", "")
        return cls(f"{type(error).__name__}: {error}", status, missing, final, _seconds(asked))


def _seconds(retry_after: str) -> float:
    with suppress(ValueError):
        return float(retry_after)
    moment = parsedate_tz(retry_after)
    return mktime_tz(moment) - time.time() if moment else 0.0


class _Store:
    """One of fsspec's file systems. Its errors come out without the keys that they may quote."""

    def __init__(self, url: str, options: Named) -> None:
        self._url, self._options = (url := _urls.normalised(url)), options
        self.shown, self.scheme = _urls.shown(url), url.partition("://")[0]
        for scheme in self.scheme.split("::"):
            try:
                import fsspec

                fsspec.get_filesystem_class(scheme)
            except (ImportError, ValueError) as error:
                needed = _LIBRARIES.get(scheme, "fsspec")
                raise FileError(
                    f"Cannot read {self.shown}: {error}. Run: pip install {needed}"
                ) from None
        self.system, self.path = self.call(self.shown, self._connect)
        self.web = _urls.is_web(self.path)

    def _connect(self) -> tuple[Any, str]:
        if _urls.is_web(self._url):
            from subsampled_ols.sources.files._web import WebFiles

            return WebFiles(self._options), self._url
        import fsspec

        fresh = {"skip_instance_cache": True, "use_listings_cache": False}
        return fsspec.core.url_to_fs(self._url, **{**self._options, **fresh})

    def name_of(self, path: str) -> str:
        return _urls.shown(f"{self.scheme}://{path.lstrip('/')}")

    def call(self, shown: str, request: Callable[[], T]) -> T:
        """A fault that may pass is tried again, and then reported."""
        for pause in (*_PAUSES, None):
            try:
                return request()
            except Exception as error:  # each library has errors of its own
                failure = _Failure.of(error)
            if pause is None or failure.final or failure.pause > _LONGEST_PAUSE:
                break
            time.sleep(max(pause, failure.pause))
        if failure.missing and failure.status not in (401, 403):
            raise MissingFileError(f"There is no file {shown}. Check the path.")
        text = _urls.without_keys(failure.text, self._url, self._options)[:300].rstrip(".")
        cure = "Check the connection and storage_options, and try again."
        if failure.pause > 0:
            cure = f"The server is busy, and asks you to try again in {failure.pause:,.0f} s."
        elif failure.status == 429:
            cure = "The server limits requests. Try again later, or download the file."
        status = f" (status {failure.status})" if failure.status else ""
        raise FileError(f"Cannot read {shown}: {text}{status}. {cure}")

    def exists(self, path: str) -> bool:
        """Of a name that may be a pattern, which a store need not let us ask about."""

        def request() -> bool:
            with suppress(FileNotFoundError, PermissionError):
                return bool(self.system.info(path))
            return False

        return self.call(self.shown, request)

    def files(self, found: Mapping[str, Named]) -> dict[str, "RemoteFile"]:
        return {
            name: RemoteFile(self, name, self.name_of(name), info)
            for name, info in found.items()
            if info["type"] != "directory"
        }

    def below(self, folder: str) -> dict[str, Named]:
        return self.call(self.shown, partial(self.system.find, folder, detail=True))


@dataclass(frozen=True)
class RemoteFolder:
    store: _Store = field(compare=False)
    path: str

    def __str__(self) -> str:
        return self.store.name_of(self.path)

    def holds(self, pattern: str) -> bool:
        """Whoever may read a file need not be let into the folders above it."""
        system = self.store.system
        with suppress(Exception):
            if glob.has_magic(pattern):
                return bool(system.glob(f"{glob.escape(self.path)}/{pattern}"))
            return bool(system.exists(f"{self.path}/{pattern}"))
        return False

    def files(self, *inner: str) -> dict[str, "RemoteFile"]:
        """Those below it, or below a folder in it, by their paths from there."""
        top = "/".join([self.path, *inner])
        found = self.store.files(self.store.below(top))
        return {name.removeprefix(top).lstrip("/"): file for name, file in found.items()}


class RemoteFile(VirtualFile):
    distant = True

    def __init__(self, store: _Store, path: str, shown: str, info: Named) -> None:
        super().__init__(shown)
        self._store, self._path, self._listed = store, path, dict(info)
        self.identity = shown, path  # the query of a URL may choose the file
        if store.web and info.get("size") is None:
            self._listed["content"] = store.call(shown, partial(store.system.cat_file, path))
        self.ranges, self._asked = "content" not in self._listed, False
        # The start is read several times, to tell the format and the columns.
        self._head: bytes = self._listed.pop("content", b"")
        self.size: int = info.get("size") or len(self._head)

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
        return buffered_file(self.size, ReadAhead(self.size, self.fetch))

    def open_exact(self) -> IO[bytes]:
        return exact_file(self.size, self.fetch)

    def folders(self) -> list[RemoteFolder]:
        """Those above it, but for partitions. A web server has none."""
        above = () if self._store.web else PurePosixPath(self._path).parents
        return [RemoteFolder(self._store, str(k)) for k in above if k.name and "=" not in k.name]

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


class Listing(NamedTuple):
    """What a URL names."""

    shown: str
    files: dict[str, RemoteFile]  # by their paths
    root: PurePosixPath | None = None  # the folder that was searched; None for one file
    pattern: bool = False


def folder_at(url: str, options: Named) -> RemoteFolder | None:
    """The folder that a URL would name, unless it is on the web."""
    if _urls.is_web(_urls.normalised(url)) or (store := _Store(url, options)).web:
        return None
    return RemoteFolder(store, store.path.rstrip("/"))


def listed(url: str, options: Named) -> Listing:
    store = _Store(url, options)
    system, shown = store.system, store.shown.rstrip("/")
    if store.web:
        info = store.call(shown, partial(system.info, store.path))
        name = "/" + shown.rpartition("://")[2].partition("/")[2]
        return Listing(shown, {name: RemoteFile(store, store.path, shown, info)})
    root, rest = split_pattern(PurePosixPath(path := store.path.rstrip("/")), store.exists)
    if rest:
        pattern = PurePosixPath(glob.escape(str(root)), *rest).as_posix()
        found = store.call(shown, partial(system.glob, pattern, detail=True))
        for folder in [name for name, info in found.items() if info["type"] == "directory"]:
            found |= store.below(folder)
        return Listing(shown, store.files(found), root, pattern=True)
    if (info := store.call(shown, partial(system.info, path)))["type"] == "directory":
        return Listing(shown, store.files(store.below(path)), root)
    return Listing(shown, {path: RemoteFile(store, path, shown, info)})


class DatasetFile(VirtualFile):
    """A file of an Arrow dataset."""

    distant = True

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

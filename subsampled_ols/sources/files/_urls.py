"""Tell a URL from a path, and show it without its keys."""

import glob
import os
import re
from collections.abc import Iterator, Mapping
from typing import TypeGuard
from urllib.parse import unquote, unquote_plus

from subsampled_ols._helpers.types import FilePath

_SCHEMES = re.compile(r"\s*([a-z][\w+.-]+(?:::[\w+.-]+)*)://", re.IGNORECASE)
_FILE = re.compile(r"file:(?://localhost(?=/)|//|(?=/))", re.IGNORECASE)
# What may hold a key: a password, which may have a slash in it, a web user's name, and a query.
# Outside the web, a name before @ is a container's and a question mark is mostly a wildcard.
_LOGIN = re.compile(
    r"(?:(?<=:/)|(?<=://))[^/?]*:(?:[^/?]*|(?!\d*/)[^?@]*)@"
    r"|(?:(?<=http://)|(?<=https://))[^/?]*@",
    re.IGNORECASE,
)
_QUERY = re.compile(r"(https?:/[^?#]*)[?#].*|\?[\w.%-]+=.*", re.IGNORECASE | re.DOTALL)


def is_url(place: object) -> TypeGuard[str]:
    return isinstance(place, str) and bool(_SCHEMES.match(place) or _FILE.match(place))


def normalised(url: str) -> str:
    """With its scheme in lower case, which is how the libraries know it."""
    return _SCHEMES.sub(lambda match: f"{match[1].lower()}://", url, count=1)


def is_web(url: str) -> bool:
    return url.startswith(("http://", "https://"))


def local(place: FilePath) -> FilePath:
    """The path in a file: URI, decoded unless only its escapes as they stand name something."""
    if not (isinstance(place, str) and (scheme := _FILE.match(place))):
        return place
    path = place[scheme.end() :]
    path = re.sub(r"^/(?=[A-Za-z]:)", "", path) if os.name == "nt" else path
    decoded = unquote(path)
    as_given = not os.path.exists(decoded) and (os.path.exists(path) or glob.glob(path))
    return path if as_given else decoded


def shown(url: str) -> str:
    return _QUERY.sub(r"\1", _LOGIN.sub("", url))


def _texts(value: object) -> Iterator[str]:
    if isinstance(value, str):
        yield from (value, value.rpartition(" ")[2])  # a token may follow the word Bearer
    elif isinstance(value, Mapping | list | tuple):
        for item in value.values() if isinstance(value, Mapping) else value:
            yield from _texts(item)


def without_keys(message: str, url: str, options: object) -> str:
    """A library's message, which may quote the URL, one that it led to, or the options."""
    hidden = [match[0].removesuffix("@") for match in _LOGIN.finditer(url)]
    hidden += [match[0].removeprefix(match[1] or "")[1:] for match in _QUERY.finditer(url)]
    hidden += [re.sub("^.*?[=:]", "", part) for text in hidden for part in text.split("&")]
    secrets = {*hidden, *map(unquote_plus, hidden), *_texts(options)}
    message = re.sub(r"\?[^\s'\"]*=[^\s'\"]*|(?<=://)[^/\s]*@", "", message)
    for secret in sorted(secrets, key=len, reverse=True):
        message = message.replace(secret, "***") if len(secret) > 3 else message
    return message

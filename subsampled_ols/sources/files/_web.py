"""Files on a web server, asked for as pandas would ask, but in ranges."""

import re
import string
from typing import Any
from urllib.parse import quote
from urllib.request import getproxies, proxy_bypass

import aiohttp
from fsspec.implementations.http import HTTPFileSystem
from yarl import URL

from subsampled_ols._helpers.types import Named

_FIRST_BYTE = {"Range": "bytes=0-0"}
_NO_RANGES = (400, 405, 416, 501)  # what a server may say to a request for one


def _escaped(text: str) -> str:
    """Only what no request may hold. A signature covers the other characters as they stand."""
    return quote(re.sub("%(?![0-9A-Fa-f]{2})", "%25", text), safe=string.punctuation)


def _request(method: str, url: URL, **options: Any) -> aiohttp.ClientRequest:
    """The first request or a redirected one, through any proxy that the environment names.

    aiohttp's own trust_env would send the passwords in .netrc too.
    """
    proxy = getproxies().get(url.scheme)
    if proxy and not (options.get("proxy") or proxy_bypass(f"{url.host}:{url.port}")):
        options["proxy"] = URL(proxy if "://" in proxy else f"http://{proxy}")
    exact = URL.build(
        scheme=url.scheme,
        authority=URL(f"//{url.raw_authority}").raw_authority,
        path=_escaped(url.raw_path),
        query_string=_escaped(url.raw_query_string),
        encoded=True,
    )
    return aiohttp.ClientRequest(method, exact, **options)


class WebFiles(HTTPFileSystem):  # type: ignore[misc]
    cachable = False

    def __init__(self, options: Named) -> None:
        """As in pandas, the options are headers, unless they are meant for fsspec."""
        for_fsspec = {"headers", "client_kwargs"} & set(options)
        own: dict[str, Any] = dict(options) if for_fsspec else {"headers": options}
        own["headers"] = {"Accept-Encoding": "identity", **own.get("headers", {})}
        client = {"request_class": _request, "requote_redirect_url": False}
        own["client_kwargs"] = client | own.get("client_kwargs", {})
        super().__init__(**own | {"encoded": True})

    async def _info(self, url: str) -> dict[str, Any]:
        """With the whole ``content``, if the server cannot give parts of it.

        It asks for one byte, because a signed URL is seldom good for a HEAD request.
        """
        session = await self.set_session()
        options = self.kwargs | {"headers": self.kwargs["headers"] | _FIRST_BYTE}
        async with session.get(self.encode_url(url), **options) as answer:
            if answer.status not in _NO_RANGES:
                self._raise_not_found_for_status(answer, url)
            headers = answer.headers
            if answer.status == 200 and len(content := await answer.read()) != 1:
                return {"size": len(content), "content": content}
            # A range of a compressed answer is no range of the file.
            ranges = answer.ok and headers.get("Content-Encoding", "") in ("", "identity")
            if ranges:
                await answer.read()  # so that the connection serves again
        info = {key: headers[key] for key in ("ETag", "Last-Modified") if key in headers}
        if ranges and (size := headers.get("Content-Range", "").rpartition("/")[2]).isdecimal():
            return info | {"size": int(size)}
        if ranges and (info := await super()._info(url))["size"]:
            return info
        content = await self._cat_file(url)
        return {"size": len(content), "content": content}

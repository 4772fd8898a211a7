"""A web server on loopback that serves a folder and records what it is asked."""

import gzip
import re
import threading
from contextlib import contextmanager, suppress
from http.server import BaseHTTPRequestHandler, ThreadingHTTPServer
from urllib.parse import unquote, urlsplit


class _Handler(BaseHTTPRequestHandler):
    protocol_version, disable_nagle_algorithm = "HTTP/1.1", True

    def log_message(self, *args):
        pass

    def _file(self):
        server = self.server
        path = server.folder / server.name_of(self.path)
        if not path.is_file():
            return 404, {}, b""
        content, headers = path.read_bytes(), {"Last-Modified": str(path.stat().st_mtime_ns)}
        if server.compresses:
            content, headers["Content-Encoding"] = gzip.compress(content, mtime=0), "gzip"
        if not (asked := self.headers.get("Range")):
            return 200, headers, content
        first, last = map(int, re.findall(r"\d+", asked))
        headers["Content-Range"] = f"bytes {first}-{min(last, len(content) - 1)}/{len(content)}"
        return 206, headers, content[first : last + 1]

    def do_GET(self):
        self.server.asked.append(self.path)
        instead = self.server.instead(self)
        status, headers, content = (*instead, b"") if instead else self._file()
        self.send_response(status)
        for name, value in (headers | {"Content-Length": len(content)}).items():
            self.send_header(name, value)
        self.end_headers()
        if self.command == "GET":
            self.server.sent += [len(content)]
            with suppress(OSError):
                self.wfile.write(content)

    do_HEAD = do_GET


@contextmanager
def serving(folder):
    """Its ``instead`` may give a status and headers with which to answer a request."""
    server = ThreadingHTTPServer(("127.0.0.1", 0), _Handler)
    server.folder, server.url = folder, f"http://127.0.0.1:{server.server_port}"
    server.asked, server.sent, server.compresses = [], [], False
    server.instead, server.handle_error = lambda request: None, lambda *_: None
    server.name_of = lambda target: unquote(urlsplit(target).path)[1:]
    threading.Thread(target=server.serve_forever, args=(0.01,), daemon=True).start()
    try:
        yield server
    finally:
        server.shutdown()
        server.server_close()

"""An HTTP server of files on loopback, which misbehaves on request."""

import hashlib
import threading
from collections import deque
from contextlib import suppress
from dataclasses import dataclass, field
from http.server import BaseHTTPRequestHandler, ThreadingHTTPServer
from urllib.parse import unquote, urlsplit


@dataclass
class Fault:
    """What happens to one request instead of the correct response."""

    status: int | None = None
    headers: dict[str, str] = field(default_factory=dict)
    after_bytes: int | None = None
    """Close the connection after this much of the body, or continue once `resume` is set."""
    resume: threading.Event | None = None
    then_serve: bytes | None = None
    """The file's content from then on."""


class FileServer(ThreadingHTTPServer):
    def __init__(self, tls=None):
        super().__init__(("127.0.0.1", 0), _Handler)
        if tls:
            self.socket = tls.wrap_socket(self.socket, server_side=True)
        self.url = f"{'https' if tls else 'http'}://127.0.0.1:{self.server_port}"
        self.files = {}
        self.faults = deque()
        self.requests = []
        """The target and headers of each GET."""
        self.validator = "ETag"
        self.ranges = True
        self.down = False

    def __enter__(self):
        threading.Thread(target=self.serve_forever, args=(0.01,), daemon=True).start()
        return self

    def __exit__(self, *exception):
        self.shutdown()
        self.server_close()

    def put(self, path, content):
        self.files[path] = content
        return self.url + path

    def sent(self, header):
        return [headers[header] for _, headers in self.requests]


class _Handler(BaseHTTPRequestHandler):
    def do_HEAD(self):
        content = self.server.files.get(unquote(urlsplit(self.path).path))
        if content is None:
            self._begin(404, {})
        elif not self.server.down:
            self._begin(200, {"Content-Length": len(content), "ETag": _version(content)})

    def do_GET(self):
        server = self.server
        server.requests.append((self.path, self.headers))
        if server.down:
            return
        fault = server.faults.popleft() if server.faults else Fault()
        path = unquote(urlsplit(self.path).path)
        if fault.status or path not in server.files:
            self._begin(fault.status or 404, {"Content-Length": 0, **fault.headers})
            return

        content = server.files[path]
        version = _version(content)
        headers = {server.validator: version} if server.validator else {}
        if server.validator and self.headers["If-None-Match"] == version:
            self._begin(304, headers)
            return
        start = 0
        if server.ranges and self.headers["If-Range"] == version:
            start = int(self.headers["Range"].removeprefix("bytes=").removesuffix("-"))
            headers["Content-Range"] = f"bytes {start}-{len(content) - 1}/{len(content)}"
        body = memoryview(content)[start:]
        if fault.then_serve:
            server.files[path] = fault.then_serve
        self._begin(206 if start else 200, {"Content-Length": len(body), **headers} | fault.headers)
        with suppress(OSError):
            self.wfile.write(body[: fault.after_bytes])
            if fault.resume and fault.resume.wait(60):
                self.wfile.write(body[fault.after_bytes :])

    def _begin(self, status, headers):
        self.send_response(status)
        for name, value in headers.items():
            self.send_header(name, str(value))
        self.end_headers()

    def log_message(self, *arguments):
        pass


def _version(content):
    return f'"{hashlib.sha1(content).hexdigest()}"'

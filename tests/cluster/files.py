"""A static file server on a cluster's network, from which pods fetch models."""

import threading
from collections.abc import Iterator
from contextlib import contextmanager
from functools import partial
from http.server import SimpleHTTPRequestHandler, ThreadingHTTPServer
from pathlib import Path

from tests.cluster.linux import in_network


class _QuietHandler(SimpleHTTPRequestHandler):
    def log_message(self, *args: object) -> None:
        pass


class _QuietServer(ThreadingHTTPServer):
    def handle_error(self, *args: object) -> None:
        """Clients that die in mid-download are what these tests are about."""


@contextmanager
def file_server(directory: Path, network: Path, address: str) -> Iterator[str]:
    with in_network(network):
        server = _QuietServer((address, 0), partial(_QuietHandler, directory=directory))
    with server:
        threading.Thread(target=server.serve_forever, daemon=True).start()
        try:
            yield f"http://{address}:{server.server_port}"
        finally:
            server.shutdown()

"""The kubelet's endpoint behind `kubectl logs`, with --previous, --tail and --follow."""

import ssl
from contextlib import suppress
from functools import partial
from http.server import BaseHTTPRequestHandler, ThreadingHTTPServer
from pathlib import Path
from select import select
from typing import Any
from urllib.parse import parse_qsl, urlsplit

from tests.cluster.agent.machine import Machine

PORT = 10250


class _Handler(BaseHTTPRequestHandler):
    def __init__(self, machine: Machine, *args: Any) -> None:
        self._machine = machine
        super().__init__(*args)

    def do_GET(self) -> None:
        url = urlsplit(self.path)
        options = dict(parse_qsl(url.query))
        runs = self._runs(url.path)[: -1 if options.get("previous") == "true" else None]
        if not runs:
            self.send_error(404)
            return
        self.send_response(200)
        self.end_headers()
        with runs[-1].open("rb") as log, suppress(OSError):
            lines = log.readlines()
            skipped = max(0, len(lines) - int(options.get("tailLines", len(lines))))
            self.wfile.writelines(lines[skipped:])
            # The client sends nothing more, so a readable socket means that it has left.
            while options.get("follow") == "true" and not select([self.connection], [], [], 0.5)[0]:
                self.wfile.write(log.read())

    def _runs(self, path: str) -> list[Path]:
        match path.split("/"):
            case ["", "containerLogs", namespace, pod, container]:
                files = self._machine.log_folder(namespace, pod, "").glob(f"*/{container}/*.log")
                return sorted(files, key=lambda file: file.stat().st_mtime)
        return []


def serve_logs(machine: Machine) -> None:
    tls = ssl.SSLContext(ssl.PROTOCOL_TLS_SERVER)
    tls.load_cert_chain(machine.certificate, machine.key)
    server = ThreadingHTTPServer((machine.address, PORT), partial(_Handler, machine))
    server.socket = tls.wrap_socket(server.socket, server_side=True)
    server.serve_forever(poll_interval=3600)

"""Startup, readiness and liveness probes."""

import socket
import threading
from collections.abc import Iterator
from contextlib import closing
from http.client import HTTPConnection, HTTPException

from tests.cluster.agent.api import Object
from tests.cluster.agent.process import Process


def verdicts(
    probe: Object, container: Object, address: str, process: Process, ended: threading.Event
) -> Iterator[bool]:
    """Probe until the process ends, and yield each result that has reached its threshold."""
    last, streak = None, 0
    pause_seconds = probe.get("initialDelaySeconds", 0)
    while not ended.wait(pause_seconds):
        passed = _attempt(probe, container, address, process)
        streak = streak + 1 if passed == last else 1
        last = passed
        if streak >= probe["successThreshold" if passed else "failureThreshold"]:
            yield passed
        pause_seconds = probe["periodSeconds"]


def _attempt(probe: Object, container: Object, address: str, process: Process) -> bool:
    timeout_seconds = probe["timeoutSeconds"]
    if "exec" in probe:
        return process.execute(probe["exec"]["command"], timeout_seconds)
    action = probe.get("httpGet") or probe["tcpSocket"]
    named = {port.get("name"): port["containerPort"] for port in container.get("ports", ())}
    port = named.get(action["port"], action["port"])
    try:
        if "tcpSocket" in probe:
            socket.create_connection((address, port), timeout_seconds).close()
            return True
        headers = {header["name"]: header["value"] for header in action.get("httpHeaders", ())}
        with closing(HTTPConnection(address, port, timeout_seconds)) as connection:
            connection.request("GET", action["path"], headers=headers)
            response = connection.getresponse()
            response.read()
            return 200 <= response.status < 400
    except (OSError, HTTPException):
        return False

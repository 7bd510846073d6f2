"""Just enough of a Kubernetes client: the official one would triple each agent's memory."""

import json
import ssl
from collections.abc import Iterator
from contextlib import closing, contextmanager
from datetime import UTC, datetime
from http.client import HTTPException, HTTPResponse, HTTPSConnection
from pathlib import Path
from typing import Any
from urllib.parse import urlsplit

import yaml

Object = dict[str, Any]

# A cut link is silent, so only a time limit ends a request or a watch that it caught.
_REQUEST_SECONDS = 5
_WATCH_SECONDS = 15


class ApiError(Exception):
    """The server refused, with this status, or could not be reached, with status 0."""

    def __init__(self, status: int, message: str) -> None:
        super().__init__(message)
        self.status = status


def now() -> str:
    return datetime.now(UTC).strftime("%Y-%m-%dT%H:%M:%SZ")


class Api:
    def __init__(self, kubeconfig: Path) -> None:
        # As YAML, since `kubectl config` rewrites the file so.
        config = yaml.safe_load(kubeconfig.read_text())
        cluster = config["clusters"][0]["cluster"]
        self.server = urlsplit(cluster["server"])
        self._tls = ssl.create_default_context(cafile=cluster["certificate-authority"])
        self._token = config["users"][0]["user"]["token"]

    def request(self, method: str, path: str, body: Object | None = None) -> bytes:
        with self._open(method, path, body, _REQUEST_SECONDS) as response:
            return response.read()

    def find(self, path: str) -> Object | None:
        try:
            return json.loads(self.request("GET", path))
        except ApiError as error:
            if error.status == 404:
                return None
            raise

    def follow(self, query: str) -> Iterator[dict[str, Object]]:
        """Yield all that a list query matches, by UID: now, and on each change for a while."""
        listing = json.loads(self.request("GET", query))
        objects = {item["metadata"]["uid"]: item for item in listing["items"]}
        yield objects
        version = listing["metadata"]["resourceVersion"]
        watch = f"{query}&watch=1&resourceVersion={version}&timeoutSeconds={_WATCH_SECONDS}"
        with self._open("GET", watch, None, _WATCH_SECONDS + _REQUEST_SECONDS) as response:
            for event in map(json.loads, response):
                if event["type"] == "ERROR":
                    return
                uid = event["object"]["metadata"]["uid"]
                objects[uid] = event["object"]
                if event["type"] == "DELETED":
                    del objects[uid]
                yield objects

    @contextmanager
    def _open(
        self, method: str, path: str, body: Object | None, timeout_seconds: float
    ) -> Iterator[HTTPResponse]:
        encoding = "strategic-merge-patch+json" if method == "PATCH" else "json"
        headers = {
            "Authorization": f"Bearer {self._token}",
            "Content-Type": f"application/{encoding}",
        }
        connection = HTTPSConnection(self.server.netloc, timeout=timeout_seconds, context=self._tls)
        try:
            with closing(connection):
                connection.request(method, path, body and json.dumps(body), headers)
                response = connection.getresponse()
                if response.status >= 400:
                    raise ApiError(response.status, f"{method} {path}: {response.read().decode()}")
                yield response
        except (OSError, HTTPException, json.JSONDecodeError) as error:
            raise ApiError(0, f"{method} {path}: {error!r}") from error

"""A blocking HTTP client for a gateway."""

import os
from collections.abc import Iterator
from http import HTTPStatus
from typing import Self, TypeVar
from urllib.parse import quote

import msgspec
import urllib3

from shardpipe.api.control import CLIENT_TOKEN_VARIABLE
from shardpipe.api.flow import SequenceInfo
from shardpipe.api.plan import Plan
from shardpipe.api.status import SourceStatus
from shardpipe.arrays import Arrays
from shardpipe.errors import InputError, ShardpipeError, UnavailableError
from shardpipe.protocol.body import (
    JSON_LENGTH_HEADER,
    Body,
    decode_reply,
    encode_request,
    parse_json_length,
)
from shardpipe.protocol.metadata import IndexEntry, ModelMetadata

_DEFAULT_TIMEOUT = urllib3.Timeout(connect=10, read=30)
# urllib3 sends under the connect timeout, and a busy gateway lets a body wait before reading it.
_INFER_TIMEOUT = urllib3.Timeout(connect=30, read=None)
_POOLED_CONNECTIONS = 64
_READ_BYTES = 2**20

_T = TypeVar("_T")


class _HttpErrorJson(msgspec.Struct):
    error: str


class InferenceClient:
    """A client that is safe to share between threads.

    A refused request raises InputError. A server that is down or busy raises UnavailableError.
    """

    def __init__(self, url: str, token: str | None = None) -> None:
        self._url = (url if "://" in url else f"http://{url}").rstrip("/")
        self._headers = {"Authorization": f"Bearer {token.strip()}"} if token else {}
        self._pool = urllib3.PoolManager(maxsize=_POOLED_CONNECTIONS, retries=False)

    @classmethod
    def from_environment(cls, url: str) -> Self:
        return cls(url, os.environ.get(CLIENT_TOKEN_VARIABLE))

    def __enter__(self) -> Self:
        return self

    def __exit__(self, *_: object) -> None:
        self._pool.clear()

    def ready(self) -> bool:
        """Return whether the gateway accepts requests. An unreachable gateway is not ready."""
        try:
            self._send("GET", "/v2/health/ready")
        except UnavailableError:
            return False
        return True

    def model_names(self) -> list[str]:
        return [e.name for e in self._fetch_json("POST", "/v2/repository/index", list[IndexEntry])]

    def metadata(self, name: str) -> ModelMetadata:
        return self._fetch_json("GET", _model_path(name), ModelMetadata)

    def plan(self) -> Plan:
        return self._fetch_json("GET", "/plan", Plan)

    def infer(self, name: str, inputs: Arrays, sequence: SequenceInfo | None = None) -> Arrays:
        """Return the outputs that are not absent. The arrays may be read-only."""
        body = encode_request(inputs, sequence)
        response = self._send("POST", f"{_model_path(name)}/infer", body)
        json_bytes = parse_json_length(response.headers.get(JSON_LENGTH_HEADER))
        return decode_reply(memoryview(response.data), json_bytes)

    def sources(self) -> list[SourceStatus]:
        return self._fetch_json("GET", "/sources", list[SourceStatus])

    def events(self, source: str) -> Iterator[tuple[str, bytes]]:
        """Yield the type and data of a source's server-sent events, until the gateway ends them."""
        response = self._send("GET", f"/sources/{quote(source, safe='')}/results", is_stream=True)
        event_type, partial_line = "", b""
        try:
            for data in response.stream(_READ_BYTES):
                *lines, partial_line = (partial_line + data).split(b"\n")
                for field, _, value in (line.partition(b": ") for line in lines):
                    if field == b"event":
                        event_type = value.decode()
                    elif field == b"data":
                        yield event_type, value
        except urllib3.exceptions.HTTPError as error:
            raise UnavailableError(f"Lost the gateway at {self._url}.") from error
        finally:
            response.close()

    def websocket_target(self, name: str) -> tuple[str, dict[str, str]]:
        """Return the URL and headers of the model's WebSocket, for `websocket.connect`."""
        return f"{self._url}{_model_path(name)}/stream", self._headers

    def _fetch_json(self, method: str, path: str, schema: type[_T]) -> _T:
        try:
            return msgspec.json.decode(self._send(method, path).data, type=schema)
        except msgspec.DecodeError as error:
            raise InputError(f"{self._url} does not answer like a gateway: {error}.") from error

    def _send(
        self, method: str, path: str, body: Body | None = None, *, is_stream: bool = False
    ) -> urllib3.BaseHTTPResponse:
        try:
            response = self._pool.request(
                method,
                self._url + path,
                body=body.parts if body else None,  # type: ignore[arg-type]  # views work too
                headers=self._headers | (body.headers if body else {}),
                timeout=_INFER_TIMEOUT if body else _DEFAULT_TIMEOUT,
                preload_content=not is_stream,
            )
        except urllib3.exceptions.LocationValueError as error:
            raise InputError(f"{self._url} is not a URL such as http://127.0.0.1:8000.") from error
        except urllib3.exceptions.HTTPError as error:
            raise UnavailableError(
                f"No answer from {self._url} ({error.__cause__ or error}). "
                "Check that the pipeline is running, and that this is its HTTP port."
            ) from error
        if response.status != HTTPStatus.OK:
            raise _error_for(response, self._url + path)
        return response


def _model_path(name: str) -> str:
    return f"/v2/models/{quote(name, safe='')}"


def _error_for(response: urllib3.BaseHTTPResponse, url: str) -> ShardpipeError:
    try:
        message = msgspec.json.decode(response.data, type=_HttpErrorJson).error
    except msgspec.DecodeError:
        message = f"{url} answered {response.status} {response.reason}."
    if response.status < HTTPStatus.INTERNAL_SERVER_ERROR:
        return InputError(message)
    if HTTPStatus.BAD_GATEWAY <= response.status <= HTTPStatus.GATEWAY_TIMEOUT:
        return UnavailableError(message)
    return ShardpipeError(message)

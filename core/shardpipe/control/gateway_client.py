"""The client of a gateway's control port."""

import hashlib
import hmac
import http.client
import socket
from typing import TypeVar

import msgspec

from shardpipe.api import control
from shardpipe.api.value import Value
from shardpipe.errors import UnavailableError

_Reply = TypeVar("_Reply")


class SurveyState(Value, frozen=True):
    """A gateway's reply about a survey. Exactly one field is set."""

    progress: control.Progress | None = None
    survey: control.Survey | None = None
    failure: control.Failure | None = None


def derive_secret(key: str, purpose: str) -> bytes:
    """A secret for one purpose, which tells nothing about the pipeline's key or its other uses."""
    return hmac.digest(key.encode(), purpose.encode(), hashlib.sha256)


def control_token(key: str) -> str:
    return derive_secret(key, "control").hex()


class GatewayClient:
    """Each call blocks briefly, and raises UnavailableError if the gateway does not answer."""

    def __init__(self, address: str, key: str, timeout_seconds: float = 5) -> None:
        """`address` is host:port, or the path of a Unix socket."""
        self._address = address
        self._token = control_token(key)
        self._timeout_seconds = timeout_seconds

    def survey(self, request: control.SurveyRequest) -> SurveyState:
        """Start a survey or poll it. A call after its result has been returned starts another."""
        return self._call("POST", "/survey", request, SurveyState)

    def roll_out(self, rollout: control.Rollout) -> control.GatewayState:
        return self._call("PUT", "/rollout", rollout, control.GatewayState)

    def introduce(self, peer_list: control.PeerList) -> control.GatewayState:
        return self._call("PUT", "/introduction", peer_list, control.GatewayState)

    def state(self) -> control.GatewayState:
        return self._call("GET", "/state", None, control.GatewayState)

    def _call(self, method: str, path: str, body: Value | None, reply: type[_Reply]) -> _Reply:
        gateway = f"The gateway at {self._address}"
        unix = self._address.startswith("/")
        connection = http.client.HTTPConnection(
            "localhost" if unix else self._address, timeout=self._timeout_seconds
        )
        try:
            if unix:
                connection.sock = socket.socket(socket.AF_UNIX)
                connection.sock.settimeout(self._timeout_seconds)
                connection.sock.connect(self._address)
            connection.request(
                method,
                path,
                None if body is None else msgspec.json.encode(body),
                {"Authorization": f"Bearer {self._token}"},
            )
            response = connection.getresponse()
            content = response.read()
        except (OSError, http.client.HTTPException) as error:
            raise UnavailableError(f"{gateway} does not answer: {error}") from error
        finally:
            connection.close()
        if response.status != http.HTTPStatus.OK:
            reason = content.decode(errors="replace")
            raise UnavailableError(f"{gateway} refused {path} with {response.status}: {reason}")
        return msgspec.json.decode(content, type=reply)

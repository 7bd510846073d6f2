"""Downloading a file over HTTP: redirects, tokens, proxies, retries and resuming."""

import os
import re
import ssl
import time
import urllib.request
from collections.abc import Iterator
from contextlib import contextmanager, suppress
from http import HTTPStatus
from urllib.parse import unquote, urljoin

import urllib3
from urllib3 import BaseHTTPResponse
from urllib3.exceptions import HTTPError, ProxySchemeUnknown
from urllib3.util import Url, parse_url

from shardpipe.errors import InputError, UnavailableError
from shardpipe.models.cache_entry import SourceVersion
from shardpipe.models.sink import CHUNK_BYTES, Sink
from shardpipe.models.sources import WebSource

RETRY_SECONDS: tuple[float, ...] = (0.5, 1, 2, 4)
"""The pause after each of a run of attempts that got no further."""

_MAX_RETRY_AFTER_SECONDS = 30
_MAX_REDIRECTS = 10
# A mirror may fetch a large file itself before it sends the first byte.
_DOWNLOAD_TIMEOUT = urllib3.Timeout(connect=10, read=120)
_CHECK_TIMEOUT = urllib3.Timeout(connect=3, read=10)
_BUSY = (HTTPStatus.REQUEST_TIMEOUT, HTTPStatus.TOO_MANY_REQUESTS)


class _PassingError(Exception):
    """A failure that another attempt may not meet."""

    def __init__(self, cause: str, retry_after_seconds: float = 0) -> None:
        super().__init__(cause)
        self.retry_after_seconds = retry_after_seconds


class WebFile:
    verb = "Downloading"

    def __init__(self, source: WebSource, token: str | None) -> None:
        self._source = source
        self._token = token
        self.name = source.name

    def beside(self, location: str) -> "WebFile":
        return WebFile(self._source.beside(location), self._token)

    def is_unchanged(self, stamp: SourceVersion) -> bool:
        """Raises UnavailableError if the server can't say."""
        conditions = {"If-None-Match": stamp.tag} if stamp.tag else {}
        try:
            # Not HEAD, which signed URLs refuse. The body is never read.
            with self._request("GET", conditions, _CHECK_TIMEOUT) as response:
                if response.status == HTTPStatus.NOT_MODIFIED:
                    return True
                self._check_status(response)
                current = _stamp(response)
            return (current if current.names_version else self._hub_stamp()).vouches_for(stamp)
        except _PassingError as error:
            raise UnavailableError(f"{self.name} can't be checked: {error}.") from error

    def copy_to(self, sink: Sink) -> SourceVersion:
        # Asked first, so that a change in between never puts a new stamp on old content.
        announced = self._hub_stamp()
        stamp = self._download(sink)
        return stamp if stamp.names_version else announced

    def _hub_stamp(self) -> SourceVersion:
        """The hub's own clients ask by HEAD, so some mirrors give an ETag to that alone."""
        if self._source.on_hub:
            with suppress(_PassingError), self._request("HEAD", {}, _CHECK_TIMEOUT) as response:
                if response.status == HTTPStatus.OK:
                    return _stamp(response)
        return SourceVersion()

    def _download(self, sink: Sink) -> SourceVersion:
        stamp = SourceVersion()
        failures = furthest_bytes = 0
        while True:
            try:
                resume = _resume_headers(stamp, sink)
                with self._request("GET", resume, _DOWNLOAD_TIMEOUT) as response:
                    if response.status == HTTPStatus.OK:
                        stamp = _stamp(response)
                        sink.start(stamp.size_bytes)
                    elif not self._continues(response, stamp, sink):
                        stamp = SourceVersion()
                        raise _PassingError("the server sent another part than was asked for")
                    while chunk := response.read1(CHUNK_BYTES):
                        sink.write(chunk)
                if stamp.size_bytes not in (None, sink.size_bytes):
                    raise _PassingError("the connection broke")
                return stamp
            except _PassingError as error:
                if sink.size_bytes > furthest_bytes:
                    failures, furthest_bytes = 0, sink.size_bytes
                if failures == len(RETRY_SECONDS):
                    raise UnavailableError(
                        f"{self.name} could not be downloaded in {failures + 1} attempts: "
                        f"{error}. Check the address and the network, or try again later."
                    ) from error
                time.sleep(max(RETRY_SECONDS[failures], error.retry_after_seconds))
                failures += 1

    def _continues(self, response: BaseHTTPResponse, stamp: SourceVersion, sink: Sink) -> bool:
        """Whether the body is the rest of the very file whose start `sink` has."""
        if response.status == HTTPStatus.REQUESTED_RANGE_NOT_SATISFIABLE:
            return False
        self._check_status(response)
        part = re.fullmatch(r"bytes (\d+)-\d+/(\d+)", response.headers.get("Content-Range", ""))
        return (
            part is not None
            and int(part[1]) == sink.size_bytes
            and _stamp(response, int(part[2])).vouches_for(stamp)
        )

    @contextmanager
    def _request(
        self, method: str, headers: dict[str, str], timeout: urllib3.Timeout
    ) -> Iterator[BaseHTTPResponse]:
        """The response at the end of the redirects. Only the first origin gets the credentials."""
        try:
            first = url = parse_url(self._source.url)
            for _ in range(_MAX_REDIRECTS + 1):
                credentials = self._credentials(first) if _may_trust(first, url) else {}
                with (
                    _connections(url) as pool,
                    pool.request(
                        method,
                        url._replace(auth=None).url,
                        headers={"User-Agent": "shardpipe", **headers, **credentials},
                        timeout=timeout,
                        retries=False,
                        redirect=False,
                        preload_content=False,
                    ) as response,
                ):
                    location = response.get_redirect_location()
                    if not location:
                        yield response
                        return
                url = parse_url(urljoin(url.url, location))
        except ProxySchemeUnknown as error:
            raise InputError(
                f"{self.name} can't be fetched through this proxy. Set an http(s):// one."
            ) from error
        except ValueError:
            # Its message would quote the URL, secrets included.
            raise InputError(
                f"{self.name} is, or redirects to, something that is not an http(s) URL."
            ) from None
        except HTTPError as error:
            raise self._explain(error, url) from error
        raise InputError(f"{self.name} redirects more than {_MAX_REDIRECTS} times. Check the URL.")

    def _credentials(self, url: Url) -> dict[str, str]:
        if self._token:
            return {"Authorization": f"Bearer {self._token}"}
        return urllib3.make_headers(basic_auth=unquote(url.auth)) if url.auth else {}

    def _check_status(self, response: BaseHTTPResponse) -> None:
        status = response.status
        if status in (HTTPStatus.OK, HTTPStatus.PARTIAL_CONTENT):
            return
        answer = f"the server answered {status} {response.reason or ''}".strip()
        if status in _BUSY or status >= HTTPStatus.INTERNAL_SERVER_ERROR:
            wait = response.headers.get("Retry-After", "")
            seconds = min(int(wait), _MAX_RETRY_AFTER_SECONDS) if wait.isdecimal() else 0
            raise _PassingError(answer, seconds)
        raise InputError(f"{self.name} can't be downloaded: {answer}. {self._advice(status)}")

    def _advice(self, status: int) -> str:
        on_hub = self._source.on_hub
        if status not in (HTTPStatus.UNAUTHORIZED, HTTPStatus.FORBIDDEN):
            return "Check the repository, revision and file name." if on_hub else "Check the URL."
        if self._token:
            return "Check that the token is valid and may read this file."
        if on_hub:
            return (
                "The repository is private, gated or misspelt. "
                "Set HF_TOKEN, or in a cluster the model's tokenSecret."
            )
        return "It needs credentials: put them in the URL, or in a cluster set tokenSecret."

    def _explain(self, error: HTTPError, url: Url) -> Exception:
        cause: BaseException = error
        while deeper := cause.__cause__ or cause.__context__:
            cause = deeper
        if isinstance(cause, ssl.SSLCertVerificationError):
            # A board without a clock sees valid certificates as invalid until it has the time.
            return UnavailableError(
                f"{self.name} can't be downloaded: the certificate of {url.host} is not trusted "
                f"({cause.verify_message}). Check the clock, or set SSL_CERT_FILE to its authority."
            )
        peer = "the proxy" if isinstance(error, urllib3.exceptions.ProxyError) else url.netloc
        if isinstance(cause, OSError):
            return _PassingError(f"the connection to {peer} failed ({cause.strerror or cause})")
        return _PassingError(f"the connection to {peer} broke")


def token_from(*variables: str) -> str | None:
    """The value of the first of these environment variables that has one."""
    for variable in variables:
        # A Secret made from a file usually ends in a newline.
        if token := os.environ.get(variable, "").strip():
            if not (token.isascii() and token.isprintable()):
                raise InputError(f"The token in {variable} is not one line of ASCII. Set it again.")
            return token
    return None


def _stamp(response: BaseHTTPResponse, size_bytes: int | None = None) -> SourceVersion:
    headers = response.headers
    length = headers.get("Content-Length", "")
    if size_bytes is None and length.isdecimal() and not _is_compressed(response):
        size_bytes = int(length)
    return SourceVersion(size_bytes, headers.get("ETag"), headers.get("Last-Modified"))


def _is_compressed(response: BaseHTTPResponse) -> bool:
    return response.headers.get("Content-Encoding", "identity") != "identity"


def _resume_headers(stamp: SourceVersion, sink: Sink) -> dict[str, str]:
    """Empty unless the server can tell whether the file is still the same one."""
    validator = stamp.tag if stamp.tag and not stamp.tag.startswith("W/") else stamp.modified
    if not (validator and stamp.size_bytes and sink.size_bytes):
        return {}
    return {"Range": f"bytes={sink.size_bytes}-", "If-Range": validator}


def _may_trust(first: Url, url: Url) -> bool:
    """The same origin, or the same host after an upgrade from port 80 to TLS."""
    upgraded = url.scheme == "https" and first.port is None
    return (url.host, url.port) == (first.host, first.port) and (
        url.scheme == first.scheme or upgraded
    )


def _connections(url: Url) -> urllib3.PoolManager:
    """Direct, or through the proxy that the environment names for `url`."""
    proxies = urllib.request.getproxies()
    address = proxies.get(url.scheme or "") or proxies.get("all")
    if not address or urllib.request.proxy_bypass(url.netloc or ""):
        return urllib3.PoolManager()
    proxy = parse_url(address if "://" in address else f"http://{address}")
    headers = urllib3.make_headers(proxy_basic_auth=unquote(proxy.auth)) if proxy.auth else None
    return urllib3.ProxyManager(proxy._replace(auth=None).url, proxy_headers=headers)

"""Downloads a file over HTTP, with redirects, tokens, proxies, retries and resuming."""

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
from shardpipe.models.sink import CHUNK_BYTES, Sink
from shardpipe.models.sources import SourceVersion, WebSource

RETRY_SECONDS: tuple[float, ...] = (0.5, 1, 2, 4)
"""The backoff after each consecutive attempt that made no progress."""

_MAX_RETRY_AFTER_SECONDS = 30
_MAX_REDIRECTS = 10
# A mirror may fetch a large file itself before it sends the first byte.
_DOWNLOAD_TIMEOUT = urllib3.Timeout(connect=10, read=120)
_CHECK_TIMEOUT = urllib3.Timeout(connect=3, read=10)
_RETRY_STATUSES = (HTTPStatus.REQUEST_TIMEOUT, HTTPStatus.TOO_MANY_REQUESTS)


class _TransientError(Exception):
    """A failure that a retry may overcome."""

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

    def is_unchanged(self, version: SourceVersion) -> bool:
        """Revalidate with a conditional GET. Raises UnavailableError if the server can't say."""
        conditions = {"If-None-Match": version.tag} if version.tag else {}
        try:
            # Not HEAD, which signed URLs refuse. The body is never read.
            with self._request("GET", conditions, _CHECK_TIMEOUT) as response:
                if response.status == HTTPStatus.NOT_MODIFIED:
                    return True
                self._check_status(response)
                current = _version_of(response)
            return (current if current.has_validator else self._hub_version()).matches(version)
        except _TransientError as error:
            raise UnavailableError(f"{self.name} can't be checked: {error}.") from error

    def copy_to(self, sink: Sink) -> SourceVersion:
        # Get the version first: if the file changes meanwhile, old content must not get a new one.
        announced = self._hub_version()
        version = self._download(sink)
        return version if version.has_validator else announced

    def _hub_version(self) -> SourceVersion:
        """Hugging Face's clients use HEAD, so some mirrors send an ETag only in reply to HEAD."""
        if self._source.on_hub:
            with suppress(_TransientError), self._request("HEAD", {}, _CHECK_TIMEOUT) as response:
                if response.status == HTTPStatus.OK:
                    return _version_of(response)
        return SourceVersion()

    def _download(self, sink: Sink) -> SourceVersion:
        version = SourceVersion()
        failures = furthest_bytes = 0
        while True:
            try:
                resume = _resume_headers(version, sink)
                with self._request("GET", resume, _DOWNLOAD_TIMEOUT) as response:
                    if response.status == HTTPStatus.OK:
                        version = _version_of(response)
                        sink.start(version.size_bytes)
                    elif not self._is_remainder(response, version, sink):
                        version = SourceVersion()
                        raise _TransientError("the server sent another part than was asked for")
                    while chunk := response.read1(CHUNK_BYTES):
                        sink.write(chunk)
                if version.size_bytes not in (None, sink.size_bytes):
                    raise _TransientError("the connection broke")
                return version
            except _TransientError as error:
                if sink.size_bytes > furthest_bytes:  # Progress resets the count of failures.
                    failures, furthest_bytes = 0, sink.size_bytes
                if failures == len(RETRY_SECONDS):
                    raise UnavailableError(
                        f"{self.name} could not be downloaded in {failures + 1} attempts: "
                        f"{error}. Check the address and the network, or try again later."
                    ) from error
                time.sleep(max(RETRY_SECONDS[failures], error.retry_after_seconds))
                failures += 1

    def _is_remainder(self, response: BaseHTTPResponse, version: SourceVersion, sink: Sink) -> bool:
        """Whether the body is the rest of the same file whose start is in `sink`."""
        if response.status == HTTPStatus.REQUESTED_RANGE_NOT_SATISFIABLE:
            return False
        self._check_status(response)
        match = re.fullmatch(r"bytes (\d+)-\d+/(\d+)", response.headers.get("Content-Range", ""))
        return (
            match is not None
            and int(match[1]) == sink.size_bytes
            and _version_of(response, int(match[2])).matches(version)
        )

    @contextmanager
    def _request(
        self, method: str, headers: dict[str, str], timeout: urllib3.Timeout
    ) -> Iterator[BaseHTTPResponse]:
        """Send a request and follow its redirects. Only the first origin gets the credentials."""
        try:
            first = url = parse_url(self._source.url)
            for _ in range(_MAX_REDIRECTS + 1):
                credentials = self._credentials(first) if _may_trust(first, url) else {}
                with (
                    _pool_for(url) as pool,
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
            raise self._translate_error(error, url) from error
        raise InputError(f"{self.name} redirects more than {_MAX_REDIRECTS} times. Check the URL.")

    def _credentials(self, url: Url) -> dict[str, str]:
        if self._token:
            return {"Authorization": f"Bearer {self._token}"}
        return urllib3.make_headers(basic_auth=unquote(url.auth)) if url.auth else {}

    def _check_status(self, response: BaseHTTPResponse) -> None:
        status = response.status
        if status in (HTTPStatus.OK, HTTPStatus.PARTIAL_CONTENT):
            return
        cause = f"the server answered {status} {response.reason or ''}".strip()
        if status in _RETRY_STATUSES or status >= HTTPStatus.INTERNAL_SERVER_ERROR:
            wait = response.headers.get("Retry-After", "")
            seconds = min(int(wait), _MAX_RETRY_AFTER_SECONDS) if wait.isdecimal() else 0
            raise _TransientError(cause, seconds)
        raise InputError(f"{self.name} can't be downloaded: {cause}. {self._advice(status)}")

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

    def _translate_error(self, error: HTTPError, url: Url) -> Exception:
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
            return _TransientError(f"the connection to {peer} failed ({cause.strerror or cause})")
        return _TransientError(f"the connection to {peer} broke")


def token_from(*variables: str) -> str | None:
    """The value of the first of these environment variables that has one."""
    for variable in variables:
        # A Secret made from a file usually ends in a newline.
        if token := os.environ.get(variable, "").strip():
            if not (token.isascii() and token.isprintable()):
                raise InputError(f"The token in {variable} is not one line of ASCII. Set it again.")
            return token
    return None


def _version_of(response: BaseHTTPResponse, size_bytes: int | None = None) -> SourceVersion:
    headers = response.headers
    length = headers.get("Content-Length", "")
    is_compressed = headers.get("Content-Encoding", "identity") != "identity"
    if size_bytes is None and length.isdecimal() and not is_compressed:
        size_bytes = int(length)
    return SourceVersion(size_bytes, headers.get("ETag"), headers.get("Last-Modified"))


def _resume_headers(version: SourceVersion, sink: Sink) -> dict[str, str]:
    """The headers that resume a download. Empty unless If-Range can guard against a change."""
    is_strong = version.tag and not version.tag.startswith("W/")
    validator = version.tag if is_strong else version.modified
    if not (validator and version.size_bytes and sink.size_bytes):
        return {}
    return {"Range": f"bytes={sink.size_bytes}-", "If-Range": validator}


def _may_trust(first: Url, url: Url) -> bool:
    """Whether `url` may get the credentials: the same origin, or its upgrade to TLS."""
    is_same_server = (url.host, url.port) == (first.host, first.port)
    is_upgrade = url.scheme == "https" and first.port is None
    return is_same_server and (url.scheme == first.scheme or is_upgrade)


def _pool_for(url: Url) -> urllib3.PoolManager:
    """A connection pool for `url`, through the proxy that the environment names for it, if any."""
    proxies = urllib.request.getproxies()
    address = proxies.get(url.scheme or "") or proxies.get("all")
    if not address or urllib.request.proxy_bypass(url.netloc or ""):
        return urllib3.PoolManager()
    proxy = parse_url(address if "://" in address else f"http://{address}")
    headers = urllib3.make_headers(proxy_basic_auth=unquote(proxy.auth)) if proxy.auth else None
    return urllib3.ProxyManager(proxy._replace(auth=None).url, proxy_headers=headers)

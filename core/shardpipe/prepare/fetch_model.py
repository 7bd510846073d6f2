"""Brings a step's files into the cache: fetches, checks, prepares, and publishes by one rename.

onnx and urllib3 are imported only when there is work for them, so that a process that finds the
files cached, or waits for another to fetch them, stays small.
"""

import errno
import hashlib
import logging
import os
import shutil
from collections.abc import Iterable, Iterator
from contextlib import ExitStack, contextmanager
from pathlib import Path
from typing import Protocol, Self, TypeVar

import msgspec

from shardpipe.api.control import OnProgress, Progress
from shardpipe.api.spec import Step
from shardpipe.api.summary import StepSignature
from shardpipe.api.value import Value, fingerprint
from shardpipe.errors import InputError, UnavailableError
from shardpipe.models import sources
from shardpipe.models.cache import CACHE_VARIABLE, ORIGINAL, ModelCache, download_lock
from shardpipe.models.local_file import LocalFile
from shardpipe.models.sink import Sink
from shardpipe.models.sources import FileSource, SourceVersion, WebSource
from shardpipe.units import format_bytes

_log = logging.getLogger(__name__)
_Stored = TypeVar("_Stored")

_SIGNATURE_FILE = "outline.json"


class _FetchedFile(Value, frozen=True):
    sha256: str
    size_bytes: int
    version: SourceVersion = msgspec.field(name="stamp")


class _FetchRecord(Value, frozen=True):
    """What a URI held when it was fetched, which saves fetching it again."""

    original: _FetchedFile
    external: dict[str, _FetchedFile]  # A model's external data, by location.

    @property
    def digest(self) -> str:
        """The cache entry's content address. For a single file it is that file's SHA-256."""
        if not self.external:
            return self.original.sha256
        hashes = sorted((location, file.sha256) for location, file in self.external.items())
        return hashlib.sha256(msgspec.json.encode([self.original.sha256, hashes])).hexdigest()


class _Origin(Protocol):
    """A file at its URI: a `LocalFile` or a `WebFile`."""

    name: str
    verb: str  # For progress reports: "Copying" or "Downloading".

    def beside(self, location: str) -> Self: ...
    def is_unchanged(self, version: SourceVersion) -> bool: ...
    def copy_to(self, sink: Sink) -> SourceVersion: ...


def fetch_steps(
    cache: ModelCache, steps: Iterable[Step], report: OnProgress
) -> dict[str, StepSignature]:
    """Fetch all steps. However low the cache's limit, no step's files evict an earlier step's."""
    signatures = {}
    with ExitStack() as holds:
        for step in steps:
            signature = signatures[step.name] = fetch_step(cache, step, report)
            if signature.digest:
                holds.enter_context(cache.hold(signature.digest))
    return signatures


def fetch_step(cache: ModelCache, step: Step, report: OnProgress) -> StepSignature:
    """Ensure that a step's files are cached and ready to load."""
    uri = sources.step_uri(step)
    if uri is None:
        return _operation_signature(step, None)
    source = sources.parse_source(uri)
    key = fingerprint(step.op, str(source.path) if isinstance(source, FileSource) else source.url)
    with _disk_errors(cache, source.name), download_lock(cache, key, report) as report_all:
        fetcher = _Fetcher(cache, key, step, _origin(source, step), report_all)
        return fetcher.from_cache() or fetcher.from_origin()


def fetch_file(cache: ModelCache, uri: str, report: OnProgress) -> str:
    """Cache a file that belongs to no step, unchanged. Returns its digest."""
    digest = fetch_step(cache, Step("file", file=uri), report).digest
    assert digest
    return digest


class _Fetcher:
    """Fetches one URI, while the caller holds its download lock."""

    def __init__(
        self, cache: ModelCache, key: str, step: Step, origin: _Origin, report: OnProgress
    ) -> None:
        self._cache = cache
        self._step = step
        self._origin = origin
        self._report = report
        self._record_file = cache.record_file(key)
        self._staging = cache.staging(key)
        self._sha256 = step.model.sha256.lower() if step.model and step.model.sha256 else None

    def from_cache(self) -> StepSignature | None:
        record = _read_json(self._record_file, _FetchRecord)
        if record is None or self._sha256 not in (None, record.original.sha256):
            return None
        with self._cache.hold(record.digest):
            if self._is_intact(record) and self._is_current(record):
                return self._signature(record.digest)
        return None

    def from_origin(self) -> StepSignature:
        shutil.rmtree(self._staging, ignore_errors=True)
        try:
            record = self._stage()
            with self._cache.hold(record.digest):
                if self._cache.directory(record.digest).exists() and not self._is_intact(record):
                    self._cache.discard(record.digest)
                signature = self._signature(record.digest) or self._publish(record.digest)
                _write_json(self._record_file, record)
                self._cache.trim()
            return signature
        finally:
            shutil.rmtree(self._staging, ignore_errors=True)

    def _is_intact(self, record: _FetchRecord) -> bool:
        """Compare sizes, which catches a manual clean-up. Hashing would make every start slow."""
        file = self._cache.original(record.digest)
        try:
            for name, cached in {file.name: record.original, **record.external}.items():
                if (file.parent / name).stat().st_size != cached.size_bytes:
                    return False
        except FileNotFoundError:
            return False
        return self._signature(record.digest) is not None

    def _is_current(self, record: _FetchRecord) -> bool:
        # With a sha256 in the spec, a server is asked only about the model's external data.
        pinned = self._sha256 and not isinstance(self._origin, LocalFile)
        files = [] if pinned else [(self._origin, record.original)]
        files += [(self._origin.beside(name), file) for name, file in record.external.items()]
        try:
            return all(origin.is_unchanged(file.version) for origin, file in files)
        except UnavailableError as error:
            _log.warning("%s Using the cached copy.", error)
            return True

    def _signature(self, digest: str) -> StepSignature | None:
        """The step's signature, or None if the cache entry does not exist."""
        if self._step.model:
            return _read_json(self._cache.directory(digest) / _SIGNATURE_FILE, StepSignature)
        if not self._cache.original(digest).exists():
            return None
        return self._inspect(self._cache.directory(digest), digest)

    def _stage(self) -> _FetchRecord:
        file = self._staging / ORIGINAL
        original = self._copy(self._origin, file)
        if self._sha256 not in (None, original.sha256):
            raise InputError(
                f"{self._origin.name} has the sha256 {original.sha256}, but {self._sha256} was "
                "expected. Check the URI, or update sha256 if the file was meant to change."
            )
        if not self._step.model:
            return _FetchRecord(original, {})

        from shardpipe.graph.loader.reader import external_locations

        with self._errors_by_uri(self._staging):
            locations = external_locations(file)
        return _FetchRecord(original, {name: self._copy_external(name) for name in locations})

    def _copy_external(self, location: str) -> _FetchedFile:
        try:
            if Path(location).parts[:1] == (ORIGINAL.name,):
                raise InputError(f"the name {ORIGINAL.name} is reserved. Rename it.")
            target = (self._staging / ORIGINAL).parent / location
            return self._copy(self._origin.beside(location), target)
        except InputError as error:
            raise InputError(
                f"{self._origin.name} is missing its external data {location}, "
                f"which has to lie beside it: {error}"
            ) from error

    def _copy(self, origin: _Origin, target: Path) -> _FetchedFile:
        target.parent.mkdir(parents=True, exist_ok=True)
        with target.open("wb") as file:
            sink = Sink(file, f"{origin.verb} {origin.name}", self._report, self._free_disk_space)
            version = origin.copy_to(sink)
            return _FetchedFile(sink.finish(), sink.size_bytes, version)

    def _free_disk_space(self, size_bytes: int) -> None:
        self._cache.trim(size_bytes)
        free_bytes = shutil.disk_usage(self._staging).free
        if free_bytes < size_bytes:
            raise OSError(
                errno.ENOSPC,
                f"it takes {format_bytes(size_bytes)}, and {format_bytes(free_bytes)} are free",
            )

    def _publish(self, digest: str) -> StepSignature:
        self._report(Progress(f"Reading {self._origin.name}"))
        signature = self._inspect(self._staging, digest)
        if self._step.model:
            _write_json(self._staging / _SIGNATURE_FILE, signature)
        for path in (*self._staging.rglob("*"), self._staging):
            _fsync(path)
        directory = self._cache.directory(digest)
        directory.parent.mkdir(exist_ok=True)
        try:
            self._staging.rename(directory)
        except OSError:
            # The same content may just have come from another URI.
            if not directory.exists():
                raise
        _fsync(directory.parent)
        return signature

    def _inspect(self, directory: Path, digest: str) -> StepSignature:
        """Prepare a model, or check that an operation can open its file. Returns the signature."""
        with self._errors_by_uri(directory):
            if self._step.model:
                from shardpipe.graph.ir.prepared import PreparedGraph
                from shardpipe.graph.loader.prepare import prepare

                prepare(directory / ORIGINAL, directory)
                return PreparedGraph.load(directory).signature(digest)
            if self._step.op is None:
                return StepSignature(digest, (), ())

            from shardpipe.ops.registry import operation_of

            operation_of(self._step).open(directory / ORIGINAL)
            return _operation_signature(self._step, digest)

    @contextmanager
    def _errors_by_uri(self, directory: Path) -> Iterator[None]:
        """Replace the cache's path in error messages with the URI, which users know."""
        file = directory / ORIGINAL
        try:
            yield
        except InputError as error:
            message = str(error).replace(str(file), file.name).replace(f"{file.parent}/", "")
            if file.name not in message:
                message = f"{file.name}: {message}"
            raise InputError(message.replace(file.name, self._origin.name)) from error


def _origin(source: FileSource | WebSource, step: Step) -> _Origin:
    if isinstance(source, FileSource):
        return LocalFile(source)

    from shardpipe.models.web import WebFile, token_from

    hub = ("HF_TOKEN",) if source.on_hub else ()
    # The variable may be left from an earlier spec, so use it only if this one names a secret.
    secret = (sources.token_variable(step.name),) if step.model and step.model.token_secret else ()
    return WebFile(source, token_from(*secret, *hub))


def _operation_signature(step: Step, digest: str | None) -> StepSignature:
    from shardpipe.ops.registry import operation_of

    return StepSignature(digest, *operation_of(step).signature())


@contextmanager
def _disk_errors(cache: ModelCache, name: str) -> Iterator[None]:
    try:
        yield
    except OSError as error:
        if error.errno in (errno.ENOSPC, errno.EDQUOT):
            raise UnavailableError(
                f"The disk of {cache.root} is full, so {name} can't be cached "
                f"({error.strerror}). Free some space, or set {CACHE_VARIABLE} to another disk."
            ) from error
        raise UnavailableError(
            f"{name} can't be copied to the cache in {cache.root}: {error.strerror or error}. "
            f"Check the disk, or set {CACHE_VARIABLE} to a folder that can be written."
        ) from error


def _read_json(file: Path, stored: type[_Stored]) -> _Stored | None:
    try:
        return msgspec.json.decode(file.read_bytes(), type=stored)
    except (FileNotFoundError, msgspec.DecodeError):
        return None


def _write_json(file: Path, value: _FetchRecord | StepSignature) -> None:
    """The write need not be atomic: readers hold the same lock, and ignore a partial file."""
    file.parent.mkdir(exist_ok=True)
    file.write_bytes(msgspec.json.encode(value))


def _fsync(path: Path) -> None:
    descriptor = os.open(path, os.O_RDONLY)
    try:
        os.fsync(descriptor)
    finally:
        os.close(descriptor)

"""Bringing a step's files into the cache: fetch, check, prepare, and publish by one rename.

onnx and urllib3 are imported only when there is work for them, so that a process that finds the
files cached, or waits for another to fetch them, stays small.
"""

import errno
import logging
import os
import shutil
from collections.abc import Iterable, Iterator
from contextlib import ExitStack, contextmanager
from pathlib import Path
from typing import Protocol, Self, TypeVar

import msgspec

from shardpipe.api.control import Progress
from shardpipe.api.spec import Step
from shardpipe.api.summary import StepSignature
from shardpipe.api.value import fingerprint
from shardpipe.errors import InputError, UnavailableError
from shardpipe.models.cache import CACHE_VARIABLE, ORIGINAL, ModelCache
from shardpipe.models.cache_entry import CachedFile, CacheEntry, SourceVersion
from shardpipe.models.download_lock import OnProgress, download_lock
from shardpipe.models.local_file import LocalFile
from shardpipe.models.sink import Sink
from shardpipe.models.sources import FileSource, Source, parse_source, step_uri, token_variable
from shardpipe.units import format_bytes

_log = logging.getLogger(__name__)
_Stored = TypeVar("_Stored")

_OUTLINE = "outline.json"


class _Origin(Protocol):
    """A file where it comes from."""

    name: str
    verb: str

    def beside(self, location: str) -> Self: ...
    def is_unchanged(self, stamp: SourceVersion) -> bool: ...
    def copy_to(self, sink: Sink) -> SourceVersion: ...


def fetch_steps(
    cache: ModelCache, steps: Iterable[Step], report: OnProgress
) -> dict[str, StepSignature]:
    """By step name. However low the cache's limit, no step's files evict an earlier step's."""
    signatures = {}
    with ExitStack() as holds:
        for step in steps:
            outline = signatures[step.name] = fetch_step(cache, step, report)
            if outline.digest:
                holds.enter_context(cache.hold(outline.digest))
    return signatures


def fetch_step(cache: ModelCache, step: Step, report: OnProgress) -> StepSignature:
    """Have the step's files cached and ready to load, unless they are already."""
    uri = step_uri(step)
    if uri is None:
        return _operation_outline(step, None)
    source = parse_source(uri)
    key = fingerprint(step.op, str(source.path) if isinstance(source, FileSource) else source.url)
    with _naming_disk_errors(cache, source.name), download_lock(cache, key, report) as share:
        fetch = _Fetch(cache, key, step, _origin(source, step), share)
        return fetch.cached() or fetch.afresh()


def fetch_file(cache: ModelCache, uri: str, report: OnProgress) -> str:
    """Have a file that is no step's cached, as it is. Returns its digest."""
    digest = fetch_step(cache, Step("file", file=uri), report).digest
    assert digest
    return digest


class _Fetch:
    """One turn at one URI."""

    def __init__(
        self, cache: ModelCache, key: str, step: Step, origin: _Origin, report: OnProgress
    ) -> None:
        self._cache = cache
        self._step = step
        self._origin = origin
        self._report = report
        self._receipt_file = cache.receipt(key)
        self._staging = cache.staging(key)
        self._sha256 = step.model.sha256.lower() if step.model and step.model.sha256 else None

    def cached(self) -> StepSignature | None:
        receipt = _read(self._receipt_file, CacheEntry)
        if receipt is None or self._sha256 not in (None, receipt.original.sha256):
            return None
        with self._cache.hold(receipt.digest):
            if self._is_intact(receipt) and self._is_current(receipt):
                return self._outline(receipt.digest)
        return None

    def afresh(self) -> StepSignature:
        shutil.rmtree(self._staging, ignore_errors=True)
        try:
            receipt = self._stage()
            with self._cache.hold(receipt.digest):
                if self._cache.directory(receipt.digest).exists() and not self._is_intact(receipt):
                    self._cache.discard(receipt.digest)
                outline = self._outline(receipt.digest) or self._publish(receipt.digest)
                _write(self._receipt_file, receipt)
                self._cache.trim()
            return outline
        finally:
            shutil.rmtree(self._staging, ignore_errors=True)

    def _is_intact(self, receipt: CacheEntry) -> bool:
        """Sizes catch a clean-up by hand, where hashing would make every start slow."""
        file = self._cache.original(receipt.digest)
        copies = {file.name: receipt.original, **receipt.external}
        try:
            whole = all(
                (file.parent / name).stat().st_size == copy.size_bytes
                for name, copy in copies.items()
            )
        except FileNotFoundError:
            return False
        return whole and self._outline(receipt.digest) is not None

    def _is_current(self, receipt: CacheEntry) -> bool:
        # sha256 saves asking a server about the model file, but says nothing of external data.
        pinned = self._sha256 and not isinstance(self._origin, LocalFile)
        files = [] if pinned else [(self._origin, receipt.original)]
        files += [(self._origin.beside(name), copy) for name, copy in receipt.external.items()]
        try:
            return all(origin.is_unchanged(copy.stamp) for origin, copy in files)
        except UnavailableError as error:
            _log.warning("%s Using the cached copy.", error)
            return True

    def _outline(self, digest: str) -> StepSignature | None:
        """None unless the entry exists."""
        if self._step.model:
            return _read(self._cache.directory(digest) / _OUTLINE, StepSignature)
        if not self._cache.original(digest).exists():
            return None
        return self._inspect(self._cache.directory(digest), digest)

    def _stage(self) -> CacheEntry:
        file = self._staging / ORIGINAL
        original = self._copy(self._origin, file)
        if self._sha256 not in (None, original.sha256):
            raise InputError(
                f"{self._origin.name} has the sha256 {original.sha256}, but {self._sha256} was "
                "expected. Check the URI, or update sha256 if the file was meant to change."
            )
        if not self._step.model:
            return CacheEntry(original, {})

        from shardpipe.graph.loader.reader import external_locations

        with self._naming_the_origin(self._staging):
            locations = external_locations(file)
        return CacheEntry(original, {name: self._copy_external(name) for name in locations})

    def _copy_external(self, location: str) -> CachedFile:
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

    def _copy(self, origin: _Origin, target: Path) -> CachedFile:
        target.parent.mkdir(parents=True, exist_ok=True)
        with target.open("wb") as file:
            sink = Sink(file, f"{origin.verb} {origin.name}", self._report, self._make_room)
            stamp = origin.copy_to(sink)
            return CachedFile(sink.finish(), sink.size_bytes, stamp)

    def _make_room(self, size_bytes: int) -> None:
        self._cache.trim(size_bytes)
        free_bytes = shutil.disk_usage(self._staging).free
        if free_bytes < size_bytes:
            raise OSError(
                errno.ENOSPC,
                f"it takes {format_bytes(size_bytes)}, and {format_bytes(free_bytes)} are free",
            )

    def _publish(self, digest: str) -> StepSignature:
        self._report(Progress(f"Reading {self._origin.name}"))
        outline = self._inspect(self._staging, digest)
        if self._step.model:
            _write(self._staging / _OUTLINE, outline)
        for path in (*self._staging.rglob("*"), self._staging):
            _sync(path)
        entry = self._cache.directory(digest)
        entry.parent.mkdir(exist_ok=True)
        try:
            self._staging.rename(entry)
        except OSError:
            # The same content may just have come from another URI.
            if not entry.exists():
                raise
        _sync(entry.parent)
        return outline

    def _inspect(self, directory: Path, digest: str) -> StepSignature:
        """Prepare a model, or try out an operation's file."""
        with self._naming_the_origin(directory):
            if self._step.model:
                from shardpipe.graph.ir.prepared import PreparedGraph
                from shardpipe.graph.loader.prepare import prepare

                prepare(directory / ORIGINAL, directory)
                return PreparedGraph.load(directory).signature(digest)
            if self._step.op is None:
                return StepSignature(digest, (), ())

            from shardpipe.ops import open_operation

            open_operation(self._step, directory / ORIGINAL)
            return _operation_outline(self._step, digest)

    @contextmanager
    def _naming_the_origin(self, directory: Path) -> Iterator[None]:
        """Users know a file by its URI, not by where the cache keeps it."""
        file = directory / ORIGINAL
        try:
            yield
        except InputError as error:
            message = str(error).replace(str(file), file.name).replace(f"{file.parent}/", "")
            if file.name not in message:
                message = f"{file.name}: {message}"
            raise InputError(message.replace(file.name, self._origin.name)) from error


def _origin(source: Source, step: Step) -> _Origin:
    if isinstance(source, FileSource):
        return LocalFile(source)

    from shardpipe.models.web import WebFile, token_from

    shared = ("HF_TOKEN",) if source.on_hub else ()
    # A worker outlives edits, and an earlier model's token is not for this one's server.
    own = (token_variable(step.name),) if step.model and step.model.token_secret else ()
    return WebFile(source, token_from(*own, *shared))


def _operation_outline(step: Step, digest: str | None) -> StepSignature:
    from shardpipe.ops import signature

    return StepSignature(digest, *signature(step))


@contextmanager
def _naming_disk_errors(cache: ModelCache, name: str) -> Iterator[None]:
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


def _read(file: Path, stored: type[_Stored]) -> _Stored | None:
    try:
        return msgspec.json.decode(file.read_bytes(), type=stored)
    except (FileNotFoundError, msgspec.DecodeError):
        return None


def _write(file: Path, value: CacheEntry | StepSignature) -> None:
    """Need not be atomic: its reader has the same turn, and takes half a file for none."""
    file.parent.mkdir(exist_ok=True)
    file.write_bytes(msgspec.json.encode(value))


def _sync(path: Path) -> None:
    descriptor = os.open(path, os.O_RDONLY)
    try:
        os.fsync(descriptor)
    finally:
        os.close(descriptor)

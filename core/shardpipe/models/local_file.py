"""Copies a model file from a local path or a mounted PersistentVolumeClaim."""

import os
import stat
from itertools import islice

from shardpipe.errors import InputError, UnavailableError
from shardpipe.models.sink import CHUNK_BYTES, Sink
from shardpipe.models.sources import FileSource, SourceVersion


class LocalFile:
    verb = "Copying"

    def __init__(self, source: FileSource) -> None:
        self._source = source
        self.name = source.name

    def beside(self, location: str) -> "LocalFile":
        """Find external data beside a symlink, as in Hugging Face's cache, or beside its target."""
        source = self._source.beside(location)
        if not source.path.exists():
            target = self._source.path.resolve().parent / location
            if target.exists():
                return LocalFile(FileSource(source.name, target, source.mount))
        return LocalFile(source)

    def is_unchanged(self, version: SourceVersion) -> bool:
        try:
            return self._version().matches(version)
        except InputError:
            return False

    def copy_to(self, sink: Sink) -> SourceVersion:
        version = self._version()
        with self._source.path.open("rb", buffering=0) as file:
            sink.start(version.size_bytes)
            while chunk := file.read(CHUNK_BYTES):
                sink.write(chunk)
        if self._version() != version:
            raise UnavailableError(
                f"{self.name} changed while it was being read. Try again once it is written."
            )
        return version

    def _version(self) -> SourceVersion:
        """Raises InputError, with the reason, unless this is a regular file that may be read."""
        path, mount = self._source.path, self._source.mount
        try:
            status = path.stat()
        except (FileNotFoundError, NotADirectoryError) as error:
            raise InputError(self._why_missing()) from error
        except OSError as error:
            raise InputError(f"{self.name} can't be read: {error.strerror}.") from error
        if mount and not path.resolve().is_relative_to(mount.resolve()):
            raise InputError(
                f"{self.name} is a link that leads out of the claim {mount.name}. "
                "Put the file itself on the claim."
            )
        if stat.S_ISDIR(status.st_mode):
            models = sorted(model.name for model in islice(path.glob("*.onnx"), 5))
            example = f", such as {models[0]}" if models else ""
            raise InputError(f"{self.name} is a directory. Name a file in it{example}.")
        if not stat.S_ISREG(status.st_mode):
            raise InputError(f"{self.name} is a pipe or a device. Save it as a file first.")
        if not os.access(path, os.R_OK):
            raise InputError(
                f"{self.name} can't be read: permission denied. "
                f"Make it readable for user {os.getuid()}."
            )
        # Unlike mtime, ctime changes even when a tool preserves a file's timestamps.
        tag = f"{status.st_ino}-{status.st_mtime_ns}-{status.st_ctime_ns}"
        return SourceVersion(status.st_size, tag)

    def _why_missing(self) -> str:
        path, mount = self._source.path, self._source.mount
        if mount and not mount.is_dir():
            return (
                f"{self.name} is on the claim {mount.name}, which is not mounted here. "
                "Outside a cluster, give the file's path."
            )
        if path.is_symlink():
            return f"{self.name} is a link to {path.readlink()}, which does not exist."
        return f"{self.name} does not exist. Check the path."

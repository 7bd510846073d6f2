"""The record of what a URI held when it was fetched, which saves fetching it again."""

import hashlib

import msgspec

from shardpipe.api.value import Value


class SourceVersion(Value, frozen=True):
    """What a source says about a file's version without sending the file."""

    size_bytes: int | None = None
    tag: str | None = None
    """A server's ETag, or a local file's inode and times."""
    modified: str | None = None
    """A server's Last-Modified."""

    @property
    def names_version(self) -> bool:
        return bool(self.tag or self.modified)

    def vouches_for(self, other: "SourceVersion") -> bool:
        """Whether both are known to be of the same content."""
        sizes = (self.size_bytes, other.size_bytes)
        if None not in sizes and sizes[0] != sizes[1]:
            return False
        if self.tag or other.tag:
            return self.tag == other.tag
        return self.modified is not None and self.modified == other.modified


class CachedFile(Value, frozen=True):
    """One file that was fetched."""

    sha256: str
    size_bytes: int
    stamp: SourceVersion


class CacheEntry(Value, frozen=True):
    original: CachedFile
    external: dict[str, CachedFile]
    """A model's external data, by location."""

    @property
    def digest(self) -> str:
        """Depends on the content alone. For a single file it is that file's SHA-256."""
        if not self.external:
            return self.original.sha256
        hashes = sorted((location, copy.sha256) for location, copy in self.external.items())
        return hashlib.sha256(msgspec.json.encode([self.original.sha256, hashes])).hexdigest()

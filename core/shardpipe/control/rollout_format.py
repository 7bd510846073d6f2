"""A rollout as it is stored: gzipped JSON with a version."""

import gzip
import zlib

import msgspec

from shardpipe.api.control import ROLLOUT_VERSION, Rollout
from shardpipe.api.value import Value
from shardpipe.errors import InputError


class _Versioned(Value, frozen=True):
    version: int


def dump_rollout(rollout: Rollout) -> bytes:
    return gzip.compress(msgspec.json.encode(rollout), mtime=0)


def load_rollout(stored: bytes) -> Rollout:
    try:
        content = gzip.decompress(stored)
        version = msgspec.json.decode(content, type=_Versioned).version
        if version != ROLLOUT_VERSION:
            raise InputError(
                f"The stored rollout has version {version}; this release reads {ROLLOUT_VERSION}."
            )
        return msgspec.json.decode(content, type=Rollout)
    except (OSError, EOFError, zlib.error, msgspec.DecodeError) as error:
        raise InputError(f"The stored rollout is damaged: {error}.") from error
